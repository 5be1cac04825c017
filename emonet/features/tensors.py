"""Small operations on tensors that hold on any device, under autocast and in an ONNX export."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from emonet.runtime.precision import exporting

_CHUNK = {"cpu": 1 << 19}  # samples that the cache holds
_DEVICE_CHUNK = 1 << 25


def pieces(x: Tensor, size: int) -> list[Tensor]:
    """Cut the first axis as ``Tensor.split`` does. That, like ``unbind``, fails on the lazy device of the tests."""
    return [x[start : start + size] for start in range(0, max(len(x), 1), size)]


def in_chunks(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a function of rows in pieces that a CPU's cache, or any GPU's memory, can hold."""
    size = _CHUNK.get(x.device.type, _DEVICE_CHUNK)
    if exporting() or x.numel() <= size:
        return function(x)
    return torch.cat([function(chunk) for chunk in pieces(x, max(1, size // x[0].numel()))])


def fourier(x: Tensor, size: int, used: int) -> Tensor:
    """Give the first ``used`` bins of a ``size``-point real FFT of the last axis, as (..., used, 2) real numbers."""
    if not exporting():
        return torch.view_as_real(torch.fft.rfft(x, size))[..., :used, :]
    phase = -2 * np.pi / size * np.outer(np.arange(x.shape[-1]), np.arange(used))
    return (x @ like(x, np.stack([np.cos(phase), np.sin(phase)], axis=-1).reshape(len(phase), -1))).unflatten(
        -1, (used, 2)
    )


def like(x: Tensor, array: np.ndarray) -> Tensor:
    """Give an array the dtype and the device of ``x``."""
    return torch.from_numpy(array).to(x.dtype).to(x.device)


def as_signal(x: Any) -> Tensor:
    """Take an array or a tensor, in a precision that an FFT accepts."""
    signal = x if isinstance(x, Tensor) else torch.from_numpy(x.copy())
    return signal if signal.dtype == torch.float64 else signal.float()
