"""Find the header and the samples in a signal saved as text."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from emonet.data.channels.roles import role_of
from emonet.data.formats.hints import unit_named
from emonet.data.formats.memory import LARGEST_TEXT
from emonet.data.formats.text import GROUPED, SEPARATORS, is_number, read_text, split
from emonet.errors import InputError
from emonet.notes import note

_HEAD = 200  # lines searched for the first sample
_COMMENT = re.compile(r"%|#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #DIV/0!
_TESTBENCH = re.compile(r'\blabels:\s*([^,;\t"\n]+)')  # Emotiv's older program names its columns in its title
_SUMMARY = re.compile(r"\W*(total|sum|mean|average)\b", re.IGNORECASE)
_MISSING = ["", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A"]


@dataclass(frozen=True)
class Delimited:
    """A parsed text file.

    Attributes:
        preamble: The text above the header.
        header: The columns' names, if the file has them.
        columns: A row for each sample, indexed by its line number.
        widths: The number of cells in each of those lines.
    """

    preamble: str
    header: list[str] | None
    columns: pd.DataFrame
    widths: pd.Series


def read_delimited(path: Path) -> Delimited:
    """Parse a text signal, detecting its separator, its decimal mark and its header."""
    text = read_text(path, LARGEST_TEXT).replace("−", "-")
    head = text.split("\n", _HEAD)[:_HEAD]
    separator = _detect_separator(head)
    rows = [split(line, separator) for line in head]
    first = _first_sample(rows)
    if first is None:
        raise InputError(
            f"{path} has no rows of numbers, so it is not a signal. "
            "A signal has one row for each sample, and one column for each channel."
        )
    width = max(len(_trimmed(cells)) for cells in rows[first : first + 3])
    header, preamble_end = _header(path, head[:first], separator, width)
    if header:
        width = len(header)
    decimal = _detect_decimal_mark(path, rows[first:])
    body = text.split("\n", first)[first]
    del text  # it can take a gigabyte

    # A subject 01 is not the number 1.
    text_columns = [index for index, name in enumerate(header or ()) if role_of(name) == "part"]
    # One spare column shows the lines that have too many cells.
    n_parsed = max(width, len(rows[first])) + 1
    columns, widths = _parse(path, body, first, separator, decimal, n_parsed, text_columns)
    too_wide = columns.iloc[:, width:].notna().any(axis=1)
    if too_wide.any():
        unnamed = columns.loc[too_wide.idxmax() :, width]
        has_more = columns.iloc[:, width + 1 :].notna().any(axis=None)
        if header is None or len(unnamed) < 2 or has_more or not _is_marker_column(unnamed):
            raise ragged(path, too_wide.idxmax())
        note(f"{path}: its last column has no name and starts at line {unnamed.index[0]}. It is taken for markers.")
        header = [*header, "Marker"]
        width += 1
    return Delimited("\n".join(head[:preamble_end]), header, columns.iloc[:, :width], widths)


def _detect_separator(head: Sequence[str]) -> str:
    """Choose the separator that splits the last lines of ``head`` into the most numbers."""
    lines = [line for line in head if re.search(r"\d", line) and not _COMMENT.match(line)][-20:]

    def n_numbers(separator: str) -> int:
        return sum(_count_numbers(split(line, separator)) for line in lines)

    return max((*SEPARATORS, " "), key=n_numbers)


def _detect_decimal_mark(path: Path, rows: Sequence[Sequence[str]]) -> str:
    """Choose the point or the comma, whichever more numbers have."""
    numbers = [cell for cells in rows for cell in cells if is_number(cell)]
    fractions = [cell for cell in numbers if "," in cell or "." in cell]
    if len(fractions) > 100 and all(map(GROUPED.fullmatch, fractions)):
        note(f"{path}: the mark in {fractions[0]} is read as decimal. If it groups thousands, save it without.")
    n_commas = sum("," in cell for cell in numbers)
    n_points = sum("." in cell for cell in numbers)
    return "," if n_commas > n_points else "."


def _is_marker_column(column: pd.Series) -> bool:
    """muse-lsl adds a column once markers arrive: whole numbers on every line, and mostly zero."""
    return column.dtype.kind in "fiu" and bool((column % 1 == 0).all() and (column == 0).mean() > 0.5)


def _count_numbers(cells: Sequence[str]) -> int:
    return sum(map(is_number, cells))


def _trimmed(cells: Sequence[str]) -> list[str]:
    """Drop the empty cells at the end of a row."""
    trimmed = list(cells)
    while trimmed and not trimmed[-1]:
        trimmed.pop()
    return trimmed


def _first_sample(rows: Sequence[Sequence[str]]) -> int | None:
    """Find the first row that resembles the last numeric rows, which are taken to be samples."""
    numeric_rows = [index for index, cells in enumerate(rows) if _is_numeric_row(cells)]
    if not numeric_rows:
        return None
    last_counts = sorted(_count_numbers(rows[index]) for index in numeric_rows[-20:])
    median_count = last_counts[len(last_counts) // 2]
    last_sample = rows[numeric_rows[-1]]
    for index in numeric_rows:
        cells = rows[index]
        n_missing = sum(cell in _MISSING for cell in cells if cell)
        has_enough_values = 2 * (_count_numbers(cells) + n_missing) > median_count
        # Names may be numbers, but never fractions: such a row is a damaged sample.
        damaged = _has_fractions(cells) and len(_trimmed(cells)) == len(_trimmed(last_sample))
        if (damaged or has_enough_values) and not _is_numbered_header(cells, last_sample):
            # Rows that are wholly NaN are samples too.
            while index and any(rows[index - 1]) and set(rows[index - 1]) <= set(_MISSING):
                index -= 1
            return index
    return None


def _is_numeric_row(cells: Sequence[str]) -> bool:
    """Tell whether at least a quarter of a row's values are numbers. Prose has the odd number too."""
    if cells and _COMMENT.match(cells[0]):
        return False
    n_numbers = _count_numbers(cells)
    n_values = sum(cell not in _MISSING for cell in cells)
    return n_numbers > 0 and 4 * n_numbers >= n_values


