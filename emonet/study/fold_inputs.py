"""Under ``adapt=running`` each fold has inputs of its own. Laid end to end, several folds can still share a stack."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from emonet.evaluation.protocols import Fold
from emonet.features.frontend.rows import MOST_IN_MEMORY
from emonet.study.inputs import model_inputs
from emonet.study.planning import Plan
from emonet.training.selection import Selection
from emonet.training.setup import Setup


def groups_with_inputs(plan: Plan, setup: Setup) -> Iterator[tuple[list[Fold], Setup]]:
    """Yield the folds that train together, and the setup that holds their inputs."""
    folds = list(plan.selections)
    if plan.windows.centres.kind != "running":
        yield folds, setup
        return
    group_size = 1
    if plan.together:
        group_size = max(1, min(MOST_IN_MEMORY, setup.budget) // setup.x.nbytes)
    for start in range(0, len(folds), group_size):
        group = folds[start : start + group_size]
        if len(group) == 1:
            own = setup.with_features(model_inputs(plan.member, plan.windows, group[0]))
        else:
            own = _end_to_end(plan, group, setup)
            _move_rows(plan, group, len(setup.y))
        yield group, own
        setup.done = own.done


def restore_rows(selection: Selection, n_rows: int) -> None:
    """Number the validation rows of a fitted selection as the study does, which has ``n_rows``."""
    selection.held_out = [(rows % n_rows, outputs) for rows, outputs in selection.held_out]


def _end_to_end(plan: Plan, folds: Sequence[Fold], setup: Setup) -> Setup:
    """Give a setup with a copy of the study for each fold. Row r of fold f is row ``f * n_rows + r``."""
    n_folds = len(folds)
    x = torch.empty(n_folds, *setup.x.shape, dtype=setup.x.dtype, device="cpu")
    for index, fold in enumerate(folds):
        x[index] = model_inputs(plan.member, plan.windows, fold)[:]
    trials = setup.trials_of(torch.arange(len(setup.y), device="cpu"))
    n_trials = trials.max() + 1
    repeated = replace(
        setup,
        y=torch.cat([setup.y] * n_folds),
        subjects=None if setup.subjects is None else setup.subjects.repeat(n_folds),
        stimuli=None if setup.stimuli is None else np.tile(setup.stimuli, n_folds),
        trials=np.concatenate([trials + index * n_trials for index in range(n_folds)]),
    )
    repeated.done = setup.done
    repeated.memo = setup.memo
    return repeated.with_features(x.flatten(0, 1))


def _move_rows(plan: Plan, folds: Sequence[Fold], n_rows: int) -> None:
    """Point each fold's selections at its own copy. A pretraining that folds share has the same inputs in all."""
    offsets = {}
    for index, fold in enumerate(folds):
        for selection in plan.selections[fold]:
            offsets[selection] = index * n_rows
            if selection.pretraining:
                offsets[selection.pretraining] = index * n_rows
    for selection, offset in offsets.items():
        selection.rows = selection.rows + offset
        selection.splits = [(train + offset, held_out + offset) for train, held_out in selection.splits]
