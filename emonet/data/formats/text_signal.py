"""Signals saved as text, by OpenBCI, Muse, Emotiv or anything else."""

import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from emonet.data.channels.montage import standard_name
from emonet.data.formats import clock
from emonet.data.formats.delimited import Delimited, ragged, read_delimited
from emonet.data.formats.hints import Hints, check_distinct, unit_named, unstated
from emonet.data.formats.memory import recent
from emonet.data.formats.roles import NOT_VOLTAGES, kind_of, role_of
from emonet.data.formats.text import column_key, is_number
from emonet.data.formats.text_events import describe_samples, joins_of, openvibe_events, structure
from emonet.data.recording import MICROVOLTS_PER, Recording, array_reader, file_identity
from emonet.errors import InputError, listing
from emonet.notes import note

_RATE = re.compile(
    r"\b(?:sampl(?:e|ing)[ _]?(?:rate|freq\w*)?|sfreq|srate|fs)\s*(?:[(\[]Hz[)\]])?\s*[:=]\s*(?:eeg_)?"
    r"(\d+(?:\.\d+)?)\s*(k?)",
    re.IGNORECASE,
)
_UNIT = re.compile(r"\bunits?\s*[:=]\s*(\w+)", re.IGNORECASE)
_WITH_UNIT = re.compile(r"(.+?)(?:\s*[(\[](.+)[)\]]|(?:\s+in\s+|\s*[-/_, ]\s*)([^\W_]+))")
_OPENVIBE = re.compile(r"Time:(\d+(?:\.\d+)?)Hz", re.IGNORECASE)
_TIME_OF_DAY = r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)"
# Headsets whose software writes µV, known by their columns.
_MUSE = {"tp9", "af7", "af8", "tp10"}
_EMOTIV = {"counter", "af3", "af4", "t7", "t8"}


def read_text_signal(path: Path, name: str, hints: Hints) -> Recording:
    """Text has no index, so the file is parsed now, and again when its samples are no longer in memory."""
    file = read_delimited(path)
    names, units = _names(path, file, hints)
    roles = [role_of(column) for column in names or ()]
    stated = _RATE.search(file.preamble)
    sfreq = float(stated[1]) * (1000 if stated[2] else 1) if stated else None
    if openvibe := next(filter(None, map(_OPENVIBE.fullmatch, file.header or ())), None):
        # Its epochs are only the buffers in which the signal arrived.
        sfreq, roles = float(openvibe[1]), ["detail" if role in ("part", "stim") else role for role in roles]
    sfreq = hints.rate(path, sfreq)
    if overall := _UNIT.search(file.preamble):
        units = [unit or unit_named(overall[1]) for unit in units]
    default_unit = hints.unit or ("uV" if _is_headset(file) else None)
    if names is None:
        raise unstated(path, f", with {file.columns.shape[1]} columns,", sfreq=sfreq, unit=default_unit, channels=None)

    columns = _samples(path, file, names, roles)
    numeric = [i for i, role in enumerate(roles) if role not in ("label", "part") and columns[i].dtype.kind in "fiu"]
    voltages = [i for i in numeric if roles[i] not in NOT_VOLTAGES]
    if not voltages:
        raise InputError(f"{path} has no column of signal among {listing(names)}. Check its header.")
    check_distinct(path, [names[i] for i in voltages])
    seconds = _timestamps(columns, names, roles)
    parts = structure(name, columns, names, roles)
    joins = joins_of(parts)
    measured, gaps = (None, {}) if seconds is None else clock.timing(seconds, joins)
    units = [hints.voltage(path, unit) or default_unit for unit in units]
    unit = units[voltages[0]] if all(units[i] for i in voltages) else None
    rate = sfreq or measured
    if rate is None or unit is None:
        detail = ", whose timestamps give no rate," if rate is None and "time" in roles else ""
        raise unstated(path, detail, sfreq=rate, unit=unit)

    if sfreq is None:
        note(f"{name} states no rate. Its timestamps give {rate:g} Hz; sfreq sets another.")
    clock.compare_rates(name, rate, measured)

    def load() -> np.ndarray:
        return _samples(path, read_delimited(path), names, roles)[numeric].to_numpy(float).T

    scales = np.array([MICROVOLTS_PER[str(units[i])] if i in voltages else 1.0 for i in numeric])
    sections, events = describe_samples(name, columns, names, roles, parts, rate)
    if openvibe:
        events = openvibe_events(name, columns.set_axis(list(map(column_key, names)), axis=1), seconds, rate)
    recording = Recording(
        name,
        rate,
        tuple(names[i] for i in numeric),
        len(columns),
        array_reader(lambda: recent(load), scales),
        kinds={names[i]: kind_of(roles[i]) for i in numeric if roles[i] != "eeg"},
        identity=f"{file_identity(path)} {hints}",
        annotations=tuple(events),
        sections=tuple(sections),
    ).with_joins(dict.fromkeys(joins, math.inf))
    recording = clock.with_gaps(recording, gaps, "in its timestamps")
    for index in [i for i in numeric if roles[i] == "counter"][:1]:
        lost = clock.lost_samples(name, columns[index].to_numpy(float), rate, recording.joins)
        recording = clock.with_gaps(recording, lost, "in its counter")
    return recording


