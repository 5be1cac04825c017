"""The figures of a comparison, each as wide as a paper's column."""

import math
import re
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, NullLocator

from emonet.evaluation.comparison import Comparison, Entry
from emonet.evaluation.paired import pair
from emonet.evaluation.rows import as_number, as_overrides
from emonet.files import file_name
from emonet.report.canvas import legend_entries, paper_figure
from emonet.report.comparison_tables import describe_design

# What a figure has room for. Its caption says when it leaves something out.
_MOST_ROWS = 24
_MOST_PAIRS = 8
_MOST_LINES = 8
_MOST_DATASETS = 4
_MOST_SETTINGS = 4

_MARKERS = "osD^v<>p"  # so that lines can be told apart in grey print
_BREAK = re.compile(r"(?<=[=/])|(?<=\D\.)")
_LINE_HEIGHT = 0.13  # inches, of a line of text
_CHANCE = {"color": "0.3", "linestyle": ":", "linewidth": 0.9}


class Drawn(NamedTuple):
    """A saved figure. Its PDF lies beside the PNG at ``path``."""

    title: str
    caption: str
    path: Path


def draw_comparison(comparison: Comparison, folder: Path) -> list[Drawn]:
    """Draw the ranking, the subjects' paired scores, and the score against each numeric setting."""
    drawn = [_draw_ranking(comparison, folder / "comparison.png")]
    tested = [entry for entry in comparison.ranked if not np.isnan(entry.p)]
    if tested:
        drawn.append(_draw_pairs(comparison, tested, folder / "comparison-subjects.png"))
    for key in _numeric_keys(comparison)[:_MOST_SETTINGS]:
        drawn.append(_draw_setting(comparison, key, folder / f"comparison-by-{file_name(key)}.png"))
    return drawn


def _wrapped(text: str, width: int) -> str:
    """Break text into at most four lines: between words or, within a long one, after a dot, a slash or an "="."""
    lines = [""]
    for word in text.split():
        pieces = [word]
        if len(word) > width:
            pieces = [piece for part in _BREAK.split(word) for piece in textwrap.wrap(part, width)]
        separator = " " if lines[-1] else ""
        for piece in pieces:
            if len(lines[-1] + separator + piece) > width:
                lines.append(piece)
            else:
                lines[-1] += separator + piece
            separator = ""
    if len(lines) > 4:
        lines = [*lines[:3], f"{lines[3]}…"]
    return "\n".join(lines)


def _height(text: str) -> float:
    return _LINE_HEIGHT * (text.count("\n") + 1)


def _label(entry: Entry) -> str:
    return f"{entry.row.label} (LEAKY)" if entry.leaky else entry.row.label


def _error_bars(entries: Sequence[Entry]) -> np.ndarray:
    """Give how far the intervals reach below and above the means, shape (2, entries)."""
    below = [entry.mean - entry.estimate["ci_low"] for entry in entries]
    above = [entry.estimate["ci_high"] - entry.mean for entry in entries]
    return np.clip([below, above], 0, None)


