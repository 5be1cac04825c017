"""Lay out a comparison as a two-way table, such as models by data sets."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from emonet.errors import InputError, listing
from emonet.evaluation.comparison import Comparison, Entry
from emonet.evaluation.rows import Row, as_overrides


@dataclass(frozen=True)
class TwoWay:
    """A table with one entry in a cell.

    Attributes:
        row_title: What the rows' labels are values of, such as "model". Empty if they are whole overrides.
        column_title: The same for the columns.
        rows: The labels of the rows, in the order in which their runs were found.
        columns: For each column its data set, if there are several, and its label. Either can be empty.
        cells: The entries, by row and column. A combination that was not run is absent.
    """

    row_title: str
    column_title: str
    rows: list[str]
    columns: list[tuple[str, str]]
    cells: dict[tuple[str, tuple[str, str]], Entry]

    def means(self) -> pd.DataFrame:
        """Give the mean scores, with NaN in an empty cell."""
        table = pd.DataFrame(index=pd.Index(self.rows, name=self.row_title or None))
        for column in self.columns:
            entries = [self.cells.get((row, column)) for row in self.rows]
            table[" ".join(column).strip()] = [entry.mean if entry else float("nan") for entry in entries]
        return table.rename_axis(columns=self.column_title or None)


def two_way(comparison: Comparison, rows: Sequence[str] = (), columns: Sequence[str] = ()) -> TwoWay | None:
    """Arrange the entries by the values of the keys ``rows`` and ``columns``.

    If only one of them is given, the other takes all else that varies. Several data sets get columns of their own,
    unless the keys already tell them apart.

    Returns:
        The table, or ``None`` if no keys are given and there is one data set.
    """
    entries = comparison.entries
    several_datasets = len(comparison.by_dataset) > 1
    if not (rows or columns or several_datasets):
        return None
    _check_keys(comparison, rows, columns)
    given = [*rows, *columns]
    split_by_dataset = several_datasets and not _tell_datasets_apart(entries, given)

    cells: dict[tuple[str, tuple[str, str]], Entry] = {}
    for entry in entries:
        row = entry.row
        rest = as_overrides({key: value for key, value in row.within_dataset.items() if key not in given})
        if rows:
            row_label = _label(row, rows)
            column_label = _label(row, columns) if columns else rest
        elif columns:
            row_label = rest or "score"
            column_label = _label(row, columns)
        else:
            row_label = row.label
            column_label = ""
        cell = (row_label, (row.dataset if split_by_dataset else "", column_label))
        if cell in cells:
            raise InputError(_crowded(cells[cell].row, row, given))
        cells[cell] = entry

    row_labels = list(dict.fromkeys(label for label, _ in cells))
    column_labels = list(dict.fromkeys(column for _, column in cells))
    datasets = list(dict.fromkeys(dataset for dataset, _ in column_labels))
    column_labels.sort(key=lambda column: datasets.index(column[0]))
    return TwoWay(", ".join(rows), ", ".join(columns), row_labels, column_labels, cells)


def _label(row: Row, keys: Sequence[str]) -> str:
    return ", ".join(row.values.get(key, "-") for key in keys)


def _tell_datasets_apart(entries: Sequence[Entry], keys: Sequence[str]) -> bool:
    """Say whether the values of those ``keys`` that describe the data are another for each data set."""
    keys = [key for key in keys if key in entries[0].row.dataset_keys]
    labels = {_label(entry.row, keys) for entry in entries}
    return len(labels) >= len({entry.row.dataset for entry in entries})


def _check_keys(comparison: Comparison, rows: Sequence[str], columns: Sequence[str]) -> None:
    varying = f"These runs differ in: {listing(comparison.keys, 30) or 'nothing but the seed'}."
    for flag, keys in (("--rows", rows), ("--columns", columns)):
        for key in keys:
            if key == "seed":
                raise InputError(f"{flag} seed: runs that differ only in their seed are averaged. {varying}")
            if not any(key in entry.row.values for entry in comparison.entries):
                raise InputError(f"{flag} {key}: no run has such a setting. {varying}")
    repeated = [key for key in rows if key in columns]
    if repeated:
        raise InputError(f"{listing(repeated)} is in both --rows and --columns. {varying}")


def _crowded(first: Row, second: Row, given: Sequence[str]) -> str:
    keys = [key for key in first.distinct | second.distinct if first.values.get(key) != second.values.get(key)]
    more = ",".join(key for key in keys if key not in given)
    return (
        f"'{first.name}' and '{second.name}' would share a cell of the table. Add {more} to --rows or --columns, "
        "with commas between the keys, or leave out one of the two flags."
    )
