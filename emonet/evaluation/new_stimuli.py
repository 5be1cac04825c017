"""Folds that repeat a cross-validation on stimuli that the model has never met.

If everyone saw the same films, a model can score well by recognising the film. These folds show what is left.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import pandas as pd

from emonet.errors import InputError, listing
from emonet.evaluation.protocols import Fold
from emonet.evaluation.splits import evened, partition

_STIMULUS_FOLDS = 3
_MOST_FOLDS = 6  # of the study, or of each subject under a per-subject protocol; it bounds the cost


def shares_stimuli(table: pd.DataFrame, folds: Sequence[Fold]) -> bool:
    """Whether any fold is tested on a stimulus that it was trained on."""
    stimuli = table["stimulus"]
    return any(stimuli[fold.test].isin(stimuli[fold.learnt].unique()).any() for fold in folds)


def new_stimulus_folds(table: pd.DataFrame, folds: Sequence[Fold], seed: int) -> list[Fold]:
    """Take a third of each class's stimuli out of each fold's training, and test the fold on those alone.

    The third changes from fold to fold, so every stimulus is tested. Many folds are first merged into a few.
    """
    held_out = partition(table, "stimulus", _STIMULUS_FOLDS, seed)
    if len(held_out) < 2:
        counts = table.groupby("label")["stimulus"].nunique()
        raise InputError(
            f"holding one out needs two stimuli of each class, and {listing(counts.index[counts < 2])} has one"
        )
    for_training = evened(table, "stimulus", held_out, seed)

    tested_folds: dict[str | None, list[Fold]] = {}
    for fold in folds:
        if not fold.is_final:
            tested_folds.setdefault(fold.subject, []).append(fold)
    new_folds: list[Fold] = []
    for of_subject in tested_folds.values():
        # Folds that each drew a few training subjects have too little in common to be merged.
        merged = of_subject if _leaves_out_subjects(table, of_subject[0]) else _merged(of_subject)
        for index in range(max(len(merged), len(held_out))):
            fold = merged[index % len(merged)]
            part = index % len(held_out)
            train = fold.train[for_training[part][fold.train]]
            test = fold.test[held_out[part][fold.test]]
            pretrain = None if fold.pretrain is None else fold.pretrain[for_training[part][fold.pretrain]]
            if len(test):
                units = tuple(dict.fromkeys([*fold.units, "stimulus"]))
                new_folds.append(Fold(str(len(new_folds) + 1), train, test, units, fold.subject, pretrain))
                _check_classes(table, fold.train, train)
    return new_folds


def _leaves_out_subjects(table: pd.DataFrame, fold: Fold) -> bool:
    """Say whether a fold across subjects neither trains nor tests on some, as with ``protocol.train_subjects``."""
    used = table["subject"][np.append(fold.train, fold.test)]
    return fold.subject is None and used.nunique() < table["subject"].nunique()


def _merged(folds: Sequence[Fold]) -> list[Fold]:
    """Merge folds until few are left. A merged fold tests what any of them tested, and trains on what all did."""
    merged = []
    for first in range(min(len(folds), _MOST_FOLDS)):
        group = folds[first::_MOST_FOLDS]
        train = reduce(np.intersect1d, [fold.train for fold in group])
        test = reduce(np.union1d, [fold.test for fold in group])
        merged.append(Fold(group[0].name, train, test, group[0].units, group[0].subject, group[0].pretrain))
    return merged


def _check_classes(table: pd.DataFrame, before: np.ndarray, after: np.ndarray) -> None:
    lost = set(table["label"][before]) - set(table["label"][after])
    if lost:
        raise InputError(f"a fold would be left with no training trial of {listing(sorted(lost)) or 'any kind'}")
