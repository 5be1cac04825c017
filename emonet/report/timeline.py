"""Predictions over time: class probabilities, ratings, and the state with its interval."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from emonet.report.canvas import figure, legend_entries

MOST_RECORDINGS = 12


def draw_timelines(
    tables: Mapping[str, pd.DataFrame], episodes: Mapping[str, pd.DataFrame], step: float | None, path: Path, title: str
) -> None:
    """Draw each recording's table, whose rows are ``step`` seconds apart, and shade its episodes."""
    panels = []
    for name, table in list(tables.items())[:MOST_RECORDINGS]:
        panels += [(name, draw) for draw in _plots_of(table)]
    with figure(path, 10, 1.9 * len(panels) + 1, title) as drawn:
        grid = drawn.subplots(len(panels), squeeze=False)[:, 0]
        for axes, (name, draw) in zip(grid, panels, strict=True):
            draw(axes, tables[name], step or 1.0)
            axes.set_title(name, loc="left", fontsize="medium")
            shade_flagged(axes, tables[name], step or 1.0)
            if name in episodes:
                _shade_episodes(axes, episodes[name])
        grid[-1].set_xlabel("seconds")
        handles, labels = legend_entries(grid)
        drawn.legend(handles, labels, loc="outside lower center", ncols=6, frameon=False)


def _plots_of(table: pd.DataFrame) -> list[Callable[[Any, pd.DataFrame, float], None]]:
    """Give the drawing function for each kind of prediction that a table has columns of."""
    by_prefix = {"prediction": draw_probabilities, "predicted_": draw_ratings, "state": draw_state}
    return [draw for prefix, draw in by_prefix.items() if table.columns.str.startswith(prefix).any()]


def shade_flagged(axes: Any, table: pd.DataFrame, step: float) -> None:
    """Veil the windows whose quality is not ok. Those that were repaired get only a strip along the top."""
    if "quality" not in table:
        return
    is_repaired = table["quality"].str.startswith("repaired")
    is_flagged = (table["quality"] != "ok") & ~is_repaired
    for label, chosen, heights in (("flagged", is_flagged, (0, 1)), ("repaired", is_repaired, (0.94, 0.06))):
        if chosen.any():
            spans = [(onset, step) for onset in table.loc[chosen, "onset"]]
            style = {"facecolor": "0.15", "hatch": None} if label == "repaired" else {"facecolor": "1", "hatch": "///"}
            axes.broken_barh(
                spans, heights, transform=axes.get_xaxis_transform(), alpha=0.7, linewidth=0, label=label, **style
            )


def _shade_episodes(axes: Any, episodes: pd.DataFrame) -> None:
    for episode in episodes.itertuples():
        axes.axvspan(episode.onset, episode.onset + episode.duration, color="tab:red", alpha=0.15, linewidth=0)


def draw_probabilities(axes: Any, table: pd.DataFrame, step: float) -> None:
    """Stack the classes' probabilities over time."""
    columns = [name for name in table if name.startswith("p_")]
    times, probabilities = _step_function(table, columns, step)
    labels = [f" {name.removeprefix('p_')}" for name in columns]  # Matplotlib hides one that starts with "_"
    axes.stackplot(times, np.nan_to_num(probabilities), labels=labels, linewidth=0)
    axes.set(ylabel="probability", ylim=(0, 1), xlim=(times[0], times[-1]))


def draw_ratings(axes: Any, table: pd.DataFrame, step: float) -> None:
    """Draw a line for each predicted rating."""
    columns = [name for name in table if name.startswith("predicted_")]
    times, ratings = _step_function(table, columns, step)
    for name, rating in zip(columns, ratings, strict=True):
        axes.plot(times, rating, linewidth=1, label=f" {name.removeprefix('predicted_')}")
    axes.set(ylabel="predicted rating", xlim=(times[0], times[-1]))


def draw_state(axes: Any, table: pd.DataFrame, step: float) -> None:
    """Draw a tracker's state with its 95% interval."""
    times, (mean, low, high) = _step_function(table, ["state", "state_low", "state_high"], step)
    axes.fill_between(times, low, high, color="0.75", linewidth=0, label="95% interval")
    axes.plot(times, mean, color="0.1", linewidth=0.9, label="state")
    axes.axhline(0, color="0.3", linestyle=":", linewidth=0.8)
    axes.set(ylabel="state", xlim=(times[0], times[-1]))


def _step_function(table: pd.DataFrame, columns: Sequence[str], step: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the times (points,) and values (columns, points) of a line that holds each row for ``step`` seconds."""
    # Each row becomes two points, at its start and at its end.
    onsets = table["onset"].to_numpy()
    times = np.column_stack([onsets, onsets + step]).ravel()
    values = table[list(columns)].to_numpy().repeat(2, axis=0)

    # Where rows are missing, a NaN at each end of the gap breaks the line.
    rows_after_gap = np.flatnonzero(np.diff(onsets) > 1.5 * step) + 1
    points_after_gap = 2 * rows_after_gap
    gap_ends = np.column_stack([times[points_after_gap - 1], times[points_after_gap]]).ravel()
    times = np.insert(times, points_after_gap.repeat(2), gap_ends)
    values = np.insert(values, points_after_gap.repeat(2), np.nan, axis=0)
    return times, values.T
