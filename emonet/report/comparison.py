"""A comparison of runs, for the terminal and as CSV, Markdown, LaTeX and a plot."""

import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Column, Table

from emonet.evaluation.comparison import Comparison
from emonet.files import to_csv, write_text
from emonet.report.canvas import figure

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
}
_TEST = (
    "p: paired t-test over subjects against the best of the group, with Holm's correction. "
    "Its variance is doubled where subjects train each other's models."
)


def print_comparison(comparison: Comparison) -> None:
    """Print the tables, and what to bear in mind about them."""
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    for heading, table in _tables(comparison):
        columns = (Column(name, overflow="fold") for name in table.columns)
        shown = Table(*columns, title=heading, title_justify="left", box=box.SIMPLE_HEAD)
        for row in table.itertuples(index=False):
            shown.add_row(*row)
        console.print(shown)
    for line in _remarks(comparison):
        console.print(line, soft_wrap=True)


def write_comparison(comparison: Comparison, folder: Path) -> None:
    """Write comparison.csv, .md, .tex and .png, and comparison-bands.csv if a run has a model for each band."""
    write_text(folder / "comparison.csv", to_csv(comparison.ranking))
    if len(comparison.bands):
        write_text(folder / "comparison-bands.csv", to_csv(comparison.bands))
    tables = list(_tables(comparison))
    remarks = _remarks(comparison)
    markdown = [_markdown(*each) for each in tables] + [_escape_markdown(line) for line in remarks]
    write_text(folder / "comparison.md", "\n\n".join(markdown) + "\n")
    latex = [_latex(*each) for each in tables] + [_escape_latex(line) for line in remarks]
    write_text(folder / "comparison.tex", "\n\n".join([r"% needs \usepackage{booktabs}", *latex]) + "\n")
    _plot(comparison, folder / "comparison.png")


def _remarks(comparison: Comparison) -> list[str]:
    return [_TEST, *comparison.cautions, *(f"Failed: {failure}" for failure in comparison.failures)]


def _number(value: float) -> str:
    return "-" if pd.isna(value) else f"{value:.3f}"


def _tables(comparison: Comparison) -> Iterator[tuple[str, pd.DataFrame]]:
    groups = comparison.ranking.groupby("group")
    for number, group in groups:
        rows = [
            {
                "rank": str(row.rank),
                "run": row.run,
                "overrides": row.overrides,
                "mean (SD)": f"{row.mean:.3f} ({_number(row.sd)})",
                "95% interval": f"{_number(row.ci_low)} to {_number(row.ci_high)}",
                "chance": _number(row.chance),
                "p": "<0.001" if row.p_holm < 0.001 else _number(row.p_holm),
            }
            for row in group.itertuples()
        ]
        heading = comparison.title
        if len(groups) > 1:
            heading += f", group {number}"
        if group["leaky"].any():
            heading += " (LEAKY)"
        yield heading, pd.DataFrame(rows)

    bands = comparison.bands
    if len(bands):
        scores = bands["mean"].map(_number) + " (" + bands["sd"].map(_number) + ")"
        yield f"{comparison.title} of each band alone: mean (SD)", _column_for_each_band(bands, scores)
        if bands["train"].notna().any():
            yield "Training accuracy", _column_for_each_band(bands, bands["train"].map(_number))


def _column_for_each_band(bands: pd.DataFrame, cells: pd.Series) -> pd.DataFrame:
    wide = bands.assign(cell=cells).pivot_table(
        "cell", index=["run", "overrides"], columns="band", aggfunc="first", fill_value="-", sort=False
    )
    return wide.reset_index()


def _escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$])", r"\\\1", " ".join(text.split()))


def _markdown(heading: str, table: pd.DataFrame) -> str:
    rows = [[_escape_markdown(cell) for cell in row] for row in [table.columns, *table.to_numpy()]]
    rows.insert(1, ["---"] * len(table.columns))
    return "\n".join([f"**{heading}**", "", *(f"| {' | '.join(row)} |" for row in rows)])


def _escape_latex(text: str) -> str:
    return re.sub(r"[\\~^<>|&%$#_{}]", lambda match: _LATEX.get(match[0], f"\\{match[0]}"), text)


def _latex(heading: str, table: pd.DataFrame) -> str:
    # The empty group keeps a cell that starts with "[" from being read as an option of the line break before it.
    header, *rows = ("{}" + " & ".join(map(_escape_latex, row)) + r" \\" for row in [table.columns, *table.to_numpy()])
    opening = [
        r"\begin{table}",
        rf"\caption{{{_escape_latex(heading)}}}",
        rf"\begin{{tabular}}{{{'l' * table.shape[1]}}}",
    ]
    return "\n".join(
        [*opening, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}", r"\end{table}"]
    )


def _plot(comparison: Comparison, path: Path) -> None:
    groups = [group for _, group in comparison.ranking.groupby("group")]
    with figure(path, 8.5, 1.0 + 0.32 * len(comparison.ranking) + 0.4 * len(groups), comparison.title) as drawn:
        panels = drawn.subplots(len(groups), sharex=True, squeeze=False, height_ratios=[len(g) for g in groups])[:, 0]
        for axes, group in zip(panels, groups, strict=True):
            spans = [group["mean"] - group["ci_low"], group["ci_high"] - group["mean"]]
            axes.errorbar(group["mean"], group["rank"], xerr=spans, fmt="o", capsize=3)
            axes.vlines(group["chance"], group["rank"] - 0.5, group["rank"] + 0.5, color="0.3", linestyle=":")
            axes.set_yticks(group["rank"], [(row.overrides or row.run)[-70:] for row in group.itertuples()])
            axes.set_ylim(len(group) + 0.5, 0.5)
            if len(groups) > 1 or group["leaky"].any():
                axes.set_title(
                    f"group {group['group'].iloc[0]}{' (LEAKY)' if group['leaky'].any() else ''}", loc="left"
                )
        panels[-1].set_xlabel("mean with 95% interval; dotted: chance")
