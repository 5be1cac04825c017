"""What the rest of the pipeline needs from a kind of feature."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from emonet.features.bands import parse_bands

if TYPE_CHECKING:
    from emonet.features.preprocess import Preprocess

_CHUNK = {"cpu": 1 << 19}  # samples that the cache holds
_DEVICE_CHUNK = 1 << 25


@dataclass
class Features(ABC):
    """Settings for features that depend on one window alone, so that nothing is fitted and nothing leaks."""

    bands: Any
    band_axis: ClassVar[int]  # in the result, counted from the end
    separable: ClassVar[bool] = True  # that axis has one entry for each of ``bands``
    timed: ClassVar[bool] = False  # the last axis is time, so all windows must be equally long

    def __post_init__(self) -> None:
        self.bands = parse_bands(self.bands)

    def for_signal(self, channels: Sequence[str], sfreq: float) -> Self:
        """Give these settings with whatever they need to know of the signal. A checkpoint stores the result."""
        return self

    def preprocessing(self, settings: "Preprocess", sfreq: float) -> "Preprocess":
        """Add the steps that these features cannot do without."""
        return settings

    def lead(self, sfreq: float) -> int:
        """Give the samples before each window that are handed over with it."""
        return 0

    @property
    def companion(self) -> str | None:
        """Name a channel or annotation that is handed over unfiltered, as one more row after the channels."""
        return None

    def facts(self, sfreq: float) -> dict[str, Any]:
        """Give what a model's constructor may ask for by name."""
        return {}

    @abstractmethod
    def __call__(self, windows: Tensor, sfreq: float) -> Tensor:
        """Turn (windows, channels, times) in µV into (windows, ...)."""

    def centre(self, x: Tensor) -> Tensor:
        """Summarise one person's features (windows, ...) for ``recentre``."""
        return x.mean(dim=0)

    def recentre(self, x: Tensor, centre: Tensor) -> Tensor:
        """Express features relative to a person's centre."""
        return x - centre

    def recentring(self, centre: Tensor) -> Callable[[Tensor], Tensor]:
        """Give ``recentre`` for one centre, with all that depends on the centre alone computed now."""
        return lambda x: self.recentre(x, centre)


def pieces(x: Tensor, size: int) -> list[Tensor]:
    """Cut the first axis as ``Tensor.split`` does. That, like ``unbind``, fails on the lazy device of the tests."""
    return [x[start : start + size] for start in range(0, max(len(x), 1), size)]


def in_chunks(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a function of rows in pieces that a CPU's cache, or any GPU's memory, can hold."""
    size = _CHUNK.get(x.device.type, _DEVICE_CHUNK)
    if exporting() or x.numel() <= size:
        return function(x)
    return torch.cat([function(chunk) for chunk in pieces(x, max(1, size // x[0].numel()))])


def full_precision(x: Tensor) -> torch.autocast:
    """Opt out of mixed precision on the device of ``x``."""
    return torch.autocast("cuda" if x.is_cuda else "cpu", enabled=False)


def exporting() -> bool:
    """Whether an ONNX graph is being traced. It can hold no loop over windows, no FFT and no eigenvalues."""
    return torch.compiler.is_compiling()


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
