"""Nested selection: choose settings and epochs on validation rows, then fit on all training rows."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from itertools import chain
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor

from emonet.features.frontend.rows import in_pieces
from emonet.features.spd import expecting_logs
from emonet.inference.batched import logits_of
from emonet.models.base import Model, one_hot
from emonet.models.sequences import over_trials
from emonet.models.spec import ModelSpec
from emonet.training.fit import Fit
from emonet.training.setup import Setup
from emonet.training.solver_batches import can_batch, capacity, memory_of_search
from emonet.training.strategies import train

# Networks that differ only in these settings can train in one stack.
_MAY_DIFFER_IN_A_STACK = ("lr", "weight_decay", "patience", "min_steps")
_MOST_VALIDATED_AT_ONCE = 0.1  # of the device's budget, since a model may copy its input several times

Curves = dict[str, list[tuple[int, float]]]


@dataclass(eq=False)
class Selection:
    """The model of one fold and one branch: how it is to be chosen and, once that is done, what was chosen.

    Attributes:
        name: Unique in a run.
        rows: The rows to fit the chosen model on.
        splits: Pairs of training and validation rows, which divide ``rows``.
        seed: Decides the initial weights and the order of batches.
        candidates: The settings to choose among.
        n_validated: How many trials the validation rows hold.
        calibrate: Whether the model is calibrated on the validation rows. An ensemble calibrates its members itself.
        start: Fitted weights to go on from: a model, or the selection that will give one.
        unlabelled: The rows that the fitted model will be tested on, for a model that adapts to their features.
        spec: The chosen settings.
        model: The fitted model.
        epochs: The chosen number of epochs, for a network.
        scores: The mean validation score of each of ``options()``.
        curves: The losses of the chosen model, as in ``Fit``.
        held_out: For each split, its validation rows and the chosen candidate's outputs on them.
    """

    name: str
    rows: Tensor
    splits: list[tuple[Tensor, Tensor]]
    seed: int
    candidates: list[ModelSpec]
    n_validated: int = 1
    calibrate: bool = True
    start: "Model | Selection | None" = None
    unlabelled: Tensor | None = None
    spec: ModelSpec = field(init=False)
    model: Model = field(init=False)
    epochs: int | None = None
    scores: list[float] = field(default_factory=list)
    curves: Curves = field(default_factory=dict)
    held_out: list[tuple[Tensor, Tensor]] = field(default_factory=list)

    @property
    def pretraining(self) -> "Selection | None":
        """The selection that must be fitted before this one."""
        return self.start if isinstance(self.start, Selection) else None

    def options(self) -> list[ModelSpec]:
        """Give the candidates. After pretraining, its choice stands."""
        return [self.pretraining.spec] if self.pretraining else self.candidates


class _Validated(NamedTuple):
    """What is kept of one candidate's fit on one split."""

    rows: Tensor
    outputs: Tensor
    epochs: int | None
    curves: Curves


def count_fits(selections: Sequence[Selection]) -> int:
    """Count the models that will be trained: those that are validated, those that are kept, and any pretraining."""
    count = 0
    for selection in [*selections, *_pretrainings(selections)]:
        n_candidates = 1 if selection.pretraining else len(selection.candidates)
        count += n_candidates * len(selection.splits) + 1
    return count


def select(selections: Sequence[Selection], setup: Setup, together: bool) -> Iterator[Selection]:
    """Yield each selection as soon as it has its model.

    Unless all train ``together``, a crash loses one selection at most, or one batch of solvers.
    """
    pending = [pretraining for pretraining in _pretrainings(selections) if not hasattr(pretraining, "model")]
    if pending:
        list(select(pending, setup, together))
    if not selections:
        return
    first = selections[0].options()[0]
    is_batched = can_batch(first.cls, setup)
    if together:
        groups = [list(selections)]
    elif is_batched:
        groups = _solver_groups(selections, first.build(), setup)
    else:
        groups = [[selection] for selection in selections]

    for group in groups:
        # A solver with one candidate has nothing to wait for, so its final fit joins the batch of its validation.
        has_no_choice = is_batched and all(len(selection.options()) == 1 for selection in group)
        for fit in _final_fits(group, setup, has_no_choice):
            selection = fit.key
            selection.model = fit.model
            selection.spec = selection.spec.as_fitted(fit.model)
            selection.curves = fit.curves | selection.curves
            if selection.calibrate:
                held_out = [(outputs, setup.y[rows]) for rows, outputs in selection.held_out]
                selection.model.temper(held_out, selection.n_validated)
            yield selection


def _pretrainings(selections: Sequence[Selection]) -> list[Selection]:
    return list(dict.fromkeys(selection.pretraining for selection in selections if selection.pretraining))


