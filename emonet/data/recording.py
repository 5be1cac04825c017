"""What a recording is, whatever it was read from."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

MICROVOLTS_PER = {"V": 1e6, "mV": 1e3, "uV": 1.0, "µV": 1.0, "nV": 1e-3}

Read = Callable[[Sequence[int], int, int], np.ndarray]


@dataclass(frozen=True)
class Event:
    """Something marked in a recording, in seconds from its start. ``columns`` holds more about it, as text."""

    onset: float
    duration: float
    label: str
    columns: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Recording:
    """The samples of one file or array, read on demand. Seconds count recorded time, without the gaps.

    Attributes:
        name: What messages call it.
        sfreq: The sampling rate in Hz.
        channels: The channels' names, as the source spells them.
        n_times: The number of samples.
        read: ``read(picks, start, stop)`` gives the channels with the indices ``picks`` in µV, shape
            (channels, stop - start).
        kinds: MNE's type for each channel that is not EEG.
        positions: Head coordinates in metres, for the channels whose source gives them.
        identity: Text that changes whenever the samples could. It keys the feature cache; if empty, nothing is cached.
        bads: The channels that the source marks as bad.
        annotations: The events that the source marks.
        joins: The samples, in order, that do not follow the one before in time: after a pause, a loss or an epoch.
        gaps: The seconds lost at each join, infinite where that is unknown.
        epoched: Whether each annotation is an epoch.
        cut_at: The second at which each epoch began in the recording that it was cut from, if known.
        sections: The parts of a long file, each with its subject, session or trial.
    """

    name: str
    sfreq: float
    channels: tuple[str, ...]
    n_times: int
    read: Read
    kinds: Mapping[str, str] = field(default_factory=dict)
    positions: Mapping[str, Sequence[float]] = field(default_factory=dict)
    identity: str = ""
    bads: tuple[str, ...] = ()
    annotations: tuple[Event, ...] = ()
    joins: tuple[int, ...] = ()
    gaps: tuple[float, ...] = ()
    epoched: bool = False
    cut_at: tuple[float, ...] = ()
    sections: tuple[Event, ...] = ()

    @property
    def duration(self) -> float:
        return self.n_times / self.sfreq

    def with_joins(self, gaps: Mapping[int, float]) -> "Recording":
        """Add joins, given the seconds that were lost before each of some samples."""
        merged = dict(gaps) | dict(zip(self.joins, self.gaps, strict=True))
        joins = sorted(sample for sample in merged if 0 < sample < self.n_times)
        return replace(self, joins=tuple(joins), gaps=tuple(merged[sample] for sample in joins))

    def recorded(self, onset: float, duration: float) -> float:
        """Give the seconds of signal within ``duration`` seconds of clock time from ``onset``."""
        end = onset + duration
        first_join = bisect_right(self.joins, round(onset * self.sfreq))
        for index in range(first_join, len(self.joins)):
            join_time = self.joins[index] / self.sfreq
            if join_time >= end - 0.5 / self.sfreq:
                break
            end = max(end - self.gaps[index], join_time)
        # Without a gap, return the duration itself: subtracting the onset again would round it.
        return duration if end == onset + duration else end - onset

    def from_clock(self, events: Iterable[Event]) -> tuple[Event, ...]:
        """Move events from clock time to recorded time. One that lies within a gap gets the onset -1."""
        known = [(join / self.sfreq, gap) for join, gap in zip(self.joins, self.gaps, strict=True) if gap < math.inf]
        if not known:
            return tuple(events)
        join_times, lost = np.array(known).T
        gap_ends = join_times + np.cumsum(lost)  # in clock time
        gap_starts = gap_ends - lost

        def recorded_time(clock_time: float) -> float:
            lost_before = np.clip(clock_time - gap_starts, 0, lost).sum()
            return float(clock_time - lost_before)

        moved = []
        for event in events:
            onset = recorded_time(event.onset)
            duration = recorded_time(event.onset + event.duration) - onset
            starts_in_gap = ((gap_starts <= event.onset) & (event.onset < gap_ends - 1e-3)).any()
            if starts_in_gap and duration < 1e-9:
                onset = -1.0
            moved.append(replace(event, onset=onset, duration=duration))
        return tuple(moved)

    def stretches(self, onset: float, duration: float) -> list[tuple[float, float]]:
        """Cut a span at the joins within it. Each part is an onset and a duration, in seconds."""
        first = round(onset * self.sfreq)
        last = round((onset + duration) * self.sfreq)
        inside = self.joins[bisect_right(self.joins, first) : bisect_left(self.joins, last)]
        if not inside:
            return [(onset, duration)]
        edges = [onset, *(join / self.sfreq for join in inside), onset + duration]
        return [(start, end - start) for start, end in pairwise(edges)]

    def longest_stretch(self, onset: float, duration: float) -> tuple[float, float]:
        """Give the onset and duration, in seconds, of a span's longest part without a join."""
        return max(self.stretches(onset, duration), key=lambda stretch: stretch[1])

    def unbroken(self, start: int, stop: int) -> tuple[int, int]:
        """Widen the samples ``start:stop`` to the nearest joins, or to the ends of the recording."""
        n_before = bisect_right(self.joins, start)
        first = self.joins[n_before - 1] if n_before else 0
        following = bisect_left(self.joins, stop)
        last = self.joins[following] if following < len(self.joins) else self.n_times
        return first, last

    def excerpt(self, start: int, stop: int, name: str) -> "Recording":
        """Give the samples ``start:stop``, between which there is no join, as a recording of their own."""
        onset = start / self.sfreq
        end = stop / self.sfreq
        annotations = []
        if not self.epoched:
            for event in self.annotations:
                if event.onset < end and onset <= event.onset + event.duration:
                    annotations.append(replace(event, onset=event.onset - onset))
        return replace(
            self,
            name=name,
            n_times=stop - start,
            read=lambda picks, first, last: self.read(picks, start + first, start + last),
            identity=f"{self.identity} {start}:{stop}" if self.identity else "",
            annotations=tuple(annotations),
            joins=(),
            gaps=(),
            epoched=False,
            cut_at=(),
            sections=(),
        )


def file_identity(*paths: Path) -> str:
    """Describe files so that the text changes when any is rewritten, even with its modification time kept."""
    descriptions = []
    for path in paths:
        stat = path.stat()
        descriptions.append((str(path.resolve()), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))
    return repr(descriptions)


def array_reader(signal: Callable[[], np.ndarray], scales: np.ndarray | None = None) -> Read:
    """Make ``Recording.read`` for an array (channels, times), with each channel's factor to µV."""

    def read(picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        samples = np.asarray(signal()[list(picks), start:stop], dtype=np.float64)  # a list of picks makes a copy
        if scales is not None and (scales != 1).any():
            samples *= scales[list(picks), None]
        return samples

    return read


def runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the first index and the length of each run of equal values."""
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    return starts, np.diff(starts, append=len(values))
