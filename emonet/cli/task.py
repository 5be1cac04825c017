"""What Hydra calls for each job: resolve its config, find its folder, and do the work."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from emonet.cli.sweep import guarded
from emonet.errors import InputError, listing

Work = Callable[[dict[str, Any], Path, int], float | None]  # takes the config, the folder, and the jobs at once


def run_job(work: Work, composed: DictConfig) -> float | None:
    hydra = HydraConfig.get()
    if hydra.mode != RunMode.MULTIRUN:
        out = Path(str(composed.out)).expanduser()
        return work(_resolve(composed, out), out, 1)
    out = Path(hydra.runtime.output_dir)

    def job() -> float | None:
        score = work(_resolve(composed, out), out, _parallel_jobs(hydra.launcher))
        if score is None and "direction" in hydra.sweeper:
            raise InputError("A search needs a validation score. Set validation.use to 1 or more, or add trials.")
        return score

    return guarded(job, out)


def repeatable(config: dict[str, Any]) -> dict[str, Any]:
    """Give the config in a form that repeats the run from any working directory."""

    def anchored(node: dict[str, Any], key: str) -> dict[str, Any]:
        return node if node.get(key) is None else node | {key: str(Path(str(node[key])).expanduser().resolve())}

    return anchored(config, "init") | {"data": anchored(config["data"], "path")}


def _resolve(composed: DictConfig, out: Path) -> dict[str, Any]:
    if missing := OmegaConf.missing_keys(composed):
        raise InputError(f"{listing(missing)} must be set. Add {min(missing)}=... to the command.")
    return cast(dict[str, Any], OmegaConf.to_container(composed, resolve=True)) | {"out": str(out.absolute())}


def _parallel_jobs(launcher: Any) -> int:
    """Count the jobs that Hydra's launcher runs at once on this machine."""
    n_jobs = launcher.get("n_jobs") or 1
    return n_jobs if n_jobs > 0 else max(1, (os.cpu_count() or 1) + 1 + n_jobs)  # as joblib reads negative counts
