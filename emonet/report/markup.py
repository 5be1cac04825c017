"""Write a comparison's tables as Markdown and LaTeX, with users' text kept as text."""

import re
from collections.abc import Sequence

from emonet.report.comparison_tables import LACKS_SEEDS, REFERENCE, SIGNIFICANT, Cell, Table

_LATEX_MARKS = {SIGNIFICANT: "*", REFERENCE: r"\dagger", LACKS_SEEDS: r"\ddagger"}
_LATEX_CHARACTERS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    REFERENCE: r"$\dagger$",
    LACKS_SEEDS: r"$\ddagger$",
    **{character: f"\\{character}" for character in "&%$#_{}"},
}


def escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$])", r"\\\1", " ".join(text.split()))


def as_markdown(table: Table) -> str:
    lines = [[escape_markdown(header) for header in table.flat_headers], ["---"] * len(table.headers)]
    lines += [[_markdown_cell(cell) for cell in row] for row in table.rows]
    grid = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return f"**{escape_markdown(table.title)}**\n\n{grid}\n\n{escape_markdown(table.caption)}".rstrip()


def _markdown_cell(cell: Cell) -> str:
    text = escape_markdown(cell.text)
    if cell.bold:
        text = f"**{text}**"
    return f"{text} {escape_markdown(cell.marks)}".rstrip()


def escape_latex(text: str) -> str:
    """Give text that prints as it is, on one line."""
    return "".join(_LATEX_CHARACTERS.get(character, character) for character in " ".join(text.split()))


def as_latex(table: Table) -> str:
    """Give a floating table for the package booktabs."""
    alignment = "l" * table.n_labels + "c" * (len(table.headers) - table.n_labels)
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{escape_latex(f'{table.title}. {table.caption}')}}}",
        r"\smallskip",
        r"\small",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        *_latex_spans(table),
        _latex_line([escape_latex(header) for header in table.headers]),
        r"\midrule",
        *(_latex_line([_latex_cell(cell) for cell in row]) for row in table.rows),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines)


def _latex_spans(table: Table) -> list[str]:
    if not table.spans:
        return []
    cells = [""] * table.n_labels
    rules = []
    first = table.n_labels + 1
    for text, count in table.spans:
        cells.append(rf"\multicolumn{{{count}}}{{c}}{{{escape_latex(text)}}}")
        rules.append(rf"\cmidrule(lr){{{first}-{first + count - 1}}}")
        first += count
    return [_latex_line(cells), " ".join(rules)]


def _latex_line(cells: Sequence[str]) -> str:
    line = " & ".join(cells) + r" \\"
    if line.startswith(("[", "*", "(")):  # or it would be read as an option of the line break or rule before it
        return "{}" + line
    return line


def _latex_cell(cell: Cell) -> str:
    text = escape_latex(cell.text)
    if cell.bold:
        text = rf"\textbf{{{text}}}"
    if cell.marks:
        marks = "".join(_LATEX_MARKS[mark] for mark in cell.marks)
        text += rf"\rlap{{$^{{{marks}}}$}}"  # it takes no width, so the numbers stay in line
    return text
