"""Find the header and the samples in a signal saved as text."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from emonet.data.formats.hints import unit_named
from emonet.data.formats.memory import LARGEST_TEXT
from emonet.data.formats.roles import role_of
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
    """``columns`` has a row for each sample, indexed by its line number. ``preamble`` is the text above."""

    preamble: str
    header: list[str] | None
    columns: pd.DataFrame
    widths: pd.Series  # the number of cells in each line


def read_delimited(path: Path) -> Delimited:
    text = read_text(path, LARGEST_TEXT).replace("−", "-")
    head = text.split("\n", _HEAD)[:_HEAD]
    sample = [line for line in head if re.search(r"\d", line) and not _COMMENT.match(line)][-20:]
    separator = max((*SEPARATORS, " "), key=lambda mark: sum(_count(split(line, mark)) for line in sample))
    rows = [split(line, separator) for line in head]
    first = _first_sample(rows)
    if first is None:
        raise InputError(
            f"{path} has no rows of numbers, so it is not a signal. "
            "A signal has one row for each sample, and one column for each channel."
        )
    width = max(len(_trimmed(cells)) for cells in rows[first : first + 3])
    header, top = _header(path, head[:first], separator, width)
    width = len(header) if header else width

    numbers = [cell for cells in rows[first:] for cell in cells if is_number(cell)]
    comma = sum("," in cell for cell in numbers) > sum("." in cell for cell in numbers)
    marked = [cell for cell in numbers if "," in cell or "." in cell]
    if len(marked) > 100 and all(map(GROUPED.fullmatch, marked)):
        note(f"{path}: the mark in {marked[0]} is read as decimal. If it groups thousands, save it without.")
    body = text.split("\n", first)[first]
    del text
    # A subject 01 is not the number 1.
    words = [index for index, name in enumerate(header or ()) if role_of(name) == "part"]
    most = max(width, len(rows[first])) + 1
    columns, widths = _parse(path, body, first, separator, "," if comma else ".", most, words)
    if (extra := columns.iloc[:, width:].notna().any(axis=1)).any():
        late = columns.loc[extra.idxmax() :, width]
        if header is None or len(late) < 2 or columns.iloc[:, width + 1 :].notna().any(axis=None) or not _codes(late):
            raise ragged(path, extra.idxmax())
        note(f"{path}: its last column has no name and starts at line {late.index[0]}. It is taken for markers.")
        header, width = [*header, "Marker"], width + 1
    return Delimited("\n".join(head[:top]), header, columns.iloc[:, :width], widths)


def _codes(column: pd.Series) -> bool:
    """muse-lsl adds a column once markers arrive: whole numbers on every line, and mostly zero."""
    return column.dtype.kind in "fiu" and bool((column % 1 == 0).all() and (column == 0).mean() > 0.5)


def _count(cells: Sequence[str]) -> int:
    return sum(map(is_number, cells))


def _trimmed(cells: Sequence[str]) -> list[str]:
    return list(cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)])


def _first_sample(rows: Sequence[Sequence[str]]) -> int | None:
    counts = [0 if cells and _COMMENT.match(cells[0]) else _count(cells) for cells in rows]
    # Prose has the odd number too.
    words = [sum(cell not in _MISSING for cell in cells) for cells in rows]
    filled = [index for index, count in enumerate(counts) if count and 4 * count >= words[index]]
    if not filled:
        return None
    usual = sorted(counts[index] for index in filled[-20:])[len(filled[-20:]) // 2]
    for index in filled:
        cells = rows[index]
        missing = sum(cell in _MISSING[1:] for cell in cells)
        # Names may be numbers, but never fractions: such a row is a damaged sample.
        damaged = _has_fractions(cells) and len(_trimmed(cells)) == len(_trimmed(rows[filled[-1]]))
        if (damaged or 2 * (counts[index] + missing) > usual) and not _numbers_columns(cells, rows[filled[-1]]):
            # Rows that are wholly NaN are samples too.
            while index and any(rows[index - 1]) and set(rows[index - 1]) <= set(_MISSING):
                index -= 1
            return index
    return None


def _numbers_columns(cells: Sequence[str], sample: Sequence[str]) -> bool:
    """Tell a header such as "0,1,2" or "time,1,2" from a sample."""
    numbers = [cell for cell in cells if is_number(cell)]
    counting = any(numbers == [str(start + i) for i in range(len(numbers))] for start in (0, 1))
    return counting and len(numbers) > 1 and _has_fractions(sample)


def _has_fractions(cells: Sequence[str]) -> bool:
    return any(is_number(cell) and not cell.lstrip("-").isdigit() for cell in cells)


def _header(path: Path, above: Sequence[str], separator: str, width: int) -> tuple[list[str] | None, int]:
    """Give the columns' names if the lines above the samples end with them, and where the preamble ends."""
    filled = [index for index, line in enumerate(above) if any(split(line, separator))]
    plain = [index for index in filled if not _COMMENT.match(above[index])]
    if plain and len(_trimmed(split(above[plain[-1]], separator))) == width > 1:  # comments may follow the names
        filled = plain
    if not filled:
        return None, 0
    line = above[filled[-1]].strip(" ")
    listed = _TESTBENCH.search("\n".join(above))
    if listed and len(listed[1].split()) == width:
        return listed[1].split(), len(above)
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
        titles, top = _header(path, above[: filled[-1]], separator, width)
        if titles:  # a row of units under the names
            units = [unit.strip("()[]-") for unit in names] + [""] * len(titles)
            return [f"{a} ({b})" if b else a for a, b in zip(titles, units, strict=False)], top
    return names, filled[-1]


