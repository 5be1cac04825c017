"""Minibatches for a network whose input has the axis ``steps``: each window comes with the ones before it."""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from emonet.data.recording import runs
from emonet.models.base import Weights, Wrapped
from emonet.training.batches import Batches
from emonet.training.fit import Fit
from emonet.training.setup import Setup


class ConsecutiveBatches(Batches):
    """Its features have shape (members, windows, steps, ...). The last step is the window that is predicted."""

    def __init__(self, fits: list[Fit], size: int, setup: Setup, like: Tensor) -> None:
        super().__init__(fits, size, setup, like)
        self.step_rows = _step_rows(cast(Wrapped, fits[0].model).n_steps, setup).to(self.x.device)
        self.layout = replace(self.layout, channel_axes=tuple(axis + 1 for axis in self.layout.channel_axes))

    def _windows(self, rows: Tensor, weights: Weights) -> tuple[Tensor, Tensor]:
        x, y = super()._windows(self.step_rows[rows.to(self.x.device)], weights)
        return x, y[:, :, -1]


def _step_rows(n_steps: int, setup: Setup) -> Tensor:
    """Give the rows of each row's steps, shape (rows, steps). A trial's first window stands in for any before it."""
    rows = torch.arange(len(setup.y), device="cpu")
    starts, lengths = runs(setup.trials_of(rows))
    first_rows = torch.from_numpy(starts.repeat(lengths)) + rows % setup.rows_per_window
    lags = torch.arange(n_steps - 1, -1, -1, device="cpu") * setup.rows_per_window
    return torch.maximum(rows[:, None] - lags, first_rows[:, None])
