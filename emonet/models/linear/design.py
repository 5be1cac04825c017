"""The design matrices of a batch of linear fits."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from emonet.models.linear.training_sets import TrainingSets
from emonet.models.solved import BATCH_SHARE
from emonet.runtime.threads import lapack_map

_WINDOWS_IN_FLOAT64 = 512  # at once
_CPU_BLOCK = 1 << 21  # numbers


class _Block(NamedTuple):
    """The ``rows`` (sets, some windows, features) of some consecutive ``windows``."""

    windows: slice
    rows: Tensor


def _numbered(consecutive_rows: list[Tensor]) -> list[_Block]:
    blocks = []
    start = 0
    for rows in consecutive_rows:
        stop = start + rows.shape[1]
        blocks.append(_Block(slice(start, stop), rows))
        start = stop
    return blocks


class Design:
    """A centred matrix (windows, features) for each training set.

    As many windows as fit stay on the device. The others wait in the host's memory, and visit it for each product.

    Args:
        sets: The training sets.
        transform: Turns a piece of their features (sets, some windows, ...) into (sets, some windows, n_features).
        n_features: The number of columns.

    Attributes:
        mean: What was subtracted from each set's rows, shape (sets, n_features), in float64.
    """

    def __init__(self, sets: TrainingSets, transform: Callable[[Tensor], Tensor], n_features: int) -> None:
        n_sets, n_windows = sets.shares.shape
        self.n_sets = n_sets
        self.n_features = n_features
        self.dtype = sets.dtype
        self._device = sets.device
        n_resident = n_windows
        if sets.device.type != "cpu":
            room = BATCH_SHARE * sets.sets[0].budget
            n_resident = min(n_windows, int(room // (n_sets * n_features * sets.dtype.itemsize)))
        resident = torch.empty(n_sets, n_resident, n_features, dtype=sets.dtype, device=sets.device)
        waiting = []

        self.mean = sets.shares.new_zeros(n_sets, n_features)
        start = 0
        n_filled = 0
        for piece in sets.pieces():
            rows = transform(piece)
            stop = start + rows.shape[1]
            self.mean += (sets.shares[:, None, start:stop].to(rows.dtype) @ rows)[:, 0]
            if stop <= n_resident:
                resident[:, start:stop] = rows
                n_filled = stop
            else:
                waiting.append(rows.cpu())
            start = stop

        centre = self.mean.to(sets.dtype)[:, None]
        resident = resident[:, :n_filled].sub_(centre)
        if sets.device.type == "cpu":
            size = max(1, _CPU_BLOCK // (n_sets * n_features))
            blocks = [resident[:, first : first + size] for first in range(0, n_filled, size)]
        else:
            blocks = [resident]
        if waiting:
            centre = centre.cpu()
            blocks += [block.sub_(centre) for block in waiting]
        self._blocks = _numbered(blocks)

    def scores(self, weights: Tensor) -> Tensor:
        """Multiply weights (fits, outputs, features) with their sets' rows, to (fits, outputs, windows).

        Autograd can differentiate it.
        """
        by_set = weights.to(self.dtype).reshape(self.n_sets, -1, self.n_features)
        return _Product.apply(by_set, self).reshape(*weights.shape[:2], -1)

    def times(self, weights: Tensor) -> Tensor:
        """Turn weights (sets, outputs, features) into scores (sets, outputs, windows)."""
        weights = weights.detach()
        scores = list(self._for_each_block(lambda block: weights @ block.rows.mT))
        return scores[0] if len(scores) == 1 else torch.cat(scores, dim=2)

    def weighted_sum(self, factors: Tensor) -> Tensor:
        """Add up the rows, each times its factor (sets, outputs, windows), to (sets, outputs, features)."""
        factors = factors.detach()
        return reduce(torch.add, self._for_each_block(lambda block: factors[:, :, block.windows] @ block.rows))

    def covariance(self, shares: Tensor, most_windows: int) -> Tensor:
        """Estimate the covariance of the features from evenly spaced windows, shape (sets, features, features)."""
        stride = math.ceil(shares.shape[1] / most_windows)
        total = shares.new_zeros(self.n_sets, self.n_features, self.n_features)
        total_share = shares.new_zeros(self.n_sets, 1, 1)
        for windows, block in self._on_device():
            sampled = block[:, ::stride]
            sampled_shares = shares[:, windows][:, ::stride, None]
            total_share += sampled_shares.sum(dim=1, keepdim=True)
            for start in range(0, sampled.shape[1], _WINDOWS_IN_FLOAT64):
                part = slice(start, start + _WINDOWS_IN_FLOAT64)
                rows = sampled[:, part].double()
                total.baddbmm_(rows.mT, sampled_shares[:, part] * rows)
        return total / total_share

    def _for_each_block(self, product: Callable[[_Block], Tensor]) -> Iterable[Tensor]:
        """On a CPU, each core takes blocks of its own. Cores that share one thin product are slower than one core."""
        if self._device.type == "cpu" and len(self._blocks) > 1:
            return lapack_map(product, self._blocks)
        return map(product, self._on_device())  # lazily, so that a sum holds one term at a time

    def _on_device(self) -> Iterator[_Block]:
        for windows, rows in self._blocks:
            yield _Block(windows, rows.to(self._device))


class _Product(torch.autograd.Function):
    """``Design.times``. Plain autograd would keep every visiting block on the device until the backward pass."""

    @staticmethod
    def forward(context: Any, weights: Tensor, design: Design) -> Tensor:
        context.design = design
        return design.times(weights)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return context.design.weighted_sum(gradient), None