def _is_numbered_header(cells: Sequence[str], sample: Sequence[str]) -> bool:
    """Tell a header such as "0,1,2" or "time,1,2" from a sample."""
    numbers = [cell for cell in cells if is_number(cell)]
    integers = [str(index) for index in range(len(numbers) + 1)]
    counts_up = numbers in (integers[:-1], integers[1:])  # from 0 or from 1
    return counts_up and len(numbers) > 1 and _has_fractions(sample)


def _has_fractions(cells: Sequence[str]) -> bool:
    return any(is_number(cell) and not cell.lstrip("-").isdigit() for cell in cells)


def _header(path: Path, above: Sequence[str], separator: str, width: int) -> tuple[list[str] | None, int]:
    """Find the column names at the end of the lines ``above`` the samples.

    Returns:
        The names, or None if there are none, and the number of lines of preamble before them.
    """
    filled = [index for index, line in enumerate(above) if any(split(line, separator))]
    uncommented = [index for index in filled if not _COMMENT.match(above[index])]
    # Comments may follow the names.
    if uncommented and width > 1 and len(_trimmed(split(above[uncommented[-1]], separator))) == width:
        filled = uncommented
    if not filled:
        return None, 0
    line = above[filled[-1]].strip(" ")
    testbench = _TESTBENCH.search("\n".join(above))
    if testbench and len(testbench[1].split()) == width:
        return testbench[1].split(), len(above)
    names = _trimmed(split(line.lstrip("#% "), separator))
    if len(names) > width:  # Emotiv's MARKERS['Blank','Image'] is one name
        joined = re.sub(r"\[[^]]*]|\([^)]*\)", lambda part: part[0].replace(separator, "/"), line)
        names = _trimmed(split(joined.lstrip("#% "), separator))
    if len(names) != width and (_COMMENT.match(line) or len(names) == 1):
        return None, len(above)
    if len(names) == width - 1 and names[-1] == "Right AUX":
        note(f"{path}: its last column has no name. It is taken for markers.")
        names.append("Marker")
    if len(names) < width:
        raise InputError(
            f"{path}, line {filled[-1] + 1} has {len(names)} names above {width} columns. Name every column. "
            "If commas are both decimal marks and separators, save the file with semicolons."
        )
    if len(filled) > 1 and _are_units(names):
        titles, preamble_end = _header(path, above[: filled[-1]], separator, width)
        if titles:  # a row of units under the names
            return _with_units(titles, names), preamble_end
    return names, filled[-1]


