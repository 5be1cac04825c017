"""Draw the charts that models, features and analyses describe as plain data in ``emonet.display``."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from emonet.data.study import Study
from emonet.display import Bars, Chart, Heat, Line, Rule, ScalpMap, Spans
from emonet.report.canvas import Gallery, legend_entries
from emonet.report.scalp import Scalp

_STYLES: dict[str, dict[str, Any]] = {
    "solid": {"linewidth": 1.1},
    "faint": {"linewidth": 0.5, "alpha": 0.35},
    "dots": {"marker": "o"},
    "steps": {"drawstyle": "steps-mid"},
}


def draw_charts(charts: Iterable[Chart], study: Study, gallery: Gallery) -> None:
    """Add a figure to the gallery for each chart. Scalp maps take their channels from ``study``."""
    for chart in charts:
        _draw_chart(chart, Scalp(study.channels, study.positions), gallery)


def _draw_chart(chart: Chart, scalp: Scalp, gallery: Gallery) -> None:
    n_rows = len(chart.rows)
    n_columns = len(chart.rows[0])
    panel_width, panel_height = chart.size
    colorbar_width = 1 if chart.scale else 0
    width = max(panel_width * n_columns + colorbar_width, 6.5)
    height = panel_height * n_rows + 0.9

    with gallery.figure(chart.name, width, height, chart.title, chart.caption) as figure:
        grid = figure.subplots(n_rows, n_columns, squeeze=False)
        panels = [panel for row in chart.rows for panel in row]
        for axes, panel in zip(grid.flat, panels, strict=True):
            for mark in panel.marks:
                _draw_mark(mark, axes, scalp)
            axes.set(xlabel=panel.xlabel, ylabel=panel.ylabel, title=panel.title)
        if chart.scale:
            limit, unit = chart.scale
            figure.colorbar(ScalarMappable(Normalize(-limit, limit), "RdBu_r"), ax=grid, label=unit, shrink=0.7)
        handles, labels = legend_entries(grid.flat)
        if labels:
            figure.legend(handles, labels, loc="outside lower center", ncols=min(int(width / 2), 6), frameon=False)


def _draw_mark(mark: Any, axes: Axes, scalp: Scalp) -> None:
    match mark:
        case Line(x, y, label, colour, style, band):
            shade = "0.15" if colour is None else f"C{colour}"
            axes.plot(x, y, label=_legend_label(label), color=shade, **_STYLES[style])
            if band:
                low, high = band
                axes.fill_between(x, low, high, color=shade, alpha=0.25, linewidth=0)
        case Rule(at, label, upright=True):
            axes.axvline(at, color="tab:red", label=_legend_label(label))
        case Rule(at, label):
            axes.axhline(at, color="0.3", linestyle=":", label=_legend_label(label))
        case Bars(names, series):
            bar_width = 0.8 / len(series)
            ticks = np.arange(len(names))
            for index, (name, values) in enumerate(series.items()):
                centres = ticks - 0.4 + (index + 0.5) * bar_width
                axes.bar(centres, values, bar_width, label=_legend_label(name))
            axes.set_xticks(ticks, names)
        case Spans(spans, label, colour):
            axes.broken_barh(
                spans,
                (0, 1),
                transform=axes.get_xaxis_transform(),  # the whole height of the panel
                color=f"C{colour}",
                alpha=0.18,
                linewidth=0,
                label=_legend_label(label),
                zorder=0,
            )
        case Heat(x, values, limit):
            axes.pcolormesh(x, np.arange(len(values)) + 1, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
            axes.set(ylim=(len(values) + 0.5, 0.5), yticks=[1, len(values)])
        case ScalpMap(values, limit):
            scalp.draw(axes, np.asarray(values), limit)


def _legend_label(text: str) -> str | None:
    """Put a space in front, since Matplotlib hides a label that starts with an underscore."""
    return f" {text}" if text else None
