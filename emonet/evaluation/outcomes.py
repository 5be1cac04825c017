"""Held-out trials as arrays, with what makes them depend on each other."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

# In cross-validation two trials each train the model that tests the other, so a chance likeness between them counts
# twice. For a model that is linear in its labels, that at most doubles the variance of a score.
REUSE = 2.0


@dataclass(frozen=True)
class Ties:
    """What makes tested trials depend on each other, besides their subject.

    Attributes:
        session: The index of each trial's session, shape (trials,).
        stimulus: The index of its stimulus, but only if stimuli are a random factor, as subjects are.
        reused: Tested trials also trained the models of other folds.
        across: They even trained models that tested other subjects.
    """

    session: np.ndarray | None = None
    stimulus: np.ndarray | None = None
    reused: bool = False
    across: bool = False


@dataclass(frozen=True)
class Outcomes:
    """The predictions and labels of the tested trials.

    Attributes:
        votes: How often each class was predicted, shape (trials, classes). For a rating, its predicted time course
            (trials, times).
        label: The index of the true class, shape (trials,). For a rating, its true time course (trials, times).
        subject: The index of the subject, shape (trials,).
        block: Trials that one model tested share this index, shape (trials,).
        ties: What else makes the trials depend on each other.
    """

    votes: np.ndarray
    label: np.ndarray
    subject: np.ndarray
    block: np.ndarray
    ties: Ties = field(default_factory=Ties)

    @cached_property
    def truth(self) -> np.ndarray:
        """The labels, in the shape of ``votes``."""
        return self.label if self.label.ndim > 1 else np.eye(self.votes.shape[1])[self.label]

    @property
    def session(self) -> np.ndarray:
        """The index of each trial's session. If none are given, each subject has one."""
        return self.subject if self.ties.session is None else self.ties.session

    @cached_property
    def carrier(self) -> tuple[str, np.ndarray]:
        """The name and the indices of the largest unit that has one label throughout: subjects, sessions or trials."""
        for name, unit in (("subjects", self.subject), ("sessions", self.session)):
            if unit.max() > 0 and not varies(self.truth, unit):
                return name, unit
        return "trials", np.arange(len(self.subject))


def sums(values: np.ndarray, group: np.ndarray, count: int = 0) -> np.ndarray:
    """Add up ``values`` (rows, ...) by ``group`` (rows,), which counts from zero, into at least ``count`` sums."""
    width = values[0].size
    # Each element of each group's sum has its own bin, so that one bincount adds up everything.
    bins = (group[:, None] * width + np.arange(width)).ravel()
    return np.bincount(bins, values.ravel(), count * width).reshape(-1, *values.shape[1:])


def means(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Average ``values`` (rows, ...) by ``group`` (rows,), to (groups, ...). An empty group gets zero."""
    return (sums(values, group).T / np.bincount(group).clip(1)).T


def centred(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Subtract from each row the mean of its group."""
    return values - means(values, group)[group]


def varies(values: np.ndarray, group: np.ndarray) -> bool:
    """Say whether the values differ within any group, beyond rounding."""
    return bool(np.abs(centred(values, group)).max() > 1e-9 * np.abs(values).max())


def first_rows(group: np.ndarray) -> np.ndarray:
    """Give the position of each group's first row, shape (groups,)."""
    return np.unique(group, return_index=True)[1]


def crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Give each row the index of its cell in the crossing of two factors. Only cells that occur are counted."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def linked(unit: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Give each unit the index of its block: units are in one block if a chain of shared groups joins them.

    ``unit`` and ``group`` have the shape (rows,), and the result (units,).
    """
    n_units = unit.max() + 1
    block = np.zeros(n_units, dtype=int)
    block[unit] = group
    if (block[unit] != group).any():
        # Some unit lies in several groups. Blocks are the connected components of the graph of units and groups.
        n_nodes = n_units + group.max() + 1
        graph = sparse.csr_array((np.ones(len(unit)), (unit, n_units + group)), shape=(n_nodes, n_nodes))
        _, component = connected_components(graph, directed=False)
        block = component[:n_units]
    return np.unique(block, return_inverse=True)[1]
