"""EDF and BDF files, with their "plus" forms. Only the records and channels that are asked for are read."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from emonet.data.formats.clock import with_gaps, with_marked_joins
from emonet.data.formats.edf_layout import EdfLayout, decode
from emonet.data.formats.hints import Hints, unit_named
from emonet.data.formats.roles import kinds_of
from emonet.data.formats.units import channel_scales
from emonet.data.recording import Event, Recording, file_identity
from emonet.errors import InputError, listing
from emonet.notes import note

__all__ = ["EdfLayout", "read_edf"]


_LISTS = ("EDF Annotations", "BDF Annotations")
_ENTRY = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*?)\x14?\0")
_REACH = 16  # samples of a slow channel on each side of one that is interpolated


def read_edf(path: Path, name: str, hints: Hints, sidecar_units: Mapping[str, str]) -> Recording:
    """Channels that are slower than the fastest are brought to its rate."""
    file = EdfLayout(path)
    rows = [row for row, label in enumerate(file.channels) if label not in _LISTS]
    if not rows:
        raise InputError(f"{path} holds annotations and no signal. Name the file with the signals.")
    if file.records != file.declared:
        note(f"{name}: its header counts {file.declared} records, but it holds {file.records}. Those are read.")
    channels = _distinct(name, [file.channels[row] for row in rows])
    stated = [file.units[row] for row in rows]
    for index, channel in enumerate(channels):
        if not unit_named(stated[index]) and unit_named(sidecar_units.get(channel, "")):
            stated[index] = sidecar_units[channel]
    scales, others = channel_scales(name, channels, stated, hints.unit)
    kinds = kinds_of(channels) | others
    codes = [kinds.get(channel) == "stim" for channel in channels]
    count = max([file.counts[row] for row, code in zip(rows, codes, strict=True) if not code] or file.counts)
    gains, offsets = file.calibration(rows)

    def read(picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        signal, records = np.empty((len(picks), min(stop, recording.n_times) - start)), file.map()
        for out, pick in zip(signal, picks, strict=True):
            if codes[pick]:
                out[:] = _held(file, records, rows[pick], count, start, stop) * gains[pick] + offsets[pick]
                if channels[pick].lower() in ("status", "trigger"):
                    out[:] = out.round() % 2**17  # as in MNE; the higher bits are the amplifier's state
                else:  # a code is stored as the nearest step of its range
                    out[:] = np.where(np.abs(out - out.round()) <= abs(gains[pick]), out.round(), out)
            else:
                stored = _samples(file, records, rows[pick], recording, start, start + len(out))
                out[:] = (stored * gains[pick] + offsets[pick]) * scales[pick]
        return signal

    identity = f"{file_identity(path)} {hints.unit} {stated}"
    recording = Recording(name, count / file.seconds, channels, count * file.records, read, kinds, identity=identity)
    hints.check_unused(path, recording)
    if slow := [c for c, row in zip(channels, rows, strict=True) if file.counts[row] < count and c not in kinds]:
        lowest = min(file.counts[rows[channels.index(channel)]] for channel in slow) / file.seconds
        note(
            f"{name} has several rates. {listing(slow, 4)} go from {lowest:g} to {recording.sfreq:g} Hz, and hold "
            f"nothing above {lowest / 2:g} Hz."
        )
    events, starts = _annotations(file)
    recording = with_gaps(recording, _pauses(file) | _gaps(file, starts, count), "between its records")
    placed = recording.from_clock(events)
    return with_marked_joins(replace(recording, annotations=placed), placed)


def _distinct(source: str, labels: Sequence[str]) -> tuple[str, ...]:
    """Number the channels that share a name, as MNE does."""
    totals, seen, names = Counter(labels), Counter[str](), []
    for label in labels:
        names.append(f"{label}-{seen[label]}" if totals[label] > 1 else label)
        seen[label] += 1
    if twice := [repr(label) for label, total in totals.items() if total > 1]:
        note(f"{source} has several channels named {listing(twice)}. They are numbered from -0 on.")
    return tuple(names)


def _samples(file: EdfLayout, records: np.ndarray, row: int, recording: Recording, start: int, stop: int) -> np.ndarray:
    """Give a channel's stored values at the recording's rate. A sample is the same whichever slice holds it."""
    count, own = recording.n_times // file.records, file.counts[row]
    if own == count:
        first = start // count
        return file.stored(records[first : -(-stop // count)], row)[start - first * count : stop - first * count]
    from scipy.signal import resample_poly

    up, down = (each // math.gcd(count, own) for each in (count, own))
    parts, margin = [np.zeros(0)], -(-_REACH // own)
    while start < stop:
        low, high = recording.unbroken(start, start + 1)
        end = min(stop, high)
        first, last = max(start // count - margin, low // count), min(-(-end // count) + margin, -(-high // count))
        values = resample_poly(
            file.stored(records[first:last], row) * 1.0, up, down, window=_kernel(up), padtype="edge"
        )
        parts.append(values[start - first * count : end - first * count].round(3))  # a flat channel stays flat
        start = end
    return np.concatenate(parts)


@cache
def _kernel(up: int) -> np.ndarray:
    """An interpolator whose phases all pass a constant unchanged, since amplifiers' offsets dwarf the signal."""
    taps = np.sinc(np.arange(-_REACH * up, _REACH * up + 1) / up) * np.kaiser(2 * _REACH * up + 1, 8.0)
    phases = np.arange(len(taps)) % up
    return taps / (up * np.bincount(phases, taps)[phases])


