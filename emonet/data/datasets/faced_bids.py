"""FACED's BIDS copy, NEMAR nm000112: a continuous recording for each subject, with an event for each clip."""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from emonet.data.datasets.bids import absent_part, find_bids_files, open_with_sidecars, read_events
from emonet.data.datasets.download import as_text, report_missing, single
from emonet.data.datasets.faced_design import CLASSES, CLIPS, SUBJECTS, TRIAL_SECONDS
from emonet.data.formats.hints import make_hints
from emonet.data.formats.sidecars import Sidecars, entities, read_rows
from emonet.data.naming import asked_for, number
from emonet.data.recording import Event, Recording
from emonet.data.trial import Dataset, Trial
from emonet.errors import InputError, listing
from emonet.notes import note

_TASK = "watchingVideoClips"
_RATINGS = ("valence", "arousal")


def holds_faced_bids(root: Path) -> bool:
    """Recognise the copy by the name of its task, and by the columns of its events."""
    for table in sorted(root.glob(f"sub-*/eeg/sub-*_task-{_TASK}_events.tsv")):
        with suppress(InputError):
            rows = read_rows(table, "onset")[1].values()
            if any({"video_index", "binary_label"} <= set(row) for row in rows):
                return True
    return False


def read_faced_bids(root: Path) -> Dataset:
    """Read the last 30 s of each clip, with the subjects, ids and columns that the original release gives them."""
    files = _files_by_subject(root)
    report_missing("FACED", "subject(s)", SUBJECTS, files)
    wanted = asked_for(list(files))
    sidecars = Sidecars()
    trials: list[Trial] = []
    missing = {}
    for subject, file in files.items():
        if subject not in wanted:
            continue
        if absent := absent_part(file):
            missing[subject] = absent.name
            continue
        table = sidecars.table(file, "events.tsv")
        if table is None:
            raise InputError(f"{file} has no events.tsv, which says when each clip was shown. Download it too.")
        trials += _trials(open_with_sidecars(file, make_hints(), sidecars), table, subject)
    return Dataset("FACED", trials, missing=missing)


def _files_by_subject(root: Path) -> dict[str, Path]:
    files = defaultdict(list)
    for file in find_bids_files(root):
        names = entities(file)
        if names.get("task") == _TASK:
            subject = names["sub"].lstrip("0") or "0"
            files[subject].append(file)
    if not files:
        raise InputError(
            f"{root} has the sidecars of FACED's BIDS copy, but no recording such as "
            f"sub-000/eeg/sub-000_task-{_TASK}_eeg.bdf. Download the recordings too."
        )
    return {subject: single(copies) for subject, copies in files.items()}


def _trials(recording: Recording, table: Path, subject: str) -> Iterator[Trial]:
    showings = _showings(table)
    report_missing(table, "clip(s)", CLIPS, showings)
    incomplete = []
    for clip, event in sorted(showings.items()):
        end = round((event.onset + event.duration) * recording.sfreq)
        if event.onset < 0 or event.duration < TRIAL_SECONDS or end > recording.n_times:
            incomplete.append(clip)
            continue
        yield Trial(
            recording,
            id=f"{subject}-{clip}",
            origin=f"{recording.name}, clip {clip}",
            onset=max(end / recording.sfreq - TRIAL_SECONDS, 0.0),
            duration=float(TRIAL_SECONDS),
            subject=subject,
            session="1",
            stimulus=str(clip),
            columns={**CLASSES[clip], **{name: _rating(table, event, name) for name in _RATINGS}},
        )
    if incomplete:
        note(f"{recording.name}: left out clip(s) {listing(incomplete, 28)}, whose last 30 s were not recorded.")


def _showings(table: Path) -> dict[int, Event]:
    """Give the event of each clip. Other events, such as the start of the experiment, have no ``video_index``."""
    showings = {}
    for event in sorted(read_events(table), key=lambda event: event.onset):
        index = event.columns.get("video_index")
        if not index:
            continue
        polarity = event.columns.get("binary_label")
        if number(index) not in CLIPS or polarity != CLASSES[int(number(index))]["polarity"]:
            raise InputError(
                f"{table}: the event at {event.onset:g} s has the video_index {index} and the binary_label {polarity}, "
                "but FACED's clips 1-12 are negative, 13-16 neutral and 17-28 positive. Download the file again."
            )
        clip = int(number(index))
        if clip in showings:
            note(f"{table.name} shows clip {clip} more than once. The last showing is used.")
        showings[clip] = event
    return showings


def _rating(table: Path, event: Event, name: str) -> str:
    text = event.columns.get(name, "")
    if not text:
        return ""
    if not math.isfinite(number(text)):
        raise InputError(f"{table}: the {name} at {event.onset:g} s is {text!r}. Give a number from 0 to 7, or n/a.")
    return as_text(number(text))
