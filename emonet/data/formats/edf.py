"""EDF and BDF files, with their "plus" forms. Only the records and channels that are asked for are read."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from emonet.data.channels.roles import kinds_of
from emonet.data.formats.clock import with_gaps, with_marked_joins
from emonet.data.formats.edf_layout import EdfLayout, decode
from emonet.data.formats.hints import Hints, unit_named
from emonet.data.formats.units import channel_scales
from emonet.data.recording import Event, Recording, file_identity
from emonet.errors import InputError, listing
from emonet.notes import note

__all__ = ["EdfLayout", "read_edf"]


_ANNOTATION_CHANNELS = ("EDF Annotations", "BDF Annotations")
# A time-stamped annotation list of EDF+: an onset, an optional duration, and texts.
_ENTRY = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*?)\x14?\0")
_KERNEL_RADIUS = 16  # samples of a slow channel on each side of one that is interpolated


def read_edf(path: Path, name: str, hints: Hints, sidecar_units: Mapping[str, str]) -> Recording:
    """Open an EDF or BDF file. Channels that are slower than the fastest are resampled to its rate.

    ``sidecar_units`` maps channels to their units in a BIDS ``channels.tsv``. They apply where the header has none.
    """
    file = EdfLayout(path)
    rows = [row for row, label in enumerate(file.channels) if label not in _ANNOTATION_CHANNELS]
    if not rows:
        raise InputError(f"{path} holds annotations and no signal. Name the file with the signals.")
    if file.records != file.declared:
        note(f"{name}: its header counts {file.declared} records, but it holds {file.records}. Those are read.")
    channels = _numbered_duplicates(name, [file.channels[row] for row in rows])
    units = [file.units[row] for row in rows]
    for index, channel in enumerate(channels):
        if not unit_named(units[index]) and unit_named(sidecar_units.get(channel, "")):
            units[index] = sidecar_units[channel]
    scales, non_voltages = channel_scales(name, channels, units, hints.unit)
    kinds = kinds_of(channels) | non_voltages
    is_marker = [kinds.get(channel) == "stim" for channel in channels]
    signal_counts = [file.counts[row] for row, marker in zip(rows, is_marker, strict=True) if not marker]
    per_record = max(signal_counts or file.counts)
    gains, offsets = file.calibration(rows)

    def read(picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        signal = np.empty((len(picks), min(stop, recording.n_times) - start))
        records = file.map()
        for out, pick in zip(signal, picks, strict=True):
            if is_marker[pick]:
                stored = _marker_samples(file, records, rows[pick], per_record, start, stop)
                out[:] = _marker_codes(stored * gains[pick] + offsets[pick], channels[pick], gains[pick])
            else:
                stored = _samples(file, records, rows[pick], recording, start, start + len(out))
                out[:] = (stored * gains[pick] + offsets[pick]) * scales[pick]
        return signal

    recording = Recording(
        name,
        sfreq=per_record / file.seconds,
        channels=channels,
        n_times=per_record * file.records,
        read=read,
        kinds=kinds,
        identity=f"{file_identity(path)} {hints.unit} {units}",
    )
    hints.check_unused(path, recording)
    _note_slow_channels(file, rows, recording, per_record)
    events, record_starts = _annotations(file)
    gaps = _pauses(file) | _gaps(file, record_starts, per_record)
    recording = with_gaps(recording, gaps, "between its records")
    annotations = recording.from_clock(events)
    return with_marked_joins(replace(recording, annotations=annotations), annotations)


def _note_slow_channels(file: EdfLayout, rows: Sequence[int], recording: Recording, per_record: int) -> None:
    """Tell the user which EEG channels are upsampled."""
    slow_rates = {}
    for channel, row in zip(recording.channels, rows, strict=True):
        if file.counts[row] < per_record and channel not in recording.kinds:
            slow_rates[channel] = file.counts[row] / file.seconds
    if slow_rates:
        lowest = min(slow_rates.values())
        note(
            f"{recording.name} has several rates. {listing(slow_rates, 4)} go from {lowest:g} to "
            f"{recording.sfreq:g} Hz, and hold nothing above {lowest / 2:g} Hz."
        )


def _marker_codes(values: np.ndarray, channel: str, gain: float) -> np.ndarray:
    """Recover whole codes from the calibrated values of a marker channel."""
    rounded = values.round()
    if channel.lower() in ("status", "trigger"):
        return rounded % 2**17  # as in MNE; the higher bits are the amplifier's state
    # A code is stored as the nearest step of the channel's range.
    return np.where(np.abs(values - rounded) <= abs(gain), rounded, values)


def _numbered_duplicates(source: str, labels: Sequence[str]) -> tuple[str, ...]:
    """Number the channels that share a name, as MNE does."""
    totals = Counter(labels)
    seen: Counter[str] = Counter()
    names = []
    for label in labels:
        names.append(f"{label}-{seen[label]}" if totals[label] > 1 else label)
        seen[label] += 1
    duplicates = [repr(label) for label, total in totals.items() if total > 1]
    if duplicates:
        note(f"{source} has several channels named {listing(duplicates)}. They are numbered from -0 on.")
    return tuple(names)


def _samples(file: EdfLayout, records: np.ndarray, row: int, recording: Recording, start: int, stop: int) -> np.ndarray:
    """Give a channel's stored values at the recording's rate. A sample is the same whichever slice holds it."""
    per_record = recording.n_times // file.records
    stored_per_record = file.counts[row]
    if stored_per_record == per_record:
        first = start // per_record
        values = file.stored(records[first : math.ceil(stop / per_record)], row)
        offset = first * per_record
        return values[start - offset : stop - offset]

    from scipy.signal import resample_poly  # slow to import

    divisor = math.gcd(per_record, stored_per_record)
    up = per_record // divisor
    down = stored_per_record // divisor
    margin = math.ceil(_KERNEL_RADIUS / stored_per_record)  # records
    parts = [np.zeros(0)]
    # Resample each stretch between joins by itself, so that no interpolation crosses a gap.
    while start < stop:
        stretch_start, stretch_stop = recording.unbroken(start, start + 1)
        end = min(stop, stretch_stop)
        first = max(start // per_record - margin, stretch_start // per_record)
        last = min(math.ceil(end / per_record) + margin, math.ceil(stretch_stop / per_record))
        stored = file.stored(records[first:last], row).astype(float)
        values = resample_poly(stored, up, down, window=_kernel(up), padtype="edge")
        offset = first * per_record
        parts.append(values[start - offset : end - offset].round(3))  # a flat channel stays flat
        start = end
    return np.concatenate(parts)


@cache
def _kernel(up: int) -> np.ndarray:
    """Make a Kaiser-windowed sinc filter for upsampling by ``up``.

    Each polyphase branch is scaled to pass a constant unchanged, since amplifiers' offsets dwarf the signal.
    """
    radius = _KERNEL_RADIUS * up
    taps = np.sinc(np.arange(-radius, radius + 1) / up) * np.kaiser(2 * radius + 1, 8.0)
    phases = np.arange(len(taps)) % up
    return taps / (up * np.bincount(phases, taps)[phases])


def _marker_samples(
    file: EdfLayout, records: np.ndarray, row: int, per_record: int, start: int, stop: int
) -> np.ndarray:
    """Give a marker channel's stored values at ``per_record`` samples a record, without interpolation.

    Upsampling repeats each code. Downsampling keeps the highest code of those that share a sample.
    """
    stored_per_record = file.counts[row]
    first = start // per_record
    values = file.stored(records[first : math.ceil(stop / per_record)], row)
    n_records = len(values) // stored_per_record
    indices = np.arange(n_records * per_record) * stored_per_record // per_record
    downsample = stored_per_record > per_record and len(values) > 0
    resampled = np.maximum.reduceat(values, indices) if downsample else values[indices]
    offset = first * per_record
    return resampled[start - offset : stop - offset]


def _annotations(file: EdfLayout) -> tuple[list[Event], np.ndarray]:
    """Give the events and the start of each record, in seconds of clock time from the first."""
    entries = []
    record_starts = []
    rows = [row for row, label in enumerate(file.channels) if label in _ANNOTATION_CHANNELS]
    for row in rows:
        for record in np.array(file.bytes_of(file.map(), row)):
            for index, (onset, duration, joined_texts) in enumerate(_ENTRY.findall(record.tobytes() + b"\0")):
                texts = joined_texts.split(b"\x14")
                # A record's very first entry has an empty text, and gives the time at which the record starts.
                if row == rows[0] and index == 0 and not texts[0]:
                    record_starts.append(float(onset))
                entries += [(float(onset), float(duration or 0), decode(text)) for text in texts if text]
    entries = _merge_channel_annotations(entries)
    entries.sort(key=lambda entry: entry[:2])
    origin = record_starts[0] if record_starts else 0.0
    events = [Event(onset - origin, duration, text) for onset, duration, text in entries]
    return events, np.array(record_starts) - origin


def _merge_channel_annotations(entries: Sequence[tuple[float, float, str]]) -> list[tuple[float, float, str]]:
    """Keep one of the annotations that MNE writes as "text@@channel", once for each channel concerned."""
    general = []
    per_channel = []
    for onset, duration, text in entries:
        if "@@" in text:
            per_channel.append((onset, duration, text.partition("@@")[0]))
        else:
            general.append((onset, duration, text))
    return general + list(dict.fromkeys(per_channel))


def _gaps(file: EdfLayout, record_starts: np.ndarray, per_record: int) -> dict[int, float]:
    """Map the first sample of each record that does not follow the one before to the seconds lost."""
    if len(record_starts) != file.records:
        if file.discontinuous:
            raise InputError(f"{file.path} is discontinuous, but not every record has a time. Export it again.")
        return {}
    lost = np.diff(record_starts) - file.seconds
    if file.discontinuous:
        half_sample = file.seconds / per_record / 2
        is_gap = np.abs(lost) > max(half_sample, 1e-3)
    else:
        # Files that call themselves continuous often round their stamps.
        is_gap = lost > max(file.seconds, 1.0)
    gaps = {}
    for record in np.flatnonzero(is_gap).tolist():
        gaps[(record + 1) * per_record] = float(lost[record]) if lost[record] > 0 else math.inf
    return gaps


def _pauses(file: EdfLayout) -> dict[int, float]:
    """Find a BioSemi file's pauses, of unknown length. Bit 16 of its status channel rises when saving resumes."""
    if file.width != 3 or "Status" not in file.channels:
        return {}
    row = file.channels.index("Status")
    if not np.allclose(file.calibration([row]), [[1], [0]]) or file.counts[row] != max(file.counts):
        return {}
    bit_16 = file.bytes_of(file.map(), row)[:, 2::3].ravel() & 1
    rises = np.flatnonzero(bit_16[1:] > bit_16[:-1]) + 1
    return dict.fromkeys(rises.tolist(), math.inf) if len(rises) <= file.records else {}
