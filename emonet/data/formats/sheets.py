"""Rows of text under a header, from delimited text or a workbook."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from emonet.data.formats.memory import LARGEST_TABLE, check_file, check_size
from emonet.data.formats.text import GROUPED, SEPARATORS, clean, column_key, is_number, read_text, split
from emonet.errors import InputError, listing, repeated

WORKBOOKS = (".xlsx", ".xlsm")
_LONGEST_TITLE = 50  # rows above the header
_MOST_CELLS = 5 * 10**6

Grid = list[list[str]]  # the cells of each row


@dataclass(frozen=True)
class Sheet:
    """A table of text. Rows are keyed by their number as a spreadsheet shows it.

    Attributes:
        rows: Each row's cells, by ``column_key`` of the column's name.
        faults: What is wrong with each row that could not be read.
        decimal_comma: Whether the table's numbers show that the comma is its decimal mark.
    """

    rows: dict[int, dict[str, str]]
    faults: dict[int, str]
    decimal_comma: bool

    def number(self, cell: str) -> float | None:
        """Give a cell's value, or None if it is no number, or if its mark may as well group thousands."""
        if not is_number(cell):
            return None
        has_other_mark = ("," in cell) != self.decimal_comma
        if has_other_mark and GROUPED.fullmatch(cell):
            return None
        return float(cell.replace(",", ".").replace("−", "-"))


def read_sheet(path: Path, required: Sequence[str]) -> Sheet:
    """Read the rows under the first that names all the ``required`` columns. Empty rows are skipped."""
    grids = _workbook(path) if path.suffix.lower() in WORKBOOKS else [_delimited(path, required)]
    grid, top = _find_table(path, grids, required)
    header = [column_key(name) for name in grid[top]]
    while not header[-1]:
        header.pop()
    _check_distinct_columns(path, [name for name in header if name])

    rows = {}
    faults = {}
    for number, cells in enumerate(grid[top + 1 :], top + 2):
        # Tables joined end to end repeat their header, and some have a rule of dashes.
        if not any(cell.strip("-") for cell in cells) or cells == grid[top]:
            continue
        if any(cells[len(header) :]):
            faults[number] = (
                f"there are more cells than the {len(header)} of the header. "
                "Name every column, and put quotes around text that holds the separator."
            )
        else:
            padded = cells + [""] * (len(header) - len(cells))
            rows[number] = {name: cell for name, cell in zip(header, padded, strict=False) if name}
    return Sheet(rows, faults, _has_decimal_comma(rows.values()))


def _find_table(path: Path, grids: Sequence[Grid], required: Sequence[str]) -> tuple[Grid, int]:
    """Give the one grid that has the ``required`` columns, and the index of its header row."""
    tables = []
    for grid in grids:
        top = _header_row(grid, required)
        if top is not None:
            tables.append((grid, top))
    if len(tables) > 1:
        raise InputError(f"{path} has {len(tables)} sheets with the columns {listing(required)}. Keep one.")
    if tables:
        return tables[0]

    def likeness_to_header(cells: Sequence[str]) -> tuple[int, int]:
        return _matches(cells, required), sum(map(bool, cells))

    first_rows = [row for grid in grids for row in grid[:_LONGEST_TITLE]]
    likeliest = max(first_rows, key=likeness_to_header, default=[])
    missing = [name for name in required if name not in map(column_key, likeliest)]
    names = [cell for cell in likeliest if cell]
    raise InputError(
        f"{path} has no column {listing(missing)}; its header is: {listing(names) or 'empty'}. "
        f"It needs a header row that names {listing(required)}."
    )


def _check_distinct_columns(source: object, header: Sequence[str]) -> None:
    duplicates = repeated(header)
    if duplicates:
        raise InputError(f"{source} has more than one column {listing(duplicates)}. Rename all but one.")


def _has_decimal_comma(rows: Iterable[dict[str, str]]) -> bool:
    """Look for a number such as 0,25 or 12,5. One such as 1,250 proves nothing: its comma may group thousands."""
    for row in rows:
        for cell in row.values():
            if "," in cell and is_number(cell) and not GROUPED.fullmatch(cell):
                return True
    return False


