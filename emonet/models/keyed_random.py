"""Keyed random numbers: a network gets the same ones from its keys, whether it trains in a stack or alone."""

from collections.abc import Callable, Sequence
from math import ceil, prod
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from emonet.models.split_batch import current_part

# How many trailing axes each kind of dropout keeps or drops together.
_DROPOUTS: dict[Callable[..., Any], int] = {F.dropout: 0, F.dropout1d: 1, F.dropout2d: 2, F.dropout3d: 3}
_SPAN = 1 << 32  # of int32
_GOLDEN_RATIO = 0x9E3779B1  # 2³² / φ, whose multiples spread evenly over int32
_MOST_TABLES = 64
_tables: dict[tuple[int, str], Tensor] = {}  # by size and device


class KeyedRandom(TorchFunctionMode):
    """Keyed random numbers: a hash of a fixed table of random bits, the ``keys``, and the count of draws so far.

    That takes a few operators for a whole stack, where a generator for each member would take a few for each. As a
    context manager, it replaces torch's dropout.

    Args:
        keys: int32, shape (..., 2). Every draw has these leading axes first.
    """

    def __init__(self, keys: Tensor) -> None:
        super().__init__()
        self._keys = keys
        self._n_draws = 0

    def uniform(self, *shape: int) -> Tensor:
        """Draw numbers strictly between 0 and 1."""
        return self._integers(shape).add_(0.5 + 2**22).mul_(2**-23)

    def normal(self, *shape: int) -> Tensor:
        """Draw standard normal numbers, by inverting their distribution function."""
        symmetric_uniform = self._integers(shape).add_(0.5).mul_(2**-22)  # strictly between -1 and 1
        return symmetric_uniform.erfinv_().mul_(2**0.5)

    def dropout(self, x: Tensor, p: float, whole: int = 0) -> Tensor:
        """Zero a share ``p`` of ``x``, and scale the rest up. The last ``whole`` axes go or stay together."""
        if p <= 0:
            return x
        if p >= 1:
            return x * 0
        n_key_axes = self._keys.ndim - 1
        mask_shape = tuple(x.shape[n_key_axes : x.ndim - whole]) + (1,) * whole
        threshold = int((p - 0.5) * _SPAN)  # a share p of all int32 lies below it
        kept = self._bits(mask_shape) >= threshold
        return x * kept.to(x.dtype).div_(1 - p)

    def _integers(self, shape: Sequence[int]) -> Tensor:
        """Draw whole numbers from -2²² up to 2²², which float32 holds exactly, even with a half added."""
        return (self._bits(shape) >> 9).float()

    def _bits(self, shape: Sequence[int]) -> Tensor:
        """Draw int32 of any value."""
        self._n_draws += 1
        salt = self._n_draws * _GOLDEN_RATIO % _SPAN - _SPAN // 2
        mask = self._keys[..., :1] ^ salt
        multiplier = self._keys[..., 1:] | 1  # odd, so that the product loses no bit
        hashed = (_table_for(shape, self._keys.device) ^ mask) * multiplier
        return hashed.view(*self._keys.shape[:-1], *shape)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _DROPOUTS:
            return self._torch_dropout(_DROPOUTS[func], *args, **kwargs)
        if func is Tensor.unflatten:  # torch.compile cannot trace this method from within a mode
            return torch.unflatten(*args, **kwargs)
        return func(*args, **kwargs)

    def _torch_dropout(
        self, whole: int, input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False
    ) -> Tensor:
        """Take the arguments as torch names them: torch.compile passes them on as they were written."""
        if not training:
            return input
        n_axes_after_channels = max(input.ndim - 2, 0)
        dropped = self.dropout(input, p, min(whole, n_axes_after_channels))
        return input.copy_(dropped) if inplace else dropped


def _table_for(shape: Sequence[int], device: torch.device) -> Tensor:
    """Give the flat bits behind a draw. Under DDP, a rank gets those that its examples have in the whole batch."""
    size = prod(shape)
    part = current_part()
    if part is None:
        return table(size, device)
    size_of_example = ceil(size / part.size)
    whole = table(part.batch_size * size_of_example, device).view(part.batch_size, size_of_example)
    return whole[part.examples].flatten()[:size]


def table(size: int, device: torch.device) -> Tensor:
    """Give fixed random bits. torch.compile takes a table as an input of its graph, so it must be made beforehand."""
    key = (size, str(device))
    if key not in _tables:
        if len(_tables) == _MOST_TABLES:
            oldest = next(iter(_tables))
            del _tables[oldest]
        _tables[key] = torch.from_numpy(draw_keys(size, size)[:, 0].copy()).to(device)
    return _tables[key]


def draw_keys(seed: int, count: int) -> np.ndarray:
    """Draw ``count`` pairs of keys for ``KeyedRandom``: int32, shape (count, 2)."""
    return np.random.default_rng(seed).integers(-_SPAN // 2, _SPAN // 2, (count, 2), np.int32)
