"""Solvers that fit several models at once, and read their features in pieces.

On a GPU, a step of a small solver costs what its kernel launches cost. A batch of fits pays for those once.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from emonet.features.frontend.rows import Rows, in_pieces
from emonet.models.arguments import arguments
from emonet.models.base import Figures, Solved, TrainingSet
from emonet.runtime.devices import free_memory

#: The share of its budget that a batch may hold for good. The rest is for the pieces that it works on.
BATCH_SHARE = 0.7
_CPU_PIECE = 1 << 20  # numbers, which the cache holds
_GPU_PIECE = 1 << 23  # numbers, which keep a GPU busy
_BUDGET_PER_NUMBER = 128  # bytes: a piece is copied several times, in float64 too, and must leave most of the budget


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """A ``TrainingSet`` whose features are not gathered, since they may be too many for the device.

    The candidates of a search get one and the same object, so a solver can prepare its data once for them all.

    Attributes:
        features: Those of the whole study, shape (rows, ...): on the device, in the host's memory, or on disk.
        rows: The rows to fit on, shape (windows,), on the CPU.
        y: Class indices (windows,) or ratings (windows, targets), on the CPU.
        weight: Weights that balance the classes, shape (windows,), with a mean of one, on the CPU.
        device: Where to compute.
        budget: The bytes that the whole batch may take there.
        seed: For random starts. Without one, they come from torch's global generator.
        memo: As in ``TrainingSet``.
        fields: As in ``TrainingSet``.
    """

    features: Rows
    rows: Tensor
    y: Tensor
    weight: Tensor
    device: torch.device
    budget: int
    seed: int | None = None
    memo: dict[Any, Any] = field(default_factory=dict)
    fields: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, data: TrainingSet) -> Self:
        """Describe features that are already gathered on their device."""
        device = data.x.device
        rows = torch.arange(len(data.x), device="cpu")
        budget = free_memory(device) // 2
        return cls(data.x, rows, data.y.cpu(), data.weight.cpu(), device, budget, None, data.memo, data.fields)

    @property
    def piece_size(self) -> int:
        """The number of feature values to work on at once."""
        most = _CPU_PIECE if self.device.type == "cpu" else _GPU_PIECE
        return min(most, self.budget // _BUDGET_PER_NUMBER)

    def pieces(self) -> Iterator[Tensor]:
        """Yield the features on the device, in order, in pieces of shape (some windows, ...)."""
        for piece in in_pieces(self.features, self.rows.to(self.features.device), self.piece_size):
            yield piece.to(self.device)

    def whole(self) -> TrainingSet:
        """Gather everything on the device."""
        x = self.features[self.rows.to(self.features.device)].to(self.device)
        return TrainingSet(x, self.y.to(self.device), self.weight.to(x), self.memo, self.fields)

    def generator(self) -> torch.Generator:
        """Give a new CPU generator for one fit, so that its draws do not depend on the others in its batch."""
        if self.seed is None:
            return torch.default_generator
        return torch.Generator().manual_seed(self.seed)


class SolvedTogether(Solved):
    """A model whose solver fits a batch of models: the folds, bands and candidates of a study.

    Each model must end as it would alone, up to rounding. A subclass that overrides ``solve`` is fitted alone, by that.
    """

    #: The constructor's arguments that may differ within a batch.
    may_differ: tuple[str, ...] = ()

    @classmethod
    def solve_together(cls, models: Sequence[Self], data: Sequence[TrainingRows]) -> Iterator[Sequence[Figures]]:
        """Fit each model to its data, in steps. After each, yield the figures of every model.

        The figures are plain numbers, as ``read_figures`` gives them. A model that has finished has none.
        """
        raise NotImplementedError

    def batch_key(self) -> Any:
        """Give what the models of one batch must have in common, as a key of a dict."""
        settings = self.constructor_arguments()
        for name in arguments(type(self)):  # an attribute may have been changed since
            if isinstance(getattr(self, name, None), int | float | str):
                settings[name] = getattr(self, name)
        return type(self), repr({name: value for name, value in settings.items() if name not in self.may_differ})

    def memory_needed(self, n_windows: int, shape: Sequence[int]) -> int:
        """Estimate the bytes that a fit adds to a batch, for features of shape (n_windows, *shape)."""
        return 4 * n_windows * math.prod(shape)

    def memory_of_candidate(self, n_windows: int, shape: Sequence[int]) -> int:
        """Estimate the bytes that each candidate of a search adds. They share ``memory_needed``."""
        return 0

    def solve(self, data: TrainingSet) -> Iterator[Figures]:
        for figures in self.solve_together([self], [TrainingRows.of(data)]):
            yield figures[0]


def solves_together(kind: Any) -> bool:
    """Whether ``kind`` is a class of models whose ``solve_together`` does what its ``solve`` does."""
    return isinstance(kind, type) and issubclass(kind, SolvedTogether) and kind.solve is SolvedTogether.solve


def in_turn(solvers: Sequence[Iterator[Figures]]) -> Iterator[list[Figures]]:
    """Run solvers one after another. After each step, yield the figures of all: none for those that wait."""
    for index, solver in enumerate(solvers):
        for figures in solver:
            of_all: list[Figures] = [{} for _ in solvers]
            of_all[index] = figures
            yield of_all


def read_figures(figures: Mapping[str, Tensor]) -> list[dict[str, float]]:
    """Turn figures of shape (models,) into plain numbers for each model. The host waits for the device only once."""
    table = torch.stack([values.detach().double() for values in figures.values()], dim=1).tolist()
    return [dict(zip(figures, row, strict=True)) for row in table]


def side_by_side(data: Sequence[TrainingRows]) -> Iterator[Tensor]:
    """Yield the features of several fits of one study, on the device, in pieces of shape (fits, some windows, ...).

    A fit with fewer windows than the longest is padded by repeating its first window. ``padded`` gives those no weight.
    """
    first = data[0]
    features = first.features
    rows = torch.stack([_extended(each.rows, data, int(each.rows[0])) for each in data]).to(features.device)
    n_windows = max(1, first.piece_size // (len(data) * features.shape[1:].numel()))
    for start in range(0, rows.shape[1], n_windows):
        part = rows[:, start : start + n_windows]
        piece = features[part.flatten()].to(first.device)
        yield piece.reshape(*part.shape, *features.shape[1:])


def padded(values: Sequence[Tensor], data: Sequence[TrainingRows]) -> Tensor:
    """Stack each fit's CPU values (windows, ...) on the device, with zeros for padding: (fits, most windows, ...)."""
    return torch.stack([_extended(each, data, 0) for each in values]).to(data[0].device)


def pieces_with(data: Sequence[TrainingRows], *columns: Sequence[Tensor]) -> Iterator[tuple[Tensor, ...]]:
    """Yield the pieces of ``side_by_side``, each with its part of every column.

    A column holds CPU values (windows, ...) for each fit. Its parts are (fits, some windows, ...). Padding is zero.
    """
    tables = [padded(column, data) for column in columns]
    start = 0
    for x in side_by_side(data):
        stop = start + x.shape[1]
        yield x, *(table[:, start:stop] for table in tables)
        start = stop


def _extended(values: Tensor, data: Sequence[TrainingRows], fill: int) -> Tensor:
    n_missing = max(len(each.rows) for each in data) - len(values)
    return torch.cat([values, values.new_full((n_missing, *values.shape[1:]), fill)])
