"""What Hydra calls for each job: resolve its config, find its folder, and do the work."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from emonet.cli.cluster import stopping_before_requeue
from emonet.cli.sweep import guarded
from emonet.config.composing import CONF
from emonet.config.request import Request, resolve
from emonet.errors import InputError
from emonet.runtime.leases import core_share

Work = Callable[[Request], float | None]  # gives the score for a sweeper, if there is one


def run_job(work: Work, command: str, composed: DictConfig) -> float | None:
    hydra = HydraConfig.get()
    if composed.out is None:
        raise InputError("out is null. Name a folder: only emonet.evaluate runs without one.")
    sources = hydra.runtime.config_sources
    folders = [source.path for source in sources if source.schema == "file" and source.provider != "main"]

    def request(out: Path, n_jobs: int = 1) -> Request:
        resolved = resolve(command, composed, hydra.overrides.task, out, n_jobs)
        return replace(resolved, folders=folders, notes=[*resolved.notes, *_hidden_options(hydra)])

    if hydra.mode != RunMode.MULTIRUN:
        return work(request(Path(str(composed.out)).expanduser()))
    out = Path(hydra.runtime.output_dir)

    def job() -> float | None:
        with stopping_before_requeue():
            score = work(request(out, _parallel_jobs(hydra.launcher)))
        if score is None and "direction" in hydra.sweeper:
            raise InputError("A search needs a validation score. Set validation.use to 1 or more, or add trials.")
        return score

    return guarded(job, out)


def _hidden_options(hydra: Any) -> Iterator[str]:
    """Note each chosen option that ``--config-dir`` has too. Hydra takes emonet's file of that name."""
    folders = [Path(source.path) for source in hydra.runtime.config_sources if source.provider == "command-line"]
    for group, option in hydra.runtime.choices.items():
        for folder in folders:
            own = folder / group / f"{option}.yaml"
            if own.is_file() and (CONF / group / own.name).is_file():
                yield f"{own} is not read, since emonet has an option of that name. Rename the file."


def _parallel_jobs(launcher: Any) -> int:
    """Count the jobs that Hydra's launcher runs at once on this machine."""
    n_jobs = launcher.get("n_jobs") or 1
    if n_jobs > 0:
        return n_jobs
    return max(1, core_share(1) + 1 + n_jobs)  # as joblib reads negative counts
