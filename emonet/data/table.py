"""The trial table: one row a trial, naming its file, subject and targets."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from emonet.data.channels.montage import standard_name
from emonet.data.formats.hints import Hints, make_hints
from emonet.data.formats.opening import SIGNALS, TEXT
from emonet.data.formats.sheets import WORKBOOKS, Sheet, read_sheet
from emonet.data.formats.text import clean, column_key, is_number, peek
from emonet.data.naming import asked_for, misspellings
from emonet.data.paths import existing, files_under
from emonet.data.recording import Recording
from emonet.data.table_files import TableFiles
from emonet.data.trial import Baseline, Dataset, Trial
from emonet.errors import InputError, listing
from emonet.notes import note

REQUIRED = ("file", "subject")
_TIMES = ("onset", "duration", "baseline_onset", "baseline_duration")
_RESERVED = (*REQUIRED, "session", "stimulus", "variable", *_TIMES)
_LIKE_A_TIME = re.compile(r"(onset|duration|start|end|stop|offset)(_.*)?")
_MOST_SHOWN = 8


class TableError(InputError):
    """Every fault of a table, by row. ``dataset`` holds the trials of the sound rows."""

    def __init__(self, path: Path | str, faults: Sequence[tuple[int, str]], dataset: Dataset) -> None:
        rows = defaultdict(list)
        for number, fault in sorted(faults):
            rows[fault].append(number)
        self.dataset = dataset
        self.faults = []
        for fault, numbers in rows.items():
            noun = "rows" if len(numbers) > 1 else "row"
            self.faults.append(f"{noun} {listing(numbers, len(numbers))}: {fault}")
        lines = [f"{path}, {fault}" for fault in self.faults[:_MOST_SHOWN]]
        if len(self.faults) > _MOST_SHOWN:
            lines.append(f"emonet inspect lists all {len(self.faults)} faults.")
        super().__init__("\n".join(lines))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a plain ``InputError``. A parallel job sends its error to the parent, and recordings cannot go."""
        return InputError, self.args


def read_table(
    path: str | Path,
    sfreq: float | None = None,
    unit: str | None = None,
    channels: Sequence[Any] | None = None,
    bits: int | None = None,
) -> Dataset:
    """Read a trial table, and open each recording that it names.

    Args:
        path: A CSV, TSV or XLSX file with the columns ``file`` and ``subject``, or a folder that holds one.
        sfreq: The sampling rate in Hz, for recordings that do not state it.
        unit: Their unit, likewise.
        channels: Their channels' names, likewise.
        bits: 16 or 32, the width of the samples in Neuroscan files.

    Returns:
        A trial for each row, or for each epoch if the row names a whole epoched file.

    Raises:
        TableError: With the faults of all rows at once.

    Examples:
        Two trials from one simulated recording:

        >>> import numpy as np
        >>> import pandas as pd
        >>> from emonet.data import read_table
        >>> np.save("ann.npy", np.random.default_rng(0).normal(0, 20, (2, 2000)))
        >>> table = {"file": "ann.npy", "subject": "ann", "onset": [0, 5], "duration": 4, "label": ["calm", "tense"]}
        >>> pd.DataFrame(table).to_csv("ann.csv", index=False)
        >>> trials = read_table("ann.csv", sfreq=200, unit="uV", channels=["F3", "F4"]).trials
        >>> [(trial.onset, trial.columns["label"]) for trial in trials]
        [(0.0, 'calm'), (5.0, 'tense')]
    """
    path = _table_at(existing(path))
    hints = make_hints(sfreq, unit, channels, bits)
    return from_sheet(read_sheet(path, REQUIRED), str(path), path.parent, hints)


