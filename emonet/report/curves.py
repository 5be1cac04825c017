"""Curves that any model has: learning, and error against a searched setting or against frequency band."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from emonet.files import file_name
from emonet.report.canvas import Gallery
from emonet.report.verdict import main_scores

Fit = Mapping[str, Any]  # its ``curves`` are lists of (step, value), and ``epochs`` is the chosen one

_OVERFIT = 3.0  # validation loss over training loss
_MOST_PANELS = 4


def draw_search(results: Mapping[str, Any], setting: str, gallery: Gallery) -> None:
    """Draw validation error at each value of a setting, with any other setting at its best."""
    rows = []
    for index, fit in enumerate(results["fits"]):
        if fit["fold"] is None:  # a final model
            continue
        for candidate in fit["candidates"]:
            if setting in candidate["settings"]:
                value = str(candidate["settings"][setting])
                rows.append({"fit": index, "value": value, "error": 1 - candidate["score"]})
    if not rows:
        return
    errors = pd.DataFrame(rows).pivot_table("error", index="value", columns="fit", aggfunc="min", sort=False)
    caption = (
        "Error on validation data, with any other searched setting at its best. Each fold chose its own lowest point. "
        "If that lies at an end, search further that way."
    )
    title = f"Validation error against {setting}"
    with gallery.figure(f"error-by-{file_name(setting)}", 5.5, 3.6, title, caption) as figure:
        axes = figure.subplots()
        axes.plot(errors.index, errors.to_numpy(), color="0.8", linewidth=0.8)
        axes.lines[0].set_label("one fold")
        axes.plot(errors.index, errors.mean(axis=1), "o-", label="mean")
        score_name = "concordance" if results.get("targets") else "balanced accuracy"
        _label_error_axes(axes, setting, score_name, results["chance"])


def draw_bands(results: Mapping[str, Any], gallery: Gallery) -> None:
    """Draw the test error of each band's own model."""
    names = list(results["bands"])
    bands = list(results["bands"].values())
    scores = main_scores(results)
    caption = "Held-out error of a model that saw one band alone. Lower is better."
    with gallery.figure("error-by-band", 5.5, 0.8 + 2.8 * len(scores), "Test error against band", caption) as figure:
        panels = figure.subplots(len(scores), squeeze=False)[:, 0]
        for axes, score in zip(panels, scores, strict=True):
            subject_errors = 1 - np.array([score.by_subject(band) for band in bands], dtype=float)
            axes.plot(names, subject_errors, color="0.8", linewidth=0.8)
            axes.lines[0].set_label("one subject")

            estimates = pd.DataFrame([score.of(band) for band in bands], dtype=float)
            error = 1 - estimates["mean"].to_numpy()
            low = 1 - estimates["ci_high"].to_numpy()
            high = 1 - estimates["ci_low"].to_numpy()
            axes.errorbar(names, error, [error - low, high - error], fmt="o", capsize=3, label="mean, 95% interval")
            _label_error_axes(axes, "band", score.name, results["chance"])


def _label_error_axes(axes: Axes, xlabel: str, score_name: str, chance: float) -> None:
    """Mark the error of guessing, and add labels and a legend."""
    axes.axhline(1 - chance, color="0.3", linestyle=":", label="chance")
    axes.set(xlabel=xlabel, ylabel=f"1 − {score_name}", ylim=(0, None))
    axes.legend(frameon=False)


def draw_learning(fits: Sequence[Fit], gallery: Gallery) -> None:
    """Draw every fit's learning curves, with one panel for each quantity, such as the validation loss."""
    names = _curve_names(fits)[:_MOST_PANELS]
    if not names:
        return
    caption = "Each line is one fit. A line that is still moving at its end would have gained from more steps."
    if "val_loss" in names:
        caption = (
            "Each line is one fit, and each dot the epoch that validation chose: the model was then trained that long "
            "on all its training data. A validation loss that rises while the training loss falls is overfitting."
        )
    validated = [fit for fit in fits if _was_validated(fit)]
    with gallery.figure("learning", max(3.6 * len(names), 5.5), 3.6, "Learning curves", caption) as figure:
        panels = figure.subplots(1, len(names), squeeze=False)[0]
        for axes, name in zip(panels, names, strict=True):
            lines = [np.array(fit["curves"][name]) for fit in fits if fit["curves"].get(name)]
            opacity = float(np.clip(3 / len(lines) ** 0.7, 0.2, 1))  # the more lines, the fainter each
            axes.add_collection(LineCollection(lines, linewidths=0.9, alpha=opacity))
            if name == "val_loss" and validated:
                epochs = [fit["epochs"] for fit in validated]
                losses = [_at_chosen_epoch(fit, name) for fit in validated]
                axes.plot(epochs, losses, "o", color="tab:red", markersize=4, label="chosen epoch")
                figure.legend(frameon=False, loc="outside lower right")
            axes.autoscale()
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
            label = name.replace("val_", "validation ").replace("train_", "training ").replace("_", " ")
            axes.set(xlabel="epoch" if name.endswith("loss") else "step", ylabel=label)


def _curve_names(fits: Sequence[Fit]) -> list[str]:
    """Name the curves that have more than one point in some fit, in the order of their first appearance."""
    names = []
    for fit in fits:
        for name, points in fit["curves"].items():
            if len(points) > 1 and name not in names:
                names.append(name)
    return names


def overfitting(fits: Sequence[Fit], n_classes: int) -> list[str]:
    """Warn if the median fit does far worse on validation data than in training, and worse than guessing.

    ``n_classes`` is zero for a regression, where the loss of the first epoch is taken as that of guessing.
    """
    fits = [fit for fit in fits if _was_validated(fit) and fit["curves"].get("train_loss")]
    if not fits:
        return []
    train_loss = np.median([_at_chosen_epoch(fit, "train_loss") for fit in fits])
    validation_loss = np.median([_at_chosen_epoch(fit, "val_loss") for fit in fits])
    if n_classes:
        guessing_loss = np.log(n_classes)
    else:
        first_points = [fit["curves"]["train_loss"][0] for fit in fits]
        guessing_loss = np.median([loss for _, loss in first_points])
    if validation_loss <= max(_OVERFIT * train_loss, guessing_loss):
        return []
    return [
        f"The network overfits: at the chosen epoch its training loss is {train_loss:.2f} and its validation loss "
        f"{validation_loss:.2f}, where guessing gives {guessing_loss:.2f}. It is far too sure of its predictions. "
        "Try more regularisation, an earlier epoch or a simpler model."
    ]


def _was_validated(fit: Fit) -> bool:
    """Say whether validation chose the fit's number of epochs."""
    return bool(fit.get("epochs") and fit["curves"].get("val_loss"))


def _at_chosen_epoch(fit: Fit, name: str) -> float:
    epochs, values = np.array(fit["curves"][name]).T
    return float(np.interp(fit["epochs"], epochs, values))
