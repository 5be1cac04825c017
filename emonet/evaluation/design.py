"""How held-out predictions came about, and what that means for their statistics."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from emonet.data.study import Study, presentation_order
from emonet.evaluation.outcomes import Outcomes, Ties, crossed, first_rows, linked, means
from emonet.evaluation.protocols import Fold


class FoldRows(NamedTuple):
    """Positions in a table of a fold's rows. ``learnt`` are those of training and of pretraining together."""

    train: np.ndarray
    learnt: np.ndarray
    test: np.ndarray


@dataclass(frozen=True)
class Layout:
    """The tested trials, and how they are grouped.

    Attributes:
        trials: Their names. Every array has the shape (trials,), in this order.
        subjects: The names of their subjects, sorted.
        subject: An index into ``subjects``.
        block: Trials that one model tested share a block.
        ties: What else makes trials depend on each other.
        order: The rank in time, if that is known.
        seen: For subject, session and stimulus, the share of tested windows whose value also occurred in training.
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
    """The cross-validation that made some predictions.

    Attributes:
        study: The trials' source, if it is known.
        table: A row for each window. Both the predictions and ``folds`` refer to its index.
        folds: The training and test rows of each model.
        training_mean: Each rating's mean in training, for folds that were trained on another study.
    """

    study: Study | None
    table: pd.DataFrame
    folds: Sequence[Fold]
    training_mean: dict[str, float] | None = None

    @classmethod
    def of(cls, predictions: pd.DataFrame) -> "Design":
        """The design of predictions whose models are not known to have been trained on any of these trials."""
        table = predictions.reset_index(drop=True)
        test_rows = table.groupby("fold").indices
        folds = [Fold(name, train=rows[:0], test=rows, units=()) for name, rows in test_rows.items()]
        return cls(None, table, folds)

    @property
    def personal(self) -> bool:
        """Whether each subject has models of its own."""
        return all(fold.subject is not None for fold in self.folds)

    def describe(self, shuffled: str) -> dict[str, Any]:
        """Give the keys of results.json that say how its scores were tested, and on what."""
        layout = self.layout
        random_factors = []
        if len(layout.subjects) > 1:
            random_factors.append("subjects")
        if layout.ties.stimulus is not None:
            random_factors.append("stimuli")

        held_out = []
        if any(len(rows.train) for rows in self.fold_rows.values()):
            if not layout.seen["subject"]:
                held_out.append("subject")
            elif not layout.seen["session"]:
                held_out.append("session")
            if "stimuli" in random_factors and not layout.seen["stimulus"]:
                held_out.append("stimulus")
        return {
            "interval_over": " and ".join(random_factors) or "trials",
            "shuffled": shuffled,
            "held_out": held_out,
            "shared_training": layout.ties.across,
        }

    @cached_property
    def fold_rows(self) -> dict[str, FoldRows]:
        """The rows of each fold that has a test, by its name."""
        positions = self.table.index.get_indexer
        return {
            fold.name: FoldRows(positions(fold.train), positions(fold.learnt), positions(fold.test))
            for fold in self.folds
            if not fold.is_final
        }

    @cached_property
    def layout(self) -> Layout:
        """The tested trials, and what makes them depend on each other."""
        test_rows = [rows.test for rows in self.fold_rows.values()]
        tested = np.concatenate(test_rows)
        trial, trials = pd.factorize(self.table["trial"].to_numpy()[tested])
        row_of_trial = tested[first_rows(trial)]
        subject, subjects = pd.factorize(self.table["subject"].to_numpy()[row_of_trial], sort=True)
        fold = np.repeat(np.arange(len(test_rows)), [len(rows) for rows in test_rows])

        units = {name: self._codes(name) for name in ("subject", "session", "stimulus")}
        units["session"] = crossed(units["subject"], units["session"])  # sessions are nested in subjects
        seen = {name: self._share_seen(codes) for name, codes in units.items()}
        session = _renumber(units["session"][row_of_trial])
        stimulus = _renumber(units["stimulus"][row_of_trial])

        # Stimuli are a random factor if most are new to the model, and they are more than names for trials or classes.
        n_stimuli = stimulus.max() + 1
        stimuli_are_sampled = seen["stimulus"] < 0.5 and 1 < n_stimuli < len(trials) and not self.one_stimulus_a_class
        reused, across_subjects = self._reuse(tested, units["subject"])
        ties = Ties(session, stimulus if stimuli_are_sampled else None, reused, across_subjects)

        order = None
        if self.study and self.study.order_known:
            in_study = pd.Index(self.study.table["trial"]).get_indexer(trials)
            order = presentation_order(self.study)[in_study]
        return Layout(pd.Index(trials), pd.Index(subjects), subject, linked(trial, fold), ties, order, seen)

    def _share_seen(self, codes: np.ndarray) -> float:
        """Give the share of tested windows whose value of ``codes`` (rows,) their model also met in training."""
        seen = [np.isin(codes[rows.test], codes[rows.learnt]) for rows in self.fold_rows.values()]
        return float(np.concatenate(seen).mean())

    def _reuse(self, tested: np.ndarray, subject: np.ndarray) -> tuple[bool, bool]:
        """Say whether ``tested`` rows also trained a model, and whether one that tested another subject."""
        reused = False
        across_subjects = False
        for rows in self.fold_rows.values():
            reused_rows = rows.learnt[np.isin(rows.learnt, tested)]
            if len(reused_rows):
                reused = True
                if len(np.union1d(subject[reused_rows], subject[rows.test])) > 1:
                    across_subjects = True
        return reused, across_subjects

    def every_trial(self, column: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the one-hot label or mean rating, the subject and the session of all trials, tested or not."""
        if column == "label":
            values = np.eye(self.table["label"].nunique())[self._codes("label")]
        else:
            values = self.table[column].to_numpy(float)
        trial = self._codes("trial")
        subject = self._codes("subject")
        session = crossed(subject, self._codes("session"))
        row_of_trial = first_rows(trial)
        return means(values, trial), subject[row_of_trial], session[row_of_trial]

    @cached_property
    def names_stimuli(self) -> bool:
        """Whether any trial says what its stimulus was."""
        return "stimulus" in self.table and bool((self.table["stimulus"] != "").any())

    @cached_property
    def one_stimulus_a_class(self) -> bool:
        """Whether the stimulus is only another name for the class."""
        if "label" not in self.table:
            return False
        label = self._codes("label")
        stimulus = self._codes("stimulus")
        n_classes = label.max() + 1
        n_stimuli = stimulus.max() + 1
        n_pairs = crossed(label, stimulus).max() + 1
        n_trials = self._codes("trial").max() + 1
        return bool(n_classes == n_stimuli == n_pairs and 1 < n_classes < n_trials)

    def _codes(self, column: str) -> np.ndarray:
        """Number a column's values from zero. A trial without a stimulus shares it with no other."""
        values = self.table[column].fillna("") if column in self.table else pd.Series("", index=self.table.index)
        codes = pd.factorize(values)[0]
        if column == "stimulus":
            unique_to_trial = codes.max() + 1 + self._codes("trial")
            codes = np.where(values == "", unique_to_trial, codes)
        return _renumber(codes)


def _renumber(codes: np.ndarray) -> np.ndarray:
    """Number the codes that occur from zero, without gaps."""
    return np.unique(codes, return_inverse=True)[1]
