"""``emonet train``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from emonet.cli.launch import launch
from emonet.errors import InputError, listing


def main(argv: Sequence[str]) -> None:
    launch(train, "train", argv)


def train(composed: DictConfig) -> float | None:
    """Carry out one run. Sweepers get its validation score, never its test score."""
    if missing := OmegaConf.missing_keys(composed):
        raise InputError(f"{listing(missing)} must be set, as in {min(missing)}=study/trials.csv.")
    config = cast(dict[str, Any], OmegaConf.to_container(composed, resolve=True))
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        config["out"] = HydraConfig.get().runtime.output_dir

    # Imported here, so that --help and a mistyped override need not wait for torch.
    from emonet.cli.config import build_experiment, build_study
    from emonet.evaluation.folder import RunFolder
    from emonet.evaluation.notes import collect_notes
    from emonet.evaluation.runner import Run
    from emonet.report.console import printed_warnings, progress_bars
    from emonet.report.scores import print_scores

    folder = RunFolder(Path(str(config["out"])).expanduser(), _repeatable(config))
    with printed_warnings(), collect_notes() as notes, progress_bars() as progress:
        experiment = build_experiment(config)
        results = Run(build_study(config["data"]), experiment, progress).execute(folder, notes)
    print_scores(results, folder.path)
    return results["validation_score"]


def _repeatable(config: dict[str, Any]) -> str:
    """Give the config as YAML that repeats the run from any working directory."""
    data = config["data"]
    if data.get("path") is not None:
        data = data | {"path": str(Path(str(data["path"])).expanduser().absolute())}
    return OmegaConf.to_yaml(config | {"data": data})
