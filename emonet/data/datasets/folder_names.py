"""Infer the subject, session and run of each recording from the names of its folders and its file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from emonet.notes import note

_NUMBERED = r"(?<![a-z])(?:{})[-_ ]?\d+"
_RUN = re.compile(_NUMBERED.format("run|block|part|trial|segment"), re.IGNORECASE)
_SESSION = re.compile(_NUMBERED.format("ses|sess|session|day|visit"), re.IGNORECASE)
_SUBJECT = re.compile(_NUMBERED.format("s|p(?!300)|sub|subj|subject|participant"), re.IGNORECASE)
_PLAIN_FOLDERS = {"eeg", "ieeg", "emg", "raw", "data", "edf", "bdf", "recordings", "epochs"}
_SEPARATORS = "-_ "

_Levels = list[str]  # a file's folders that mean something, then its stem


@dataclass(frozen=True)
class Place:
    """Where a recording belongs in a study. An empty text is not stated."""

    subject: str
    session: str
    run: str = ""


def infer_places(root: Path, names: Sequence[Path]) -> list[Place]:
    """Give the place of each file, whose ``names`` are relative to ``root``.

    The layout is subject/session/run, unless words such as day1 and run2 say otherwise. Each such guess is noted.
    """
    paths = [_levels(name) for name in names]
    if all(len(levels) > 1 and _SESSION.fullmatch(levels[0]) for levels in paths):
        paths = _put_subjects_first(root, paths)
    elif all(_has_subject_below_top(levels) for levels in paths):
        note(
            f"Each folder in {root} counts as a subject, though {names[0]} seems to name another. If the "
            "folders are conditions or groups, scores across subjects are wrong: write a trial table."
        )
    paths = _group_loose_files(root, paths)
    return _merge_runs(names, [_as_place(levels) for levels in paths])


def stem_of(name: Path) -> str:
    """Give a file's name without its extension, which may be compressed, as in .fif.gz."""
    return Path(name.name.removesuffix(".gz")).stem


def _levels(name: Path) -> _Levels:
    folders = [folder for folder in name.parts[:-1] if folder.lower() not in _PLAIN_FOLDERS]
    return [*folders, stem_of(name)]


def _as_place(levels: _Levels) -> Place:
    session = levels[1].strip(_SEPARATORS) if len(levels) > 1 else ""
    return Place(subject=levels[0], session=session, run="/".join(levels[2:]))


def _has_subject_below_top(levels: _Levels) -> bool:
    """Recognise a path such as patients/s01.edf."""
    return len(levels) > 1 and bool(_SUBJECT.match(levels[1])) and not re.search(r"\d", levels[0])


def _put_subjects_first(root: Path, paths: Sequence[_Levels]) -> list[_Levels]:
    """Reorder paths whose top folders are sessions: day1/ann.edf, or day1/run1.edf if there is one subject."""
    if any(_RUN.search(levels[1]) and not _SUBJECT.match(levels[1]) for levels in paths):
        note(f"The folders in {root} are taken for sessions, of one subject.")
        return [[root.resolve().name, *levels] for levels in paths]
    note(f"The folders in {root} are taken for sessions, and what is in them for subjects.")
    return [[_subject_in(name), session, *rest] for session, name, *rest in paths]


def _group_loose_files(root: Path, paths: list[_Levels]) -> list[_Levels]:
    """Split the names of files in no folder into subject and session, if several name one subject."""
    loose = [levels[0] for levels in paths if len(levels) == 1]
    if len({_subject_in(stem) for stem in loose}) == len(set(loose)):
        return paths
    note(f"In {root}, files count as one subject if their names start alike, such as {_subject_in(loose[0])}.")
    grouped = []
    for levels in paths:
        if len(levels) == 1:
            subject = _subject_in(levels[0])
            grouped.append([subject, levels[0].removeprefix(subject)])
        else:
            grouped.append(levels)
    return grouped


def _subject_in(stem: str) -> str:
    """Give the start of a name such as s01_rest or ann_day2_run1."""
    if match := _SUBJECT.match(stem):
        return match[0]
    end = len(stem)
    for pattern in (_SESSION, _RUN):
        if match := pattern.search(stem):
            end = min(end, match.start())
    return stem[:end].rstrip(_SEPARATORS) or stem


def _merge_runs(names: Sequence[Path], places: list[Place]) -> list[Place]:
    """Take day1_run1 and day1_run2 for runs of one session. If that merges no sessions, the names stay whole."""
    merged = [_split_off_run(place) for place in places]
    if _count_sessions(merged) == _count_sessions(places):
        return places
    first = next(index for index, place in enumerate(places) if place != merged[index])
    note(
        f"{names[first]} and the like are taken for runs of {merged[first].session or 'one session'}. "
        "For sessions of their own, name them day1, day2 and so on, or write a trial table."
    )
    return merged


def _count_sessions(places: Sequence[Place]) -> int:
    return len({(place.subject, place.session) for place in places})


def _split_off_run(place: Place) -> Place:
    """Keep in the session's name only what names a session, and move the rest to the run."""
    names_run = _RUN.search(place.session)
    if match := _SESSION.search(place.session):
        session = match[0]
    elif names_run:
        session = _RUN.sub("", place.session).strip(_SEPARATORS)
    else:
        session = place.session
    if names_run and session.lower() in _PLAIN_FOLDERS:
        session = ""
    rest = place.session.replace(session, "", 1).strip(_SEPARATORS)
    run = "/".join(part for part in (rest, place.run) if part)
    return Place(place.subject, session, run)
