"""``emonet train``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from emonet.cli.launch import launch
from emonet.cli.sweep import guarded
from emonet.errors import InputError, listing


def main(argv: Sequence[str]) -> None:
    launch(train, "train", argv)


def train(composed: DictConfig) -> float | None:
    """Carry out one run. Sweepers get its validation score, never its test score."""
    hydra = HydraConfig.get()
    if hydra.mode != RunMode.MULTIRUN:
        return _run(composed, Path(str(composed.out)).expanduser(), {})
    out = Path(hydra.runtime.output_dir)

    def job() -> float | None:
        score = _run(composed, out, hydra.launcher)
        if score is None and "direction" in hydra.sweeper:
            raise InputError("A search needs a validation score. Set validation.use to 1 or more, or add trials.")
        return score

    return guarded(job, out)


def _run(composed: DictConfig, out: Path, launcher: Any) -> float | None:
    config = _resolve(composed, out)

    # Imported here, so that --help and a mistyped override need not wait for torch.
    from emonet.cli.config import build_experiment, build_study
    from emonet.cli.resources import job_resources, parallel_jobs
    from emonet.evaluation.folder import RunFolder
    from emonet.evaluation.notes import collect_notes
    from emonet.evaluation.runner import Run
    from emonet.report.console import printed_warnings, progress_bars
    from emonet.report.figures import draw_figures
    from emonet.report.scores import print_scores

    folder, n_jobs = RunFolder(out, _repeatable(config)), parallel_jobs(launcher)
    with job_resources(config["trainer"], n_jobs) as (trainer, sharers), printed_warnings(), collect_notes() as notes:
        with progress_bars(live=n_jobs == 1) as progress:
            experiment = build_experiment(config | {"trainer": trainer}, sharers)
            run = Run(build_study(config["data"]), experiment, folder, progress)
            results = run.execute(notes)
        if config["figures"]:
            draw_figures(run, results)
    print_scores(results, out)
    return results["validation_score"]


def _resolve(composed: DictConfig, out: Path) -> dict[str, Any]:
    if missing := OmegaConf.missing_keys(composed):
        raise InputError(f"{listing(missing)} must be set. Add {min(missing)}=... to the command.")
    return cast(dict[str, Any], OmegaConf.to_container(composed, resolve=True)) | {"out": str(out.absolute())}


def _repeatable(config: dict[str, Any]) -> dict[str, Any]:
    """Give the config in a form that repeats the run from any working directory."""
    if (path := config["data"].get("path")) is None:
        return config
    return config | {"data": config["data"] | {"path": str(Path(str(path)).expanduser().resolve())}}