def _are_units(cells: Sequence[str]) -> bool:
    bare = [cell.strip("()[]-") for cell in cells]
    return 2 * sum(not cell or unit_named(cell) is not None for cell in bare) > len(cells)


def _parse(
    path: Path, body: str, skipped: int, separator: str, decimal: str, width: int, words: Sequence[int]
) -> tuple[pd.DataFrame, pd.Series]:
    empty = re.compile(r"""[\s,;|"]*""")
    lines = body.split("\n")
    kept = [
        index
        for index, line in enumerate(lines)
        if line[:1].isdigit() or not (empty.fullmatch(line) or _COMMENT.match(line))
    ]
    if len(kept) > 2 and _SUMMARY.match(lines[kept[-1]]) and not _SUMMARY.match(lines[kept[-2]]):
        note(f"{path}: skipped line {skipped + kept.pop() + 1}, which sums up the samples.")
    if len(kept) <= kept[-1]:
        first = next(i for i, index in enumerate(kept) if i != index)
        note(
            f"{path}: skipped {kept[-1] + 1 - len(kept)} empty or comment line(s) among the samples, first line "
            f"{skipped + first + 1}. If they stand for missing samples, write NaN in their cells."
        )
    try:
        columns = pd.read_csv(
            io.BytesIO("\n".join(lines[index] for index in kept).encode()),
            sep=r"\s+" if separator == " " else separator,
            decimal=decimal,
            names=range(width),
            dtype=dict.fromkeys(words, object),
            skipinitialspace=True,
            keep_default_na=False,
            na_values=_MISSING,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        wide = (index for index in kept if len(split(lines[index], separator)) > width)
        quoted = (index for index in kept if lines[index].count('"') % 2)
        raise ragged(path, skipped + next(wide, next(quoted, 0)) + 1) from error
    if len(columns) != len(kept):
        raise ragged(path, skipped + next(index for index in kept if lines[index].count('"') % 2) + 1)
    columns.index = pd.Index(kept) + skipped + 1
    cells = (len(lines[i].split()) if separator == " " else lines[i].count(separator) + 1 for i in kept)
    return columns, pd.Series(cells, columns.index)


def ragged(path: Path, line: object) -> InputError:
    return InputError(f"{path}, line {line} does not have the columns of the lines above it. Correct or remove it.")
