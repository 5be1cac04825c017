"""Turn what is marked in a recording into trials."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from emonet.data.recording import Event, Recording, runs
from emonet.data.trial import Trial
from emonet.errors import InputError, listing
from emonet.notes import note

INSTANT = 0.2  # seconds; anything this short is a trigger pulse, not the length of a trial
ADVICE = "If events mark only the starts of trials, give their length in seconds as data.duration."
_LEAST_LEFT = 1.0  # seconds of a trial that gaps must leave unbroken
_ANNOTATIONS = "annotations"


def marker_channels(recording: Recording) -> list[str]:
    """Give those with the codes first. A file may have a marker's value and other things about it."""
    names = [name for name in recording.channels if recording.kinds.get(name) == "stim"]
    return sorted(names, key=lambda name: not any(word in name.lower() for word in ("value", "code", "014", "101")))


def channel_events(recording: Recording, channel: str) -> list[Event]:
    """Give an event for each run of one code, other than zero, in a channel."""
    events = _coded(recording, channel) if channel in recording.channels else None
    if events is None:
        raise InputError(
            f"{recording.name} has no marker channel {channel!r}. "
            f"Its marker channels are: {listing(marker_channels(recording)) or 'none'}. Check data.marker."
        )
    return events


def event_sources(recording: Recording) -> dict[str, list[Event]]:
    """Give the events, but for damage, of the annotations and of each marker channel that has any."""
    channels = {name: _coded(recording, name) for name in marker_channels(recording)}
    found = {_ANNOTATIONS: [event for event in recording.annotations if not is_artefact(event)], **channels}
    return {name: events for name, events in found.items() if events}


def choose_events(recording: Recording, marker: str | None) -> tuple[list[Event], list[Event]]:
    """Give the events of one source with the marks of damage, and those of the sources that were passed over."""
    damage = [event for event in recording.annotations if is_artefact(event)]
    if marker == _ANNOTATIONS:
        return list(recording.annotations), []
    if marker is not None:
        stream = [event for event in recording.annotations if event.columns.get("stream") == marker]
        return damage + (stream or channel_events(recording, marker)), []
    sources = event_sources(recording)
    names = list(sources)
    if len(names) > 1 and names[0] == _ANNOTATIONS and _are_remarks(sources[_ANNOTATIONS], sources[names[1]]):
        names.append(names.pop(0))
    if len(names) > 1:
        note(
            f"{recording.name}: events are taken from {names[0]}, not from {listing(names[1:])}. "
            f"data.marker={names[1]} chooses that."
        )
    return damage + (sources[names[0]] if names else []), [event for name in names[1:2] for event in sources[name]]


def is_artefact(event: Event) -> bool:
    """Tell the annotations with which MNE, EEGLAB and BrainVision mark damage and joins."""
    words = event.label.casefold().replace("_", " ").replace("/", " ").split()
    return words[:1] in (["bad"], ["edge"], ["boundary"]) or words[:2] == ["new", "segment"]


def trials_from_events(
    recording: Recording,
    events: Sequence[Event],
    duration: float | None,
    subject: str,
    session: str,
    columns: Mapping[str, str],
) -> list[Trial]:
    """Make a trial of each event, lasting ``duration`` seconds or else as long as the event does.

    If no event makes a trial, the recording or each of its sections is one, with no label.
    """
    name = recording.name
    damage = [event for event in events if is_artefact(event)]
    marks = [event for event in events if not is_artefact(event)]
    if brief := [event.label for event in marks if duration is None and event.duration <= INSTANT]:
        note(f"Left out events with no length: {listing(sorted(set(brief)), 8)}. {ADVICE}")
    inside = _spans(recording, marks, duration)
    if outside := len(marks) - len(brief) - len(inside):
        gaps = ", or that a gap cuts too short" if recording.joins else ""
        note(f"{name}: left out {outside} event(s) that do not lie within the recording{gaps}.")
    if spoiled := [e for e in inside if any(_overlap(e, other) for other in damage)]:
        note(
            f"{name}: {len(spoiled)} trial(s) overlap a span or join that is marked as bad, first at "
            f"{spoiled[0].onset:g} s. They are kept; preprocess.reject drops windows by amplitude."
        )
    spans = inside or recording.sections or [Event(0.0, recording.duration, "")]
    return _trials(recording, spans, f"{name}:", subject, session, columns)


