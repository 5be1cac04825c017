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

    Args:
        path: The top folder of the data set.
        task: The name of a task, or a list of them. By default, all.
        datatype: "eeg", "ieeg" or "emg", if the data set has several.
        duration: The seconds that a trial lasts. By default, as long as its event.
        unit: The unit of files that state none, nor do their sidecars.

    Examples:
        For a data set whose task "film" has the trial types "happy" and "sad":

        >>> from emonet.data import read_bids
        >>> trials = read_bids("my_bids", task="film").trials
        >>> sorted({trial.columns["label"] for trial in trials})
        ['happy', 'sad']
    """
    root = existing(path)
    hints = make_hints(unit=unit)
    if duration is not None:
        check_number("data.duration", duration)
    files = _choose_files(root, datatype, task)
    participants = _participants(root / "participants.tsv")

    sidecars = Sidecars()
    trials: list[Trial] = []
    spare: list[Trial] = []
    missing = {}
    unmarked = []
    for file, names in files.items():
        subject = names["sub"]
        session = names.get("ses", "")
        if absent := absent_part(file):
            missing[subject] = absent.name
            continue
        recording = open_with_sidecars(file, hints, sidecars)
        columns = {**participants.get(subject, {}), "task": names.get("task", ""), "run": names.get("run", "")}
        table = sidecars.table(file, "events.tsv")
        if table is None and recording.epoched:
            trials += epoch_trials(recording, defaults={**columns, "subject": subject, "session": session})
            continue
        if table is None and not all(map(is_artefact, recording.annotations)):
            unmarked.append(file.name)
        events = read_events(table) if table else []
        recording, events_in_signal = _with_joins(recording, file, events, sidecars)
        trials += trials_from_events(recording, events_in_signal, duration, subject, session, columns)
        spare += spare_trials(recording, events_in_signal, (), duration, subject, session, columns)
    if unmarked:
        note(
            f"No events.tsv applies to {listing(unmarked, 3)}. Annotations within the files are not used in BIDS; "
            "data=recordings reads them."
        )
    return Dataset(str(root), trials, advice=ADVICE, spare=spare, missing=missing)


def find_bids_files(root: Path) -> list[Path]:
    """Give the recordings of a BIDS data set, in the natural order of their names."""
    files = []
    for datatype in _DATATYPES:
        for session_folder in ("", "ses-*/"):
            matches = root.glob(f"sub-*/{session_folder}{datatype}/sub-*_{datatype}.*")
            files += [file for file in matches if file.suffix.lower() in _EXTENSIONS]
    return sorted(files, key=lambda file: natural(file.name))


def _choose_files(root: Path, datatype: str | None, task: Any) -> dict[Path, Mapping[str, str]]:
    """Give the recordings of the chosen tasks and subjects, each with the entities in its name."""
    files = {file: entities(file) for file in _of_one_datatype(root, datatype)}
    if task is not None:
        tasks = match_values("data.task", task, [names.get("task", "") for names in files.values()], str(root))
        files = {file: names for file, names in files.items() if names.get("task") in tasks}
    subjects = asked_for([names["sub"] for names in files.values()])
    return {file: names for file, names in files.items() if names["sub"] in subjects}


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


def _with_joins(
    recording: Recording, file: Path, events: Sequence[Event], sidecars: Sidecars
) -> tuple[Recording, Sequence[Event]]:
    """Add the joins that the sidecars tell of. Among epochs, an event with no length lasts to the end of its epoch."""
    if file.suffix.lower() in (".edf", ".bdf") and recording.joins and EdfLayout(file).discontinuous:
        events = recording.from_clock(events)
    recording = with_marked_joins(recording, events)
    settings = sidecars.settings(file, f"{file.parent.name}.json")
    recording_type = str(settings.get("RecordingType")).lower()
    if recording_type == "discontinuous" and not recording.joins:
        note(f"{file.name} is discontinuous, but no boundary event says where. Filters may span its gaps.")
    if not recording.epoched:
        if recording_type != "epoched":
            return recording, events
        starts = _epoch_starts(recording, settings.get("EpochLength"), events)
        recording = recording.with_joins(dict.fromkeys(starts, math.inf))
    return recording, [_to_end_of_epoch(event, recording) for event in events]


def _epoch_starts(recording: Recording, seconds: Any, events: Sequence[Event]) -> list[int]:
    """Give the first sample of each epoch, from the ``seconds`` that the sidecar states or else from the events."""
    if not (isinstance(seconds, int | float) and seconds * recording.sfreq >= 2):
        note(f"{recording.name} is epoched, but has no EpochLength. An epoch is taken to start at each event.")
        return [round(event.onset * recording.sfreq) for event in events if not is_artefact(event)]
    length = round(seconds * recording.sfreq)
    if recording.n_times % length != 0 and recording.n_times % (length + 1) == 0:
        length += 1  # MNE's epochs hold their last sample too
    return list(range(0, recording.n_times, length))


def _to_end_of_epoch(event: Event, recording: Recording) -> Event:
    """Let an event with no length last to the end of its epoch."""
    if event.duration > INSTANT or is_artefact(event):
        return event
    first = round(event.onset * recording.sfreq)
    _, end = recording.unbroken(first, first + 1)
    return replace(event, duration=(end - first) / recording.sfreq)


def _participants(path: Path) -> Mapping[str, Mapping[str, str]]:
    """Give the columns of ``participants.tsv`` by subject."""
    if not path.is_file():
        return {}
    _, rows = read_rows(path, "participant_id")
    participants = {}
    for row in rows.values():
        subject = row.pop("participant_id").removeprefix("sub-")
        participants[subject] = row
    return participants


def read_events(path: Path) -> list[Event]:
    """Read an ``events.tsv``. An event's label is its ``trial_type``, or its ``value`` if no row has one."""
    sheet, rows = read_rows(path, "onset")
    label_column = "trial_type" if any(row.get("trial_type") for row in rows.values()) else "value"
    events = []
    for number, row in rows.items():
        # An event at an unknown time lies in no recording, and is reported as such.
        onset_text = row.pop("onset") or "-1"
        duration_text = row.pop("duration", "") or "0"
        onset = sheet.number(onset_text)
        duration = sheet.number(duration_text)
        if onset is None or duration is None or duration < 0:
            raise InputError(
                f"{path}, row {number}: the onset and duration are {listing([onset_text, duration_text])}. "
                "Give seconds."
            )
        row.pop("sample", None)
        label = "boundary" if row.get("value") == "boundary" else row.get(label_column, "")
        events.append(Event(onset, duration, label, row))
    return events
