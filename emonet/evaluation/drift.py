"""How well time alone predicts the label. Electrodes and people drift, so a model can read the time from any signal."""

import numpy as np

from emonet.evaluation.outcomes import Outcomes, centred, means, sums, varies


def time_alone(outcomes: Outcomes, order: np.ndarray | None) -> float | None:
    """Score two baselines that see no signal: a trial's position in its session, and the label of the trial before.

    Args:
        outcomes: The tested trials. Their votes are not used.
        order: The rank of each trial in time, shape (trials,), if that is known.

    Returns:
        The better baseline's balanced accuracy or, for a rating, its r. ``None`` if the order is not known, or if
        no subject's label ever changes.
    """
    if order is None or not varies(outcomes.truth, outcomes.subject):
        return None
    # Where a session has one label, the time that matters runs across a subject's sessions.
    label_unit, _ = outcomes.carrier
    group = outcomes.subject if label_unit == "sessions" else outcomes.session
    in_time = np.lexsort([order, group])
    group = group[in_time]
    label = outcomes.label[in_time]

    # From -½ at the start of a group to ½ at its end.
    position = centred(np.arange(len(group), dtype=float), group) / np.bincount(group)[group]
    successors = np.flatnonzero(group[1:] == group[:-1]) + 1  # every trial but the first of its group
    if not len(successors):
        return None

    if label.ndim > 1:
        rating = centred(label.mean(axis=1), group)
        trend = abs(_cosine(rating, position))
        autocorrelation = _cosine(rating[successors], rating[successors - 1])
        return max(trend, autocorrelation)
    label = np.unique(label, return_inverse=True)[1]
    return max(_position_accuracy(label, position), _repetition_accuracy(label, group, successors))


def _position_accuracy(label: np.ndarray, position: np.ndarray) -> float:
    """Give the balanced accuracy of a nearest-centroid classifier on each trial's position."""
    distances = np.abs(position[:, None] - means(position, label))
    nearest = distances.round(9).argmin(axis=1)  # rounding error must not break ties
    return _mean_over_classes(nearest == label, label)


def _repetition_accuracy(label: np.ndarray, group: np.ndarray, successors: np.ndarray) -> float:
    """Give the balanced accuracy of repeating the previous label, beyond what a random order would give.

    A common class often follows itself, and more so where sessions differ in their classes. That is not time. So
    the hits are corrected for it, as in Cohen's kappa, and put back on the scale from chance to one.
    """
    n_classes = label.max() + 1
    class_counts = sums(np.eye(n_classes)[label], group)  # (groups, classes)
    same_class = class_counts[group, label][successors]
    group_size = np.bincount(group)[group][successors]
    expected = (same_class - 1) / (group_size - 1)

    current = label[successors]
    repeated = current == label[successors - 1]
    gain = _mean_over_classes(repeated - expected, current)
    possible_gain = _mean_over_classes(1 - expected, current)
    chance = 1 / n_classes
    return float(chance + (1 - chance) * gain / max(possible_gain, 1e-9))


def _mean_over_classes(values: np.ndarray, label: np.ndarray) -> float:
    """Average within each class that occurs, and then over those classes."""
    return float(means(values.astype(float), label)[np.unique(label)].mean())


def _cosine(a: np.ndarray, b: np.ndarray) -> float:
    return float(a @ b / max(np.linalg.norm(a) * np.linalg.norm(b), 1e-12))
