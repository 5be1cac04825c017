"""XDF files, as LabRecorder writes them: one stream of signal, and any streams of markers."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from emonet.data.channels.roles import kinds_of
from emonet.data.formats import clock
from emonet.data.formats.hints import Hints, check_distinct, unstated
from emonet.data.formats.memory import LARGEST_ARRAY, check_file, recent
from emonet.data.formats.mne_io import reading
from emonet.data.formats.sheets import as_text
from emonet.data.formats.units import channel_scales
from emonet.data.recording import Event, Recording, array_reader, file_identity
from emonet.errors import InputError, listing
from emonet.notes import note

_SIGNALS = ("eeg", "ieeg", "ecog", "seeg", "exg", "emg")  # streams' types, in the order of preference
_KINDS = {"eog": "eog", "ecg": "ecg", "emg": "emg", "ecog": "ecog", "seeg": "seeg", "trigger": "stim", "misc": "misc"}

Stream = dict[str, Any]


def read_xdf(path: Path, name: str, hints: Hints, variable: str | None) -> Recording:
    """Read the stream of EEG, or the one named ``variable``. The file's clock offsets put all streams on one clock."""
    streams = _load(path)
    index = _choose(path, streams, variable)
    stream = streams[index]
    stamps = stream["time_stamps"]
    nominal_rate = _rate(stream)
    sfreq = hints.rate(path, nominal_rate) or nominal_rate

    entries = _channel_entries(stream)
    channels = _channels(path, entries, stream["time_series"].shape[1], hints)
    if len(entries) != len(channels):
        entries = [None] * len(channels)
    units = [_child(entry, "unit") for entry in entries]
    scales, non_voltages = channel_scales(name, channels, units, hints.unit)
    kinds = kinds_of(channels) | non_voltages
    for channel, entry in zip(channels, entries, strict=True):
        stated_type = _child(entry, "type").lower()
        if stated_type in _KINDS:
            kinds[channel] = _KINDS[stated_type]

    def load() -> np.ndarray:
        return _load(path)[index]["time_series"].T

    read = array_reader(lambda: recent(load), scales)
    identity = f"{file_identity(path)} {variable} {hints}"
    measured, gaps = clock.timing(stamps)
    clock.compare_rates(name, sfreq, measured)
    recording = Recording(name, sfreq, channels, len(stamps), read, kinds, identity=identity)
    recording = clock.with_gaps(recording, gaps, "in its timestamps")
    markers = [other for other in streams if other is not stream and _n_samples(other) and _is_markers(other)]
    if len(markers) > 1:
        note(f"{name}: events come from all of {listing(map(_name, markers))}. data.marker chooses one.")
    events = _events(name, markers, clock.fitted(stamps, recording.joins), sfreq)
    return replace(recording, annotations=tuple(sorted(events, key=lambda event: event.onset)))


def _load(path: Path) -> list[Stream]:
    """Load all streams. The errors that pyxdf logs and reads past become notes."""
    import pyxdf

    class Relay(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            note(f"{path} may be damaged or cut short: {record.getMessage()}")

    check_file(path, LARGEST_ARRAY)
    logger = logging.getLogger("pyxdf")
    relay = Relay(logging.ERROR)
    propagated = logger.propagate
    logger.propagate = False
    logger.addHandler(relay)
    try:
        with reading(str(path), "Check that it is a whole XDF file."):
            # pyxdf's own smoothing of timestamps would close gaps of under a second.
            return pyxdf.load_xdf(path, dejitter_timestamps=False)[0]
    finally:
        logger.removeHandler(relay)
        logger.propagate = propagated


def _child(node: Any, key: str) -> Any:
    """Give an XML element's first child of a name, or "". pyxdf lists the children, with None for an empty one."""
    if not isinstance(node, dict) or not node.get(key):
        return ""
    return node[key][0] or ""


def _channel_entries(stream: Stream) -> list[Any]:
    """Give the XML element that describes each channel, if the stream has them."""
    description = _child(stream["info"], "desc")
    channels = _child(description, "channels")
    return channels.get("channel", []) if isinstance(channels, dict) else []


def _n_samples(stream: Stream) -> int:
    return len(stream["time_stamps"])


def _type(stream: Stream) -> str:
    return _child(stream["info"], "type").lower()


def _name(stream: Stream) -> str:
    return str(_child(stream["info"], "name"))


def _number(stream: Stream) -> str:
    return str(stream["info"]["stream_id"])


def _rate(stream: Stream) -> float:
    return float(_child(stream["info"], "nominal_srate") or 0)


def _is_markers(stream: Stream) -> bool:
    irregular = not _rate(stream) and int(_child(stream["info"], "channel_count")) == 1
    typed = _type(stream).startswith(("marker", "event", "trigger"))
    return irregular or typed or _child(stream["info"], "channel_format") == "string"


def _choose(path: Path, streams: Sequence[Stream], variable: str | None) -> int:
    """Give the index of the stream whose name or number is ``variable``, or else of the one of the preferred type."""
    usable = []
    for index, stream in enumerate(streams):
        if _rate(stream) and _n_samples(stream) and not _is_markers(stream):
            usable.append(index)
    if variable is None:
        for kind in _SIGNALS:
            of_kind = [index for index in usable if _type(streams[index]) == kind]
            if of_kind:
                usable = of_kind
                break
    else:
        usable = [index for index in usable if variable in (_name(streams[index]), _number(streams[index]))]
    if len(usable) != 1:
        contents = listing(
            f"{_number(stream)} {_name(stream)!r} ({_n_samples(stream)} samples at {_rate(stream):g} Hz)"
            for stream in streams
        )
        raise InputError(
            f"{path} holds the streams {contents or 'none'}. One must be the signal: give its name or number as "
            "data.variable, --variable, or a trial table's column 'variable'."
        )
    return usable[0]


def _channels(path: Path, entries: Sequence[Any], count: int, hints: Hints) -> tuple[str, ...]:
    """Give the user's names for a stream's ``count`` channels, or else the stream's."""
    stated = tuple(str(_child(entry, "label") or _child(entry, "name")) for entry in entries)
    channels = hints.channels
    if channels is None and len(stated) == count and all(stated):
        channels = stated
    if channels is None:
        raise unstated(path, f", with {count} channels,", channels=None)
    if len(channels) != count:
        raise InputError(f"{path} has {count} channels, but channels has {len(channels)} names. Give one for each.")
    check_distinct(path, channels)
    return channels


def _events(name: str, markers: Sequence[Stream], times: np.ndarray, sfreq: float) -> Iterator[Event]:
    """Put each marker on the sample that is nearest to it in time."""
    for stream in markers:
        labels = np.array([as_text(row[0]) for row in stream["time_series"]])
        stamps = stream["time_stamps"]
        if _rate(stream):  # sampled all along, like a trigger channel
            changes = np.r_[True, labels[1:] != labels[:-1]] & (labels != "0")
            labels = labels[changes]
            stamps = stamps[changes]
        samples = clock.nearest(times, stamps)
        lost = np.abs(times[samples] - stamps) > max(2 / sfreq, clock.BURST)
        if lost.any():
            note(f"{name}: left out {lost.sum()} marker(s) of {_name(stream)} at times that have no signal.")
        for sample, label in zip(samples[~lost], labels[~lost], strict=True):
            if label:
                yield Event(int(sample) / sfreq, 0.0, str(label), {"stream": _name(stream)})
