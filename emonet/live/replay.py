"""Play a recording in real time. This needs no network."""

import math
import time
from collections.abc import Callable

import numpy as np

from emonet.data.channels.matching import channel_names, unusable_channels
from emonet.data.recording import Recording
from emonet.features.frontend.pipeline import Frontend
from emonet.live.source import POLL, Chunk

_BLOCK = 5.0  # seconds that are read from the file at once


class Replay:
    """A ``Source`` that gives each sample when its time has come. It does not wait through the file's own gaps.

    Args:
        recording: What to play.
        frontend: The decoder's. Channels that are marked as bad are left out if it can rebuild them.
        clock: Gives the time in seconds, for the pace and for the timestamps.
    """

    def __init__(self, recording: Recording, frontend: Frontend, clock: Callable[[], float] = time.monotonic) -> None:
        _, marked = unusable_channels(recording, frontend.rebuildable, frontend.rename)
        names = channel_names(recording, frontend.rename)
        self._picks = [index for index, name in enumerate(names) if name not in marked]
        self.name = recording.name
        self.sfreq = recording.sfreq
        self.channels = [recording.channels[index] for index in self._picks]
        self.is_stalled = False
        self.has_ended = False

        self._recording = recording
        self._clock = clock
        self._began: float | None = None
        self._next = 0  # the first sample that has not been played
        self._unplayed = np.zeros((len(self._picks), 0))  # those from there on that have been read
        self._gaps = dict(zip(recording.joins, recording.gaps, strict=True))

    def pull(self, n_awaited: int) -> list[Chunk]:
        if self._began is None:
            self._began = self._clock()
        row_due = self._began + (self._next + n_awaited) / self.sfreq
        time.sleep(np.clip(row_due - self._clock(), 0, POLL))
        if not self._unplayed.size:
            self._read_block()
        n_due = math.floor((self._clock() - self._began) * self.sfreq) - self._next
        samples = self._unplayed[:, :n_due]
        if not samples.size:
            return []

        numbers = self._next + np.arange(samples.shape[1])
        chunk = Chunk(samples, self._began + numbers / self.sfreq, self._n_lost())
        self._unplayed = self._unplayed[:, len(numbers) :]
        self._next += len(numbers)
        self.has_ended = self._next == self._recording.n_times
        return [chunk]

    def _read_block(self) -> None:
        """Read on, but not across a gap."""
        later_gaps = [sample for sample in self._gaps if sample > self._next]
        stop = min(self._next + math.ceil(_BLOCK * self.sfreq), self._recording.n_times, *later_gaps)
        self._unplayed = self._recording.read(self._picks, self._next, stop)

    def _n_lost(self) -> int:
        """Count the samples that are missing before the next. A gap of unknown length counts as one."""
        if self._next not in self._gaps:
            return 0
        seconds = self._gaps[self._next]
        return max(round(seconds * self.sfreq), 1) if math.isfinite(seconds) else 1
