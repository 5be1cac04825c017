"""What Hydra calls for each job: resolve its config, find its folder, and do the work."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple, cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from emonet.cli.cluster import stopping_before_requeue
from emonet.cli.sweep import guarded
from emonet.config.keys import unused_keys
from emonet.errors import InputError, listing
from emonet.runtime.leases import core_share


class Request(NamedTuple):
    """A resolved ``config``, its folder, the ``n_jobs`` that run at once, and ``notes`` on the config."""

    config: dict[str, Any]
    out: Path
    n_jobs: int
    notes: list[str]


Work = Callable[[Request], float | None]


def run_job(work: Work, command: str, composed: DictConfig) -> float | None:
    hydra = HydraConfig.get()
    if composed.out is None:
        raise InputError("out is null. Name a folder: only emonet.evaluate runs without one.")
    if hydra.mode != RunMode.MULTIRUN:
        return work(resolve(command, composed, hydra.overrides.task, Path(str(composed.out)).expanduser()))
    out = Path(hydra.runtime.output_dir)

    def job() -> float | None:
        with stopping_before_requeue():
            score = work(resolve(command, composed, hydra.overrides.task, out, _parallel_jobs(hydra.launcher)))
        if score is None and "direction" in hydra.sweeper:
            raise InputError("A search needs a validation score. Set validation.use to 1 or more, or add trials.")
        return score

    return guarded(job, out)


def resolve(command: str, composed: DictConfig, overrides: Collection[str], out: Path, n_jobs: int = 1) -> Request:
    if missing := OmegaConf.missing_keys(composed):
        raise InputError(f"{listing(missing)} must be set. Add {min(missing)}=... to the command.")
    config = cast(dict[str, Any], OmegaConf.to_container(composed, resolve=True)) | {"out": str(out.absolute())}
    return Request(config, out, n_jobs, list(unused_keys(command, config, overrides, str(composed))))


def repeatable(config: dict[str, Any]) -> dict[str, Any]:
    """Give the config in a form that repeats the run from any working directory."""

    def anchored(node: dict[str, Any], key: str) -> dict[str, Any]:
        return node if node.get(key) is None else node | {key: str(Path(str(node[key])).expanduser().resolve())}

    data = config["data"]  # a user's function may mean anything by "path"
    return anchored(anchored(config, "init"), "checkpoint") | {
        "data": anchored(data, "path") if str(data.get("_target_")).startswith("emonet.") else data
    }


def _parallel_jobs(launcher: Any) -> int:
    """Count the jobs that Hydra's launcher runs at once on this machine."""
    n_jobs = launcher.get("n_jobs") or 1
    return n_jobs if n_jobs > 0 else max(1, core_share(1) + 1 + n_jobs)  # as joblib reads negative counts
