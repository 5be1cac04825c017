"""BIDS data sets of EEG, intracranial EEG or EMG."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from emonet.data.datasets.bids_channels import with_channel_table, with_electrodes
from emonet.data.epoched import epoch_trials
from emonet.data.events import ADVICE, INSTANT, is_artefact, spare_trials, trials_from_events
from emonet.data.formats.clock import with_marked_joins
from emonet.data.formats.edf import EdfLayout
from emonet.data.formats.hints import Hints, make_hints
from emonet.data.formats.memory import is_placeholder
from emonet.data.formats.opening import open_recording
from emonet.data.formats.sidecars import Sidecars, entities, read_rows
from emonet.data.naming import asked_for, match_values
from emonet.data.paths import existing, natural
from emonet.data.recording import Event, Recording
from emonet.data.trial import Dataset, Trial
from emonet.errors import InputError, check_choice, check_number, listing
from emonet.notes import note

_DATATYPES = ("eeg", "ieeg", "emg")
_EXTENSIONS = (".vhdr", ".edf", ".bdf", ".set", ".mefd")
_SAMPLES = {".vhdr": ".eeg", ".set": ".fdt"}


def read_bids(
    path: str | Path,
    task: Any = None,
    datatype: str | None = None,
    duration: float | None = None,
    unit: str | None = None,
) -> Dataset:
    """Read a trial for each row of each ``events.tsv``, labelled with its ``trial_type`` or else its ``value``.

    Trials last ``duration`` seconds, or else as long as their events. ``task`` is a name or a list of them.
    ``unit`` is for files that state none, nor do their sidecars.
    """
    root, hints, sidecars = existing(path), make_hints(unit=unit), Sidecars()
    if duration is not None:
        check_number("data.duration", duration)
    named = {file: entities(file) for file in _of_one_datatype(root, datatype)}
    if task is not None:
        tasks = match_values("data.task", task, [own.get("task", "") for own in named.values()], str(root))
        named = {file: own for file, own in named.items() if own.get("task") in tasks}
    wanted = asked_for([own["sub"] for own in named.values()])

    people = _participants(root / "participants.tsv")
    trials, spare, missing, unmarked = list[Trial](), list[Trial](), {}, []
    for file, own in ((file, own) for file, own in named.items() if own["sub"] in wanted):
        if absent := absent_part(file):
            missing[own["sub"]] = absent.name
            continue
        recording = open_with_sidecars(file, hints, sidecars)
        columns = {**people.get(own["sub"], {}), "task": own.get("task", ""), "run": own.get("run", "")}
        place = own["sub"], own.get("ses", "")
        table = sidecars.table(file, "events.tsv")
        if table is None and recording.epoched:
            trials += epoch_trials(recording, defaults={**columns, "subject": place[0], "session": place[1]})
            continue
        if table is None and not all(map(is_artefact, recording.annotations)):
            unmarked.append(file.name)
        recording, events = _timed(recording, file, read_events(table) if table else [], sidecars)
        trials += trials_from_events(recording, events, duration, *place, columns)
        spare += spare_trials(recording, events, (), duration, *place, columns)
    if unmarked:
        note(
            f"No events.tsv applies to {listing(unmarked, 3)}. Annotations within the files are not used in BIDS; "
            "data=recordings reads them."
        )
    return Dataset(str(root), trials, advice=ADVICE, spare=spare, missing=missing)


def find_bids_files(root: Path) -> list[Path]:
    patterns = [f"sub-*/{level}{kind}/sub-*_{kind}.*" for kind in _DATATYPES for level in ("", "ses-*/")]
    files = (file for pattern in patterns for file in root.glob(pattern) if file.suffix.lower() in _EXTENSIONS)
    return sorted(files, key=lambda file: natural(file.name))


def _of_one_datatype(root: Path, datatype: str | None) -> list[Path]:
    files = find_bids_files(root)
    present = sorted({file.parent.name for file in files})
    if not files:
        raise InputError(
            f"{root} has no recording such as sub-01/eeg/sub-01_task-film_eeg.edf. "
            "Point data.path at the top of a BIDS data set of EEG, iEEG or EMG."
        )
    if datatype is not None:
        check_choice(f"For {root}, data.datatype", datatype, present)
    elif len(present) > 1:
        raise InputError(f"{root} holds {listing(present)}. Choose one with data.datatype.")
    return [file for file in files if datatype in (None, file.parent.name)]


def absent_part(file: Path) -> Path | None:
    """Give the recording, or the file with its samples, if it is empty or only stands in for one to download."""
    for part in (file, file.with_suffix(_SAMPLES.get(file.suffix, ""))):
        if is_placeholder(part) or (part.is_file() and not part.stat().st_size):
            return part
    return None


def open_with_sidecars(file: Path, hints: Hints, sidecars: Sidecars) -> Recording:
    """Open a recording, with the types, states and positions that the sidecars give its channels."""
    recording = open_recording(file, file.name, hints, None, sidecars)
    recording = with_channel_table(recording, file, sidecars)
    return with_electrodes(recording, file, sidecars)


def _timed(
    recording: Recording, file: Path, events: Sequence[Event], sidecars: Sidecars
) -> tuple[Recording, Sequence[Event]]:
    """Add the joins that the sidecars tell of. Among epochs, an event with no length lasts to the end of its own."""
    if file.suffix.lower() in (".edf", ".bdf") and recording.joins and EdfLayout(file).discontinuous:
        events = recording.from_clock(events)
    recording = with_marked_joins(recording, events)
    settings = sidecars.settings(file, f"{file.parent.name}.json")
    kind, seconds = str(settings.get("RecordingType")).lower(), settings.get("EpochLength")
    if kind == "discontinuous" and not recording.joins:
        note(f"{file.name} is discontinuous, but no boundary event says where. Filters may span its gaps.")
    if kind != "epoched" and not recording.epoched:
        return recording, events
    if not recording.epoched:
        if isinstance(seconds, int | float) and seconds * recording.sfreq >= 2:
            length = round(seconds * recording.sfreq)
            # MNE's epochs hold their last sample too.
            length += bool(recording.n_times % length and not recording.n_times % (length + 1))
            starts = list(range(0, recording.n_times, length))
        else:
            note(f"{file.name} is epoched, but has no EpochLength. An epoch is taken to start at each event.")
            starts = [round(event.onset * recording.sfreq) for event in events if not is_artefact(event)]
        recording = recording.with_joins(dict.fromkeys(starts, math.inf))

    def rest_of_epoch(event: Event) -> Event:
        first = round(event.onset * recording.sfreq)
        return replace(event, duration=(recording.unbroken(first, first + 1)[1] - first) / recording.sfreq)

    return recording, [e if e.duration > INSTANT or is_artefact(e) else rest_of_epoch(e) for e in events]


def _participants(path: Path) -> Mapping[str, Mapping[str, str]]:
    rows = read_rows(path, "participant_id")[1].values() if path.is_file() else ()
    return {row.pop("participant_id").removeprefix("sub-"): row for row in rows}


def read_events(path: Path) -> list[Event]:
    sheet, rows = read_rows(path, "onset")
    column = "trial_type" if any(row.get("trial_type") for row in rows.values()) else "value"
    events = []
    for number, row in rows.items():
        # An event at an unknown time lies in no recording, and is reported as such.
        texts = row.pop("onset") or "-1", row.pop("duration", "") or "0"
        onset, duration = map(sheet.number, texts)
        if onset is None or duration is None or duration < 0:
            raise InputError(f"{path}, row {number}: the onset and duration are {listing(texts)}. Give seconds.")
        row.pop("sample", None)
        events.append(
            Event(onset, duration, "boundary" if row.get("value") == "boundary" else row.get(column, ""), row)
        )
    return events
