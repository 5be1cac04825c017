"""Charts of features with one value for each channel and band: scalp maps, and the angles between classes."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from emonet.display import Chart, Line, Panel, Rule, ScalpMap

_MOST_WINDOWS = 400  # of each subject and class
_MOST_CLASSES = 6


def entropy_charts(x: np.ndarray, table: pd.DataFrame, classes: list[str], bands: list[str]) -> Iterator[Chart]:
    """Chart differential entropy by class, for the report. Nothing here reaches a model.

    Args:
        x: Differential entropy in nats, shape (windows, channels, bands).
        table: A row for each window, with its ``subject`` and ``label``.
        classes: The classes. The first six that occur are shown; with fewer than two there is no chart.
        bands: The bands' names.
    """
    labels = set(table["label"])
    classes = [name for name in classes if name in labels][:_MOST_CLASSES]
    if len(classes) < 2:
        return
    samples = class_samples(x, table, classes)
    yield _scalp_chart(samples, classes, bands)
    yield _angle_chart(samples, classes, bands)


def _scalp_chart(samples: list[np.ndarray], classes: list[str], bands: list[str]) -> Chart:
    """Draw a scalp map of the mean, with a row for each class and a column for each band."""
    means = np.array([windows.mean(axis=0) for windows in samples])
    limit = float(np.abs(means).max()) or 1.0
    rows = []
    for row, name in enumerate(classes):
        panels = []
        for column, band in enumerate(bands):
            ylabel = name if column == 0 else ""
            heading = band if row == 0 else ""
            panels.append(Panel([ScalpMap(means[row, :, column], limit)], ylabel=ylabel, title=heading))
        rows.append(panels)
    title = "Differential entropy of each class, relative to its subject's mean"
    caption = (
        "Red is more power than the subject's mean over classes, and blue is less. These are means of the features of "
        "all windows: no model made them, and no test was applied."
    )
    return Chart("entropy", title, rows, size=(1.4, 1.3), scale=(limit, "nats"), caption=caption)


def _angle_chart(samples: list[np.ndarray], classes: list[str], bands: list[str]) -> Chart:
    """Draw the angle in each band, for each pair of classes."""
    lines = []
    for colour, (first, second) in enumerate(combinations(range(len(classes)), 2)):
        angles = class_angles(samples[first], samples[second])
        lines.append(Line(bands, angles, f"{classes[first]} and {classes[second]}", colour, "dots"))
    panel = Panel([*lines, Rule(90, "unrelated")], xlabel="band", ylabel="degrees")
    caption = "The further above 90 degrees, the more opposed two classes' scalp patterns are in that band."
    return Chart("class-angles", "Mean adjusted-cosine angle between classes' windows", [[panel]], caption=caption)


def class_samples(x: np.ndarray, table: pd.DataFrame, classes: list[str]) -> list[np.ndarray]:
    """Give evenly spaced windows (windows, channels, bands) of each class, relative to their subject's mean.

    That is the mean of the subject's class means. A subject with only one class gets the mean over all subjects.
    """
    sampled_rows = {}
    for key, rows in table.groupby(["subject", "label"]).indices.items():
        stride = math.ceil(len(rows) / _MOST_WINDOWS)
        sampled_rows[key] = rows[::stride]
    means = {key: x[rows].mean(axis=0) for key, rows in sampled_rows.items()}

    by_class: dict[str, list[np.ndarray]] = {name: [] for name in classes}
    for (subject, label), rows in sampled_rows.items():
        if label not in by_class:
            continue
        class_means = [mean for (owner, _), mean in means.items() if owner == subject]
        if len(class_means) == 1:
            class_means = list(means.values())
        by_class[label].append(x[rows] - np.mean(class_means, axis=0))
    return [np.concatenate(parts) for parts in by_class.values()]


def class_angles(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Compare the scalp patterns of two sets of windows, each of shape (windows, channels, bands).

    Returns:
        The angle in degrees whose cosine is the mean over all pairs of a window of each set, shape (bands,).
    """
    # The mean of the unit vectors' dot products is the dot product of their means.
    mean_cosine = (_mean_direction(a) * _mean_direction(b)).sum(axis=0)
    return np.degrees(np.arccos(mean_cosine.clip(-1, 1)))


def _mean_direction(x: np.ndarray) -> np.ndarray:
    """Scale each window's pattern over the channels to unit length, and average them to (channels, bands)."""
    lengths = np.linalg.norm(x, axis=1, keepdims=True).clip(1e-12)
    return (x / lengths).mean(axis=0)
