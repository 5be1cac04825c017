"""What the columns of a text signal say beside the samples: whose they are, their labels, and markers."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from emonet.data.formats import clock
from emonet.data.formats.roles import part_named
from emonet.data.formats.sheets import as_text
from emonet.data.formats.text import column_key, is_number
from emonet.data.recording import Event, runs
from emonet.errors import InputError, listing
from emonet.notes import note

Columns = Mapping[str, np.ndarray]  # the text of each sample's cell

_SHORTEST = 8  # samples for which a column must keep its value to describe a stretch


def texts(column: pd.Series) -> np.ndarray:
    codes, values = pd.factorize(column)
    return np.array([*map(as_text, values), ""], dtype=object)[codes]


def structure(source: str, columns: pd.DataFrame, names: Sequence[str], roles: Sequence[str]) -> dict[str, np.ndarray]:
    """Give the columns that divide a long file: subject, session, run, block, trial and epoch."""
    found = {}
    for index in (index for index, role in enumerate(roles) if role == "part"):
        part = part_named(names[index])
        # People fill these in only where they change.
        cells = texts(columns[index].ffill() if part in ("subject", "session") else columns[index])
        if _is_steady(cells):
            found[part] = cells
            continue
        # A trial number on the odd row, or an "epoch" that is Unix time, divides nothing.
        interleaved = len(set(cells)) <= len(cells) / _SHORTEST and np.mean(cells == "") < 0.5
        if interleaved or part in ("subject", "session"):
            raise InputError(
                f"{source}: {names[index]} changes from row to row. Sort the rows by it, and then by time."
            )
    return found


def joins_of(parts: Columns) -> list[int]:
    return sorted({int(start) for cells in parts.values() for start in runs(cells)[0][1:]})


def describe_samples(
    source: str, columns: pd.DataFrame, names: Sequence[str], roles: Sequence[str], parts: Columns, sfreq: float
) -> tuple[list[Event], list[Event]]:
    """Give the file's sections, with all that is constant in each, and its labelled stretches and text markers."""
    indices = {role: [i for i, own in enumerate(roles) if own == role] for role in ("label", "rating", "stim")}
    labels = sorted(indices["label"], key=lambda index: column_key(names[index]) != "label")
    marks = [i for i in indices["stim"] if columns[i].dtype.kind not in "fiu"]
    films = [i for i in indices["stim"] if column_key(names[i]) == "stimulus" and (labels or parts)]
    cells = {index: texts(columns[index]) for index in {*labels, *marks, *films, *indices["rating"]}}
    for index in indices["rating"]:
        cells[index] = np.array([x.replace(",", ".") if "," in x and is_number(x) else x for x in cells[index]], object)
    about = {column_key(names[i]): cells[i] for i in (*labels, *films, *indices["rating"])} | dict(parts)
    if len(labels) > 1:
        note(
            f"{source}: trials follow the column {names[labels[0]]}. data.target can name "
            f"{listing(names[i] for i in labels[1:])} too."
        )
    # Epochs of one trial are one section, with joins between them.
    dividing = [each for key, each in parts.items() if key != "epoch" or "trial" not in parts]
    if not labels and not {"trial", "epoch"} & set(parts):
        dividing += [cells[i] for i in indices["rating"] if _is_steady(cells[i])]
    sections = _stretches(dividing, None, about, sfreq) if dividing else []
    events = [e for i in labels[:1] for e in _stretches([*dividing, cells[i]], cells[i], about, sfreq)]
    marks = [i for i in marks if not (labels and i in films)]
    return sections, events + [e for i in marks for e in _stretches([*dividing, cells[i]], cells[i], {}, sfreq)]


def openvibe_events(source: str, columns: pd.DataFrame, seconds: np.ndarray | None, sfreq: float) -> list[Event]:
    """OpenViBE joins the events of one row with colons, and gives each its own time."""
    cells = [texts(columns[name]) for name in ("event_id", "event_date", "event_duration") if name in columns]
    if not cells:
        return []
    if seconds is None:
        raise InputError(f"{source}: its column of times cannot be read, so its events have no place. Correct it.")
    found = []
    for row in np.flatnonzero(cells[0] != ""):
        try:
            triples = zip(*(each[row].replace(",", ".").split(":") for each in cells), strict=True)
            found += [(float(date), float(duration), code) for code, date, duration in triples]
        except ValueError as error:
            raise InputError(
                f"{source}, line {columns.index[row]}: each event needs an id, a date and a duration. Correct it."
            ) from error
    samples = clock.nearest(seconds, np.array([date for date, _, _ in found]))
    return [Event(int(at) / sfreq, duration, code) for at, (_, duration, code) in zip(samples, found, strict=True)]


def _is_steady(cells: np.ndarray) -> bool:
    starts, lengths = runs(cells)
    filled = lengths[cells[starts] != ""]
    return bool(len(filled)) and np.median(filled) >= min(_SHORTEST, len(cells))


def _stretches(dividing: Sequence[np.ndarray], labels: np.ndarray | None, about: Columns, sfreq: float) -> list[Event]:
    """Give an event for each stretch in which no ``dividing`` column changes, unless its label is empty."""
    starts = np.unique(np.concatenate([runs(cells)[0] for cells in dividing]))
    events = []
    for start, stop in zip(starts.tolist(), [*starts[1:].tolist(), len(dividing[0])], strict=True):
        if labels is None or labels[start]:
            row = {key: cells[start] for key, cells in about.items() if (cells[start:stop] == cells[start]).all()}
            events.append(Event(start / sfreq, (stop - start) / sfreq, "" if labels is None else labels[start], row))
    return events
