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
    return np.where(np.isnan(ratings), NO_LEVEL, (ratings > edges[0]).astype(int) + (ratings >= edges[1]))


def pair_level(first: np.ndarray, second: np.ndarray, edges: Sequence[float], tolerance: float) -> np.ndarray:
    """Two ratings agree if they have one level or lie within ``tolerance``. Their mean then gives the level."""
    agree = (level_of(first, edges) == level_of(second, edges)) | (np.abs(first - second) <= tolerance + 1e-9)
    return np.where(agree, level_of((first + second) / 2, edges), NO_LEVEL)


def stimulus_test(scores: np.ndarray, levels: np.ndarray, shuffles: int, seed: int) -> list[float]:
    """Give a two-sided p for each of ``CONTRASTS``, by dealing each stimulus's ratings to another stimulus.

    Both arrays are (stimuli, scores of a stimulus). Everyone's ratings move together, so whatever ties scores to
    each other through a subject or a stimulus stays as it is.
    """
    member = (levels == np.arange(len(LEVELS))[:, None, None]).astype(float)
    sums, counts = member @ np.nan_to_num(scores).T, member @ np.isfinite(scores).T
    home, rng = np.arange(len(scores)), np.random.default_rng(seed)

    def differences(orders: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            means = sums[:, orders, home].sum(axis=-1) / counts[:, orders, home].sum(axis=-1)
        return np.abs([means[b] - means[a] for a, b in CONTRASTS])

    observed, as_large = differences(home[None]), np.zeros(len(CONTRASTS))
    size = max(1, _BLOCK // (4 * len(home)))
    for start in range(0, shuffles, size):
        orders = rng.permuted(np.tile(home, (min(size, shuffles - start), 1)), axis=1)
        as_large += (~(differences(orders) < observed - 1e-12)).sum(axis=1)  # an empty level counts against us
    return ((as_large + 1) / (shuffles + 1)).tolist()


def shuffle_test(scores: np.ndarray, levels: np.ndarray, shuffles: int, seed: int) -> list[float]:
    """The thesis's test: deal single scores to the levels at random. Scores are not independent, so it is liberal.

    Random orders of the scores are crossed with random orders of the levels, in one matrix product. Every pairing
    is a uniform shuffle and any two are independent, so p is as precise as from separate shuffles.
    """
    used = (levels != NO_LEVEL) & np.isfinite(scores)
    values, labels, rng = scores[used] - scores[used].mean(), levels[used], np.random.default_rng(seed)
    counts = np.bincount(labels, minlength=len(LEVELS))
    means = np.bincount(labels, values, len(LEVELS)) / counts.clip(1)
    side = max(1, min(math.isqrt(shuffles - 1) + 1, _BLOCK // len(values)))
    as_large = np.zeros(len(CONTRASTS))
    for start in range(0, shuffles, side * side):
        dealt, groups = (torch.from_numpy(rng.permuted(np.tile(each, (side, 1)), axis=1)) for each in (values, labels))
        shuffled = [
            (dealt @ (groups == level).double().T).flatten()[: shuffles - start] for level in range(len(LEVELS))
        ]
        for index, (a, b) in enumerate(CONTRASTS):
            difference = (shuffled[b] / counts[b] - shuffled[a] / counts[a]).abs()
            as_large[index] += int((~(difference < abs(means[b] - means[a]) - 1e-12)).sum())
    return ((as_large + 1) / (shuffles + 1)).tolist()
