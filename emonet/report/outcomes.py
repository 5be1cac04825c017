"""Figures of a run's held-out predictions: each subject's score, the confusion matrix, and predicted ratings."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from emonet.report.canvas import Gallery
from emonet.report.verdict import main_scores

_MOST_POINTS = 4000  # windows


def draw_subjects(results: Mapping[str, Any], gallery: Gallery) -> None:
    """Draw each subject's score, with their mean and its interval. A regression has a panel for each rating."""
    names = list(results["per_subject"])
    scores = main_scores(results)
    caption = (
        f"Each dot is one subject's score on windows that the model was not trained on. The band is the 95% interval "
        f"of the mean, over {results['interval_over']}."
    )
    width = float(np.clip(0.25 * len(names), 5.5, 12))
    height = 1.2 + 2.4 * len(scores)
    with gallery.figure("subjects", width, height, "Held-out score of each subject", caption) as figure:
        panels = figure.subplots(len(scores), squeeze=False, sharex=True)[:, 0]
        for axes, score in zip(panels, scores, strict=True):
            estimate = score.of(results)
            if estimate["mean"] is not None:
                axes.axhspan(estimate["ci_low"], estimate["ci_high"], alpha=0.15, linewidth=0, label="95% interval")
                axes.axhline(estimate["mean"], color="C0", label="mean")
            axes.axhline(estimate["chance"], color="0.3", linestyle=":", label="chance")
            subject_scores = np.array(score.by_subject(results), dtype=float)
            axes.plot(subject_scores, "o", color="0.15", markersize=4, clip_on=False)
            lowest = -1 if score.target else 0
            axes.set(ylabel=score.name, ylim=(lowest, 1), xlim=(-0.7, len(names) - 0.3))

        bottom = panels[-1]
        rotation = 90 if _total_length(names) > 40 else 0
        bottom.set_xticks(range(len(names)), [brief(name) for name in names], rotation=rotation)
        bottom.set_xlabel("subject")
        figure.legend(*bottom.get_legend_handles_labels(), frameon=False, ncols=3, loc="outside lower center")


def draw_ratings(predictions: pd.DataFrame, targets: Sequence[str], gallery: Gallery) -> None:
    """Draw predicted against true ratings, for windows and for trials, from the rows of predictions.csv."""
    caption = (
        "Perfect predictions would lie on the diagonal, and a model that has learnt nothing gives a level cloud. "
        "All subjects are pooled here, whereas r and concordance are taken within each."
    )
    stride = math.ceil(len(predictions) / _MOST_POINTS)
    windows = predictions.iloc[::stride]
    n_columns = min(len(targets), 3)
    n_rows = math.ceil(len(targets) / n_columns)
    width = max(3.6 * n_columns, 4.8)
    height = 3.4 * n_rows + 0.9
    with gallery.figure("ratings", width, height, "Predicted against true", caption) as figure:
        for index, target in enumerate(targets, 1):
            predicted = f"predicted_{target}"
            trials = predictions.groupby("trial")[[target, predicted]].mean()
            axes = figure.add_subplot(n_rows, n_columns, index)
            axes.plot(windows[target], windows[predicted], ".", color="0.7", markersize=2.5, label="window")
            axes.plot(trials[target], trials[predicted], "o", markersize=3.5, alpha=0.7, label="mean of a trial")

            ends = [*axes.get_xlim(), *axes.get_ylim()]
            limits = (min(ends), max(ends))
            axes.plot(limits, limits, color="0.3", linestyle=":", label="perfect")
            axes.set(xlabel=f"true {brief(target)}", ylabel=f"predicted {brief(target)}", xlim=limits, ylim=limits)
        figure.legend(*axes.get_legend_handles_labels(), frameon=False, ncols=3, loc="outside lower center")


def draw_confusion(results: Mapping[str, Any], gallery: Gallery) -> None:
    """Draw the confusion matrix of the tested windows, coloured by each true class's shares."""
    counts = np.array(results["confusion"])
    shares = counts / counts.sum(axis=1, keepdims=True).clip(1)
    names = [brief(name) for name in results["classes"]]
    side = max(0.55 * len(names) + 1.5, 3.6)
    caption = "Each row shows where the windows of one true class went, as shares and counts. The diagonal is right."
    with gallery.figure("confusion", side + 1.2, side, "Held-out windows by class", caption) as figure:
        axes = figure.subplots()
        axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
        for (row, column), share in np.ndenumerate(shares):
            colour = "white" if share > 0.55 else "black"
            axes.text(column, row, f"{share:.0%}\n{counts[row, column]}", ha="center", va="center", color=colour)
        rotation = 45 if _total_length(names) > 30 else 0
        axes.set_xticks(range(len(names)), names, rotation=rotation)
        axes.set_yticks(range(len(names)), names)
        axes.set(xlabel="predicted", ylabel="true")


def brief(name: str) -> str:
    """Shorten a name to the 20 characters that fit an axis."""
    return name if len(name) <= 20 else f"{name[:19]}…"


def _total_length(names: Sequence[str]) -> int:
    return sum(len(name) for name in names)
