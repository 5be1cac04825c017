"""Scores by the level of a rating, and two tests of their differences (section 4.3 of Hajlaoui 2018)."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import torch

LEVELS = ("low", "average", "high")
CONTRASTS = tuple(combinations(range(len(LEVELS)), 2))
NO_LEVEL = -1
_BLOCK = 1 << 23  # array elements at once


def level_of(ratings: np.ndarray, edges: Sequence[float]) -> np.ndarray:
    """Give 0 up to the first edge, 2 from the second on, and 1 between. A missing rating has no level."""
    level = (ratings > edges[0]).astype(int) + (ratings >= edges[1])
    return np.where(np.isnan(ratings), NO_LEVEL, level)


def agreement(first: np.ndarray, second: np.ndarray, edges: Sequence[float], tolerance: float) -> np.ndarray:
    """Give 1 where two ratings have one level or lie within ``tolerance``, and 0 where they do not."""
    same_level = level_of(first, edges) == level_of(second, edges)
    close = np.abs(first - second) <= tolerance + 1e-9
    return np.where(np.isnan(first + second), NO_LEVEL, same_level | close)


def pair_level(first: np.ndarray, second: np.ndarray, edges: Sequence[float], tolerance: float) -> np.ndarray:
    """Where two ratings agree, their mean gives the level."""
    agree = agreement(first, second, edges, tolerance) == 1
    return np.where(agree, level_of((first + second) / 2, edges), NO_LEVEL)


def stimulus_test(scores: np.ndarray, levels: np.ndarray, shuffles: int, seed: int) -> list[float]:
    """Give a two-sided p for each of ``CONTRASTS``, by flipping the sign of each stimulus's part in the difference.

    Both arrays are (stimuli, scores of a stimulus). A column is one pair's or subject's, and is taken relative to its
    mean. All scores of a stimulus flip together, so whatever ties them to each other stays, and so do the gaps that
    missing viewings leave.
    """
    contributions = _stimulus_contributions(scores, levels)
    observed = np.abs(contributions.sum(axis=0))
    rng = np.random.default_rng(seed)
    n_stimuli = len(scores)
    batch_size = max(1, _BLOCK // n_stimuli)
    n_as_large = np.zeros(len(CONTRASTS))
    for start in range(0, shuffles, batch_size):
        signs = rng.choice([-1.0, 1.0], (min(batch_size, shuffles - start), n_stimuli))
        n_as_large += (np.abs(signs @ contributions) >= observed - 1e-12).sum(axis=0)
    return ((n_as_large + 1) / (shuffles + 1)).tolist()


def _stimulus_contributions(scores: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Split each contrast's difference of means into a term for each stimulus: shape (stimuli, contrasts)."""
    has_score = np.isfinite(scores)
    column_means = np.nansum(scores, axis=0) / has_score.sum(axis=0).clip(1)
    centred = np.where(has_score, scores - column_means, 0)
    contributions = np.zeros((len(scores), len(CONTRASTS)))
    for index, (lower, higher) in enumerate(CONTRASTS):
        in_lower = (levels == lower) & has_score
        in_higher = (levels == higher) & has_score
        if in_lower.any() and in_higher.any():
            deviations = centred - centred[in_lower | in_higher].mean()
            weights = in_higher / in_higher.sum() - in_lower / in_lower.sum()
            contributions[:, index] = (deviations * weights).sum(axis=1)
    return contributions


def shuffle_test(scores: np.ndarray, levels: np.ndarray, shuffles: int, seed: int) -> list[float]:
    """The thesis's permutation test, which shuffles single scores. They are not independent, so it is liberal.

    Random orders of the scores are crossed with random orders of the levels, in one matrix product. Every pairing
    is a uniform shuffle and any two are independent, so p is as precise as from separate shuffles.
    """
    used = (levels != NO_LEVEL) & np.isfinite(scores)
    values = scores[used] - scores[used].mean()
    labels = levels[used]
    counts = np.bincount(labels, minlength=len(LEVELS))
    means = np.bincount(labels, values, len(LEVELS)) / counts.clip(1)
    rng = np.random.default_rng(seed)
    n_orders = max(1, min(math.ceil(math.sqrt(shuffles)), _BLOCK // len(values)))

    def random_orders(array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(rng.permuted(np.tile(array, (n_orders, 1)), axis=1))

    n_as_large = np.zeros(len(CONTRASTS))
    for start in range(0, shuffles, n_orders**2):
        shuffled_values = random_orders(values)
        shuffled_labels = random_orders(labels)
        sums = []
        for level in range(len(LEVELS)):
            of_all_pairings = shuffled_values @ (shuffled_labels == level).double().T
            sums.append(of_all_pairings.flatten()[: shuffles - start])
        for index, (lower, higher) in enumerate(CONTRASTS):
            observed = abs(means[higher] - means[lower])
            differences = (sums[higher] / counts[higher] - sums[lower] / counts[lower]).abs()
            # An empty level gives NaN, which is not smaller, so its p is 1.
            is_smaller = differences < observed - 1e-12
            n_as_large[index] += int((~is_smaller).sum())
    return ((n_as_large + 1) / (shuffles + 1)).tolist()
