"""A run's scores for a Python prompt or a notebook."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from html import escape
from typing import Any

import pandas as pd

from emonet.display import Summary
from emonet.report.outcomes import draw_confusion, draw_ratings, draw_subjects
from emonet.report.scores import summarise_run


def as_text(results: Mapping[str, Any]) -> str:
    """Give the verdict, the tables of scores and the caveats of a run's results, as plain text."""
    summary = summarise_run(results)
    tables = [f"\n{table.to_string(index=False)}\n" for table in _main_tables(summary)]
    return "\n".join([*_opening_lines(summary), *tables, *_closing_lines(summary)])


def as_html(results: Mapping[str, Any]) -> str:
    """Give the same as ``as_text``, as HTML."""
    summary = summarise_run(results)
    opening = [f"<p>{escape(line)}</p>" for line in _opening_lines(summary)]
    tables = [table.to_html(index=False) for table in _main_tables(summary)]
    closing = [f"<p>{escape(line)}</p>" for line in _closing_lines(summary)]
    return "".join([*opening, *tables, *closing])


def plot_scores(results: Mapping[str, Any], predictions: pd.DataFrame) -> Any:
    """Give a figure of each subject's score, beside the confusion matrix or the predicted ratings."""
    from matplotlib import pyplot, rc_context  # pyplot's figures are the ones that notebooks show

    targets = results.get("targets", ())
    with rc_context({"text.parse_math": False}):
        figure = pyplot.figure(figsize=(11, 2 + 2.2 * max(len(targets), 1)), layout="constrained")
        gallery: Any = _SideBySide(figure.subfigures(1, 2, squeeze=False).flat)
        draw_subjects(results, gallery)
        if targets:
            draw_ratings(predictions, targets, gallery)
        else:
            draw_confusion(results, gallery)
    return figure


class _SideBySide:
    """Takes the place of a ``Gallery``, and draws into the parts of one figure."""

    def __init__(self, parts: Iterator[Any]) -> None:
        self._parts = parts

    @contextmanager
    def figure(self, name: str, width: float, height: float, title: str, caption: str) -> Iterator[Any]:
        part = next(self._parts)
        part.suptitle(title)
        yield part


def _opening_lines(summary: Summary) -> list[str]:
    return [line for line in (summary.title, summary.subtitle, summary.verdict) if line]


def _main_tables(summary: Summary) -> list[pd.DataFrame]:
    return [pd.DataFrame(table.rows, columns=table.headers) for table in summary.tables if not table.detail]


def _closing_lines(summary: Summary) -> list[str]:
    return [line for line in (*summary.remarks, *summary.caveats, summary.alarm) if line]
