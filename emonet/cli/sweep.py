"""What a sweep needs beyond Hydra: a checked folder, and jobs whose failure stops no other."""

import shutil
import sys
import traceback
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, ClassVar

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from emonet.cli.cluster import watching_jobs
from emonet.config.imports import own_traceback
from emonet.errors import InputError, SweepFailed
from emonet.files import FAILURE, OVERRIDES, write_text

_FAILED = ".failed"  # jobs may run on other machines, so they report through this folder


class Refusal(BaseException):
    """Carries a user's mistake past Hydra, which swallows a callback's ``Exception`` and prefaces a job's."""


class SweepWatch(Callback):
    """Checks a sweep's folder before Hydra writes to it, and remembers it for ``raise_failures``."""

    folder: ClassVar[Path | None] = None
    #: Contexts that stay open for the whole sweep. The launch closes them, however the sweep ends.
    watches: ClassVar[ExitStack] = ExitStack()

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(str(config.hydra.sweep.dir))
        holds_files = any(folder.glob("[!.]*"))
        holds_a_sweep = (folder / "multirun.yaml").exists()
        if folder.is_file() or (holds_files and not holds_a_sweep):
            raise Refusal(f"out={folder} already holds a run or other files. Name a new folder for the sweep.")
        launcher = str(config.hydra.launcher._target_)
        if launcher.endswith("SlurmLauncher") and not shutil.which("srun"):
            raise Refusal("launcher=slurm finds no srun. Submit from a cluster's login node, or use launcher=joblib.")
        if "submitit" in launcher:

            def on_death(number: int, cause: str) -> None:
                _record_failure(folder / str(number), cause, details="")

            self.watches.enter_context(watching_jobs(on_death))
        for earlier in folder.glob(f"{_FAILED}/*"):
            earlier.unlink()
        SweepWatch.folder = folder


def raise_failures() -> None:
    """List the failed jobs of the sweep that has just ended, if there was one."""
    folder = SweepWatch.folder
    SweepWatch.folder = None
    if folder is None:
        return
    print(f"Rank the sweep with: emonet compare {folder}")
    failures = sorted(folder.glob(f"{_FAILED}/[!.]*"))
    if failures:
        lines = [f"  {folder / path.name}: {path.read_text(encoding='utf-8')}" for path in failures]
        raise SweepFailed("\n".join([f"{len(failures)} job(s) failed.", *lines]))


def guarded(job: Callable[[], float | None], folder: Path) -> float | None:
    """Run one job of a sweep. If it fails, record why, and give a sweeper the worst score."""
    (folder / FAILURE).unlink(missing_ok=True)
    try:
        _record_overrides(folder)
        return job()
    except Exception as error:
        users_frames = own_traceback(error)
        # Bad input and a full disk need no traceback. A bug does, in the user's code or in ours.
        expected = isinstance(error, InputError) or (isinstance(error, OSError) and not users_frames)
        message = str(error) if expected else f"{type(error).__name__}: {error}"
        cause = " ".join(message.split())  # on one line
        print(f"error: {folder}: {cause}", file=sys.stderr)

        details = f"Overrides: {' '.join(HydraConfig.get().overrides.task)}\n"
        if not expected:
            details += traceback.format_exc()
            if users_frames:
                traceback.print_tb(users_frames)
        _record_failure(folder, cause, details)
        return 0.0


def _record_overrides(folder: Path) -> None:
    """Keep what was typed for a job, by which ``emonet compare`` names it."""
    hydra = HydraConfig.get()
    if (folder / "config.yaml").exists():  # the record belongs to the job that began this run
        return
    if hydra.job.config_name == "train":
        write_text(folder / OVERRIDES, yaml.safe_dump(list(hydra.overrides.task), allow_unicode=True))
    else:  # on top of a user's own file, the overrides are not all that was chosen
        (folder / OVERRIDES).unlink(missing_ok=True)


def _record_failure(folder: Path, cause: str, details: str) -> None:
    """Write why a job failed, both for the sweep's closing list and into the job's own ``folder``."""
    write_text(folder.parent / _FAILED / folder.name, cause)
    if not (folder / "results.json").exists():  # or an earlier, finished run would look failed
        write_text(folder / FAILURE, f"{cause}\n\n{details}")