def _draw_ranking(comparison: Comparison, path: Path) -> Drawn:
    datasets = list(comparison.by_dataset.items())[:_MOST_DATASETS]
    shown = {name: entries[: _MOST_ROWS // len(datasets)] for name, entries in datasets}
    labels = {entry: _wrapped(_label(entry), 26) for entries in shown.values() for entry in entries}
    row_height = max(_height(label) for label in labels.values()) + 0.08
    height = 0.5 + 0.3 * len(shown) + row_height * len(labels)

    with paper_figure(path, height) as figure:
        ratios = [len(entries) for entries in shown.values()]
        panels = figure.subplots(len(shown), sharex=True, squeeze=False, height_ratios=ratios)[:, 0]
        for axes, (dataset, entries) in zip(panels, shown.items(), strict=True):
            _draw_intervals(axes, entries)
            axes.set_yticks(range(len(entries)), [labels[entry] for entry in entries])
            axes.set_title(_wrapped(dataset, 50), loc="right")
        panels[-1].locator_params("x", nbins=4, steps=[1, 2, 5, 10])
        figure.supxlabel(_wrapped(comparison.title, 50), x=0.98, ha="right", fontsize="medium")

    caption = "The mean with its 95% interval. The dotted line is chance."
    if any(len(entry.row.runs) > 1 for entry in labels):
        caption += " Each tick is the mean of one seed."
    if len({entry.group for entry in labels}) > len(shown):
        caption += " Grey lines separate groups with other splits."
    if len(labels) < len(comparison.entries):
        caption += f" The first {len(labels)} of {len(comparison.entries)} rows are shown."
    return Drawn("Ranking", f"{caption} {describe_design(list(labels))}", path)


def _draw_intervals(axes: Axes, entries: Sequence[Entry]) -> None:
    places = np.arange(len(entries))
    means = [entry.mean for entry in entries]
    axes.errorbar(means, places, xerr=_error_bars(entries), fmt="o", markersize=3.5, capsize=2, linewidth=1)
    axes.vlines([entry.estimate["chance"] for entry in entries], places - 0.5, places + 0.5, **_CHANCE)  # type: ignore[arg-type]
    for place, entry in enumerate(entries):
        if len(entry.seed_means) > 1:
            below = np.full(len(entry.seed_means), place + 0.25)
            axes.plot(entry.seed_means, below, "|", color="0.25", markersize=3.5, markeredgewidth=0.6)
        if place and entry.group != entries[place - 1].group:
            axes.axhline(place - 0.5, color="0.8", linewidth=0.6)
    axes.set_ylim(len(entries) - 0.5, -0.5)


def _draw_pairs(comparison: Comparison, tested: Sequence[Entry], path: Path) -> Drawn:
    """Draw a scatter plot of the subjects for each tested row, against its reference."""
    shown = sorted(tested, key=lambda entry: entry.rank)[:_MOST_PAIRS]  # so that every group has its turn
    shown.sort(key=lambda entry: entry.group)
    n_columns = min(len(shown), 2)
    n_rows = math.ceil(len(shown) / n_columns)
    characters = 40 if n_columns == 1 else 18
    several_datasets = len(comparison.by_dataset) > 1
    label_height = max(_height(_wrapped(_label(entry), characters)) for entry in shown)
    panel_height = 3.1 if n_columns == 1 else 1.55
    if several_datasets:
        panel_height += max(_height(_wrapped(entry.row.dataset, characters)) for entry in shown)

    with paper_figure(path, 0.25 + n_rows * (panel_height + 0.5 * label_height)) as figure:
        figure.suptitle(_wrapped(comparison.title, 50), fontsize="medium")
        for index, entry in enumerate(shown, 1):
            axes = figure.add_subplot(n_rows, n_columns, index)
            _draw_pair(axes, entry, characters)
            title = "p < 0.001" if entry.p_holm < 0.001 else f"p = {entry.p_holm:.3f}"
            if several_datasets:
                title = f"{_wrapped(entry.row.dataset, characters)}\n{title}"
            axes.set_title(title, fontsize=7)

    caption = (
        "Each dot is one subject, with the reference's score across and the other's upwards. On the diagonal the two "
        "are equal. p is that of the table, with Holm's correction."
    )
    if any(len(entry.row.runs) > 1 for entry in shown):
        caption += " Scores are averaged over seeds."
    if len(shown) < len(tested):
        caption += f" The best {len(shown)} of {len(tested)} tested rows are shown."
    return Drawn("Each subject against the reference", f"{caption} {describe_design(shown)}", path)


def _draw_pair(axes: Axes, entry: Entry, characters: int) -> None:
    reference = entry.reference
    paired = pair(reference.scores, entry.scores) if reference else None
    if reference is None or paired is None:
        raise ValueError(f"{entry.row.label} has not been tested against a reference.")
    across, upwards = (values.mean(axis=0) for values in paired)
    low = min(across.min(), upwards.min())
    high = max(across.max(), upwards.max())
    margin = max(0.08 * (high - low), 0.055)
    limits = (low - margin, high + margin)
    axes.plot(limits, limits, color="0.6", linewidth=0.7)
    axes.plot(across, upwards, "o", markersize=3, alpha=0.7, markeredgewidth=0)
    axes.set(xlim=limits, ylim=limits)
    axes.set_box_aspect(1)
    axes.set_xlabel(_wrapped(_label(reference), characters), fontsize=7)
    axes.set_ylabel(_wrapped(_label(entry), characters), fontsize=7)
    axes.tick_params(labelsize=7)
    axes.locator_params(nbins=3, steps=[1, 2, 5, 10])


def _numeric_keys(comparison: Comparison) -> list[str]:
    """Give the settings that take two or more numbers as values. A simulator's seed is no quantity."""
    keys = []
    for key in comparison.keys:
        numbers = {as_number(entry.row.distinct.get(key)) for entry in comparison.entries} - {None}
        if len(numbers) > 1 and not key.endswith("seed"):
            keys.append(key)
    return keys


class _Point(NamedTuple):
    value: float
    entry: Entry


def _curves(comparison: Comparison, key: str) -> dict[str, dict[str, list[_Point]]]:
    """Give the points of each data set and line. A line joins the rows that differ in nothing but ``key``."""
    panels: dict[str, dict[str, list[_Point]]] = defaultdict(lambda: defaultdict(list))
    for entry in comparison.entries:
        row = entry.row
        value = as_number(row.distinct.get(key))
        if value is None:
            continue
        if key in row.dataset_keys:  # such as data.effect, with each value of which the data is another
            panel = row.results["data"]["name"]
            others = row.distinct
        else:
            panel = row.dataset
            others = row.within_dataset
        line = as_overrides({name: text for name, text in others.items() if name != key})
        panels[panel][f"{line} (LEAKY)" if entry.leaky else line].append(_Point(value, entry))
    return panels


def _draw_setting(comparison: Comparison, key: str, path: Path) -> Drawn:
    panels = dict(list(_curves(comparison, key).items())[:_MOST_DATASETS])
    names = list(dict.fromkeys(name for lines in panels.values() for name in lines))
    joined = any(len(points) > 1 for lines in panels.values() for points in lines.values())
    if joined or len(names) <= _MOST_LINES:
        names = names[:_MOST_LINES]
    else:  # as after a random search, where no two runs share their other settings
        panels = {name: {"": [point for line in lines.values() for point in line]} for name, lines in panels.items()}
        names = [""]
    legend_height = sum(_height(_wrapped(name, 50)) + 0.03 for name in names if name)

    shown: list[_Point] = []
    with paper_figure(path, 0.4 + 1.9 * len(panels) + legend_height) as figure:
        grid = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
        for axes, (dataset, lines) in zip(grid, panels.items(), strict=True):
            for style, name in enumerate(names):
                if name in lines:
                    _draw_curve(axes, lines[name], name, style, joined=joined)
                    shown += lines[name]
            chances = [point.entry.estimate["chance"] for points in lines.values() for point in points]
            axes.axhline(float(np.mean(chances)), **_CHANCE)
            axes.set_ylabel(_wrapped(comparison.title, 22))
            axes.set_title(_wrapped(dataset, 50), loc="right")
        _label_setting(grid[-1], key, sorted({point.value for point in shown}))
        handles, labels = legend_entries(grid)
        if labels:
            figure.legend(handles, labels, loc="outside lower center", frameon=False)

    caption = "The mean with its 95% interval. The dotted line is chance."
    if len(shown) < len(comparison.entries):
        caption += f" {len(shown)} of {len(comparison.entries)} rows are shown."
    title = "Learning curve" if key == "protocol.train_subjects" else f"Score against {key}"
    return Drawn(title, f"{caption} {describe_design([point.entry for point in shown])}", path)


def _draw_curve(axes: Axes, points: Sequence[_Point], name: str, style: int, *, joined: bool) -> None:
    points = sorted(points, key=lambda point: point.value)
    values = [point.value for point in points]
    entries = [point.entry for point in points]
    means = np.array([entry.mean for entry in entries])
    colour = f"C{style}"
    # Matplotlib hides a label that starts with an underscore.
    label = f" {_wrapped(name, 50)}" if name else None
    linestyle = "-" if joined else "none"
    axes.plot(values, means, marker=_MARKERS[style], markersize=3.5, linestyle=linestyle, color=colour, label=label)
    below, above = _error_bars(entries)
    if joined and len(points) > 1:
        axes.fill_between(values, means - below, means + above, color=colour, alpha=0.15, linewidth=0)
    else:
        axes.vlines(values, means - below, means + above, color=colour, alpha=0.5, linewidth=0.8)


def _label_setting(axes: Axes, key: str, values: Sequence[float]) -> None:
    """Label the x axis. It is logarithmic if the sorted ``values`` span a wide range, as learning rates do."""
    if values[0] > 0 and values[-1] / values[0] >= 30:
        axes.set_xscale("log")
        # Matplotlib would write these as mathematics, which is off so that users' text stays text.
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    if len(values) <= 6 and all(len(f"{value:g}") <= 6 for value in values):
        axes.set_xticks(values, [f"{value:g}" for value in values])
        axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel("training subjects" if key == "protocol.train_subjects" else _wrapped(key, 50))
