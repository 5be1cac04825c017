"""Signals saved as text, by OpenBCI, Muse, Emotiv or anything else."""

import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from emonet.data.channels.montage import standard_name
from emonet.data.channels.roles import NOT_VOLTAGES, kind_of, role_of
from emonet.data.formats import clock
from emonet.data.formats.delimited import Delimited, ragged, read_delimited
from emonet.data.formats.hints import Hints, check_distinct, unit_named, unstated
from emonet.data.formats.memory import recent
from emonet.data.formats.text import column_key, is_number
from emonet.data.formats.text_events import describe_samples, joins_of, openvibe_events, structure, with_role
from emonet.data.recording import MICROVOLTS_PER, Recording, array_reader, file_identity
from emonet.errors import InputError, listing
from emonet.notes import note

_RATE = re.compile(
    r"\b(?:sampl(?:e|ing)[ _]?(?:rate|freq\w*)?|sfreq|srate|fs)\s*(?:[(\[]Hz[)\]])?\s*[:=]\s*(?:eeg_)?"
    r"(\d+(?:\.\d+)?)\s*(k?)",
    re.IGNORECASE,
)
_UNIT = re.compile(r"\bunits?\s*[:=]\s*(\w+)", re.IGNORECASE)
# A name, and then a unit in brackets ("Fp1 (uV)") or after a separator ("Fp1_uV", "Fp1 in uV").
_WITH_UNIT = re.compile(r"(.+?)(?:\s*[(\[](.+)[)\]]|(?:\s+in\s+|\s*[-/_, ]\s*)([^\W_]+))")
_OPENVIBE = re.compile(r"Time:(\d+(?:\.\d+)?)Hz", re.IGNORECASE)
_TIME_OF_DAY = r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)"
_HALF_DAY = 12 * 3600  # seconds
# Headsets whose software writes µV, known by their columns.
_MUSE = {"tp9", "af7", "af8", "tp10"}
_EMOTIV = {"counter", "af3", "af4", "t7", "t8"}


def read_text_signal(path: Path, name: str, hints: Hints) -> Recording:
    """Open a signal saved as text, with a row for each sample.

    Text has no index, so the whole file is parsed now, and again when its samples are no longer in memory.
    """
    file = read_delimited(path)
    names, units = _names(path, file, hints)
    roles = [role_of(column) for column in names or ()]
    stated_rate = _preamble_rate(file)
    openvibe_rate = _openvibe_rate(file)
    if openvibe_rate is not None:
        stated_rate = openvibe_rate
        # OpenViBE's epochs are only the buffers in which the signal arrived, and its events are read apart.
        roles = ["detail" if role in ("part", "stim") else role for role in roles]
    sfreq = hints.rate(path, stated_rate)
    if file_unit := _UNIT.search(file.preamble):
        units = [unit or unit_named(file_unit[1]) for unit in units]
    default_unit = hints.unit
    if not default_unit and _is_headset(file):
        default_unit = "uV"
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
    measured = None
    gaps: clock.Gaps = {}
    if seconds is not None:
        measured, gaps = clock.timing(seconds, joins)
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
    if openvibe_rate is not None:
        named_columns = columns.set_axis([column_key(column) for column in names], axis=1)
        events = openvibe_events(name, named_columns, seconds, rate)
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
    )
    recording = recording.with_joins(dict.fromkeys(joins, math.inf))
    recording = clock.with_gaps(recording, gaps, "in its timestamps")
    counters = [index for index in numeric if roles[index] == "counter"]
    if counters:
        lost = clock.lost_samples(name, columns[counters[0]].to_numpy(float), rate, recording.joins)
        recording = clock.with_gaps(recording, lost, "in its counter")
    return recording


def _preamble_rate(file: Delimited) -> float | None:
    """Give the rate in Hz from a line such as "Sample Rate = 250 Hz" or "fs: 1 kHz"."""
    match = _RATE.search(file.preamble)
    if not match:
        return None
    value, kilo = match.groups()
    return 1000 * float(value) if kilo else float(value)


def _openvibe_rate(file: Delimited) -> float | None:
    """Give the rate in Hz from OpenViBE's column "Time:512Hz"."""
    for cell in file.header or ():
        if match := _OPENVIBE.fullmatch(cell):
            return float(match[1])
    return None


def _names(path: Path, file: Delimited, hints: Hints) -> tuple[list[str] | None, list[str | None]]:
    """Give each column's name, and the unit that its header states.

    The user's ``channels`` replace the header's names: of all columns, or of those that are signals.
    """
    width = file.columns.shape[1]
    names, units = _header_names(file)
    if hints.channels is None:
        return names, units
    if len(hints.channels) == width:
        return list(hints.channels), units
    signals = [index for index, column in enumerate(names or ()) if role_of(column) not in NOT_VOLTAGES]
    if names is None or len(hints.channels) != len(signals):
        detail = f", {len(signals)} of them signals" if names else ""
        raise InputError(
            f"{path} has {width} columns{detail}, but channels has {len(hints.channels)} names. Give one for each."
        )
    for index, channel in zip(signals, hints.channels, strict=True):
        names[index] = channel
    return names, units