def spare_trials(
    recording: Recording,
    events: Sequence[Event],
    unused: Sequence[Event],
    duration: float | None,
    subject: str,
    session: str,
    columns: Mapping[str, str],
) -> list[Trial]:
    """Make trials for ``Dataset.spare``: of ``unused`` events, and of ``events`` that may not be damage after all."""
    doubtful = [e for e in events if is_artefact(e) and not e.label.startswith(("BAD_", "New Segment"))]
    doubtful = [event for event in doubtful if "boundary" not in event.label.casefold()]
    taken = {event.label for event in events}
    spans = _spans(recording, [*doubtful, *(event for event in unused if event.label not in taken)], duration)
    return _trials(recording, spans, f"{recording.name}:+", subject, session, columns)


def _coded(recording: Recording, channel: str) -> list[Event] | None:
    """Give None for a channel that holds a signal."""
    codes = np.nan_to_num(recording.read([recording.channels.index(channel)], 0, recording.n_times)[0])
    if np.abs(codes).max() > 9e5 and np.allclose(codes / 1e6, np.round(codes / 1e6), rtol=0, atol=1e-4):
        codes = codes / 1e6  # they were taken for volts
    whole = np.round(codes)
    if recording.kinds.get(channel) != "stim" or np.abs(codes - whole).max() < 0.05:
        codes = whole
    if recording.name.lower().endswith(".bdf"):  # BioSemi keeps the amplifier's state in the higher bits
        codes = codes.astype(np.int64) & 0xFFFF
        if (codes >> 8 == 0xFF).all():  # the upper eight lines are not connected
            codes &= 0xFF
    starts = runs(codes)[0]
    if len(starts) > max(len(codes) / 4, 10):
        return None
    starts = np.union1d(starts, [round(each.onset * recording.sfreq) for each in recording.sections]).astype(int)
    return [
        Event(start / recording.sfreq, length / recording.sfreq, f"{codes[start]:.10g}")
        for start, length in zip(starts.tolist(), np.diff(starts, append=len(codes)).tolist(), strict=True)
        if codes[start]
    ]


def _are_remarks(annotations: Sequence[Event], triggers: Sequence[Event]) -> bool:
    """Tell notes such as "Recording starts" from the marks of trials, which recur or last."""
    recur = len({event.label for event in annotations}) < len(annotations)
    lasting = sum(event.duration > INSTANT for event in annotations)
    return len(triggers) > len(annotations) and not recur and lasting < 2


def _spans(recording: Recording, events: Sequence[Event], duration: float | None) -> list[Event]:
    """Give the events that can be trials. ``duration`` is clock time, so a gap takes up some of it."""
    if duration is None:
        spans = [event for event in events if event.duration > INSTANT]
    else:
        spans = [replace(event, duration=recording.recorded(event.onset, duration)) for event in events]
        least = min(duration, _LEAST_LEFT) - 1e-9
        spans = [e for e in spans if any(length >= least for _, length in recording.stretches(e.onset, e.duration))]
    return [e for e in spans if e.onset >= 0 and e.onset + e.duration <= recording.duration + 0.5 / recording.sfreq]


def _trials(
    recording: Recording, spans: Sequence[Event], prefix: str, subject: str, session: str, columns: Mapping[str, str]
) -> list[Trial]:
    trials, starts = [], [section.onset for section in recording.sections]
    for number, event in enumerate(spans, 1):
        section = recording.sections[bisect_right(starts, event.onset + 1e-9) - 1].columns if starts else {}
        row = {**columns, **section, **event.columns, "label": event.label}
        trials.append(
            Trial(
                recording,
                id=f"{prefix}{number}",
                origin=f"{recording.name} at {event.onset:g} s",
                onset=float(event.onset),
                duration=float(event.duration),
                subject=section.get("subject") or subject,
                session=section.get("session") or session,
                stimulus=row.get("stimulus") or row.get("stim_file", ""),
                columns={key: cell for key, cell in row.items() if key not in ("subject", "session", "stream")},
            )
        )
    return trials


def _overlap(event: Event, other: Event) -> bool:
    return other.onset < event.onset + event.duration and event.onset < other.onset + other.duration
