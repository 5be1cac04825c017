"""Nested selection: choose settings and epochs on validation rows, then fit on all training rows."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from statistics import fmean

import torch
from torch import Tensor
from torchmetrics.functional.classification import multiclass_confusion_matrix

from emonet.inference.decoder import logits_of
from emonet.models.base import Model
from emonet.models.blueprint import Blueprint
from emonet.training.engine import Engine
from emonet.training.job import Job

Progress = Callable[[str, int], Callable[[float], None]]  # opens a bar of some length, and gives its setter

_OWN_TO_A_MEMBER = ("lr", "weight_decay", "patience", "min_steps")


@dataclass(eq=False)
class Task:
    """One model to deliver: ``rows`` to fit it on, and (training, validation) ``splits`` of those rows.

    It starts from the model of ``start`` if that is given. The other fields are filled in as the work proceeds.
    """

    rows: Tensor
    splits: list[tuple[Tensor, Tensor]]
    seed: int
    candidates: list[Blueprint]
    start: "Task | None" = None
    blueprint: Blueprint = field(init=False)
    model: Model = field(init=False)
    epochs: int | None = None
    score: float | None = None

    def options(self) -> list[Blueprint]:
        return [self.start.blueprint] if self.start else self.candidates


def fit_tasks(tasks: Sequence[Task], engine: Engine, progress: Progress) -> Iterator[Task]:
    """Yield each task as soon as it has its model."""
    if starts := list(dict.fromkeys(task.start for task in tasks if task.start)):
        list(fit_tasks(starts, engine, lambda stage, total: progress(f"{stage} (other subjects)", total)))
    _choose(tasks, engine, progress)
    jobs = (_job(task, task.blueprint, task.rows, None, task) for task in tasks)
    for job in engine.train(jobs, progress("Training", len(tasks))):
        job.key.model = job.model
        yield job.key


def _choose(tasks: Sequence[Task], engine: Engine, progress: Progress) -> None:
    jobs = (
        _job(task, blueprint, rows, held, (task, index))
        for task in tasks
        for rows, held in task.splits
        for index, blueprint in enumerate(task.options())
    )
    scores: dict[tuple[Task, int], list[float]] = defaultdict(list)
    epochs: dict[tuple[Task, int], list[int]] = defaultdict(list)
    if total := sum(len(task.splits) * len(task.options()) for task in tasks):
        for job in engine.train(jobs, progress("Validating", total)):
            scores[job.key].append(_balanced_accuracy(job, engine))
            epochs[job.key] += [job.epochs] if job.epochs else []
    for task in tasks:
        best = 0
        if task.splits:
            means = [fmean(scores[task, index]) for index in range(len(task.options()))]
            best = means.index(max(means))
            task.score = means[best]
            task.epochs = round(fmean(epochs[task, best])) if epochs[task, best] else None
        task.blueprint = task.options()[best]


def _job(task: Task, blueprint: Blueprint, rows: Tensor, held: Tensor | None, key: object) -> Job:
    model = deepcopy(task.start.model) if task.start else blueprint.build(task.seed)
    shared = {name: value for name, value in blueprint.settings.items() if name not in _OWN_TO_A_MEMBER}
    return Job(model, rows, task.seed, held, task.epochs, task.start is not None, repr(shared), key)


def _balanced_accuracy(job: Job, engine: Engine) -> float:
    rows = torch.as_tensor(job.validation)
    logits = logits_of(job.model.to(engine.device), engine.features(rows), engine.device)
    confusion = multiclass_confusion_matrix(logits.argmax(dim=1), engine.y[rows], logits.shape[1])
    return float((confusion.diag() / confusion.sum(dim=1)).nanmean())
