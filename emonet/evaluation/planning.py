"""Turn a protocol's folds into tasks: validation splits, bands, and pretraining on other subjects."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from emonet.errors import InputError, check_count, listing
from emonet.evaluation.protocols import Fold
from emonet.evaluation.selection import Task
from emonet.evaluation.splits import Split, validation_splits
from emonet.models.blueprint import Blueprint
from emonet.training.job import derive_seed

log = logging.getLogger(__name__)


@dataclass
class Validation:
    """Training rows are dealt into ``folds`` parts, and the first ``use`` of them are held out in turn."""

    folds: int = 5
    use: int = 1

    def __post_init__(self) -> None:
        check_count("validation.folds", self.folds, least=2)
        check_count("validation.use", self.use, least=0)


def plan_tasks(
    folds: Sequence[Fold],
    table: pd.DataFrame,
    blueprint: Blueprint,
    validation: Validation,
    bands: Sequence[str],
    seed: int,
) -> dict[Fold, list[Task]]:
    """Give each fold one task for each of ``bands``. Row ``w * len(bands) + b`` is band b of window w."""
    candidates = blueprint.candidates()

    def split(name: str, rows: np.ndarray, units: Sequence[str]) -> list[Split]:
        found = validation_splits(table.loc[rows], units, validation.folds, derive_seed(seed, name))
        if len(candidates) > 1 and not (found and validation.use):
            cause = f"fold {name} has too few trials to hold any out" if validation.use else "validation.use is 0"
            raise InputError(f"Cannot choose model.{listing(blueprint.searched)}: {cause}. Give one value instead.")
        if validation.use and not found:
            log.warning("Some folds have too few trials for validation. They train for all of trainer.max_epochs.")
        return found[: validation.use]

    def tasks(name: str, rows: np.ndarray, splits: list[Split]) -> list[Task]:
        made = []
        for index, band in enumerate(bands):
            own = f"{name}/{band}" if len(bands) > 1 else name
            pairs = [(of_band(train, index), of_band(held, index)) for train, held in splits]
            made.append(Task(own, of_band(rows, index), pairs, derive_seed(seed, own), candidates))
        return made

    def of_band(windows: np.ndarray, band: int) -> Tensor:
        return torch.from_numpy(windows * len(bands) + band)

    planned: dict[Fold, list[Task]] = {}
    pretrained: dict[str | None, list[Task]] = {}
    for fold in folds:
        nothing_to_choose = fold.is_final and len(candidates) == 1 and not blueprint.is_network
        rows, splits = fold.train, [] if nothing_to_choose else split(fold.name, fold.train, fold.units)
        if fold.pretrain is not None and not blueprint.is_network:
            log.warning(
                "This model cannot be fine-tuned, so it is fitted on the other subjects and the new one together."
            )
            rows = np.concatenate([fold.pretrain, rows])
            splits = [(np.concatenate([fold.pretrain, train]), held) for train, held in splits]
        planned[fold] = tasks(fold.stem, rows, splits)
        if fold.pretrain is not None and blueprint.is_network:
            if fold.subject not in pretrained:
                others = split(f"without {fold.subject}", fold.pretrain, ("subject",))
                pretrained[fold.subject] = tasks(f"without-{fold.subject}", fold.pretrain, others)
            for task, start in zip(planned[fold], pretrained[fold.subject], strict=True):
                task.start = start
    return planned