def _held(file: EdfLayout, records: np.ndarray, row: int, count: int, start: int, stop: int) -> np.ndarray:
    """Give a marker channel at ``count`` samples a record. Codes are repeated, or else the highest is kept."""
    first, own = start // count, file.counts[row]
    values = file.stored(records[first : -(-stop // count)], row)
    places = np.arange(len(values) // own * count) * own // count
    held = np.maximum.reduceat(values, places) if own > count and len(values) else values[places]
    return held[start - first * count : stop - first * count]


def _annotations(file: EdfLayout) -> tuple[list[Event], np.ndarray]:
    """Give the events and the start of each record, in seconds of clock time from the first."""
    events, starts = [], []
    for order, row in enumerate(row for row, label in enumerate(file.channels) if label in _LISTS):
        for record in np.array(file.bytes_of(file.map(), row)):
            for index, (onset, duration, texts) in enumerate(_ENTRY.findall(record.tobytes() + b"\0")):
                if order == index == 0 and not texts.partition(b"\x14")[0]:
                    starts.append(float(onset))
                events += [(float(onset), float(duration or 0), decode(x)) for x in texts.split(b"\x14") if x]
    # MNE writes an annotation once for each channel that it concerns.
    plain = [event for event in events if "@@" not in event[2]]
    plain += dict.fromkeys((at, span, text.partition("@@")[0]) for at, span, text in events if "@@" in text)
    zero = starts[0] if starts else 0.0
    marks = [Event(at - zero, span, text) for at, span, text in sorted(plain, key=lambda event: event[:2])]
    return marks, np.array(starts) - zero


def _gaps(file: EdfLayout, starts: np.ndarray, count: int) -> dict[int, float]:
    if len(starts) != file.records:
        if file.discontinuous:
            raise InputError(f"{file.path} is discontinuous, but not every record has a time. Export it again.")
        return {}
    lost = np.diff(starts) - file.seconds
    # Files that call themselves continuous often round their stamps.
    least = max(file.seconds / count / 2, 1e-3) if file.discontinuous else max(file.seconds, 1.0)
    found = np.flatnonzero((np.abs(lost) if file.discontinuous else lost) > least)
    return {int(i + 1) * count: float(lost[i]) if lost[i] > 0 else math.inf for i in found}


def _pauses(file: EdfLayout) -> dict[int, float]:
    """BioSemi raises bit 16 of its status channel when saving starts again. It does not say for how long it paused."""
    if file.width != 3 or "Status" not in file.channels:
        return {}
    row = file.channels.index("Status")
    if not np.allclose(file.calibration([row]), [[1], [0]]) or file.counts[row] != max(file.counts):
        return {}
    raised = file.bytes_of(file.map(), row)[:, 2::3].ravel() & 1
    rises = np.flatnonzero(raised[1:] > raised[:-1]) + 1
    return dict.fromkeys(rises.tolist(), math.inf) if len(rises) <= file.records else {}
