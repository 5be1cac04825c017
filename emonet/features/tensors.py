"""Small operations on tensors that hold on any device, under autocast and in an ONNX export."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from emonet.runtime.precision import exporting

_CPU_CHUNK = 2**19  # samples that the cache holds
_DEVICE_CHUNK = 2**25  # samples that any GPU has room for


def pieces(x: Tensor, size: int) -> list[Tensor]:
    """Cut the first axis into pieces of ``size``.

    ``Tensor.split`` does the same, but it fails on the lazy device of the tests, and so does ``unbind``.
    """
    return [x[start : start + size] for start in range(0, max(len(x), 1), size)]


def in_chunks(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a function of rows in pieces that a CPU's cache, or any GPU's memory, can hold."""
    size = _CPU_CHUNK if x.device.type == "cpu" else _DEVICE_CHUNK
    if exporting() or x.numel() <= size:
        return function(x)
    n_rows = max(1, size // x[0].numel())
    return torch.cat([function(chunk) for chunk in pieces(x, n_rows)])


def halving(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a function of rows. If the GPU runs out of memory, apply it to each half."""
    try:
        return function(x)
    except torch.OutOfMemoryError:
        if len(x) == 1:
            raise
    # Only here, outside the handler, has the traceback let go of the failed call's tensors.
    half = len(x) // 2
    return torch.cat([halving(function, x[:half]), halving(function, x[half:])])


def fourier(x: Tensor, size: int, used: int) -> Tensor:
    """Give the first ``used`` bins of a ``size``-point real FFT of the last axis, as (..., used, 2) real numbers."""
    if not exporting():
        return torch.view_as_real(torch.fft.rfft(x, size))[..., :used, :]
    # An export multiplies by the matrix of the discrete Fourier transform instead.
    n_times = x.shape[-1]
    phase = -2 * np.pi / size * np.outer(np.arange(n_times), np.arange(used))
    basis = np.stack([np.cos(phase), np.sin(phase)], axis=-1).reshape(n_times, -1)
    return (x @ like(x, basis)).unflatten(-1, (used, 2))


def like(x: Tensor, array: np.ndarray) -> Tensor:
    """Give an array the dtype and the device of ``x``."""
    return torch.from_numpy(array).to(x.dtype).to(x.device)


def as_signal(x: Any) -> Tensor:
    """Convert an array or a tensor to a tensor that an FFT accepts: float64 stays, and all else becomes float32."""
    signal = x if isinstance(x, Tensor) else torch.from_numpy(x.copy())
    return signal if signal.dtype == torch.float64 else signal.float()
