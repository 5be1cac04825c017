"""What the rest of the pipeline needs from a kind of feature."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from emonet.features.bands import parse_bands

_CHUNK = {"cpu": 1 << 19}  # samples that the cache holds
_DEVICE_CHUNK = 1 << 25


@dataclass
class Features(ABC):
    """Settings for features that depend on one window alone, so that nothing is fitted and nothing leaks."""

    bands: Any
    band_axis: ClassVar[int]  # in the result, counted from the end
    separable: ClassVar[bool] = True  # that axis has one entry for each of ``bands``

    def __post_init__(self) -> None:
        self.bands = parse_bands(self.bands)

    def for_channels(self, channels: Sequence[str]) -> Self:
        """Give these settings with whatever they need to know of the channels. A checkpoint stores the result."""
        return self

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
    """Apply a function of rows in pieces that a CPU's cache, or any GPU's memory, can hold."""
    size = _CHUNK.get(x.device.type, _DEVICE_CHUNK)
    if x.numel() <= size:
        return function(x)
    return torch.cat([function(chunk) for chunk in pieces(x, max(1, size // x[0].numel()))])


def full_precision(x: Tensor) -> torch.autocast:
    """Opt out of mixed precision on the device of ``x``."""
    return torch.autocast("cuda" if x.is_cuda else "cpu", enabled=False)


def as_signal(x: Any) -> Tensor:
    """Take an array or a tensor, in a precision that an FFT accepts."""
    signal = x if isinstance(x, Tensor) else torch.from_numpy(x.copy())
    return signal if signal.dtype == torch.float64 else signal.float()
