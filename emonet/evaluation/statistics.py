"""Intervals and tests that resample subjects or trials, never windows."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from emonet.evaluation.metrics import scores

PERMUTATIONS = 9999
_CHUNK = 1 << 22  # array elements at once


@dataclass(frozen=True)
class Outcomes:
    """For each tested trial: ``votes`` (trials, classes), the times that each class was predicted, and the
    indices (trials,) of its ``label``, its ``subject``, and the ``block`` of trials that one model scored."""

    votes: np.ndarray
    label: np.ndarray
    subject: np.ndarray
    block: np.ndarray

    def confusions(self, labels: np.ndarray | None = None) -> np.ndarray:
        """Give (..., subjects, classes, classes) for the true labels, or for others of shape (..., trials)."""
        labels = self.label if labels is None else labels
        truth = labels[..., None, :] == np.arange(self.votes.shape[1])[:, None]
        masks = (self.subject == subject for subject in np.unique(self.subject))
        return np.stack([truth[..., mask] @ self.votes[mask].astype(float) for mask in masks], axis=-3)


def intervals(outcomes: Outcomes) -> dict[str, tuple[float, float]]:
    """Give 95% jackknife intervals with Student's t: over subjects, or over trials if there is one subject."""
    whole = outcomes.confusions()
    if len(whole) > 1:
        partial = np.stack([np.delete(whole, subject, axis=0) for subject in range(len(whole))])
    else:
        own = np.eye(whole.shape[-1])[outcomes.label][:, :, None] * outcomes.votes[:, None, :]
        partial = whole - own[:, None]
    n = len(partial)
    estimates, bounds = scores(whole), {}
    for name, values in scores(partial).items():
        half = stats.t.ppf(0.975, n - 1) * np.sqrt((n - 1) * values.var()) if n > 1 else 1.0
        bounds[name] = (max(float(estimates[name] - half), 0.0), min(float(estimates[name] + half), 1.0))
    return bounds


def permutation_p(outcomes: Outcomes, seed: int) -> float:
    """Test balanced accuracy against labels shuffled among whole trials, with the predictions held fixed.

    Labels move within a block. If no block has two classes, as when classes are groups of people, whole
    subjects exchange their labels instead, or all trials do if subjects have several classes.
    """
    unit, block = np.arange(len(outcomes.label)), outcomes.block
    if _is_pure(outcomes.label, block):
        between = _is_pure(outcomes.label, outcomes.subject)
        unit, block = (outcomes.subject, np.zeros_like(block)) if between else (unit, outcomes.subject)
    _, first, unit = np.unique(unit, return_index=True, return_inverse=True)
    labels, block = outcomes.label[first], block[first]
    home = np.argsort(block, kind="stable")

    rng = np.random.default_rng(seed)
    observed = scores(outcomes.confusions())["balanced_accuracy"]
    size = max(1, _CHUNK // outcomes.votes.size)
    as_good = 0
    for start in range(0, PERMUTATIONS, size):
        keys = block + rng.random((min(size, PERMUTATIONS - start), len(block)))
        shuffled = np.empty(keys.shape, dtype=int)
        shuffled[:, home] = labels[np.argsort(keys, axis=1)]
        as_good += int((scores(outcomes.confusions(shuffled[:, unit]))["balanced_accuracy"] >= observed - 1e-12).sum())
    return (as_good + 1) / (PERMUTATIONS + 1)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Adjust p-values so that the chance of any false rejection stays at their level."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1)


def _is_pure(labels: np.ndarray, groups: np.ndarray) -> bool:
    return len(set(zip(groups, labels, strict=True))) == len(set(groups))
