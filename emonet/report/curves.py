"""Curves that any model has: learning, and error against a searched setting or against frequency band."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from emonet.files import file_name
from emonet.report.canvas import Gallery


def draw_search(results: Mapping[str, Any], setting: str, gallery: Gallery) -> None:
    """Draw validation error at each value of a setting, with any other setting at its best."""
    rows = [
        {"fit": index, "value": str(each["settings"][setting]), "error": 1 - each["score"]}
        for index, fit in enumerate(results["fits"])
        for each in fit["candidates"]
        if fit["fold"] is not None
    ]
    errors = pd.DataFrame(rows).pivot_table("error", "value", "fit", "min", sort=False)
    with gallery.figure(f"error-by-{file_name(setting)}", 5.5, 3.6, f"Validation error against {setting}") as drawn:
        axes = drawn.subplots()
        axes.plot(errors.index, errors.to_numpy(), color="0.8", linewidth=0.8)
        axes.lines[0].set_label("one fold")
        axes.plot(errors.index, errors.mean(axis=1), "o-", label="mean")
        _finish(axes, setting, results["chance"])


def draw_bands(results: Mapping[str, Any], gallery: Gallery) -> None:
    """Draw the test error of each band's own model."""
    bands = results["bands"]
    subjects = [[1 - s["window"]["balanced_accuracy"] for s in each["per_subject"].values()] for each in bands.values()]
    scores = [each["metrics"]["window"]["balanced_accuracy"] for each in bands.values()]
    mean, low, high = np.array([[1 - score[key] for score in scores] for key in ("mean", "ci_high", "ci_low")])
    with gallery.figure("error-by-band", 5.5, 3.6, "Test error against band") as drawn:
        axes = drawn.subplots()
        axes.plot(list(bands), subjects, color="0.8", linewidth=0.8)
        axes.lines[0].set_label("one subject")
        axes.errorbar(list(bands), mean, [mean - low, high - mean], fmt="o", capsize=3, label="mean, 95% interval")
        _finish(axes, "band", results["chance"])


def draw_learning(curves: Sequence[Mapping[str, Sequence[Sequence[float]]]], gallery: Gallery) -> None:
    """Draw every fit's curves, each a list of (step, value), with one panel for each kind."""
    names = list(dict.fromkeys(name for own in curves for name, points in own.items() if len(points) > 1))[:4]
    if not names:
        return
    with gallery.figure("learning", max(3.6 * len(names), 5.5), 3.6, "Learning curves, one for each fit") as drawn:
        for axes, name in zip(drawn.subplots(1, len(names), squeeze=False)[0], names, strict=True):
            lines = [np.array(own[name]) for own in curves if own.get(name)]
            axes.add_collection(LineCollection(lines, linewidths=0.9, alpha=max(0.2, min(3 / len(lines) ** 0.7, 1))))
            axes.autoscale()
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
            axes.set(xlabel="epoch" if name.endswith("loss") else "step", ylabel=name.replace("_", " "))


def _finish(axes: Any, label: str, chance: float) -> None:
    axes.axhline(1 - chance, color="0.3", linestyle=":", label="chance")
    axes.set(xlabel=label, ylabel="1 − balanced accuracy", ylim=(0, None))
    axes.legend(frameon=False)