def _header_names(file: Delimited) -> tuple[list[str] | None, list[str | None]]:
    header = file.header or _old_openbci_header(file)
    if header is None:
        return None, [None] * file.columns.shape[1]
    names = []
    units = []
    for index, cell in enumerate(header):
        name, unit = _name_and_unit(cell)
        if not name:
            # pandas writes its index as a first column without a name.
            name = "index" if index == 0 else f"Not used {index + 1}"
        names.append(name)
        units.append(unit)
    return names, units


def _name_and_unit(cell: str) -> tuple[str, str | None]:
    """Split a header's cell such as "Fp1 (uV)" into a name and a unit, which is None if it states no known one."""
    if re.fullmatch(r"RAW_(TP9|AF7|AF8|TP10)", cell):  # Mind Monitor
        return cell.removeprefix("RAW_"), None
    match = _WITH_UNIT.fullmatch(unicodedata.normalize("NFKC", cell))
    if not match:
        return cell, None
    name, in_brackets, suffix = match.groups()
    if suffix in ("V", "v") and role_of(name) == "eog":  # vertical, not volts
        return cell, None
    unit = unit_named(in_brackets or suffix)
    # After an electrode's name, brackets hold a unit even if it is an unknown one.
    if unit or (in_brackets and standard_name(name)):
        return name, unit
    return cell, None


def _old_openbci_header(file: Delimited) -> list[str] | None:
    """Give the names of the columns that the OpenBCI GUI left unnamed before version 5."""
    count = re.search(r"Number of channels = (\d+)", file.preamble)
    if "OpenBCI" not in file.preamble or not count or int(count[1]) >= file.columns.shape[1]:
        return None
    names = ["Sample Index", *(f"EXG Channel {index}" for index in range(int(count[1])))]
    return names + [f"Other {index}" for index in range(file.columns.shape[1] - len(names))]


def _is_headset(file: Delimited) -> bool:
    """Recognise the files of OpenBCI, Muse and Emotiv, which are in µV without saying so."""
    names = {_name_and_unit(cell)[0].casefold().removeprefix("eeg.") for cell in file.header or ()}
    if "OpenBCI" in file.preamble:
        return True
    if "cz" in names:  # a full cap, which has the headsets' electrodes too
        return False
    is_muse = names >= _MUSE and bool(names & {"timestamps", "timestamp"})
    return is_muse or names >= _EMOTIV


def _samples(path: Path, file: Delimited, names: Sequence[str], roles: Sequence[str]) -> pd.DataFrame:
    """Give the rows that are samples. A column of signal holds only numbers, or else it is left as text."""
    columns = file.columns
    signals = [index for index, role in enumerate(roles) if role not in NOT_VOLTAGES]
    if "Elements" in names:  # Mind Monitor gives each blink a row of its own
        is_event_row = columns[names.index("Elements")].notna() & columns[signals].isna().all(axis=1)
        columns = columns[~is_event_row]
    unused = [index for index in signals if not _holds_numbers(path, columns[index], names[index])]
    if unused:
        note(f"{path}: left out columns with no numbers: {listing(names[index] for index in unused)}.")
    last_signal = max(set(signals) - set(unused), default=-1)
    short = file.widths[columns.index] <= last_signal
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
    if valid.all():
        # Each cell is a number, so the decimal marks are mixed. Blame the rarer one.
        has_comma = cells.str.contains(",")
        mostly_commas = has_comma.mean() > 0.5
        line = (has_comma != mostly_commas).idxmax()
    else:
        line = valid.idxmin()
    raise InputError(
        f"{path}, line {line}: {name} is {cells[line]!r}, which is not a number like the rest. "
        "Correct it, or write NaN for a missing sample."
    )


def _timestamps(columns: pd.DataFrame, names: Sequence[str], roles: Sequence[str]) -> np.ndarray | None:
    """Give the time of each sample in seconds, from the first column that tells."""
    for index in with_role(roles, "time"):
        name = names[index]
        stamps = pd.to_numeric(columns[index], errors="coerce")
        if stamps.isna().all():
            stamps = _from_dates(columns[index])
            name = "seconds"
        # The odd unreadable stamp should not hide the rate and the gaps.
        stamps = stamps.where(np.isfinite(stamps)).interpolate(limit=2, limit_area="inside")
        stamps = stamps.bfill(limit=2).ffill(limit=2)
        seconds = clock.in_seconds(stamps.to_numpy(float), name)
        if seconds is not None:
            return seconds
    return None


def _from_dates(column: pd.Series) -> pd.Series:
    """Convert dates to seconds. Of a date in any other form than ISO's, only the time of day is used."""
    dates = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True)
    if dates.notna().any():
        return (dates - dates.min()).dt.total_seconds()
    fields = column.astype(str).str.replace(",", ".").str.extract(_TIME_OF_DAY).astype(float)
    seconds = fields[0] * 3600 + fields[1] * 60 + fields[2]
    # The time of day jumps back at midnight, and at one o'clock on a clock of twelve hours.
    half_days = (seconds.ffill().diff() / _HALF_DAY).round().fillna(0)
    wraps = half_days.clip(upper=0).cumsum()
    return seconds - _HALF_DAY * wraps
