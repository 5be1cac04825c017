"""Paired tests between the results of two configurations, each run with one seed or several."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from emonet.evaluation.measure import Measure
from emonet.evaluation.outcomes import REUSE


class SubjectScores(NamedTuple):
    """The scores of one configuration.

    Attributes:
        values: Shape (seeds, subjects). NaN where a score is undefined.
        subjects: The subjects' names, sorted.
        splits: The hash of each seed's splits. Under some protocols the seed draws them.
        shared_training: Whether subjects train each other's models.
    """

    values: np.ndarray
    subjects: list[str]
    splits: list[str]
    shared_training: bool

    @classmethod
    def of(cls, runs: Sequence[Mapping[str, Any]], measure: Measure) -> "SubjectScores":
        """Read the results of one run for each seed."""
        subjects = sorted({name for results in runs for name in results["per_subject"]})
        values = np.full((len(runs), len(subjects)), np.nan)
        for seed, results in enumerate(runs):
            _, scores = measure.read(results)
            values[seed, np.searchsorted(subjects, sorted(results["per_subject"]))] = scores
        splits = [results.get("splits", "") for results in runs]
        return cls(values, subjects, splits, runs[0].get("shared_training", True))


def pair(first: SubjectScores, second: SubjectScores) -> tuple[np.ndarray, np.ndarray] | None:
    """Give both configurations' scores (seeds, subjects) on the splits that they share, or ``None`` if there are none.

    If they share one split, all its seeds are kept, and their numbers may differ. If they share several, the rows of
    both arrays are those splits, in one order. Subjects with an undefined score are left out.
    """
    shared = sorted(set(first.splits) & set(second.splits))
    if not shared or first.subjects != second.subjects:
        return None
    first_values = _on_splits(first, shared)
    second_values = _on_splits(second, shared)
    defined = ~np.isnan(first_values.sum(axis=0) + second_values.sum(axis=0))
    return first_values[:, defined], second_values[:, defined]


def _on_splits(scores: SubjectScores, splits: Sequence[str]) -> np.ndarray:
    seeds_of = defaultdict(list)
    for seed, split in enumerate(scores.splits):
        seeds_of[split].append(seed)
    if len(splits) == 1:
        return scores.values[seeds_of[splits[0]]]
    return np.stack([scores.values[seeds_of[split]].mean(axis=0) for split in splits])


def paired_test(first: SubjectScores, second: SubjectScores) -> float:
    """Give the two-sided p-value of a paired t-test over subjects, on their scores averaged over seeds.

    Seeds are not more subjects. They are a second random factor, crossed with the subjects: a lucky seed can raise
    all subjects' scores at once, which no difference between subjects reveals. With d the subjects' differences::

        t = mean(d) / sqrt(c var(d) / subjects + variance from seeds)

    c is ``REUSE`` where subjects train each other's models, and otherwise 1. The degrees of freedom are
    Satterthwaite's, but never more than the subjects give. The result is NaN with fewer than two subjects, or
    without a shared split.
    """
    paired = pair(first, second)
    if paired is None:
        return np.nan
    first_values, second_values = paired
    differences = first_values.mean(axis=0) - second_values.mean(axis=0)
    n_subjects = len(differences)
    if n_subjects < 2:
        return np.nan
    inflation = REUSE if first.shared_training else 1.0

    # Each term is a part of the mean difference's variance, with its degrees of freedom.
    terms = [(inflation * differences.var(ddof=1) / n_subjects, n_subjects - 1)]
    if len(set(first.splits) & set(second.splits)) > 1:  # the luck of a split that both had cancels
        by_seed = [first_values - second_values]
    else:
        by_seed = [first_values, second_values]
    terms += [(_variance_from_seeds(values), len(values) - 1) for values in by_seed if len(values) > 1]
    variance = sum(part for part, _ in terms)

    if variance < 1e-24:  # t is undefined; a sign test is not
        if abs(differences[0]) < 1e-12:
            return 1.0
        z = ndtri(0.5**n_subjects)
        return float(2 * ndtr(z / np.sqrt(inflation)))
    satterthwaite = variance**2 / sum(part**2 / df for part, df in terms)
    degrees_of_freedom = min(satterthwaite, n_subjects - 1)
    t = abs(differences.mean()) / np.sqrt(variance)
    return float(2 * stdtr(degrees_of_freedom, -t))


def _variance_from_seeds(values: np.ndarray) -> float:
    """Give the variance that the seeds' main effect adds to the mean of ``values`` (seeds, subjects).

    It is the estimate of a two-way analysis of variance. The residual is taken out, since the variance over subjects
    already holds it.
    """
    n_seeds, n_subjects = values.shape
    seed_means = values.mean(axis=1)
    residuals = values - seed_means[:, None] - values.mean(axis=0) + values.mean()
    residual_variance = np.square(residuals).sum() / ((n_seeds - 1) * (n_subjects - 1))
    return max(seed_means.var(ddof=1) - residual_variance / n_subjects, 0.0) / n_seeds


def paired_p(first: Mapping[str, Any], second: Mapping[str, Any], measure: Measure) -> float:
    """Give ``paired_test`` between the results of two single runs."""
    return paired_test(SubjectScores.of([first], measure), SubjectScores.of([second], measure))
