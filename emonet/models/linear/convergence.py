"""Step a batch of linear fits until each has converged."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

from torch import Tensor

from emonet.models.base import Figures
from emonet.models.solved import read_figures


@dataclass(frozen=True)
class Iterate:
    """Each fit's weights (fits, outputs, features), bias (fits, outputs), objective and residuals (fits,).

    The residuals are zero at a solution.
    """

    weights: Tensor
    bias: Tensor
    objective: Tensor
    residuals: dict[str, Tensor]


def until_converged(
    models: Sequence[Any], iterates: Iterator[Iterate], store: Callable[[Iterate, list[int]], None]
) -> Iterator[list[Figures]]:
    """Take steps, and yield each model's figures after each, as ``solve_together`` does.

    A model is finished once its residuals are within its ``tol``, or after its ``max_iter`` steps. From then on it
    is masked: it keeps its weights while the others go on, and so ends as it would alone.

    Args:
        models: They have ``tol``, ``max_iter`` and ``note_not_converged(residuals)``.
        iterates: The solver's steps, without end.
        store: Gives an iterate's weights to the models with these indices.
    """
    running = list(range(len(models)))
    for n_steps, iterate in zip(count(1), iterates):
        store(iterate, running)
        figures = read_figures({"objective": iterate.objective, **iterate.residuals})
        yield [figures[index] if index in running else {} for index in range(len(models))]

        unfinished = []
        for index in running:
            model = models[index]
            residuals = {name: figures[index][name] for name in iterate.residuals}
            if all(residual <= model.tol for residual in residuals.values()):
                continue
            if n_steps < model.max_iter:
                unfinished.append(index)
            else:
                model.note_not_converged(residuals)
        running = unfinished
        if not running:
            return
