"""The trial table: one row a trial, naming its file, subject and targets."""

import csv
import io
import math
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from emonet.data.recording import Recording, read_recording
from emonet.data.trial import Dataset, Trial
from emonet.errors import InputError, listing

_REQUIRED = ("file", "subject")
_RESERVED = (*_REQUIRED, "session", "stimulus", "onset", "duration")


def read_table(path: str | Path) -> Dataset:
    """Read a CSV, TSV or XLSX trial table, and open the header of each recording that it names."""
    path = Path(str(path)).expanduser()
    recordings: dict[Path, Recording] = {}
    trials: list[Trial] = []
    for number, row in _rows(path):
        origin = f"{path}, row {number}"
        try:
            if empty := [name for name in _REQUIRED if not row[name]]:
                raise InputError(f"the {empty[0]} is empty. Fill it in, or remove the row.")
            file = path.parent / row["file"]
            if not file.exists():
                raise InputError(f"{file} does not exist. Paths are relative to the table's folder.")
            if file.resolve() not in recordings:
                recordings[file.resolve()] = read_recording(file, row["file"])
            recording = recordings[file.resolve()]
            onset, duration = _span(row, recording)
        except InputError as error:
            raise InputError(f"{origin}: {error}") from error
        trials.append(
            Trial(
                recording,
                id=str(len(trials) + 1),
                origin=origin,
                onset=onset,
                duration=duration,
                subject=row["subject"],
                session=row.get("session", ""),
                stimulus=row.get("stimulus", ""),
                columns={name: value for name, value in row.items() if name not in _RESERVED},
            )
        )
    if not trials:
        raise InputError(f"{path} has a header but no trials. Add one row for each trial.")
    return Dataset(str(path), trials)


def _rows(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """Give each row that is not empty, with its number as a spreadsheet shows it."""
    lines = [(number, [cell.strip() for cell in cells]) for number, cells in enumerate(_cells(path), 1)]
    lines = [(number, cells) for number, cells in lines if any(cells)]
    header = [name.lower() for name in lines[0][1]] if lines else []
    if missing := [name for name in _REQUIRED if name not in header]:
        raise InputError(
            f"{path} has no column {listing(missing)}; its first row is: {listing(header) or 'empty'}. "
            "A trial table starts with a header such as file,subject,label."
        )
    if twice := {name for name in header if name and header.count(name) > 1}:
        raise InputError(f"{path} has more than one column {listing(twice)}. Rename all but one.")
    for number, cells in lines[1:]:
        if any(cells[len(header) :]):
            raise InputError(
                f"{path}, row {number} has {len(cells)} cells under a header of {len(header)}. "
                "Put quotes around text that holds the separator."
            )
        yield number, {name: (cells[i] if i < len(cells) else "") for i, name in enumerate(header) if name}


def _cells(path: Path) -> list[list[str]]:
    if not path.is_file():
        raise InputError(f"{path}: no such file. Point data.path at a trial table (CSV, TSV or XLSX).")
    try:
        if path.suffix.lower() == ".xlsx":
            return pd.read_excel(path, header=None, dtype=str, keep_default_na=False).to_numpy().tolist()
        text = path.read_text(encoding="utf-8-sig")
        return list(csv.reader(io.StringIO(text), delimiter="\t" if "\t" in text.partition("\n")[0] else ","))
    except Exception as error:  # a damaged workbook fails in every way
        raise InputError(f"{path} cannot be read as a table: {error}. Save it as CSV in UTF-8.") from error


def _span(row: dict[str, str], recording: Recording) -> tuple[float, float]:
    onset = _seconds(row, "onset", 0.0)
    duration = _seconds(row, "duration", recording.duration - onset)
    if onset >= recording.duration or onset + duration > recording.duration + 0.5 / recording.sfreq:
        raise InputError(
            f"the trial runs from {onset:g} s to {onset + max(duration, 0):g} s, past the end of "
            f"{recording.name} at {recording.duration:g} s. Correct its onset or duration; both are in seconds."
        )
    return onset, duration


def _seconds(row: dict[str, str], column: str, default: float) -> float:
    if not row.get(column):
        return default
    try:
        value = float(row[column])
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise InputError(f"the {column} is {row[column]!r}. Give seconds, from 0 up, such as 12.5.")
    return value
