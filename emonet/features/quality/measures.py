"""What is known of the quality of each window, before any comparison with training data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_JUDGED_RATE = 100.0  # Hz. Judging about this many samples a second makes the measures alike at every rate.

# A window is an artefact beyond these multiples of the person's median window.
_HUGE_AMPLITUDE = 4.0
_HUGE_PEAK = 10.0
_FEW = 0.25  # share of a person's windows


class Fault(IntEnum):
    """What is wrong with a channel in a window."""

    NONE = 0
    ABSENT = 1
    MARKED = 2
    MISSING = 3  # it holds NaN
    FLAT = 4
    RAILED = 5
    NOISY = 6
    UNCORRELATED = 7

    @property
    def word(self) -> str:
        return {Fault.MARKED: "marked bad", Fault.MISSING: "NaN"}.get(self, self.name.lower())


def first_fault(masks: Mapping[Fault, np.ndarray]) -> np.ndarray:
    """Give, for each window and channel, the first fault whose mask is true there."""
    faults = np.zeros(next(iter(masks.values())).shape, np.uint8)
    for fault, mask in reversed(list(masks.items())):
        faults[mask] = fault
    return faults


class Verdict(NamedTuple):
    """What is found in the scalp channels of some windows, before repair. ``Quality`` explains the fields."""

    faults: np.ndarray
    sound: np.ndarray
    common: np.ndarray
    sudden: np.ndarray
    roughness: np.ndarray | None = None


@dataclass(frozen=True)
class Quality:
    """Measures of some windows. They cover the scalp channels or, if there are none, all channels.

    Attributes:
        values: A row for each window, which the properties below take apart. As one array it can be cached.
    """

    values: np.ndarray

    @classmethod
    def measure(cls, windows: Tensor, ranges: Tensor, sfreq: float, verdict: Verdict | None) -> "Quality":
        """Measure preprocessed ``windows`` (windows, channels, times). ``ranges`` is their peak to peak."""
        if verdict is None:
            nothing = np.zeros(len(ranges))
            verdict = Verdict(np.zeros(ranges.shape), sound=nothing == 0, common=nothing, sudden=nothing > 0)
        roughness = verdict.roughness
        if roughness is None:
            roughness = np.median(roughness_of(thinned(windows, sfreq)).cpu().numpy(), axis=1)
        columns = [verdict.sound, verdict.common, verdict.sudden, roughness, ranges.cpu().numpy(), verdict.faults]
        return cls(np.column_stack(columns).astype(np.float32))

    @classmethod
    def join(cls, parts: Sequence["Quality"]) -> "Quality | None":
        """Put the windows of several parts together, if there are any."""
        return cls(np.concatenate([part.values for part in parts])) if parts else None

    def __getitem__(self, rows: np.ndarray) -> "Quality":
        return Quality(self.values[rows])

    def __len__(self) -> int:
        return len(self.values)

    @property
    def _n_channels(self) -> int:
        return (self.values.shape[1] - 4) // 2

    @property
    def sound(self) -> np.ndarray:
        """Whether no bad channel is left in a window, after any repair."""
        return self.values[:, 0] > 0

    @property
    def roughness(self) -> np.ndarray:
        """The median channel's typical step in about 10 ms, in µV."""
        return self.values[:, 3]

    @property
    def sudden(self) -> np.ndarray:
        """Whether a window is an artefact beside those just before it, which a stream can tell too."""
        return self.values[:, 2] > 0

    @property
    def common(self) -> np.ndarray:
        """The amplitude of the channels' mean, as a share of their own. It is 0 if recorded against their average."""
        return self.values[:, 1]

    @property
    def ranges(self) -> np.ndarray:
        """Peak to peak in µV, shape (windows, channels)."""
        return self.values[:, 4 : 4 + self._n_channels]

    @property
    def faults(self) -> np.ndarray:
        """Each channel's ``Fault`` before repair, shape (windows, channels)."""
        return self.values[:, 4 + self._n_channels :].astype(np.uint8)

    @property
    def amplitude(self) -> np.ndarray:
        """The median channel's peak to peak, in µV."""
        return np.sort(self.ranges, axis=1)[:, self.ranges.shape[1] // 2]

    @property
    def peak(self) -> np.ndarray:
        """The loudest channel's peak to peak, in µV."""
        return self.ranges.max(axis=1)

    def artefacts(self) -> np.ndarray:
        """Find the few of one person's windows that are huge, nearly flat, or beyond repair."""
        amplitude = self.amplitude
        peak = self.peak
        found = is_far(amplitude, np.median(amplitude)) | (peak > _HUGE_PEAK * np.median(peak))
        if np.mean(~self.sound) <= _FEW:
            found |= ~self.sound
        # What is in many windows is no accident. It may be the effect that is studied, or another session's gain.
        return found if found.mean() <= _FEW else np.zeros_like(found)


def is_far(amplitude: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Say whether each window is so much louder or fainter than is typical that it must be an artefact."""
    return (amplitude > _HUGE_AMPLITUDE * typical) | (amplitude < typical / _HUGE_AMPLITUDE)


def thinned(windows: Tensor, sfreq: float) -> Tensor:
    """Take 100 to 200 samples a second. Nothing is filtered, so power and correlations stay."""
    stride = max(1, min(int(sfreq // _JUDGED_RATE), windows.shape[-1] // 2))
    return windows[..., ::stride].contiguous()


def roughness_of(samples: Tensor) -> Tensor:
    """Give the root mean square of the steps along the last axis."""
    return torch.linalg.vector_norm(samples.diff(), dim=-1) / (samples.shape[-1] - 1) ** 0.5