def from_sheet(sheet: Sheet, path: str, folder: Path, hints: Hints) -> Dataset:
    """Make the trials of the table that is called ``path``, whose files are relative to ``folder``."""
    if not sheet.rows and not sheet.faults:
        raise InputError(f"{path} has a header but no trials. Add one row for each trial.")
    _warn_of_missing_times(path, sheet)
    wanted = asked_for([row["subject"] for row in sheet.rows.values()])
    files = TableFiles(path, sheet, folder, hints)
    trials: list[Trial] = []
    faults = [*sheet.faults.items(), *spelling_faults(sheet)]
    for index, (number, row) in enumerate(sheet.rows.items(), 1):
        # A row without a subject is never skipped, so that it is reported.
        if row["subject"] and row["subject"] not in wanted:
            continue
        row_faults: list[str] = []
        trial = _trial(sheet, row, str(index), f"{path}, row {number}", partial(files.open, number), row_faults)
        faults += [(number, fault) for fault in row_faults]
        if trial:
            trials += files.completed(number, trial)
    if faults:
        raise TableError(path, faults, Dataset(path, trials))
    return Dataset(path, trials)


def is_table(path: Path) -> bool:
    """Tell a trial table, even a faulty one, from a signal saved as text."""
    if path.suffix.lower() not in TEXT or not path.is_file():
        return path.suffix.lower() in WORKBOOKS
    lines = [re.split(r"[\t;,|]", line.replace('"', "")) for line in peek(path).split("\n")[:50]]
    for cells in lines:
        keys = set(map(column_key, cells))
        if len(keys) > 1 and keys & {"file", "filename", "file_name", "path", "subject"}:
            return "file" in keys or not _looks_like_signal(cells, lines[-20:])
    return False


def find_tables(folder: Path) -> list[Path]:
    """Give a folder's trial tables: those called "trials", or else all that have the required columns."""
    tables = [file for file in files_under(folder, 1) if is_table(file)]
    called_trials = [file for file in tables if file.stem.lower() == "trials"]
    return called_trials or [file for file in tables if _has_header(file)]


def _has_header(path: Path) -> bool:
    """Tell whether a sheet has the required columns. A folder may hold others, such as a list of participants."""
    try:
        read_sheet(path, REQUIRED)
    except InputError:
        return False
    return True


def _looks_like_signal(header: Sequence[str], rows: Sequence[Sequence[str]]) -> bool:
    """Tell a signal by an electrode in its header, or by rows that have many numbers and name no recording."""
    if any(map(standard_name, header)):
        return True
    most_numbers = max(sum(is_number(clean(cell)) for cell in row) for row in rows)
    names_files = any(clean(cell).lower().endswith(SIGNALS) for row in rows for cell in row)
    return most_numbers > 4 and not names_files


def _table_at(path: Path) -> Path:
    """Give the table that ``data.path`` means: the file itself, or the only one in a folder."""
    if path.is_dir():
        tables = find_tables(path)
        if len(tables) == 1:
            return tables[0]
        contents = "no table with the columns file and subject"
        if tables:
            contents = f"the tables {listing(file.name for file in tables)}"
        raise InputError(f"{path} holds {contents}. Point data.path at one (CSV, TSV or XLSX).")
    if path.suffix.lower() in (".xls", ".ods", ".numbers"):
        raise InputError(f"{path} is a kind of workbook that emonet does not read. Save it as XLSX or CSV.")
    if path.name.lower().endswith(SIGNALS) and path.suffix.lower() not in TEXT:
        raise InputError(f"{path} is a recording, not a trial table. data=recordings takes trials from its events.")
    return path


def _warn_of_missing_times(path: str, sheet: Sheet) -> None:
    for name, meaning in (("onset", "start"), ("duration", "end")):
        empty = [number for number, row in sheet.rows.items() if not row.get(name)]
        if 0 < len(empty) < len(sheet.rows):
            note(f"{path}: the {name} is empty in row(s) {listing(empty)}, which {meaning} with their file.")
    columns = next(iter(sheet.rows.values()), {})
    lacking = [name for name in ("onset", "duration") if name not in columns]
    similar = [name for name in columns if name not in _TIMES and _LIKE_A_TIME.fullmatch(name)]
    if lacking and similar:
        note(
            f"{path} has no column {listing(lacking)}, and {listing(similar)} is not used to cut trials. "
            "They are cut by onset and duration, in seconds; without them, a trial is its whole file."
        )


