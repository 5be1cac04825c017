"""The part of a decoder that is not fitted: channels, preprocessing, windows and features."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from emonet.data.channels import find_channels
from emonet.data.recording import Recording
from emonet.errors import InputError, listing
from emonet.features.bands import check_nyquist
from emonet.features.base import Features
from emonet.features.filters import reflect
from emonet.features.preprocess import Preprocess, Preprocessor
from emonet.features.windows import Windowing

_BLOCK = 1 << 23  # samples held at once, so that a file of any length fits in memory
_PLAUSIBLE = (0.05, 5e4)  # µV, for the median channel's peak-to-peak amplitude in a window


@dataclass(frozen=True)
class Windows:
    """The features ``x`` (windows, ...) of a span, their ``onsets`` in seconds, and what was amiss."""

    x: Tensor
    onsets: np.ndarray
    rejected: int
    flat: list[str]
    amplitude: float | None  # µV, peak to peak, of the median channel and window

    @property
    def plausible(self) -> bool:
        """Whether a body could give this amplitude. If not, the file's unit is probably wrong."""
        return self.amplitude is None or _PLAUSIBLE[0] <= self.amplitude <= _PLAUSIBLE[1]


@dataclass
class Frontend:
    """Turns recordings into features. ``sfreq`` is the rate in Hz after preprocessing."""

    channels: list[str]
    sfreq: float
    preprocess: Preprocess
    window: Windowing
    features: Features
    rename: dict[str, str] = field(default_factory=dict)

    def extract(
        self,
        recording: Recording,
        span: tuple[float, float] | None = None,
        *,
        limits: tuple[float, float] | None = None,
        device: torch.device | str = "cpu",
    ) -> Windows:
        """Compute the features of every whole window in ``span``: (onset, duration) in seconds, or everything.

        Filters read the signal around the span too, but nothing outside ``limits`` (start, end), in seconds.
        """
        onset, duration = span or (0.0, recording.duration)
        starts, length = self.window.cut(onset, duration, self.sfreq)
        if not starts:
            raise InputError(
                f"{recording.name}: {duration:g} s of signal is shorter than one window of {self.window.length:g} s. "
                "Use a longer stretch, or train with a shorter window.length."
            )
        reader = _Reader(recording, self.channels, self.rename, (onset, onset + duration), limits)
        features, ranges = [], []
        for windows in self._blocks(reader, starts, length, device):
            ranges.append((windows.amax(dim=-1) - windows.amin(dim=-1)).cpu())
            features.append(self.features(windows, self.sfreq))

        peak_to_peak = torch.cat(ranges).numpy()
        x, onsets = torch.cat(features), np.array(starts) / self.sfreq
        if self.preprocess.reject:
            kept = np.flatnonzero(peak_to_peak.max(axis=1) <= self.preprocess.reject)
            x, onsets = x[torch.from_numpy(kept).to(x.device)], onsets[kept]
        flat = [name for name, live in zip(self.channels, reader.live, strict=True) if not live]
        amplitude = float(np.median(peak_to_peak[:, reader.live])) if reader.live.any() else 0.0
        return Windows(x, onsets, len(starts) - len(onsets), flat, amplitude)

    def signals(self, recording: Recording, span: tuple[float, float]) -> Iterator[Tensor]:
        """Yield a span's preprocessed windows in blocks of shape (windows, channels, times), in µV."""
        reader = _Reader(recording, self.channels, self.rename, (span[0], sum(span)), None)
        return self._blocks(reader, *self.window.cut(*span, self.sfreq), "cpu")

    def _blocks(self, reader: "_Reader", starts: range, length: int, device: torch.device | str) -> Iterator[Tensor]:
        recording = reader.recording
        try:
            check_nyquist(self.features.bands, min(recording.sfreq, self.sfreq))
        except InputError as error:
            raise InputError(f"{recording.name}: {error}") from error
        preprocess = Preprocessor(self.preprocess, self.channels, recording.sfreq, self.sfreq)
        step = starts.step
        per_block = max(1, _BLOCK // (len(self.channels) * max(length, step)))
        for first in range(0, len(starts), per_block):
            block = starts[first : first + per_block]
            start, stop = block[0], block[-1] + length
            signal = preprocess(reader.read(*preprocess.needs(start, stop)).to(device), start, stop)
            yield signal.unfold(-1, length, step).transpose(0, 1)


def preprocessed(
    recording: Recording,
    channels: Sequence[str],
    rename: Mapping[str, str],
    settings: Preprocess,
    sfreq: float,
    span: tuple[float, float],
    limits: tuple[float, float],
) -> Tensor:
    """Give a span (onset, duration) whole, shape (channels, times), in µV."""
    (start,), length = Windowing(None).cut(*span, sfreq)
    preprocess = Preprocessor(settings, channels, recording.sfreq, sfreq)
    reader = _Reader(recording, channels, rename, (span[0], sum(span)), limits)
    return preprocess(reader.read(*preprocess.needs(start, start + length)), start, start + length)


class _Reader:
    """Reads a span with the context that filters need, and notes which channels vary within the span."""

    def __init__(
        self,
        recording: Recording,
        names: Sequence[str],
        rename: Mapping[str, str],
        span: tuple[float, float],
        limits: tuple[float, float] | None,
    ) -> None:
        self.recording, self._picks, self._names = recording, find_channels(recording, names, rename), names
        self._span = self._samples(span)
        self._limits = self._samples(limits or (0.0, recording.duration))
        self.live = np.zeros(len(names), dtype=bool)

    def _samples(self, seconds: tuple[float, float]) -> tuple[int, int]:
        start, stop = (min(round(time * self.recording.sfreq), self.recording.n_times) for time in seconds)
        return start, stop

    def read(self, start: int, stop: int) -> Tensor:
        """Give the samples ``start:stop``, mirrored wherever the recording, the limits or finite values end."""
        first, last = max(start, self._limits[0]), min(stop, self._limits[1])
        signal = np.asarray(self.recording.read(self._picks, first, last), dtype=np.float32)
        inside = slice(max(self._span[0] - first, 0), self._span[1] - first)
        high, low = signal[:, inside].max(axis=1), signal[:, inside].min(axis=1)
        if (broken := ~np.isfinite(high) | ~np.isfinite(low)).any():
            sample = first + inside.start + np.isfinite(signal[:, inside]).all(axis=0).argmin()
            raise InputError(
                f"{self.recording.name}: NaN or infinite samples in {listing(np.array(self._names)[broken])}, first "
                f"at {sample / self.recording.sfreq:.3f} s. Repair them, or leave out that stretch or channel."
            )
        self.live |= high > low
        before = np.flatnonzero(~np.isfinite(signal[:, : inside.start]).all(axis=0))
        after = np.flatnonzero(~np.isfinite(signal[:, inside.stop :]).all(axis=0))
        left = int(before[-1]) + 1 if len(before) else 0
        right = inside.stop + int(after[0]) if len(after) else signal.shape[1]
        return reflect(torch.from_numpy(signal[:, left:right]), first + left - start, stop - first - right)
