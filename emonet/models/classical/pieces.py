"""Fit classical models to features that may be too many for the device, and are read in pieces."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from emonet.models.base import Figures, Solved, TrainingSet
from emonet.models.scaling import Standardize, gain_of
from emonet.models.solved import SolvedTogether, TrainingRows, in_turn


class SolvedAlone(SolvedTogether):
    """A model that reads its features in pieces, but gains nothing from a batch of fits."""

    def solve_rows(self, data: TrainingRows) -> Iterator[Figures]:
        """Fit this model, in steps, as ``Solved.solve`` does."""
        raise NotImplementedError

    @classmethod
    def solve_together(cls, models: Sequence[Self], data: Sequence[TrainingRows]) -> Iterator[Sequence[Figures]]:
        return in_turn([model.solve_rows(rows) for model, rows in zip(models, data, strict=True)])

    def memory_needed(self, n_windows: int, shape: Sequence[int]) -> int:
        return sys.maxsize  # so that each fit is a batch of its own, and an interruption loses no other


def fit_scaler(scaler: Standardize, data: TrainingRows) -> None:
    """Fit a scaler on the device. The sums are in float64, so that no digits of the variance cancel."""
    total: Any = 0
    squares: Any = 0
    for piece in data.pieces():
        values = piece.double()
        total = total + values.sum(dim=0)
        squares = squares + values.square().sum(dim=0)
    mean = total / len(data.rows)
    variance = (squares / len(data.rows) - mean.square()).clamp_min(0)
    scaler.mean = mean.to(data.features.dtype)
    scaler.gain = gain_of(mean, variance).to(data.features.dtype)


def on_host(pieces: Iterable[Tensor], n_windows: int) -> Tensor:
    """Join pieces (some windows, ...) in the host's memory, without holding them all twice."""
    joined = torch.empty(0, device="cpu")
    start = 0
    for piece in pieces:
        if start == 0:
            joined = torch.empty(n_windows, *piece.shape[1:], dtype=piece.dtype, device="cpu")
        joined[start : start + len(piece)] = piece.cpu()
        start += len(piece)
    return joined


def solve_on_host(classifier: Solved, x: Tensor, data: TrainingRows) -> Iterator[Figures]:
    """Fit a model's last stage to ``x`` (windows, ...) on the CPU, where scikit-learn works. Then move it back."""
    yield from classifier.solve(TrainingSet(x, data.y, data.weight.to(x.dtype)))
    classifier.to(data.device)