def _names(path: Path, file: Delimited, hints: Hints) -> tuple[list[str] | None, list[str | None]]:
    """Give each column's name, and the unit that its header states."""
    width = file.columns.shape[1]
    header = file.header or _old_openbci_header(file)
    units: list[str | None]
    if header is None:
        names, units = None, [None] * width
    else:
        pairs = [_name_and_unit(cell) for cell in header]
        names, units = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
        names[0] = names[0] or "index"  # as pandas writes it
        names = [column or f"Not used {index + 1}" for index, column in enumerate(names)]
    if hints.channels is None:
        return names, units
    if len(hints.channels) == width:
        return list(hints.channels), units
    signals = [i for i, column in enumerate(names or ()) if role_of(column) not in NOT_VOLTAGES]
    if names is None or len(hints.channels) != len(signals):
        some = f", {len(signals)} of them signals" if names else ""
        raise InputError(
            f"{path} has {width} columns{some}, but channels has {len(hints.channels)} names. Give one for each."
        )
    given = dict(zip(signals, hints.channels, strict=True))
    return [given.get(index, column) for index, column in enumerate(names)], units


def _name_and_unit(cell: str) -> tuple[str, str | None]:
    if re.fullmatch(r"RAW_(TP9|AF7|AF8|TP10)", cell):  # Mind Monitor
        return cell.removeprefix("RAW_"), None
    parts = _WITH_UNIT.fullmatch(unicodedata.normalize("NFKC", cell))
    unit = unit_named(parts[2] or parts[3]) if parts else None
    if not parts or (parts[3] in ("V", "v") and role_of(parts[1]) == "eog"):  # the vertical one
        return cell, None
    # After an electrode's name, brackets hold a unit even if it is an unknown one.
    return (parts[1], unit) if unit or (parts[2] and standard_name(parts[1])) else (cell, None)


def _old_openbci_header(file: Delimited) -> list[str] | None:
    """Before version 5, the OpenBCI GUI named no columns."""
    count = re.search(r"Number of channels = (\d+)", file.preamble)
    if "OpenBCI" not in file.preamble or not count or int(count[1]) >= file.columns.shape[1]:
        return None
    names = ["Sample Index", *(f"EXG Channel {index}" for index in range(int(count[1])))]
    return names + [f"Other {index}" for index in range(file.columns.shape[1] - len(names))]


def _is_headset(file: Delimited) -> bool:
    names = {_name_and_unit(cell)[0].casefold().removeprefix("eeg.") for cell in file.header or ()}
    muse = names >= _MUSE and bool(names & {"timestamps", "timestamp"}) and "cz" not in names
    return muse or (names >= _EMOTIV and "cz" not in names) or "OpenBCI" in file.preamble


def _samples(path: Path, file: Delimited, names: Sequence[str], roles: Sequence[str]) -> pd.DataFrame:
    """Give the rows that are samples. A column of signal holds only numbers, or else it is left as text."""
    columns = file.columns
    signals = [index for index, role in enumerate(roles) if role not in NOT_VOLTAGES]
    if "Elements" in names:  # Mind Monitor gives each blink a row of its own
        columns = columns[columns[names.index("Elements")].isna() | columns[signals].notna().any(axis=1)]
    unused = [index for index in signals if not _holds_numbers(path, columns[index], names[index])]
    if unused:
        note(f"{path}: left out columns with no numbers: {listing(names[index] for index in unused)}.")
    short = file.widths[columns.index] <= max(set(signals) - set(unused), default=-1)
    if short.any() and short.idxmax() == columns.index[-1]:
        raise InputError(
            f"{path} is truncated: its last line, {columns.index[-1]}, stops short. "
            "Copy the file again, or remove that line."
        )
    if short.any():
        raise ragged(path, short.idxmax())
    return columns.astype(dict.fromkeys(unused, object))


def _holds_numbers(path: Path, column: pd.Series, name: str) -> bool:
    """Tell a signal from a column of notes, and refuse one that is partly both."""
    if column.dtype.kind in "fiu":
        return bool(column.notna().any() or standard_name(name))
    cells = column.dropna().astype(str).str.strip()
    valid = cells.map(is_number)
    if not valid.any() and not standard_name(name):
        return False
    commas = cells.str.contains(",")
    line = valid.idxmin() if not valid.all() else (commas != (commas.mean() > 0.5)).idxmax()
    raise InputError(
        f"{path}, line {line}: {name} is {cells[line]!r}, which is not a number like the rest. "
        "Correct it, or write NaN for a missing sample."
    )


def _timestamps(columns: pd.DataFrame, names: Sequence[str], roles: Sequence[str]) -> np.ndarray | None:
    """Give the time of each sample in seconds, from the first column that tells."""
    for index in (index for index, role in enumerate(roles) if role == "time"):
        stamps, name = pd.to_numeric(columns[index], errors="coerce"), names[index]
        if stamps.isna().all():
            stamps, name = _from_dates(columns[index]), "seconds"
        # The odd unreadable stamp should not hide the rate and the gaps.
        stamps = stamps.where(np.isfinite(stamps)).interpolate(limit=2, limit_area="inside")
        stamps = stamps.bfill(limit=2).ffill(limit=2)
        seconds = clock.in_seconds(stamps.to_numpy(float), name)
        if seconds is not None:
            return seconds
    return None


def _from_dates(column: pd.Series) -> pd.Series:
    """Give seconds. Of a date in any other form than ISO's, only the time of day is certain."""
    dates = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True)
    if dates.notna().any():
        return (dates - dates.min()).dt.total_seconds()
    fields = column.astype(str).str.replace(",", ".").str.extract(_TIME_OF_DAY).astype(float)
    seconds = fields[0] * 3600 + fields[1] * 60 + fields[2]
    # Midnight, or one o'clock on a clock of twelve hours.
    return seconds - 43200 * (seconds.ffill().diff() / 43200).round().fillna(0).clip(upper=0).cumsum()
