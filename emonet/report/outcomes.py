"""Figures of a run's held-out predictions: each subject's score, and the confusion matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from emonet.report.canvas import Gallery


def draw_subjects(results: Mapping[str, Any], gallery: Gallery) -> None:
    scores = {name: each["window"]["balanced_accuracy"] for name, each in results["per_subject"].items()}
    whole = results["metrics"]["window"]["balanced_accuracy"]
    with gallery.figure(
        "subjects", min(max(0.25 * len(scores), 5.5), 12), 3.6, "Held-out score of each subject"
    ) as drawn:
        axes = drawn.subplots()
        axes.axhspan(whole["ci_low"], whole["ci_high"], color="C0", alpha=0.15, linewidth=0, label="95% interval")
        axes.axhline(whole["mean"], color="C0", label="mean")
        axes.axhline(whole["chance"], color="0.3", linestyle=":", label="chance")
        axes.plot(list(scores.values()), "o", color="0.15", markersize=4, clip_on=False)
        axes.set_xticks(range(len(scores)), list(map(brief, scores)), rotation=90 * (sum(map(len, scores)) > 40))
        axes.set(xlabel="subject", ylabel="balanced accuracy of windows", ylim=(0, 1), xlim=(-0.7, len(scores) - 0.3))
        axes.legend(frameon=False, ncols=3, loc="lower center")


def draw_confusion(results: Mapping[str, Any], gallery: Gallery) -> None:
    counts, names = np.array(results["confusion"]), list(map(brief, results["classes"]))
    shares = counts / counts.sum(axis=1, keepdims=True).clip(1)
    side = max(0.55 * len(names) + 1.5, 3.6)
    with gallery.figure("confusion", side + 1.2, side, "Held-out windows by class") as drawn:
        axes = drawn.subplots()
        axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
        for (row, column), share in np.ndenumerate(shares):
            colour = "white" if share > 0.55 else "black"
            axes.text(column, row, f"{share:.0%}\n{counts[row, column]}", ha="center", va="center", color=colour)
        axes.set_xticks(range(len(names)), names, rotation=45 * (sum(map(len, names)) > 30))
        axes.set_yticks(range(len(names)), names)
        axes.set(xlabel="predicted", ylabel="true")


def brief(name: str) -> str:
    return name if len(name) <= 20 else f"{name[:19]}…"
