"""A restricted permutation test: it shuffles the unit that carries the label, within the blocks of the design.

The statistic is the correlation of labels and predictions, both centred within exchangeability blocks.

1. Find the unit that carries the label: subjects, sessions, stimuli or trials.
2. Split the labels into components, one for each level of units, as a nested analysis of variance does.
3. Permute each component's units within their blocks, and add the components up for the null distribution.
4. Widen the null distribution where cross-validation makes the trials depend on each other.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtr, ndtri_exp

from emonet.evaluation.outcomes import REUSE, Outcomes, centred, crossed, linked, means, sums, varies

_CHUNK = 1 << 22  # array elements at once
_WITHIN_FOLDS = 0.75  # folds are blocks only if this share of the labels' variance lies within them
_TIE = 1e-9  # correlations this close are equal but for rounding


class Test(NamedTuple):
    """The result of a permutation test.

    Attributes:
        p: The one-sided p-value.
        over: The units that were shuffled, such as "trials".
        least: The smallest p-value that so few units allow.
    """

    p: float
    over: str
    least: float


@dataclass(frozen=True)
class _Component:
    """The component of the labels that belongs to one level of units. Rows are units, centred within their block.

    Attributes:
        truth: The labels, shape (units, columns).
        votes: The predictions, in the same shape.
        null_votes: ``votes``, with the variance restored that centring in groups smaller than a block took away.
        block: The exchangeability block of each unit, shape (units,).
    """

    truth: np.ndarray
    votes: np.ndarray
    null_votes: np.ndarray
    block: np.ndarray

    def draw_null(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Give the inner product of labels and votes after each of ``count`` permutations within blocks."""
        votes = self.null_votes[np.argsort(self.block, kind="stable")]
        chunk_size = max(1, _CHUNK // self.truth.size)
        products = []
        for done in range(0, count, chunk_size):
            n_permutations = min(chunk_size, count - done)
            # Sorting by the block plus a random fraction puts the blocks in order, and shuffles within each.
            keys = self.block + rng.random((n_permutations, len(votes)))
            permuted = self.truth[keys.argsort()].reshape(n_permutations, -1)
            products.append(permuted @ votes.ravel())
        return np.concatenate(products)

    def log_arrangements(self) -> float:
        """Give the log of the number of distinct permutations: a multinomial coefficient for each block."""
        rounded = (self.truth / np.abs(self.truth).max()).round(9)
        label = np.unique(rounded, axis=0, return_inverse=True)[1].ravel()
        log_orders = gammaln(np.bincount(self.block) + 1).sum()
        log_duplicates = gammaln(np.bincount(crossed(self.block, label)) + 1).sum()
        return float(log_orders - log_duplicates)


def shuffle_test(outcomes: Outcomes, seed: int, count: int) -> Test:
    """Test whether the votes agree with the labels more than after ``count`` permutations. No model is fitted again.

    Where both stimuli and a larger unit carry the label, each is shuffled in turn, and the larger p-value counts.
    """
    label_unit, unit = outcomes.carrier
    stimulus = outcomes.ties.stimulus
    schemes: dict[str, list[np.ndarray]] = {}
    if stimulus is None or label_unit != "trials":
        schemes[label_unit] = [unit]
    if stimulus is not None:
        # A label may be the stimulus's only in part, as a rating is. The rest is the viewer's, or the trial's.
        schemes["stimuli"] = [stimulus, crossed(outcomes.subject, stimulus), np.arange(len(stimulus))]

    rng = np.random.default_rng(seed)
    inflation = REUSE if outcomes.ties.reused else 1.0
    tests = []
    for name, levels in schemes.items():
        components = list(_decompose(outcomes, levels))
        tests.append(_test_components(components, name, inflation, count, rng))
    return max(tests)._replace(least=max(test.least for test in tests))


def _test_components(
    components: list[_Component], over: str, inflation: float, count: int, rng: np.random.Generator
) -> Test:
    """Test the correlation, whose true variance under the null is ``inflation`` times that of the permutations."""
    if not components:
        return Test(1.0, over, 1.0)
    least = _inflated_p(-sum(part.log_arrangements() for part in components), inflation)
    norm = sum(np.linalg.norm(part.truth) * np.linalg.norm(part.votes) for part in components)
    if norm < 1e-12:  # the predictions are constant
        return Test(1.0, over, least)
    r = sum(np.vdot(part.truth, part.votes) for part in components) / norm
    null = sum(part.draw_null(count, rng) for part in components) / norm

    # There are two ways to allow for the inflation, and the more cautious counts. The first divides the correlation's
    # t statistic by √inflation. It also works far in the tail, where no permutation is as good as r.
    deflated_r = min(r, r / np.sqrt(inflation - (inflation - 1) * r**2))
    p = float(np.count_nonzero(null >= deflated_r - _TIE) + 1) / (count + 1)
    # The second does the same to the z-score of the plain p-value.
    plain_p = np.count_nonzero(null >= r - _TIE) / count
    if plain_p:
        p = max(p, _inflated_p(np.log(plain_p), inflation))
    return Test(max(p, least), over, least)


def _inflated_p(log_p: float, inflation: float) -> float:
    """Give the p-value of the same statistic under a normal null with ``inflation`` times the variance."""
    z = ndtri_exp(log_p)
    return float(ndtr(z / np.sqrt(inflation)))


def _decompose(outcomes: Outcomes, levels: list[np.ndarray]) -> Iterator[_Component]:
    """Split the labels into their means over each level of units. ``levels`` index the trials, largest unit first."""
    subject = outcomes.subject
    group = _centring_group(outcomes)
    trials_of_subject = np.bincount(subject)[subject, None]
    votes = centred(outcomes.votes, group) / trials_of_subject  # every subject counts alike
    residual = outcomes.truth
    for unit in levels:
        truth = means(residual, unit)
        residual = residual - truth[unit]

        block = linked(unit, group)
        within_blocks = np.square(centred(truth, block)).sum()
        if within_blocks < 1e-18 * np.square(outcomes.truth).sum():  # the labels do not vary at this level
            continue
        # Each fold has its own model, so permute within folds, unless that leaves too little to permute.
        fold_block = linked(unit, crossed(group, outcomes.block))
        if np.square(centred(truth, fold_block)).sum() >= _WITHIN_FOLDS * within_blocks:
            block = fold_block

        null_votes = votes * _centring_correction(unit, group, block)[:, None]
        yield _Component(
            truth=centred(truth, block),
            votes=centred(sums(votes, unit), block),
            null_votes=centred(sums(null_votes, unit), block),
            block=block,
        )


def _centring_group(outcomes: Outcomes) -> np.ndarray:
    """Index the smallest groups within which the labels vary: sessions, subjects, or all trials as one.

    What differs between sessions or subjects is no evidence, unless the labels differ only between them.
    """
    for group in (outcomes.session, outcomes.subject):
        if varies(outcomes.truth, group):
            return group
    return np.zeros_like(outcomes.subject)


def _centring_correction(unit: np.ndarray, group: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Give the factor (trials,) that brings votes centred in their group to the spread of votes centred in a block.

    Centring n values leaves 1 − 1/n of their variance. A group can hold fewer units than the block in which they
    are permuted, and the null distribution would then be too narrow.
    """
    cell = crossed(group, unit)
    units_in_group = sums(1 / np.bincount(cell)[cell], group)[group]
    units_in_block = np.bincount(block)[block][unit]
    return np.sqrt((1 - 1 / units_in_block) / (1 - 1 / units_in_group.clip(2))).clip(1)
