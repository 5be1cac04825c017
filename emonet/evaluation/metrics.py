"""Scores of classes and of ratings, averaged over subjects."""

from fractions import Fraction

import numpy as np

METRICS = ("accuracy", "balanced_accuracy", "macro_f1")
RATING_METRICS = ("r", "ccc", "rmse")
FLAT = 1e-10  # a share of a rating's variance that is only rounding
_CONFIDENCE_BINS = 15


def scores(confusions: np.ndarray) -> dict[str, np.ndarray]:
    """Give accuracy, balanced accuracy and macro F1. Every subject counts alike.

    Recall and F1 are averaged over the subjects that have a class first, and over classes second. That is the mean
    of the subjects' scores where each has every class. Where some do not, it keeps a bias from paying off.

    Args:
        confusions: Confusion matrices, shape (..., subjects, true class, predicted class).

    Returns:
        Each of ``METRICS``, shape (...).
    """
    hits = np.diagonal(confusions, axis1=-2, axis2=-1)
    actual = np.einsum("...ij->...i", confusions)
    predicted = np.einsum("...ij->...j", confusions)
    accuracy = _ratio(hits.sum(axis=-1), actual.sum(axis=-1))
    # These have the shape (..., subjects, classes), and are NaN where a subject lacks the class.
    recall = _ratio(hits, actual)
    f1 = _ratio(2 * hits, np.where(actual > 0, actual + predicted, 0))
    return {
        "accuracy": _nanmean(accuracy, axis=-1),
        "balanced_accuracy": _nanmean(_nanmean(recall, axis=-2), axis=-1),
        "macro_f1": _nanmean(_nanmean(f1, axis=-2), axis=-1),
    }


def chance_levels(confusions: np.ndarray, personal: bool = False) -> dict[str, float]:
    """Give the score of guessing, for each metric.

    For accuracy, the guess is each subject's majority class. For balanced accuracy it is uniform over the classes,
    and for F1 it follows their base rates.

    Args:
        confusions: Confusion matrices, shape (subjects, true class, predicted class).
        personal: Each subject has its own model, which learns what classes the subject lacks, and so has fewer to
            guess from.
    """
    actual = confusions.sum(axis=-1)
    predicted = confusions.sum(axis=-2)
    base_rates = actual / actual.sum(axis=-1, keepdims=True)
    pooled_rates = base_rates.mean(axis=0)
    has_class = actual > 0

    # Where subjects have one class each, knowing a subject's majority class is no guess.
    majority_shares = base_rates.max(axis=-1)
    majority = majority_shares.mean() if (majority_shares < 1).any() else pooled_rates.max()

    if personal:
        candidates = has_class
        # The guess names a class that the subject lacks just as often as the model did.
        absent_rates = ~has_class * predicted / predicted.sum(axis=-1, keepdims=True)
    else:
        candidates = has_class.any(axis=0) | has_class
        absent_rates = np.zeros_like(base_rates)

    def guessing(weights: np.ndarray) -> dict[str, np.ndarray]:
        """Score the expected confusion matrices of guesses in proportion to ``weights`` (subjects, classes)."""
        remainder = 1 - absent_rates.sum(axis=-1, keepdims=True)
        rates = absent_rates + remainder * weights / weights.sum(axis=-1, keepdims=True)
        return scores(actual[:, :, None] * rates[:, None])

    has_all_candidates = (candidates == has_class).all(axis=-1, keepdims=True)
    f1_rates = np.where(has_all_candidates, base_rates, pooled_rates)
    return {
        "accuracy": float(majority),
        "balanced_accuracy": _nearest_fraction(guessing(candidates)["balanced_accuracy"]),
        "macro_f1": _nearest_fraction(guessing(f1_rates)["macro_f1"]),
    }


def calibration_error(probabilities: np.ndarray, labels: np.ndarray) -> float:
    """Give the expected calibration error: the mean gap between confidence and accuracy, in bins of confidence.

    ``probabilities`` has the shape (windows, classes), and ``labels`` (windows,) indexes the true class.
    """
    confidence = probabilities.max(axis=1)
    correct = probabilities.argmax(axis=1) == labels
    bins = np.digitize(confidence, np.linspace(0, 1, _CONFIDENCE_BINS + 1)[1:-1])
    gaps = np.bincount(bins, weights=confidence - correct)
    return float(np.abs(gaps).sum() / len(labels))


def moments(truth: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Give 1, y, ŷ, y², ŷ² and yŷ for each value, shape (values, 1, 6). ``rating_scores`` takes their sums."""
    terms = [np.ones(len(truth)), truth, predicted, truth**2, predicted**2, truth * predicted]
    return np.stack(terms, axis=-1)[:, None]


def rating_scores(tallies: np.ndarray) -> dict[str, np.ndarray]:
    """Give Pearson's r, Lin's concordance correlation and the RMSE, each averaged over subjects.

        ccc = 2 cov(y, ŷ) / (var(y) + var(ŷ) + (mean(y) − mean(ŷ))²)

    A subject whose rating never changes has no r or concordance. A prediction that never changes scores zero.

    Args:
        tallies: Sums of ``moments``, shape (..., subjects, 1, 6), of ratings with a standard deviation of about one.

    Returns:
        Each of ``RATING_METRICS``, shape (...).
    """
    count, *totals = np.moveaxis(tallies[..., 0, :], -1, 0)
    true_mean, predicted_mean, true_square, predicted_square, product = (_ratio(total, count) for total in totals)
    true_variance = true_square - true_mean**2
    predicted_variance = predicted_square - predicted_mean**2
    covariance = (product - true_mean * predicted_mean) * (predicted_variance > FLAT)
    covariance = np.where(true_variance > FLAT, covariance, np.nan)

    r = covariance / np.sqrt(true_variance.clip(FLAT) * predicted_variance.clip(FLAT))
    concordance = _ratio(2 * covariance, true_variance + predicted_variance + (true_mean - predicted_mean) ** 2)
    squared_error = true_square - 2 * product + predicted_square
    return {
        "r": _nanmean(r.clip(-1, 1), axis=-1),
        "ccc": _nanmean(concordance.clip(-1, 1), axis=-1),
        "rmse": _nanmean(np.sqrt(squared_error.clip(0)), axis=-1),
    }


def _nearest_fraction(share: np.ndarray) -> float:
    """Undo rounding error, so that a third is exactly 1 / 3."""
    return float(Fraction(float(share)).limit_denominator())


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide, and give NaN where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def _nanmean(values: np.ndarray, axis: int) -> np.ndarray:
    """Average the values that are defined. Unlike ``np.nanmean``, this does not warn where none is."""
    defined = ~np.isnan(values)
    if defined.all():
        return values.mean(axis=axis)
    return _ratio(np.where(defined, values, 0).sum(axis=axis), defined.sum(axis=axis))
