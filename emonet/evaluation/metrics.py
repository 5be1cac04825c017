"""Scores from confusion matrices, averaged over subjects."""

import numpy as np

METRICS = ("accuracy", "balanced_accuracy", "macro_f1")


def scores(confusions: np.ndarray) -> dict[str, np.ndarray]:
    """Score matrices (..., subjects, true class, predicted class). Every subject counts alike.

    Recall and F1 are averaged over subjects first, and over classes second. That is the mean of the subjects'
    scores where each has every class. Where some do not, it keeps guessing at one over the number of classes.
    """
    hits = np.diagonal(confusions, axis1=-2, axis2=-1)
    actual, predicted = confusions.sum(axis=-1), confusions.sum(axis=-2)
    return {
        "accuracy": _mean(_ratio(hits.sum(axis=-1), actual.sum(axis=-1)), -1),
        "balanced_accuracy": _mean(_mean(_ratio(hits, actual), -2), -1),
        "macro_f1": _mean(_mean(_ratio(2 * hits, actual + predicted), -2), -1),
    }


def chance_levels(confusions: np.ndarray) -> dict[str, float]:
    """Give what guessing scores, for matrices (subjects, classes, classes).

    For accuracy that is naming each subject's commonest class; for F1, guessing classes at their own rates.
    """
    actual = confusions.sum(axis=-1)
    even = 1 / np.count_nonzero(actual.sum(axis=0))
    shares = actual / actual.sum(axis=-1, keepdims=True)
    # Where subjects have one class each, knowing a subject's commonest class is no guess.
    commonest = shares.max(axis=-1).mean() if (shares.max(axis=-1) < 1).any() else shares.mean(axis=0).max()
    return {"accuracy": float(commonest), "balanced_accuracy": float(even), "macro_f1": float(even)}


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(np.shape(top), np.nan), where=bottom > 0)


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    """The mean of the values that are defined."""
    return _ratio(np.nansum(values, axis=axis), np.sum(~np.isnan(values), axis=axis))
