"""Nested selection: choose settings and epochs on validation rows, then fit on all training rows."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from emonet.features.frontend.rows import in_pieces
from emonet.inference.batched import logits_of
from emonet.models.base import Model, one_hot
from emonet.models.spec import ModelSpec
from emonet.training.fit import Fit
from emonet.training.setup import Setup
from emonet.training.strategies import train

_OWN_TO_A_MEMBER = ("lr", "weight_decay", "patience", "min_steps")


@dataclass(eq=False)
class Selection:
    """One model to deliver: ``rows`` to fit it on, and (training, validation) ``splits`` of those rows.

    It starts from the model of ``start``, or from ``weights``, if either is given. The other fields are filled in
    as the work proceeds; ``scores`` holds the mean validation score of each of ``options()``, and ``held_out``
    the chosen one's validation rows with its outputs on them.
    """

    name: str
    rows: Tensor
    splits: list[tuple[Tensor, Tensor]]
    seed: int
    candidates: list[ModelSpec]
    n_validated: int = 1  # trials among the validation rows
    start: "Selection | None" = None
    weights: dict[str, Tensor] | None = None
    spec: ModelSpec = field(init=False)
    model: Model = field(init=False)
    epochs: int | None = None
    scores: list[float] = field(default_factory=list)
    curves: dict[str, list[tuple[int, float]]] = field(default_factory=dict)
    held_out: list[tuple[Tensor, Tensor]] = field(default_factory=list)

    def options(self) -> list[ModelSpec]:
        return [self.start.spec] if self.start else self.candidates


def count_fits(tasks: Sequence[Selection]) -> int:
    everything = dict.fromkeys([*tasks, *(task.start for task in tasks if task.start)])
    return sum(1 + len(task.splits) * (1 if task.start else len(task.candidates)) for task in everything)


def fit_tasks(tasks: Sequence[Selection], setup: Setup, together: bool) -> Iterator[Selection]:
    """Yield each task as soon as it has its model. Unless they train ``together``, a crash loses one at most."""
    if starts := list(dict.fromkeys(task.start for task in tasks if task.start)):
        list(fit_tasks(starts, setup, together))
    for group in [tasks] if together else [[task] for task in tasks]:
        _choose(group, setup)
        for job in train(
            (_job(task, task.spec, task.rows, name=task.name, key=task, kept=True) for task in group), setup
        ):
            task = job.key
            task.model, task.curves = job.model, job.curves | task.curves
            task.model.temper([(outputs, setup.y[rows]) for rows, outputs in task.held_out], task.n_validated)
            yield task


def _choose(tasks: Sequence[Selection], setup: Setup) -> None:
    outputs: dict[tuple[Selection, int], list[tuple[Tensor, Tensor]]] = defaultdict(list)
    epochs: dict[tuple[Selection, int], list[int]] = defaultdict(list)
    curves: dict[tuple[Selection, int], dict[str, Any]] = {}
    for job in train(_validation_jobs(tasks), setup):
        curves.setdefault(job.key, {name: points for name, points in job.curves.items() if name == "val_loss"})
        outputs[job.key].append((rows := torch.as_tensor(job.validation), _validation_outputs(job, rows, setup)))
        epochs[job.key] += [job.epochs] if job.epochs else []
    for task in tasks:
        best = 0
        if task.splits:
            task.scores = [
                fmean(validation_score(own, setup.y[rows]) for rows, own in outputs[task, index])
                for index in range(len(task.options()))
            ]
            best = task.scores.index(max(task.scores))
            task.curves, task.held_out = curves[task, best], outputs[task, best]
            task.epochs = round(fmean(epochs[task, best])) if epochs[task, best] else None
        task.spec = task.options()[best]


def _validation_jobs(tasks: Sequence[Selection]) -> Iterator[Fit]:
    for task in tasks:
        for number, (rows, held) in enumerate(task.splits, 1):
            memo: dict[Any, Any] = {}
            for index, spec in enumerate(task.options()):
                name = f"{task.name}/split-{number}/candidate-{index + 1}"
                yield _job(task, spec, rows, validation=held, memo=memo, name=name, key=(task, index))


def _job(task: Selection, spec: ModelSpec, rows: Tensor, **details: Any) -> Fit:
    model = deepcopy(task.start.model) if task.start else spec.build(task.seed)
    if task.weights and not task.start:
        model.load_state_dict(task.weights, strict=False)  # they come without a temperature
    shared = {name: value for name, value in spec.settings.items() if name not in _OWN_TO_A_MEMBER}
    return Fit(
        model,
        rows,
        task.seed,
        epochs=task.epochs,
        fitted=bool(task.start or task.weights),
        group=repr(shared),
        **details,
    )


@torch.no_grad()
def _validation_outputs(job: Fit, rows: Tensor, setup: Setup) -> Tensor:
    model = job.model.to(setup.device)
    if isinstance(setup.x, Tensor):
        return model.validation_logits(setup.take(rows).to(setup.device), job.memo).cpu()
    return torch.cat([logits_of(model, x, setup.device) for x in in_pieces(setup.x, rows)])


def validation_score(outputs: Tensor, y: Tensor) -> float:
    """Give the balanced accuracy of logits or, for ratings, their mean concordance."""
    if y.is_floating_point():
        together = ((outputs - outputs.mean(dim=0)) * (y - y.mean(dim=0))).mean(dim=0)
        apart = (outputs - y).square().mean(dim=0) + 2 * together
        return float((2 * together / apart.clamp_min(1e-30)).mean())
    truth = one_hot(y, outputs.shape[1])
    return float(((truth & one_hot(outputs.argmax(dim=1), outputs.shape[1])).sum(dim=0) / truth.sum(dim=0)).nanmean())
