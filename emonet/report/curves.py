"""Error against a searched setting, and against frequency band."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from emonet.report.canvas import figure


def draw_search(results: Mapping[str, Any], setting: str, path: Path, caption: str) -> None:
    """Draw validation error at each value of a setting, with any other setting at its best."""
    rows = [
        {"fit": index, "value": str(each["settings"][setting]), "error": 1 - each["score"]}
        for index, fit in enumerate(results["fits"])
        for each in fit["candidates"]
        if fit["fold"] is not None
    ]
    errors = pd.DataFrame(rows).pivot_table("error", "value", "fit", "min", sort=False)
    with figure(path, 5.5, 3.6, f"Validation error against {setting}\n{caption}") as drawn:
        axes = drawn.subplots()
        axes.plot(errors.index, errors.to_numpy(), color="0.8", linewidth=0.8)
        axes.lines[0].set_label("one fold")
        axes.plot(errors.index, errors.mean(axis=1), "o-", label="mean")
        _finish(axes, setting, results["chance"])


def draw_bands(results: Mapping[str, Any], path: Path, caption: str) -> None:
    """Draw the test error of each band's own model."""
    bands = results["bands"]
    subjects = [[1 - s["window"]["balanced_accuracy"] for s in each["per_subject"].values()] for each in bands.values()]
    scores = [each["metrics"]["window"]["balanced_accuracy"] for each in bands.values()]
    mean, low, high = np.array([[1 - score[key] for score in scores] for key in ("mean", "ci_high", "ci_low")])
    with figure(path, 5.5, 3.6, f"Test error against band\n{caption}") as drawn:
        axes = drawn.subplots()
        axes.plot(list(bands), subjects, color="0.8", linewidth=0.8)
        axes.lines[0].set_label("one subject")
        axes.errorbar(list(bands), mean, [mean - low, high - mean], fmt="o", capsize=3, label="mean, 95% interval")
        _finish(axes, "band", results["chance"])


def _finish(axes: Any, label: str, chance: float) -> None:
    axes.axhline(1 - chance, color="0.3", linestyle=":", label="chance")
    axes.set(xlabel=label, ylabel="1 − balanced accuracy", ylim=(0, None))
    axes.legend(frameon=False)
