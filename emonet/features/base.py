"""What the rest of the pipeline needs from a kind of feature."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from emonet.features.bands import parse_bands

_CPU_CHUNK = 1 << 19  # samples


@dataclass
class Features(ABC):
    """Settings for features that depend on one window alone, so that nothing is fitted and nothing leaks."""

    bands: Any
    band_axis: ClassVar[int]  # in the result, counted from the end

    def __post_init__(self) -> None:
        self.bands = parse_bands(self.bands)

    @abstractmethod
    def __call__(self, windows: Tensor, sfreq: float) -> Tensor:
        """Turn (windows, channels, times) in µV into (windows, ...)."""

    def centre(self, x: Tensor) -> Tensor:
        """Summarise one person's features (windows, ...) for ``recentre``."""
        return x.mean(dim=0)

    def recentre(self, x: Tensor, centre: Tensor) -> Tensor:
        """Express features relative to a person's centre."""
        return x - centre


def pieces(x: Tensor, size: int) -> list[Tensor]:
    """Cut the first axis as ``Tensor.split`` does. That, like ``unbind``, fails on the lazy device of the tests."""
    return [x[start : start + size] for start in range(0, max(len(x), 1), size)]


def in_chunks(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a function of rows in pieces that a CPU's cache can hold. Other devices take all rows at once."""
    if x.device.type != "cpu" or x.numel() <= _CPU_CHUNK:
        return function(x)
    return torch.cat([function(chunk) for chunk in pieces(x, max(1, _CPU_CHUNK // x[0].numel()))])


def full_precision(x: Tensor) -> torch.autocast:
    """Opt out of mixed precision on the device of ``x``."""
    return torch.autocast("cuda" if x.is_cuda else "cpu", enabled=False)


def as_signal(x: Any) -> Tensor:
    """Take an array or a tensor, in a precision that an FFT accepts."""
    signal = x if isinstance(x, Tensor) else torch.from_numpy(x.copy())
    return signal if signal.dtype == torch.float64 else signal.float()