def _solver_groups(selections: Sequence[Selection], model: Model, setup: Setup) -> list[list[Selection]]:
    """Group the selections whose fits, those for validation included, make one batch of solvers like ``model``."""
    most_windows = max(len(selection.rows) for selection in selections)
    most_sets = max(len(selection.splits) + 1 for selection in selections)
    needed = most_sets * memory_of_search(model, len(selections[0].options()), most_windows, setup)
    size = max(1, int(capacity(setup) // needed))
    return [list(selections[start : start + size]) for start in range(0, len(selections), size)]


def _final_fits(selections: Sequence[Selection], setup: Setup, at_once: bool) -> Iterator[Fit]:
    """Validate, choose, and yield the trained fit of each selection's choice. ``at_once`` trains it beforehand."""
    fits = _validation_fits(selections)
    if at_once:
        fits = chain(fits, (_final_fit(selection, selection.options()[0]) for selection in selections))
    validated: dict[tuple[Selection, int], list[_Validated]] = defaultdict(list)
    finished = []
    for fit in train(fits, setup):
        if fit.kept:
            finished.append(fit)
            continue
        rows = torch.as_tensor(fit.validation)
        curves = {name: points for name, points in fit.curves.items() if name == "val_loss"}
        with expecting_logs(setup.x.shape.numel()):
            outputs = validation_outputs(fit, rows, setup)
        validated[fit.key].append(_Validated(rows, outputs, fit.epochs, curves))

    for selection in selections:
        _choose(selection, [validated[selection, index] for index in range(len(selection.options()))], setup)
    if at_once:
        yield from finished
    else:
        yield from train((_final_fit(selection, selection.spec) for selection in selections), setup)


def _choose(selection: Selection, validated: Sequence[Sequence[_Validated]], setup: Setup) -> None:
    """Give a selection the candidate that scores best. ``validated`` holds the splits of each."""
    options = selection.options()
    if not selection.splits:
        selection.spec = options[0]
        return
    selection.scores = [
        fmean(validation_score(split.outputs, setup.y[split.rows]) for split in splits) for splits in validated
    ]
    best = selection.scores.index(max(selection.scores))
    splits = validated[best]
    epochs = [split.epochs for split in splits if split.epochs]
    selection.spec = options[best]
    selection.epochs = round(fmean(epochs)) if epochs else None
    selection.curves = splits[0].curves
    selection.held_out = [(split.rows, split.outputs) for split in splits]


def _final_fit(selection: Selection, spec: ModelSpec) -> Fit:
    details = {"unlabelled": selection.unlabelled, "name": selection.name}
    return _fit(selection, spec, selection.rows, key=selection, kept=True, **details)


def _validation_fits(selections: Sequence[Selection]) -> Iterator[Fit]:
    for selection in selections:
        for number, (rows, held_out) in enumerate(selection.splits, 1):
            memo: dict[Any, Any] = {}
            for index, spec in enumerate(selection.options()):
                name = f"{selection.name}/split-{number}/candidate-{index + 1}"
                # The validation rows stand in for the test rows, which so have no say in what is chosen.
                details = {"validation": held_out, "unlabelled": held_out, "memo": memo, "name": name}
                yield _fit(selection, spec, rows, key=(selection, index), **details)


def _fit(selection: Selection, spec: ModelSpec, rows: Tensor, **details: Any) -> Fit:
    start = selection.start
    if isinstance(start, Selection):
        model = deepcopy(start.model)
    else:
        model = spec.build(selection.seed)
    if isinstance(start, Model):
        # The candidate keeps its own settings of training, and its temperature is learned anew.
        weights = {name: value for name, value in start.state_dict().items() if name != "tempering"}
        model.load_state_dict(weights, strict=False)
    architecture = {name: value for name, value in spec.settings.items() if name not in _MAY_DIFFER_IN_A_STACK}
    fitted = start is not None
    return Fit(model, rows, selection.seed, epochs=selection.epochs, fitted=fitted, group=repr(architecture), **details)


@torch.no_grad()
def validation_outputs(fit: Fit, rows: Tensor, setup: Setup) -> Tensor:
    """Give a fitted model's logits or ratings for some rows, on the CPU."""
    model = fit.model.to(setup.device)
    if model.recurrent:
        outputs, _ = over_trials(model, setup.take(rows).to(setup.device), setup.trials_of(rows))
        return outputs.cpu()
    n_bytes = setup.x.nbytes * len(rows) // len(setup.x)
    if isinstance(setup.x, Tensor) and n_bytes < _MOST_VALIDATED_AT_ONCE * setup.budget:
        return model.validation_logits(setup.take(rows).to(setup.device), fit.memo).cpu()
    return torch.cat([logits_of(model, x, setup.device) for x in in_pieces(setup.x, rows)])


def validation_score(outputs: Tensor, y: Tensor) -> float:
    """Give the balanced accuracy of logits (windows, classes), or the mean concordance of ratings."""
    if y.is_floating_point():
        covariance = ((outputs - outputs.mean(dim=0)) * (y - y.mean(dim=0))).mean(dim=0)
        squared_error = (outputs - y).square().mean(dim=0)
        concordance = 2 * covariance / (squared_error + 2 * covariance).clamp_min(1e-30)
        return float(concordance.mean())
    truth = one_hot(y, outputs.shape[1])
    predicted = one_hot(outputs.argmax(dim=1), outputs.shape[1])
    recalls = (truth & predicted).sum(dim=0) / truth.sum(dim=0)
    return float(recalls.nanmean())
