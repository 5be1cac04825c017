"""Read a span of a recording with the context that filters need, and note what is amiss in it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from emonet.data.channels.matching import channel_names, find_channels, most_rebuilt, unusable_channels
from emonet.data.recording import Recording
from emonet.errors import InputError, listing
from emonet.features.filters import reflect
from emonet.features.quality.gaps import Gap, bridge, held_runs, stuck_channels, true_runs
from emonet.features.quality.measures import Fault, first_fault

_CLIPPED = 0.02  # share of samples at the very top, above which an amplifier was probably saturated
_FEWEST_CLIPPED = 10


class Reader:
    """Reads the channels ``names`` in and around ``span``, but not beyond ``limits``, a join or a gap.

    Both are (start, end) in seconds. ``load`` reads a stretch and finds its ``gaps``, and ``cut`` gives parts of it.

    Args:
        rebuildable: The channels that repair can rebuild. Those that are absent or marked as bad are read as zeros.
        holds_are_gaps: Whether a stretch in which no channel changes is a gap, as NaN is.

    Attributes:
        unread: The ``Fault`` of each channel that is not read, and otherwise 0.
        live: Whether each channel has varied within the span.
        clipped: Whether it has saturated there.
        first_gap: The cause and the time of the span's first gap so far, if there is one.
    """

    def __init__(
        self,
        recording: Recording,
        names: Sequence[str],
        rename: Mapping[str, str],
        span: tuple[float, float],
        limits: tuple[float, float] | None,
        *,
        rebuildable: Collection[str] = (),
        holds_are_gaps: bool = False,
    ) -> None:
        self.recording = recording
        self._names = np.array(names)
        absent, marked = unusable_channels(recording, rebuildable, rename)
        self.unread = np.zeros(len(names), np.uint8)
        self.unread[[name in absent for name in names]] = Fault.ABSENT
        self.unread[[name in marked for name in names]] = Fault.MARKED
        self._picks = find_channels(recording, self._names[self.unread == 0].tolist(), rename)
        self._is_rebuildable = np.array([name in rebuildable for name in names])
        self._most_missing = most_rebuilt(len(rebuildable)) - len(absent) - len(marked)
        self._holds_are_gaps = holds_are_gaps

        self._span = self._samples(span)
        allowed = self._samples(limits or (0.0, recording.duration))
        unbroken = recording.unbroken(*self._span)
        self._limits = max(allowed[0], unbroken[0]), min(allowed[1], unbroken[1])
        self.live, self.clipped = np.zeros((2, len(names)), dtype=bool)
        self.first_gap = ""

    def _samples(self, seconds: tuple[float, float]) -> tuple[int, int]:
        start, stop = (min(round(time * self.recording.sfreq), self.recording.n_times) for time in seconds)
        return start, stop

    def read(self, start: int, stop: int) -> Tensor:
        """Give the samples ``start:stop`` of a span that must have no gap."""
        self.load(start, stop)
        if self.first_gap:
            raise InputError(
                f"{self.recording.name}: {self.first_gap}. Repair them, or leave out that stretch or channel."
            )
        return self.cut(start, stop, self._span[0])

    def load(self, start: int, stop: int) -> None:
        """Read the samples ``start:stop``, as far as the limits allow, and find their gaps."""
        self._first = max(start, self._limits[0])
        last = min(max(stop, 2 * self._first - start + 1), self._limits[1])  # far enough to mirror in one go
        signal = np.asarray(self.recording.read(self._picks, self._first, last), dtype=np.float32)
        self._signal = signal
        if self.unread.any():
            self._signal = np.zeros((len(self.unread), signal.shape[1]), np.float32)
            self._signal[self.unread == 0] = signal

        self._repeats: np.ndarray | None = None
        self._bridged: np.ndarray | None = None
        gaps = []
        if not np.isfinite(signal.max()) or not np.isfinite(signal.min()):
            gaps += [Gap(*run) for run in true_runs(self._bridge_missing())]
        if self._holds_are_gaps:
            runs = held_runs(self._repeated(), self.recording.sfreq)
            gaps += [Gap(*run, held=True) for run in runs]
        self.gaps = [Gap(self._first + gap.start, self._first + gap.stop, gap.held) for gap in gaps]
        in_span = [gap for gap in self.gaps if gap.touches(*map(np.array, self._span))]
        if in_span and not self.first_gap:
            self.first_gap = self._describe(min(in_span))

    def _describe(self, gap: Gap) -> str:
        first = max(gap.start, self._span[0], self._first)
        place = f"first at {first / self.recording.sfreq:.3f} s"
        if gap.held:
            return f"a flat stretch of zeros or held values, {place}"
        is_missing = self._is_missing[:, first - self._first]
        return f"NaN or infinite samples in {listing(self._names[is_missing], 4)}, {place}"

    def _repeated(self) -> np.ndarray:
        """Say whether each loaded sample equals the next, shape (channels, times - 1)."""
        if self._repeats is None:
            self._repeats = self._signal[:, 1:] == self._signal[:, :-1]
        return self._repeats

    def _bridge_missing(self) -> np.ndarray:
        """Fill in NaN wherever repair can rebuild those channels, and say at which samples it cannot."""
        self._is_missing = ~np.isfinite(self._signal)
        is_missing = self._is_missing
        is_lost = is_missing[~self._is_rebuildable].any(axis=0) | (is_missing.sum(axis=0) > self._most_missing)
        self._bridged = is_missing & ~is_lost
        if self._bridged.any():
            self._signal = self._signal.copy()  # it may be the caller's own array
            for channel in np.flatnonzero(self._bridged.any(axis=1)):
                bridge(self._signal[channel], is_missing[channel])
        return is_lost

    def cut(self, start: int, stop: int, inside: int) -> Tensor:
        """Give the loaded samples ``start:stop``, mirrored beyond the gaps and limits around the sample ``inside``."""
        left = max([self._first, *(gap.stop for gap in self.gaps if gap.stop <= inside)])
        right = min([self._first + self._signal.shape[1], *(gap.start for gap in self.gaps if gap.stop > inside)])
        first = max(start, left)
        last = min(stop, right)
        if left == self._first:  # the start is mirrored in one go, but a gap never from beyond ``stop``
            last = min(max(stop, 2 * first - start + 1), right)
        signal = self._signal[:, first - self._first : last - self._first]
        self._examine(signal[:, max(self._span[0] - first, 0) : self._span[1] - first])
        padded = reflect(torch.from_numpy(signal), first - start, max(stop - last, 0))
        return padded[:, : stop - start]

    def faults(self, starts: np.ndarray, length: int) -> np.ndarray:
        """Give the ``Fault`` (windows, channels) that the loaded samples show in windows of ``length`` samples."""
        n_times = self._signal.shape[1]
        length = min(length, n_times)
        starts = np.clip(starts - self._first, 0, n_times - length)
        flat, railed = stuck_channels(self._signal, self._repeated(), starts, length)
        faults = first_fault({Fault.FLAT: flat, Fault.RAILED: railed})
        if self._bridged is not None:
            for channel in np.flatnonzero(self._bridged.any(axis=1)):
                missing = np.flatnonzero(self._bridged[channel])
                is_touched = np.searchsorted(missing, starts + length) > np.searchsorted(missing, starts)
                faults[is_touched, channel] = Fault.MISSING
        return np.where(self.unread, self.unread, faults)

    def _examine(self, signal: np.ndarray) -> None:
        high, low = signal.max(axis=1), signal.min(axis=1)
        self.live |= high > low
        at_top = np.array([np.count_nonzero(row) for row in signal == high[:, None]])  # quicker than along an axis
        self.clipped |= (high > low) & (at_top > max(_CLIPPED * signal.shape[1], _FEWEST_CLIPPED))


def with_companion(recording: Recording, name: str, rename: Mapping[str, str]) -> Recording:
    """Give a recording that has the channel ``name``: its own, or one that is 1 during the annotations so named."""
    if name in channel_names(recording, rename):
        return recording
    marks = [event for event in recording.annotations if event.label == name]
    if not marks:
        raise InputError(
            f"{recording.name} has no channel or annotation {name!r}, which features.covariate names. Its channels "
            f"are {listing(recording.channels, 200)}; its annotations, "
            f"{listing(dict.fromkeys(event.label for event in recording.annotations)) or 'none'}."
        )

    def read(picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        signal = np.zeros((1, stop - start))
        for event in marks:
            first = round(event.onset * recording.sfreq) - start
            signal[:, max(first, 0) : max(first + max(round(event.duration * recording.sfreq), 1), 0)] = 1
        return signal

    return replace(recording, channels=(name,), read=read, kinds={name: "stim"}, bads=())
