"""Jackknife confidence intervals, from leaving out subjects, stimuli or trials, never windows."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import stdtrit

from emonet.evaluation.outcomes import REUSE, Outcomes, crossed, sums

#: Turns tallies (..., subjects, rows, columns) into each metric's scores (...).
Score = Callable[[np.ndarray], dict[str, np.ndarray]]

_CHUNK = 1 << 21  # array elements at once
_FEW_SUBJECTS = 5


def margins(outcomes: Outcomes, tallies: np.ndarray, score: Score) -> dict[str, float]:
    """Give the margin of error of each metric: half the width of its 95% interval.

    Subjects and, where they are a sample, stimuli are crossed random factors. Their jackknife variances add. Both
    contain the variance of the cells (one subject's trials of one stimulus), which must count only once::

        margin² = t²(subjects) var(subjects) + t²(stimuli) max(var(stimuli) − var(cells), 0)

    With one subject, the cells take the place of the subjects. A term is multiplied by ``REUSE`` where its units
    trained each other's models.

    Args:
        outcomes: The tested trials.
        tallies: Sufficient statistics of each trial, such as its confusion matrix. Shape (trials, rows, columns).
        score: Computes the metrics from each subject's sum of tallies.

    Returns:
        The margin of each metric. It is infinite if nothing can be left out.
    """
    subject = outcomes.subject
    stimulus = outcomes.ties.stimulus
    totals = sums(tallies, subject)
    metrics = list(score(totals))
    reuse = REUSE if outcomes.ties.reused else 1.0

    label_unit, cell = outcomes.carrier
    if stimulus is not None and label_unit == "trials":
        cell = crossed(subject, stimulus)

    def variance(unit: np.ndarray) -> np.ndarray:
        """Give the jackknife variance (metrics,) over the units that ``unit`` (trials,) indexes."""
        n_units = unit.max() + 1
        if n_units < 2:
            return np.full(len(metrics), np.inf)
        replicates = _leave_one_out(tallies, totals, subject, unit, score, refill=unit is not subject)
        return (n_units - 1) * replicates.var(axis=1)

    @cache  # it is the slowest, and not always needed
    def cell_variance() -> np.ndarray:
        return variance(cell)

    if len(totals) > 1:
        squared_margin = _squared_t(subject) * variance(subject)
        # A few subjects can agree by luck, but their mean is no surer than their trials allow.
        needs_floor = (len(totals) < _FEW_SUBJECTS) | (squared_margin < 1e-20)
        if needs_floor.any():
            squared_margin = np.maximum(squared_margin, needs_floor * _squared_t(cell) * cell_variance())
        if outcomes.ties.across:
            squared_margin = squared_margin * REUSE
    elif np.count_nonzero(totals.any(axis=-1)) > cell.max():  # no class has a second cell
        squared_margin = np.full(len(metrics), np.inf)
    else:
        squared_margin = _squared_t(cell) * cell_variance() * reuse

    if stimulus is not None:
        # Stimuli vary about their class's mean or, for a rating, about a line, which has two parameters.
        n_classes = int(totals.any(axis=(0, 2)).sum())
        stimulus_variance = (variance(stimulus) - cell_variance()).clip(0)
        squared_margin = squared_margin + _squared_t(stimulus, max(n_classes, 2)) * stimulus_variance * reuse
    return dict(zip(metrics, np.sqrt(squared_margin).tolist(), strict=True))


def _leave_one_out(
    tallies: np.ndarray, totals: np.ndarray, subject: np.ndarray, unit: np.ndarray, score: Score, *, refill: bool
) -> np.ndarray:
    """Give the jackknife replicates (metrics, units): the scores with each unit left out in turn.

    ``totals`` (subjects, rows, columns) are each subject's sum of ``tallies``. With ``refill``, a subject that would
    lose its only trials of a class keeps them. Otherwise it would drop out of that class's mean, which would then
    move by a difference between subjects.
    """
    n_units = unit.max() + 1
    n_subjects = len(totals)
    chunk_size = max(1, _CHUNK // totals.size)
    replicates = []
    for start in range(0, n_units, chunk_size):
        count = min(chunk_size, n_units - start)
        in_chunk = (unit >= start) & (unit < start + count)
        unit_and_subject = (unit[in_chunk] - start) * n_subjects + subject[in_chunk]
        left_out = sums(tallies[in_chunk], unit_and_subject, count * n_subjects)
        remaining = totals - left_out.reshape(count, *totals.shape)
        if refill:
            emptied = np.einsum("...j->...", np.abs(remaining))[..., None] == 0  # (units, subjects, rows, 1)
            others_have_class = ~emptied.all(axis=1, keepdims=True)
            remaining = np.where(emptied & others_have_class, totals, remaining)
        replicates.append(np.stack(list(score(remaining).values())))
    return np.concatenate(replicates, axis=1)


def _squared_t(unit: np.ndarray, n_parameters: int = 1) -> float:
    """Give the square of Student's two-sided 95% critical value, for so many units less the fitted parameters."""
    degrees_of_freedom = max(unit.max() + 1 - n_parameters, 1)
    return float(stdtrit(degrees_of_freedom, 0.975) ** 2)


def bounded(mean: float, margin: float, outcomes: Outcomes, low: float, high: float) -> tuple[float, float]:
    """Give the interval ``mean ± margin`` of a score that lies between ``low`` and ``high``.

    If all trials agree, the jackknife's margin is zero. Yet the sample may have missed a rare kind of trial that
    scores either extreme. The Clopper-Pearson bound on the share of such trials gives that score its interval, and
    keeps any other score from being surer than a perfect one.
    """
    _, unit = outcomes.carrier
    n_units = unit.max() + 1
    missed_share = 1 - 0.025 ** (1 / n_units)
    if margin > 1e-9:
        lower = mean - margin
        upper = mean + margin
    else:
        lower = mean - missed_share * (mean - low)
        upper = mean + missed_share * (high - mean)
    least_width = missed_share * (high - low)
    return float(np.clip(lower, low, high - least_width)), float(np.clip(upper, low + least_width, high))
