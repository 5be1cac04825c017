"""Random draws that depend on a member's own keys, so that it gets the same ones in a stack and alone."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

# The trailing axes that each kind of dropout treats as one.
_DROPOUTS: dict[Callable[..., Any], int] = {F.dropout: 0, F.dropout1d: 1, F.dropout2d: 2, F.dropout3d: 3}
_SPAN = 1 << 32


class KeyedRandom(TorchFunctionMode):
    """Draws by hashing a fixed table with ``keys``, int32 of shape (..., 2). Every draw has their leading axes first.

    That takes a few operators for a whole stack, where a generator for each member would take a few for each. As a
    context, it stands in for torch's dropout.
    """

    def __init__(self, keys: Tensor) -> None:
        super().__init__()
        self._keys, self._draws = keys, 0

    def uniform(self, *shape: int) -> Tensor:
        """Draw numbers between 0 and 1."""
        return (self._bits(shape) >> 9).float().add_(0.5 + 2**22).mul_(2**-23)

    def normal(self, *shape: int) -> Tensor:
        return (self._bits(shape) >> 9).float().add_(0.5).mul_(2**-22).erfinv_().mul_(2**0.5)

    def dropout(self, x: Tensor, p: float, whole: int = 0) -> Tensor:
        """Zero a share ``p`` of ``x``, and scale the rest up. The last ``whole`` axes go or stay together."""
        if not 0 < p < 1:
            return x if p <= 0 else x * 0
        shape = [*x.shape[self._keys.ndim - 1 : x.ndim - whole], *[1] * whole]
        return x * ((self._bits(shape) >= int((p - 0.5) * _SPAN)).to(x.dtype) / (1 - p))

    def _bits(self, shape: Sequence[int]) -> Tensor:
        self._draws += 1
        salt = self._draws * 0x9E3779B1 % _SPAN - _SPAN // 2
        hashed = (table(prod(shape), self._keys.device) ^ (self._keys[..., :1] ^ salt)) * (self._keys[..., 1:] | 1)
        return hashed.view(*self._keys.shape[:-1], *shape)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func not in _DROPOUTS:
            return func(*args, **kwargs or {})
        return self._stand_in(_DROPOUTS[func], *args, **kwargs or {})

    def _stand_in(
        self, whole: int, input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False
    ) -> Tensor:
        """Take the arguments as torch names them: torch.compile passes them on as they were written."""
        if not training:
            return input
        dropped = self.dropout(input, p, min(whole, max(input.ndim - 2, 0)))
        return input.copy_(dropped) if inplace else dropped


def table(size: int, device: torch.device) -> Tensor:
    """Give fixed random bits. This is a plain function, so that torch.compile can be told to take them as given."""
    return _table(size, device)


@lru_cache(maxsize=32)
def _table(size: int, device: torch.device) -> Tensor:
    return torch.from_numpy(draw_keys(size, size)[:, 0].copy()).to(device)


def draw_keys(seed: int, count: int) -> np.ndarray:
    """Give ``count`` pairs of keys."""
    return np.random.default_rng(seed).integers(-_SPAN // 2, _SPAN // 2, (count, 2), np.int32)
