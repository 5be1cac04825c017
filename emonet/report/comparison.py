"""Show a comparison of runs: in the terminal, and as CSV, Markdown, LaTeX, figures and a web page."""

import os
from functools import partial
from pathlib import Path
from urllib.parse import quote

import rich.table
from rich import box
from rich.console import Console
from rich.text import Text

from emonet.errors import listing
from emonet.evaluation.comparison import Comparison
from emonet.evaluation.two_way import TwoWay
from emonet.files import to_csv, write_text
from emonet.report.comparison_figures import draw_comparison
from emonet.report.comparison_tables import Table, band_tables, ranking_tables, two_way_table
from emonet.report.markup import as_latex, as_markdown, escape_latex, escape_markdown
from emonet.report.page import embedded, render

_MOST_PRINTED = 50  # rows of a table, or tables


def print_comparison(comparison: Comparison, two_way: TwoWay | None = None) -> None:
    """Print the tables, and what to bear in mind about them."""
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    tables = ranking_tables(comparison)
    if two_way:
        tables.append(two_way_table(comparison, two_way))
    if len(tables) > _MOST_PRINTED:
        console.print(f"There are {len(comparison.by_dataset)} data sets. comparison.csv has them all.")
        tables = tables[:_MOST_PRINTED]
    for table in [*tables, *band_tables(comparison)]:
        _print_table(table, console)
    for line in _remarks(comparison):
        console.print(line, soft_wrap=True)


def _print_table(table: Table, console: Console) -> None:
    columns = [rich.table.Column(header, overflow="fold") for header in table.flat_headers]
    shown = rich.table.Table(*columns, box=box.SIMPLE_HEAD)
    for row in table.rows[:_MOST_PRINTED]:
        shown.add_row(*(Text(cell.text + cell.marks, style="bold" if cell.bold else "") for cell in row))
    console.print(table.title, style="bold", soft_wrap=True)
    console.print(shown)
    if len(table.rows) > _MOST_PRINTED:
        console.print(f"{len(table.rows) - _MOST_PRINTED} more rows are in comparison.csv.")
    console.print(f"{table.caption}\n", soft_wrap=True)


def write_comparison(comparison: Comparison, folder: Path, two_way: TwoWay | None = None) -> None:
    """Write comparison.csv, .md, .tex and .html, the figures, and comparison-bands.csv if runs have such."""
    write_text(folder / "comparison.csv", to_csv(comparison.ranking))
    bands = band_tables(comparison)
    if bands:
        write_text(folder / "comparison-bands.csv", to_csv(comparison.bands))

    overview = [two_way_table(comparison, two_way)] if two_way else []
    tables = [*overview, *ranking_tables(comparison), *bands]
    remarks = _remarks(comparison)
    paragraphs = [as_markdown(table) for table in tables] + [escape_markdown(line) for line in remarks]
    write_text(folder / "comparison.md", "\n\n".join(paragraphs) + "\n")

    paper_tables = overview or ranking_tables(comparison, for_paper=True)
    write_text(folder / "comparison.tex", _latex_file(comparison, [*paper_tables, *bands]))

    page = render(
        "comparison.html",
        title=comparison.title,
        tables=tables,
        remarks=remarks,
        figures=draw_comparison(comparison, folder),
        embedded=embedded,
        link_to_run=partial(_link_to_run, page_folder=folder.resolve()),
        link_to_pdf=lambda png: quote(png.with_suffix(".pdf").name),
    )
    write_text(folder / "comparison.html", page)


def _remarks(comparison: Comparison) -> list[str]:
    return [*comparison.cautions, *(f"Failed: {failure}" for failure in comparison.failures)]


def _latex_file(comparison: Comparison, tables: list[Table]) -> str:
    """Give the tables alone, so that a paper can ``\\input`` the file. Remarks and folders are comments."""
    comments = _remarks(comparison)
    for entry in comparison.ranked:
        comments.append(f"{entry.row.name or entry.row.label} is from {listing(run.folder for run in entry.row.runs)}")
    parts = [
        r"% needs \usepackage{booktabs}",
        *(as_latex(table) for table in tables),
        "\n".join(f"% {escape_latex(line)}" for line in comments),
    ]
    return "\n\n".join(parts) + "\n"


def _link_to_run(run: Path, page_folder: Path) -> str:
    """Give the address of a run's report. It is relative, so that the sweep can be moved along with the page."""
    report = run.resolve() / "report.html"
    target = report if report.exists() else report.parent
    try:
        return quote(os.fsencode(Path(os.path.relpath(target, page_folder)).as_posix()))
    except ValueError:  # on another drive
        return target.as_uri()
