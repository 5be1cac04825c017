"""What the columns of a text signal say beside the samples: whose they are, their labels, and markers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from emonet.data.channels.roles import part_named
from emonet.data.formats import clock
from emonet.data.formats.sheets import as_text
from emonet.data.formats.text import column_key, is_number
from emonet.data.recording import Event, runs
from emonet.errors import InputError, listing
from emonet.notes import note

Columns = Mapping[str, np.ndarray]  # the text of each sample's cell

_SHORTEST = 8  # samples for which a column must keep its value to describe a stretch


def texts(column: pd.Series) -> np.ndarray:
    """Give a column's cells as an array of text. Missing cells are empty."""
    codes, values = pd.factorize(column)
    # A missing cell has the code -1, which picks the empty text at the end.
    return np.array([*map(as_text, values), ""], dtype=object)[codes]


def with_role(roles: Sequence[str], role: str) -> list[int]:
    """Give the indices of the columns that have one role."""
    return [index for index, candidate in enumerate(roles) if candidate == role]


def structure(source: str, columns: pd.DataFrame, names: Sequence[str], roles: Sequence[str]) -> dict[str, np.ndarray]:
    """Give the columns that divide a long file: subject, session, run, block, trial and epoch."""
    parts = {}
    for index in with_role(roles, "part"):
        part = part_named(names[index])
        # People fill these in only where they change.
        cells = texts(columns[index].ffill() if part in ("subject", "session") else columns[index])
        if _is_steady(cells):
            parts[part] = cells
            continue
        # A trial number on the odd row, or an "epoch" that is Unix time, divides nothing.
        interleaved = len(set(cells)) <= len(cells) / _SHORTEST and np.mean(cells == "") < 0.5
        if interleaved or part in ("subject", "session"):
            raise InputError(
                f"{source}: {names[index]} changes from row to row. Sort the rows by it, and then by time."
            )
    return parts


def joins_of(parts: Columns) -> list[int]:
    """Give the samples at which any of the columns changes."""
    joins: set[int] = set()
    for cells in parts.values():
        starts, _ = runs(cells)
        joins.update(starts[1:].tolist())
    return sorted(joins)


def describe_samples(
    source: str, columns: pd.DataFrame, names: Sequence[str], roles: Sequence[str], parts: Columns, sfreq: float
) -> tuple[list[Event], list[Event]]:
    """Turn the columns that describe the samples into events.

    Args:
        source: What messages call the file.
        columns: A row for each sample.
        names: The name of each column.
        roles: The role of each column.
        parts: The columns that divide the file, from ``structure``.
        sfreq: The sampling rate in Hz.

    Returns:
        The file's sections, and its labelled stretches followed by its text markers. Sections and labelled stretches
        carry the value of each column that is constant in them.
    """
    keys = [column_key(name) for name in names]
    # A column that is called "label" comes first.
    label_columns = sorted(with_role(roles, "label"), key=lambda index: keys[index] != "label")
    rating_columns = with_role(roles, "rating")
    marker_columns = [index for index in with_role(roles, "stim") if columns[index].dtype.kind not in "fiu"]
    stimulus_columns = []
    if label_columns or parts:
        stimulus_columns = [index for index in with_role(roles, "stim") if keys[index] == "stimulus"]
    if label_columns:
        marker_columns = [index for index in marker_columns if index not in stimulus_columns]
    if len(label_columns) > 1:
        note(
            f"{source}: trials follow the column {names[label_columns[0]]}. data.target can name "
            f"{listing(names[index] for index in label_columns[1:])} too."
        )

    described = [*label_columns, *stimulus_columns, *rating_columns]
    cells = {index: texts(columns[index]) for index in {*described, *marker_columns}}
    for index in rating_columns:
        cells[index] = _with_decimal_points(cells[index])
    metadata = {keys[index]: cells[index] for index in described} | dict(parts)

    # Epochs of one trial are one section, with joins between them.
    dividing = [values for part, values in parts.items() if part != "epoch" or "trial" not in parts]
    if not label_columns and "trial" not in parts and "epoch" not in parts:
        dividing += [cells[index] for index in rating_columns if _is_steady(cells[index])]
    sections = _stretches(dividing, None, metadata, sfreq) if dividing else []

    events = []
    if label_columns:
        labels = cells[label_columns[0]]
        events += _stretches([*dividing, labels], labels, metadata, sfreq)
    for index in marker_columns:
        events += _stretches([*dividing, cells[index]], cells[index], {}, sfreq)
    return sections, events


def _with_decimal_points(cells: np.ndarray) -> np.ndarray:
    return np.array([cell.replace(",", ".") if "," in cell and is_number(cell) else cell for cell in cells], object)


def openvibe_events(source: str, columns: pd.DataFrame, seconds: np.ndarray | None, sfreq: float) -> list[Event]:
    """Read OpenViBE's event columns. It joins the events of one row with colons, and gives each its own time."""
    cells = [texts(columns[name]) for name in ("event_id", "event_date", "event_duration") if name in columns]
    if not cells:
        return []
    if seconds is None:
        raise InputError(f"{source}: its column of times cannot be read, so its events have no place. Correct it.")
    timed_events = []
    for row in np.flatnonzero(cells[0] != ""):
        fields = [column[row].replace(",", ".").split(":") for column in cells]
        try:
            for code, date, duration in zip(*fields, strict=True):
                timed_events.append(Event(float(date), float(duration), code))
        except ValueError as error:
            raise InputError(
                f"{source}, line {columns.index[row]}: each event needs an id, a date and a duration. Correct it."
            ) from error
    samples = clock.nearest(seconds, np.array([event.onset for event in timed_events]))
    return [replace(event, onset=int(sample) / sfreq) for event, sample in zip(timed_events, samples, strict=True)]


def _is_steady(cells: np.ndarray) -> bool:
    """Tell whether a column keeps its values for long enough to describe stretches of signal."""
    starts, lengths = runs(cells)
    filled = lengths[cells[starts] != ""]
    return bool(len(filled)) and np.median(filled) >= min(_SHORTEST, len(cells))


def _stretches(
    dividing: Sequence[np.ndarray], labels: np.ndarray | None, metadata: Columns, sfreq: float
) -> list[Event]:
    """Give an event for each stretch in which no ``dividing`` column changes, unless its label is empty."""
    changes = [runs(cells)[0] for cells in dividing]
    starts = np.unique(np.concatenate(changes)).tolist()
    stops = [*starts[1:], len(dividing[0])]
    events = []
    for start, stop in zip(starts, stops, strict=True):
        if labels is not None and not labels[start]:
            continue
        label = "" if labels is None else labels[start]
        constant = {key: cells[start] for key, cells in metadata.items() if (cells[start:stop] == cells[start]).all()}
        events.append(Event(start / sfreq, (stop - start) / sfreq, label, constant))
    return events
