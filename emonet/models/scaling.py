"""Buffers that fitting fills, and the scaling that most models start with."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from emonet.errors import InputError
from emonet.features.frontend.rows import Rows, in_pieces

_MOST_STATIONARY = 2048  # windows, each of which gives a channel hundreds of samples


class FittedBuffers(nn.Module):
    """A module whose empty buffers take their shape from the data, or from the state that is loaded."""

    def register_fitted(self, *names: str) -> None:
        for name in names:
            self.register_buffer(name, torch.empty(0))

    def require_fitted(self) -> None:
        if any(buffer.numel() == 0 for buffer in self.buffers(recurse=False)):
            raise InputError("The model has not been fitted. Call emonet.fit(model, x, y) first.")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        for name, buffer in self.named_buffers(recurse=False):
            if buffer.numel() == 0 and prefix + name in state_dict:
                setattr(self, name, torch.empty_like(state_dict[prefix + name], device=buffer.device))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class Standardize(FittedBuffers):
    """Give each feature zero mean and unit variance on the training set. Constant features become zero."""

    mean: Tensor
    gain: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_fitted("mean", "gain")

    def fit(self, x: Rows, rows: Tensor | None = None, *, stationary: bool = False) -> None:
        """Fit to ``x``, or to its ``rows``, which are then read in pieces and never copied whole.

        With ``stationary``, all entries along the last axis share one scaling.
        """
        if rows is None:
            self.mean = x[:].mean(dim=0)
            variance = (x[:] - self.mean).square().mean(dim=0)
        else:
            self.mean, variance = _moments(x, _sample(rows, _MOST_STATIONARY) if stationary else rows)
        if stationary:
            pooled = self.mean.mean(dim=-1, keepdim=True)
            variance = (variance + (self.mean - pooled).square()).mean(dim=-1, keepdim=True).expand_as(variance)
            self.mean = pooled.expand_as(variance).contiguous()
        self.gain = gain_of(self.mean, variance)

    def leave_unscaled(self, x: Rows) -> None:
        """In place of ``fit``: pass features like ``x`` on as they are."""
        self.mean = torch.zeros(x.shape[1:], dtype=x.dtype, device=x.device)
        self.gain = torch.ones_like(self.mean)

    def forward(self, x: Tensor) -> Tensor:
        self.require_fitted()
        if x.shape[1:] != self.mean.shape:
            raise InputError(
                f"The model was fitted on windows of shape {tuple(self.mean.shape)}; got {tuple(x.shape[1:])}."
            )
        return (x - self.mean) * self.gain

    def restore(self, z: Tensor) -> Tensor:
        """Undo the scaling. What was constant in training gets that constant."""
        return self.mean + z * torch.where(self.gain > 0, 1 / self.gain, self.gain)


def gain_of(mean: Tensor, variance: Tensor) -> Tensor:
    """Give one over the standard deviation, or zero for a feature that is constant but for rounding."""
    spread = variance.sqrt().contiguous()
    return torch.where(spread > 1e-5 * mean.abs(), 1 / spread, torch.zeros_like(spread))


def _sample(rows: Tensor, most: int) -> Tensor:
    """Take evenly spaced rows."""
    return rows[:: math.ceil(len(rows) / most)]


def _moments(x: Rows, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Give the mean and the variance in one pass. Sums are taken around a rough mean, so that no digits cancel."""
    rough = x[_sample(rows, 64)].mean(dim=0)
    sums = []
    for part in in_pieces(x, rows, 1 << 18):
        part = part - rough
        sums.append(torch.stack([part.sum(dim=0), part.square_().sum(dim=0)]))
    means = torch.stack(sums).sum(dim=0) / len(rows)
    return rough + means[0], (means[1] - means[0].square()).clamp_min(0)
