"""Intervals and tests of a classifier that resample subjects, stimuli or trials, never windows."""

from dataclasses import replace

import numpy as np

from emonet.evaluation.jackknife import bounded, margins
from emonet.evaluation.metrics import scores
from emonet.evaluation.outcomes import Outcomes, sums
from emonet.evaluation.shuffling import Test, shuffle_test

PERMUTATIONS = 9999


def confusions(outcomes: Outcomes) -> np.ndarray:
    """Give each trial's confusion matrix, shape (trials, true class, predicted class)."""
    return outcomes.truth[:, :, None] * outcomes.votes[:, None, :]


def intervals(outcomes: Outcomes) -> dict[str, tuple[float, float]]:
    """Give the 95% jackknife interval of each metric."""
    tallies = confusions(outcomes)
    means = scores(sums(tallies, outcomes.subject))
    margin = margins(outcomes, tallies, scores)
    return {name: bounded(float(mean), margin[name], outcomes, 0.0, 1.0) for name, mean in means.items()}


def permutation_test(outcomes: Outcomes, seed: int) -> Test:
    """Test the predictions against shuffled labels. As in balanced accuracy, classes count alike."""
    if outcomes.label.ndim == 1:
        class_weights = 1 / outcomes.truth.mean(axis=0).clip(1 / len(outcomes.label))
        vote_shares = outcomes.votes / outcomes.votes.sum(axis=1, keepdims=True)  # a long trial counts as one
        outcomes = replace(outcomes, label=outcomes.truth * class_weights, votes=vote_shares)
    return shuffle_test(outcomes, seed, PERMUTATIONS)


def permutation_p(outcomes: Outcomes, seed: int) -> float:
    return permutation_test(outcomes, seed).p


def holm(p_values: np.ndarray, n_tests: int | None = None) -> np.ndarray:
    """Adjust p-values by Holm's step-down method, which controls the family-wise error rate.

    ``n_tests`` is the size of the family, if it has more tests than these. The others count as p = 1.
    """
    order = np.argsort(p_values)
    remaining_tests = (n_tests or len(order)) - np.arange(len(order))
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * remaining_tests)
    return adjusted.clip(max=1)
