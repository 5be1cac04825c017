"""How held-out predictions came about, and what that means for their statistics."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from emonet.data.study import Study, presentation_order
from emonet.evaluation.outcomes import Outcomes, Ties, crossed, linked, means
from emonet.evaluation.protocols import Fold


class Sides(NamedTuple):
    """The positions in a table of a fold's training rows, of all that it learnt from, and of its test rows."""

    train: np.ndarray
    learnt: np.ndarray
    test: np.ndarray


@dataclass(frozen=True)
class Layout:
    """The tested ``trials`` by name, their ``subjects``' names, and the arrays (trials,) of ``Outcomes``.

    ``order`` ranks the trials in time, if that is known. ``seen`` gives, for the columns subject, session and
    stimulus, the share of tested windows whose value the model had met in training.
    """

    trials: pd.Index
    subjects: pd.Index
    subject: np.ndarray
    block: np.ndarray
    ties: Ties
    order: np.ndarray | None
    seen: dict[str, float]

    def outcomes(self, votes: np.ndarray, label: np.ndarray) -> Outcomes:
        return Outcomes(votes, label, self.subject, self.block, self.ties)


@dataclass(frozen=True)
class Design:
    """How predictions came about. ``table`` has a row for each window, and both they and ``folds`` index it.

    ``training_mean`` gives each rating's mean in training, for folds that were trained on another study.
    """

    study: Study | None
    table: pd.DataFrame
    folds: Sequence[Fold]
    training_mean: dict[str, float] | None = None

    @classmethod
    def of(cls, predictions: pd.DataFrame) -> "Design":
        """The design of predictions whose models are not known to have been trained on any of these trials."""
        table = predictions.reset_index(drop=True)
        tests = table.groupby("fold").indices.items()
        return cls(None, table, [Fold(name, rows[:0], rows, ()) for name, rows in tests])

    @property
    def personal(self) -> bool:
        """Whether each subject has models of its own."""
        return all(fold.subject is not None for fold in self.folds)

    def describe(self, shuffled: str) -> dict[str, Any]:
        """Give the keys of results.json that say how its scores were tested, and on what."""
        layout, trained = self.layout, any(len(each.train) for each in self.sides.values())
        factors = ["subjects"] * (len(layout.subjects) > 1) + ["stimuli"] * (layout.ties.stimulus is not None)
        new = [name for name in ("subject", "session") if trained and not layout.seen[name]][:1]
        return {
            "interval_over": " and ".join(factors) or "trials",
            "shuffled": shuffled,
            "held_out": new + ["stimulus"] * (trained and "stimuli" in factors and not layout.seen["stimulus"]),
            "shared_training": layout.ties.across,
        }

    @cached_property
    def sides(self) -> dict[str, Sides]:
        at = self.table.index.get_indexer
        return {
            fold.name: Sides(at(fold.train), at(fold.learnt), at(fold.test)) for fold in self.folds if not fold.is_final
        }

    @cached_property
    def layout(self) -> Layout:
        table, sides = self.table, [(each.learnt, each.test) for each in self.sides.values()]
        tested = np.concatenate([test for _, test in sides])
        trial, trials = pd.factorize(table["trial"].to_numpy()[tested])
        first = tested[np.unique(trial, return_index=True)[1]]
        subject, subjects = pd.factorize(table["subject"].to_numpy()[first], sort=True)
        units = {name: self._codes(name) for name in ("subject", "session", "stimulus")}
        units["session"] = crossed(units["subject"], units["session"])
        seen = {
            name: float(np.concatenate([np.isin(codes[test], codes[train]) for train, test in sides]).mean())
            for name, codes in units.items()
        }
        session, stimulus = (np.unique(units[name][first], return_inverse=True)[1] for name in ("session", "stimulus"))
        reused = [(units["subject"][train[np.isin(train, tested)]], units["subject"][test]) for train, test in sides]
        sampled = seen["stimulus"] < 0.5 and 0 < stimulus.max() < len(stimulus) - 1 and not self.one_stimulus_a_class
        ties = Ties(
            session,
            stimulus if sampled else None,
            reused=any(len(who) for who, _ in reused),
            across=any(len(who) and len(np.union1d(who, whom)) > 1 for who, whom in reused),
        )
        block = linked(trial, np.repeat(np.arange(len(sides)), [len(test) for _, test in sides]))
        order = None
        if self.study and self.study.order_known:
            order = presentation_order(self.study)[pd.Index(self.study.table["trial"]).get_indexer(trials)]
        return Layout(pd.Index(trials), pd.Index(subjects), subject, block, ties, order, seen)

    def every_trial(self, column: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the one-hot label or mean rating, the subject and the session of all trials, tested or not."""
        if column == "label":
            values = np.eye(self.table["label"].nunique())[self._codes("label")]
        else:
            values = self.table[column].to_numpy(float)
        trial, subject = self._codes("trial"), self._codes("subject")
        first = np.unique(trial, return_index=True)[1]
        return means(values, trial), subject[first], crossed(subject, self._codes("session"))[first]

    @cached_property
    def names_stimuli(self) -> bool:
        return "stimulus" in self.table and bool((self.table["stimulus"] != "").any())

    @cached_property
    def one_stimulus_a_class(self) -> bool:
        """Whether the stimulus is only another name for the class."""
        if "label" not in self.table:
            return False
        label, stimulus = self._codes("label"), self._codes("stimulus")
        return bool(0 < label.max() == stimulus.max() == crossed(label, stimulus).max() < self._codes("trial").max())

    def _codes(self, column: str) -> np.ndarray:
        """Index a column's values. A trial without a stimulus shares it with no other."""
        values = self.table[column] if column in self.table else pd.Series("", index=self.table.index)
        codes = pd.factorize(values.fillna(""))[0]
        if column == "stimulus":
            codes = np.where(values.fillna("") == "", codes.max() + 1 + self._codes("trial"), codes)
        return np.unique(codes, return_inverse=True)[1]