def _with_units(titles: Sequence[str], units: Sequence[str]) -> list[str]:
    """Merge a row of names and a row of units into names such as "Fp1 (uV)"."""
    names = list(titles)
    for index, cell in enumerate(units[: len(titles)]):
        unit = cell.strip("()[]-")
        if unit:
            names[index] = f"{titles[index]} ({unit})"
    return names


def _are_units(cells: Sequence[str]) -> bool:
    """Tell whether most cells are units of voltage, or empty."""
    bare = [cell.strip("()[]-") for cell in cells]
    return 2 * sum(not cell or unit_named(cell) is not None for cell in bare) > len(cells)


def _parse(
    path: Path, body: str, n_above: int, separator: str, decimal: str, width: int, text_columns: Sequence[int]
) -> tuple[pd.DataFrame, pd.Series]:
    """Parse ``body``, which starts after ``n_above`` lines of the file, into ``Delimited.columns`` and ``widths``."""
    lines = body.split("\n")
    kept = _sample_lines(path, lines, n_above)
    try:
        columns = pd.read_csv(
            io.BytesIO("\n".join(lines[index] for index in kept).encode()),
            sep=r"\s+" if separator == " " else separator,
            decimal=decimal,
            names=range(width),
            dtype=dict.fromkeys(text_columns, object),
            skipinitialspace=True,
            keep_default_na=False,
            na_values=_MISSING,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        for index in kept:
            if len(split(lines[index], separator)) > width:
                raise ragged(path, n_above + index + 1) from error
        raise ragged(path, n_above + _first_unclosed_quote(lines, kept) + 1) from error
    if len(columns) != len(kept):
        raise ragged(path, n_above + _first_unclosed_quote(lines, kept) + 1)
    columns.index = pd.Index(kept) + n_above + 1
    if separator == " ":
        widths = [len(lines[index].split()) for index in kept]
    else:
        widths = [lines[index].count(separator) + 1 for index in kept]
    return columns, pd.Series(widths, columns.index)


def _sample_lines(path: Path, lines: Sequence[str], n_above: int) -> list[int]:
    """Give the indices of the lines that are neither empty, nor comments, nor a closing row of totals."""
    empty = re.compile(r"""[\s,;|"]*""")
    kept = []
    for index, line in enumerate(lines):
        # Most lines start with a digit, which is far quicker to test than the patterns.
        if line[:1].isdigit() or not (empty.fullmatch(line) or _COMMENT.match(line)):
            kept.append(index)
    if len(kept) > 2 and _SUMMARY.match(lines[kept[-1]]) and not _SUMMARY.match(lines[kept[-2]]):
        summary = kept.pop()
        note(f"{path}: skipped line {n_above + summary + 1}, which sums up the samples.")
    n_skipped = kept[-1] + 1 - len(kept)
    if n_skipped:
        first_skipped = next(position for position, index in enumerate(kept) if position != index)
        note(
            f"{path}: skipped {n_skipped} empty or comment line(s) among the samples, first line "
            f"{n_above + first_skipped + 1}. If they stand for missing samples, write NaN in their cells."
        )
    return kept


def _first_unclosed_quote(lines: Sequence[str], indices: Sequence[int]) -> int:
    """Give the first of ``indices`` whose line has an odd number of quotation marks, or else 0."""
    for index in indices:
        if lines[index].count('"') % 2:
            return index
    return 0


def ragged(path: Path, line: object) -> InputError:
    """Make the error for a line with too many or too few cells."""
    return InputError(f"{path}, line {line} does not have the columns of the lines above it. Correct or remove it.")
