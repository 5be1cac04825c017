"""XDF files, as LabRecorder writes them: one stream of signal, and any streams of markers."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from emonet.data.formats import clock
from emonet.data.formats.hints import Hints, check_distinct, unstated
from emonet.data.formats.memory import LARGEST_ARRAY, check_file, recent
from emonet.data.formats.mne_io import reading
from emonet.data.formats.roles import kinds_of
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
    stamps, nominal = stream["time_stamps"], _rate(stream)
    sfreq = hints.rate(path, nominal) or nominal
    described = _first(_first(stream["info"], "desc"), "channels")
    entries = described.get("channel", []) if isinstance(described, dict) else []
    channels = _channels(path, entries, stream["time_series"].shape[1], hints)
    entries = entries if len(entries) == len(channels) else [None] * len(channels)
    scales, others = channel_scales(name, channels, [_first(entry, "unit") for entry in entries], hints.unit)
    types = {channel: _first(entry, "type").lower() for channel, entry in zip(channels, entries, strict=True)}
    kinds = kinds_of(channels) | others | {key: _KINDS[kind] for key, kind in types.items() if kind in _KINDS}

    def load() -> np.ndarray:
        return _load(path)[index]["time_series"].T

    read, identity = array_reader(lambda: recent(load), scales), f"{file_identity(path)} {variable} {hints}"
    measured, gaps = clock.timing(stamps)
    clock.compare_rates(name, sfreq, measured)
    recording = Recording(name, sfreq, channels, len(stamps), read, kinds, identity=identity)
    recording = clock.with_gaps(recording, gaps, "in its timestamps")
    markers = [each for each in streams if each is not stream and len(each["time_stamps"]) and _is_markers(each)]
    if len(markers) > 1:
        note(f"{name}: events come from all of {listing(map(_name, markers))}. data.marker chooses one.")
    events = _events(name, markers, clock.fitted(stamps, recording.joins), sfreq)
    return replace(recording, annotations=tuple(sorted(events, key=lambda event: event.onset)))


def _load(path: Path) -> list[Stream]:
    import pyxdf

    class Relay(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            note(f"{path} may be damaged or cut short: {record.getMessage()}")

    check_file(path, LARGEST_ARRAY)
    logger, relay = logging.getLogger("pyxdf"), Relay(logging.ERROR)
    passed_on, logger.propagate = logger.propagate, False
    logger.addHandler(relay)
    try:
        with reading(str(path), "Check that it is a whole XDF file."):
            # pyxdf's own smoothing of timestamps would close gaps of under a second.
            return pyxdf.load_xdf(path, dejitter_timestamps=False)[0]
    finally:
        logger.removeHandler(relay)
        logger.propagate = passed_on


def _first(node: Any, key: str) -> Any:
    """pyxdf gives each XML element as a list, and an empty one as None."""
    return ((node.get(key) or [None])[0] if isinstance(node, dict) else None) or ""


def _name(stream: Stream) -> str:
    return str(_first(stream["info"], "name"))


def _rate(stream: Stream) -> float:
    return float(_first(stream["info"], "nominal_srate") or 0)


def _is_markers(stream: Stream) -> bool:
    irregular = not _rate(stream) and int(_first(stream["info"], "channel_count")) == 1
    typed = _first(stream["info"], "type").lower().startswith(("marker", "event", "trigger"))
    return irregular or typed or _first(stream["info"], "channel_format") == "string"


def _choose(path: Path, streams: Sequence[Stream], variable: str | None) -> int:
    usable = [i for i, each in enumerate(streams) if _rate(each) and len(each["time_stamps"]) and not _is_markers(each)]
    if variable is None:
        typed = ([i for i in usable if _first(streams[i]["info"], "type").lower() == kind] for kind in _SIGNALS)
        usable = next(filter(None, typed), usable)
    else:
        usable = [i for i in usable if variable in (_name(streams[i]), str(streams[i]["info"]["stream_id"]))]
    if len(usable) != 1:
        contents = listing(
            f"{each['info']['stream_id']} {_name(each)!r} ({len(each['time_stamps'])} samples at {_rate(each):g} Hz)"
            for each in streams
        )
        raise InputError(
            f"{path} holds the streams {contents or 'none'}. One must be the signal: give its name or number as "
            "data.variable, --variable, or a trial table's column 'variable'."
        )
    return usable[0]


def _channels(path: Path, entries: Sequence[Any], count: int, hints: Hints) -> tuple[str, ...]:
    own = tuple(str(_first(entry, "label") or _first(entry, "name")) for entry in entries)
    channels = hints.channels or (own if len(own) == count and all(own) else None)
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
            labels, stamps = labels[changes], stamps[changes]
        samples = clock.nearest(times, stamps)
        lost = np.abs(times[samples] - stamps) > max(2 / sfreq, clock.BURST)
        if lost.any():
            note(f"{name}: left out {lost.sum()} marker(s) of {_name(stream)} at times that have no signal.")
        for sample, label in zip(samples[~lost], labels[~lost], strict=True):
            if label:
                yield Event(int(sample) / sfreq, 0.0, str(label), {"stream": _name(stream)})