def spelling_faults(sheet: Sheet) -> Iterator[tuple[int, str]]:
    """Give the number and the fault of each row that spells a subject, session, stimulus or label unusually."""
    for column in ("subject", "session", "stimulus", "label"):
        faults = misspellings(column, (row.get(column, "") for row in sheet.rows.values()))
        for number, row in sheet.rows.items():
            if row.get(column) in faults:
                yield number, faults[row[column]]


def _trial(
    sheet: Sheet,
    row: Mapping[str, str],
    trial_id: str,
    origin: str,
    open_recording: Callable[[], Recording],
    faults: list[str],
) -> Trial | None:
    """Give a row's trial, or add everything that is wrong with it to ``faults``."""
    faults += [f"the {name} is empty. Fill it in, or remove the row." for name in REQUIRED if not row[name]]
    seconds = _parse_times(sheet, row, faults)
    if not row["file"]:
        return None
    try:
        recording = open_recording()
    except InputError as error:
        faults.append(str(error))
        return None
    onset = seconds.get("onset", 0.0)
    duration = seconds.get("duration", max(recording.duration - onset, 0.0))
    spans = {"trial": (onset, duration)}
    if {"baseline_onset", "baseline_duration"} <= set(seconds):
        spans["baseline"] = seconds["baseline_onset"], seconds["baseline_duration"]
    for what, (start, length) in spans.items():
        if start >= recording.duration or start + length > recording.duration + 0.5 / recording.sfreq:
            faults.append(
                f"the {what} runs from {start:g} s to {start + length:g} s, past the end of {recording.name} at "
                f"{recording.duration:g} s. Correct its onset or duration; both are in seconds."
            )
    if faults:
        return None
    return Trial(
        recording,
        id=trial_id,
        origin=origin,
        onset=onset,
        duration=duration,
        subject=row["subject"],
        session=row.get("session", ""),
        stimulus=row.get("stimulus", ""),
        columns={name: _with_point(sheet, cell) for name, cell in row.items() if name not in _RESERVED},
        baseline=Baseline(recording, *spans["baseline"]) if "baseline" in spans else None,
    )


def _parse_times(sheet: Sheet, row: Mapping[str, str], faults: list[str]) -> dict[str, float]:
    """Give a row's valid onsets and durations in seconds, and add what is wrong with the others to ``faults``."""
    seconds = {}
    for column in _TIMES:
        if not row.get(column):
            continue
        value = sheet.number(row[column])
        if value is not None and _is_time(column, value):
            seconds[column] = value
        else:
            faults.append(_time_fault(column, row[column], value))
    if bool(row.get("baseline_onset")) != bool(row.get("baseline_duration")):
        faults.append("a baseline needs both baseline_onset and baseline_duration. Fill in both, or neither.")
    return seconds


def _is_time(column: str, value: float) -> bool:
    return value > 0 if column.endswith("duration") else value >= 0


def _time_fault(column: str, cell: str, value: float | None) -> str:
    if value is None and is_number(cell):
        return (
            f"the {column} is {cell!r}, where the mark could be decimal or could group thousands. "
            "Use one decimal mark throughout, and do not group digits."
        )
    least = "above 0" if column.endswith("duration") else "from 0 up"
    return f"the {column} is {cell!r}. Give seconds, {least}, such as 12.5."


def _with_point(sheet: Sheet, cell: str) -> str:
    """Write a rating such as 5,5 as Python reads it. Anything else stays as it is."""
    return cell if sheet.number(cell) is None else cell.replace(",", ".").replace("−", "-")
