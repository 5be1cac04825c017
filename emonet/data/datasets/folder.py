"""Plain recordings whose annotations, marker channel or epochs give the trials."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from emonet.data.epoched import epoch_trials
from emonet.data.events import ADVICE, choose_events, spare_trials, trials_from_events
from emonet.data.formats.arrays import label_file
from emonet.data.formats.hints import make_hints
from emonet.data.formats.memory import is_placeholder
from emonet.data.formats.opening import ARRAYS, SIGNALS, TEXT, open_recording
from emonet.data.formats.sidecars import Sidecars
from emonet.data.naming import asked_for
from emonet.data.paths import existing, files_under
from emonet.data.table import is_table
from emonet.data.trial import Dataset, Trial
from emonet.errors import InputError, check_number, listing
from emonet.notes import note

_DEPTH = 4
_NUMBERED = r"(?<![a-z])(?:{})[-_ ]?\d+"
_RUN = re.compile(_NUMBERED.format("run|block|part|trial|segment"), re.IGNORECASE)
_SESSION = re.compile(_NUMBERED.format("ses|sess|session|day|visit"), re.IGNORECASE)
_SUBJECT = re.compile(_NUMBERED.format("s|p(?!300)|sub|subj|subject|participant"), re.IGNORECASE)
_PLAIN_FOLDERS = {"eeg", "ieeg", "emg", "raw", "data", "edf", "bdf", "recordings", "epochs"}


@dataclass(frozen=True)
class _Place:
    subject: str
    session: str
    run: str = ""


def read_recordings(
    path: str | Path,
    duration: float | None = None,
    marker: str | None = None,
    sfreq: float | None = None,
    unit: str | None = None,
    channels: Sequence[Any] | None = None,
    variable: str | None = None,
    bits: int | None = None,
) -> Dataset:
    """Read a recording, or a folder of them, with a trial for each event or epoch.

    The folder is laid out as subject/session/run, to any of these depths. Trials last ``duration`` seconds, or else
    as long as their events. ``marker`` names the source of events.
    """
    root, hints, sidecars = existing(path), make_hints(sfreq, unit, channels, bits), Sidecars()
    if duration is not None:
        check_number("data.duration", duration)
    files = [root] if root.is_file() else recordings_in(root)
    if not files:
        raise InputError(f"{root} holds no recording. Their names end in {listing(SIGNALS, 20)}.")
    names = [Path(file.name) if file == root else file.relative_to(root) for file in files]
    places = _places(root, names)
    wanted = asked_for([place.subject for place in places])
    trials: list[Trial] = []
    spare, missing, loose = list[Trial](), {}, set()
    for file, name, place in zip(files, names, places, strict=True):
        if place.subject not in wanted:
            continue
        if file != root and is_placeholder(file):
            missing[place.subject] = name.as_posix()
            continue
        recording = open_recording(file, name.as_posix(), hints, variable, sidecars)
        about = place.subject, place.session, {"run": place.run} if place.run else {}
        if recording.epoched:
            if duration is not None or marker is not None:
                note("Each epoch is a trial as it is, so data.duration and data.marker are not used for them.")
            own = epoch_trials(recording, defaults={"subject": place.subject, "session": place.session, **about[2]})
        else:
            events, unused = choose_events(recording, None if marker is None else str(marker))
            own = trials_from_events(recording, events, duration, *about)
            spare += spare_trials(recording, events, unused, duration, *about)
        loose |= {place} if len(name.parts) == 1 and own[0].subject == _stem(name) else set()
        trials += own
    if len(loose) > 1:
        note(
            f"Each file in {root} counts as a subject of its own. If a person has several, scores across subjects "
            "are inflated: give each person a subfolder, or write a trial table."
        )
    advice = f"{ADVICE} If there are none, write a trial table."
    return Dataset(str(root), trials, advice=advice, spare=spare, missing=missing)


def holds_recordings(root: Path) -> bool:
    return any(file.name.lower().endswith(SIGNALS) for file in files_under(root, _DEPTH))


def recordings_in(root: Path) -> list[Path]:
    files = [file for file in files_under(root, _DEPTH) if file.name.lower().endswith(SIGNALS)]
    labels = {label_file(file) for file in files if file.suffix == ".npy"}
    files = [file for file in files if file not in labels]
    # Beside files in a format of their own, text files and arrays are notes and results.
    native = [file for file in files if file.suffix.lower() not in (*TEXT, *ARRAYS)]
    chosen = native or [f for f in files if f.stem.lower() not in ("readme", "license") and not is_table(f)]
    if chosen and (others := sorted(file.name for file in set(files) - set(chosen))):
        note(f"{root}: not read as recordings: {listing(others, 5)}.")
    return chosen


def _stem(name: Path) -> str:
    return Path(name.name.removesuffix(".gz")).stem


def _places(root: Path, names: Sequence[Path]) -> list[_Place]:
    """Give the subject, session and run of each file, from its folders and from words such as day1 and run2."""
    levels = [[*(x for x in name.parts[:-1] if x.lower() not in _PLAIN_FOLDERS), _stem(name)] for name in names]
    if all(len(own) > 1 and _SESSION.fullmatch(own[0]) for own in levels):
        nameless = any(_RUN.search(own[1]) and not _SUBJECT.match(own[1]) for own in levels)  # day1/run1.edf
        whose = "of one subject" if nameless else "and what is in them for subjects"
        note(f"The folders in {root} are taken for sessions, {whose}.")
        levels = [[root.resolve().name, *own] if nameless else [_person(own[1]), own[0], *own[2:]] for own in levels]
    elif all(len(own) > 1 and _SUBJECT.match(own[1]) and not re.search(r"\d", own[0]) for own in levels):
        note(
            f"Each folder in {root} counts as a subject, though {names[0]} seems to name another. If the "
            "folders are conditions or groups, scores across subjects are wrong: write a trial table."
        )
    # Loose files stay subjects under their own names, unless several name one person.
    loose = [own[0] for own in levels if len(own) == 1]
    if len(set(map(_person, loose))) < len(set(loose)):
        note(f"In {root}, files count as one subject if their names start alike, such as {_person(loose[0])}.")
        levels = [own if len(own) > 1 else [_person(own[0]), own[0].removeprefix(_person(own[0]))] for own in levels]
    plain = [_Place(own[0], "".join(own[1:2]).strip("-_ "), "/".join(own[2:])) for own in levels]
    parsed = [_without_run(place) for place in plain]
    if len({(p.subject, p.session) for p in parsed}) == len({(p.subject, p.session) for p in plain}):
        return plain
    name, place = next((name, new) for name, old, new in zip(names, plain, parsed, strict=True) if old != new)
    note(
        f"{name} and the like are taken for runs of {place.session or 'one session'}. "
        "For sessions of their own, name them day1, day2 and so on, or write a trial table."
    )
    return parsed


def _person(stem: str) -> str:
    """Give the start of a name such as s01_rest or ann_day2_run1."""
    if named := _SUBJECT.match(stem):
        return named[0]
    ends = [found.start() for pattern in (_SESSION, _RUN) if (found := pattern.search(stem))]
    return stem[: min(ends, default=len(stem))].rstrip("-_ ") or stem


def _without_run(place: _Place) -> _Place:
    day, run = _SESSION.search(place.session), _RUN.search(place.session)
    session = day[0] if day else _RUN.sub("", place.session).strip("-_ ") if run else place.session
    if run and session.lower() in _PLAIN_FOLDERS:
        session = ""
    own = place.session.replace(session, "", 1).strip("-_ ")
    return _Place(place.subject, session, "/".join(filter(None, (own, place.run))))