def frame_sheet(frame: pd.DataFrame, source: str) -> Sheet:
    """Give a DataFrame as text, as if it had been saved. Rows count from 0, and a named index is a column."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if named:
        frame = frame.reset_index(named)
    header = [column_key(str(name)) for name in frame.columns]
    _check_distinct_columns(source, header)
    rows: dict[int, dict[str, str]] = {number: {} for number in range(len(frame))}
    for index, name in enumerate(header):
        for number, cell in enumerate(frame.iloc[:, index].array):
            rows[number][name] = as_text(cell)
    return Sheet(rows, faults={}, decimal_comma=False)


def as_text(cell: Any) -> str:
    """Convert a cell of an array or a DataFrame to text. A missing value becomes empty."""
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    if isinstance(cell, float | np.floating):
        # A column of whole numbers turns into floats as soon as one is missing.
        return str(cell).removesuffix(".0")
    return clean(str(cell))


def _matches(cells: Iterable[str], required: Sequence[str]) -> int:
    """Count the ``required`` columns that a row names."""
    return len(set(required) & set(map(column_key, cells)))


def _header_row(grid: Sequence[Sequence[str]], required: Sequence[str]) -> int | None:
    for index, cells in enumerate(grid[:_LONGEST_TITLE]):
        if _matches(cells, required) == len(required):
            return index
    return None


def _delimited(path: Path, required: Sequence[str]) -> Grid:
    """Read delimited text with the separator that shows the most ``required`` columns, and then the most cells."""
    text = read_text(path, LARGEST_TABLE)
    first_lines = text.split("\n", _LONGEST_TITLE)[:_LONGEST_TITLE]

    def best_header(separator: str) -> tuple[int, int]:
        rows = [split(line, separator) for line in first_lines]
        return max((_matches(cells, required), len(cells)) for cells in rows)

    separator = max(SEPARATORS, key=best_header)
    grid: Grid = []
    try:
        for cells in csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True):
            grid.append([clean(cell) for cell in cells])
    except csv.Error as error:
        raise InputError(f"{path}, row {len(grid) + 1}: {error}. Check its quotation marks.") from error
    _check_quotes_closed(path, grid, separator)
    return grid


def _check_quotes_closed(path: Path, grid: Grid, separator: str) -> None:
    """An unclosed quotation mark swallows the next rows, so look within cells for lines as wide as the row above."""
    for index, cells in enumerate(grid):
        n_separators = len(grid[index - 1]) - 1
        inner_lines = [line for cell in cells for line in cell.split("\n")[1:]]
        if n_separators > 0 and any(line.count(separator) == n_separators for line in inner_lines):
            raise InputError(f"{path}, row {index + 1}: a quotation mark is not closed. Close or remove it.")


def _workbook(path: Path) -> list[Grid]:
    import openpyxl

    check_file(path, LARGEST_TABLE)
    try:
        with zipfile.ZipFile(path) as archive:
            check_size(f"{path}, unpacked,", sum(part.file_size for part in archive.infolist()), LARGEST_TABLE)
        with warnings.catch_warnings(action="ignore"):  # about styles and other things that are not read
            values = openpyxl.load_workbook(path, data_only=True)
            formulas = openpyxl.load_workbook(path, data_only=False)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in every way
        raise InputError(f"{path} cannot be read as a workbook: {error}. Save it again as XLSX, or as CSV.") from error
    return [list(_worksheet(path, sheet, formulas[sheet.title])) for sheet in values.worksheets]


def _worksheet(path: Path, sheet: Any, formulas: Any) -> Iterator[list[str]]:
    """Give the text of each row. All cells of a merged area have the text of its first."""
    if sheet.max_row * sheet.max_column > _MOST_CELLS:
        raise InputError(
            f"{path}: the sheet {sheet.title!r} spans more than {_MOST_CELLS:,} cells. Save the table as CSV."
        )
    merged = {cell: area.start_cell for area in sheet.merged_cells.ranges for cell in area.cells}
    for row in sheet.iter_rows():
        for cell in row:
            # A formula whose result is empty text is stored with the type "str".
            if cell.value is None and cell.data_type == "n" and formulas[cell.coordinate].data_type == "f":
                raise InputError(
                    f"{path}: the formula in {cell.coordinate} has no stored result. "
                    "Open the workbook in a spreadsheet program, and save it."
                )
        yield [_shown(merged.get((cell.row, cell.column), cell)) for cell in row]


def _shown(cell: Any) -> str:
    """Give a cell as the spreadsheet shows it: a subject typed as 1 and formatted as 01 is 01."""
    if cell.value is None:
        return ""
    if isinstance(cell.value, bool) or not isinstance(cell.value, int | float):
        return clean(str(cell.value))
    text = f"{cell.value:.15g}"
    if set(cell.number_format) == {"0"}:
        return text.zfill(len(cell.number_format))
    return text
