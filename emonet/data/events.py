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
_CODE_WORDS = ("value", "code", "014", "101")  # STI 014 and STI101 sum up the trigger lines


def marker_channels(recording: Recording) -> list[str]:
    """Give the marker channels. Those whose names promise the codes come before any with details of the markers."""
    names = [name for name in recording.channels if recording.kinds.get(name) == "stim"]
    with_codes = [name for name in names if any(word in name.lower() for word in _CODE_WORDS)]
    return with_codes + [name for name in names if name not in with_codes]


def channel_events(recording: Recording, channel: str) -> list[Event]:
    """Give an event for each run of one code, other than zero, in a channel."""
    events = _code_runs(recording, channel) if channel in recording.channels else None
    if events is None:
        raise InputError(
            f"{recording.name} has no marker channel {channel!r}. "
            f"Its marker channels are: {listing(marker_channels(recording)) or 'none'}. Check data.marker."
        )
    return events


def event_sources(recording: Recording) -> dict[str, list[Event]]:
    """Map "annotations" and each marker channel to its events, if it has any. Artefacts are left out."""
    sources: dict[str, list[Event] | None] = {}
    sources[_ANNOTATIONS] = [event for event in recording.annotations if not is_artefact(event)]
    for channel in marker_channels(recording):
        sources[channel] = _code_runs(recording, channel)
    return {name: events for name, events in sources.items() if events}


def choose_events(recording: Recording, marker: str | None) -> tuple[list[Event], list[Event]]:
    """Choose the source of a recording's events.

    Args:
        recording: The recording.
        marker: ``data.marker``: "annotations", a marker channel or an XDF stream. With None, the annotations are
            preferred unless they are mere remarks.

    Returns:
        The artefacts and the events of the chosen source, and the events of the next best source if ``marker`` is None.
    """
    artefacts = [event for event in recording.annotations if is_artefact(event)]
    if marker == _ANNOTATIONS:
        return list(recording.annotations), []
    if marker is not None:
        stream = [event for event in recording.annotations if event.columns.get("stream") == marker]
        return artefacts + (stream or channel_events(recording, marker)), []
    sources = event_sources(recording)
    names = list(sources)
    if len(names) > 1 and names[0] == _ANNOTATIONS and _are_remarks(sources[_ANNOTATIONS], sources[names[1]]):
        names.append(names.pop(0))
    if not names:
        return artefacts, []
    if len(names) == 1:
        return artefacts + sources[names[0]], []
    note(
        f"{recording.name}: events are taken from {names[0]}, not from {listing(names[1:])}. "
        f"data.marker={names[1]} chooses that."
    )
    return artefacts + sources[names[0]], sources[names[1]]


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
    artefacts = [event for event in events if is_artefact(event)]
    markers = [event for event in events if not is_artefact(event)]
    brief = [event.label for event in markers if duration is None and event.duration <= INSTANT]
    if brief:
        note(f"Left out events with no length: {listing(sorted(set(brief)), 8)}. {ADVICE}")
    inside = _spans(recording, markers, duration)
    n_outside = len(markers) - len(brief) - len(inside)
    if n_outside:
        gaps = ", or that a gap cuts too short" if recording.joins else ""
        note(f"{name}: left out {n_outside} event(s) that do not lie within the recording{gaps}.")
    spoiled = [event for event in inside if any(_overlap(event, artefact) for artefact in artefacts)]
    if spoiled:
        note(
            f"{name}: {len(spoiled)} trial(s) overlap a span or join that is marked as bad, first at "
            f"{spoiled[0].onset:g} s. They are kept; preprocess.reject drops windows by amplitude."
        )
    whole_recording = Event(0.0, recording.duration, "")
    spans = inside or recording.sections or [whole_recording]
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
    """Make the trials for ``Dataset.spare``, which count only if the user asks for their labels.

    They come from ``events`` that only look like artefacts, and from the ``unused`` events of another source.
    """
    doubtful = [event for event in events if _may_be_label(event)]
    used_labels = {event.label for event in events}
    passed_over = [event for event in unused if event.label not in used_labels]
    spans = _spans(recording, doubtful + passed_over, duration)
    return _trials(recording, spans, f"{recording.name}:+", subject, session, columns)


def _may_be_label(event: Event) -> bool:
    """Tell an artefact, such as "bad", that is not spelled as software writes it, and so may name a condition."""
    written_by_software = event.label.startswith(("BAD_", "New Segment")) or "boundary" in event.label.casefold()
    return is_artefact(event) and not written_by_software


def _code_runs(recording: Recording, channel: str) -> list[Event] | None:
    """Give an event for each run of a code other than zero, or None if the channel changes as often as a signal."""
    codes = _read_codes(recording, channel)
    starts, _ = runs(codes)
    if len(starts) > max(len(codes) / 4, 10):
        return None
    # No event runs on from one section into the next.
    section_starts = [round(section.onset * recording.sfreq) for section in recording.sections]
    starts = np.union1d(starts, section_starts).astype(int)
    lengths = np.diff(starts, append=len(codes))
    return [
        Event(start / recording.sfreq, length / recording.sfreq, f"{codes[start]:.10g}")
        for start, length in zip(starts.tolist(), lengths.tolist(), strict=True)
        if codes[start]
    ]


def _read_codes(recording: Recording, channel: str) -> np.ndarray:
    """Read a marker channel (times,), and undo what scaling and the amplifier did to its codes."""
    row = recording.channels.index(channel)
    codes = np.nan_to_num(recording.read([row], 0, recording.n_times)[0])
    if np.abs(codes).max() > 9e5 and np.allclose(codes / 1e6, np.round(codes / 1e6), rtol=0, atol=1e-4):
        codes = codes / 1e6  # they were taken for volts
    rounded = np.round(codes)
    if recording.kinds.get(channel) != "stim" or np.abs(codes - rounded).max() < 0.05:
        codes = rounded
    if recording.name.lower().endswith(".bdf"):  # BioSemi keeps the amplifier's state in the higher bits
        codes = codes.astype(np.int64) & 0xFFFF
        if (codes >> 8 == 0xFF).all():  # the upper eight lines are not connected
            codes &= 0xFF
    return codes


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
        shortest = min(duration, _LEAST_LEFT) - 1e-9
        spans = []
        for event in events:
            recorded = recording.recorded(event.onset, duration)
            _, unbroken = recording.longest_stretch(event.onset, recorded)
            if unbroken >= shortest:
                spans.append(replace(event, duration=recorded))
    latest_end = recording.duration + 0.5 / recording.sfreq
    return [span for span in spans if span.onset >= 0 and span.onset + span.duration <= latest_end]


def _trials(
    recording: Recording, spans: Sequence[Event], prefix: str, subject: str, session: str, columns: Mapping[str, str]
) -> list[Trial]:
    """Make a trial of each span. Its own columns override its section's, and those override ``columns``."""
    section_onsets = [section.onset for section in recording.sections]
    trials = []
    for number, event in enumerate(spans, 1):
        section: Mapping[str, str] = {}
        if section_onsets:
            index = bisect_right(section_onsets, event.onset + 1e-9) - 1
            section = recording.sections[index].columns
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
