"""Which windows each fold trains on and is tested on.

A protocol reads a table with one row a window, and the columns of ``Study.table``.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from emonet.data.study import match_values
from emonet.errors import InputError, check_choice, check_count, check_number, listing, repeated
from emonet.evaluation.splits import evened, has_repeats, partition, random_shares, stratified_order
from emonet.files import file_name
from emonet.notes import note
from emonet.seeds import derive_seed

_NONE = np.zeros(0, dtype=int)


@dataclass(frozen=True, eq=False)
class Fold:
    """Rows to train and test on. A final model has no test rows.

    ``units`` are the columns that separate test from training, and so validation from training too.
    ``subject`` is set under per-subject protocols. ``pretrain`` holds rows to learn from first.
    """

    name: str
    train: np.ndarray
    test: np.ndarray
    units: tuple[str, ...]
    subject: str | None = None
    pretrain: np.ndarray | None = None

    @property
    def is_final(self) -> bool:
        return not len(self.test)

    @property
    def learnt(self) -> np.ndarray:
        """All the rows that its model has seen."""
        return self.train if self.pretrain is None else np.append(self.pretrain, self.train)

    @property
    def stem(self) -> str:
        """The name of its checkpoint, without the extension."""
        return "-".join(filter(None, ["final" if self.is_final else "fold", file_name(self.name)]))


class Protocol(ABC):
    name: str
    leaky: ClassVar[bool] = False
    per_subject: bool = False
    #: Where a fold trains on other people than it tests, how many of them it takes. ``None`` is all.
    train_subjects: int | None = None

    @abstractmethod
    def _split(self, table: pd.DataFrame, seed: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Yield a name and masks of training and test rows, for one subject if ``per_subject``."""

    @abstractmethod
    def units(self, table: pd.DataFrame) -> tuple[str, ...]:
        """Name the columns whose values are never on both sides of a split."""

    def plan(self, table: pd.DataFrame, seed: int) -> list[Fold]:
        """Give the folds, and the final model or models."""
        units = self.units(table)
        for unit in units:
            if unit not in table or (table[unit] == "").any():
                raise InputError(
                    f"protocol={self.name} needs a {unit} for every trial. Fill that column, or change protocol."
                )
        folds = []
        for subject, part in table.groupby("subject") if self.per_subject else [(None, table)]:
            rows = part.index.to_numpy()
            for name, train, test in self._split(part, derive_seed(seed, subject)):
                name = name if subject is None else f"{subject}-{name}"
                if not self.per_subject:
                    train = self._fewer_subjects(name, part, train, seed)
                self._check_classes(name, part, train)
                folds.append(Fold(name, rows[train], rows[test], units, subject))
            folds.append(Fold(subject or "", rows, _NONE, units, subject))
        clashes = repeated([fold.name for fold in folds if not fold.is_final])
        if clashes:
            raise InputError(f"Two folds would be named {clashes[0]}. Rename the subjects or sessions that hold a '-'.")
        return folds

    def _fewer_subjects(self, name: str, table: pd.DataFrame, train: np.ndarray, seed: int) -> np.ndarray:
        """Narrow the mask ``train`` of the fold ``name`` to ``train_subjects`` of its subjects.

        Each fold draws its own. A smaller number takes a subset of those that a larger one takes.
        """
        if self.train_subjects is None:
            return train
        check_count("protocol.train_subjects", self.train_subjects)
        subjects = stratified_order(table[train], "subject", derive_seed(seed, name, "train_subjects"))
        if len(subjects) < self.train_subjects:
            raise InputError(
                f"protocol.train_subjects is {self.train_subjects}, but fold {name} has only {len(subjects)} to "
                "train on. Lower it, or set it to null for all."
            )
        return train & table["subject"].isin(subjects[: self.train_subjects]).to_numpy()

    def _check_classes(self, name: str, table: pd.DataFrame, train: np.ndarray) -> None:
        trained = set(table["label"][train].unique())
        if trained == {""}:  # a regression has no classes
            return
        missing = sorted(set(table["label"].unique()) - trained)
        if missing or len(trained) < 2:
            if missing == [""]:
                cause = "nothing"
            elif missing:
                cause = f"no trial of {listing(missing)}"
            else:
                cause = f"only the class {listing(trained)}"
            raise InputError(
                f"Too few trials for protocol={self.name}: fold {name} would train on {cause}. "
                "Add trials, narrow data.subjects or data.classes, or choose another protocol."
            )

    def _parts(
        self, table: pd.DataFrame, unit: str, n_parts: int | None, seed: int, spread: str = ""
    ) -> dict[str, np.ndarray]:
        """Name the masks of ``n_parts`` groups of units, or of each single unit."""
        values = sorted(table[unit].unique())
        if n_parts is None:
            parts = {value: (table[unit] == value).to_numpy() for value in values}
        else:
            check_count("protocol.folds", n_parts, least=2)
            parts = {str(i): mask for i, mask in enumerate(partition(table, unit, n_parts, seed, spread), 1)}
        plural = "stimuli" if unit == "stimulus" else f"{unit}s"
        if len(parts) < 2:
            whose = f"subject {table['subject'].iloc[0]}" if self.per_subject else "the data"
            counts = table.groupby("label")[unit].nunique()
            has = listing(f"{label} in {n}" if label else str(n) for label, n in counts.items())
            needs = f"each class in two or more {plural}" if any(counts.index) else f"two or more {plural}"
            other = "cross_subject" if self.per_subject else "within_subject"
            raise InputError(
                f"Too few trials for protocol={self.name}: it needs {needs}, and {whose} has {has}. "
                f"Add data, or choose another protocol, such as {other}."
            )
        if n_parts is not None and len(parts) < n_parts:
            note(f"There are only enough {plural} for {len(parts)} folds, not {n_parts}.")
        return parts


class _OwnTrials(Protocol):
    """Splits each subject's trials by ``unit``.

    "auto" takes stimuli for a subject who saw one twice, provided that each class has two or more.
    """

    unit: str
    per_subject = True

    def units(self, table: pd.DataFrame) -> tuple[str, ...]:
        check_choice("protocol.unit", self.unit, ("auto", "trial", "stimulus"))
        if self.unit != "auto":
            return (self.unit,)
        return ("stimulus" if all(has_repeats(own) for _, own in table.groupby("subject")) else "trial",)

    def plan(self, table: pd.DataFrame, seed: int) -> list[Fold]:
        folds = super().plan(table, seed)
        units = {name: self.units(own) for name, own in table.groupby("subject")}
        return [replace(fold, units=units[fold.subject]) for fold in folds]

    def _unit_and_spread(self, table: pd.DataFrame) -> tuple[str, str]:
        """Give a subject's unit, and the column to spread it over.

        A fold that tests more than its share of a session's class trains on too few, and scores below chance.
        """
        unit = self.units(table)[0]
        return unit, "session" if (self.unit, unit) == ("auto", "trial") and "session" in table else ""


@dataclass
class WithinSubject(_OwnTrials):
    """Cross-validate each subject over whole trials, or over whole stimuli."""

    folds: int = 5
    unit: str = "auto"
    name = "within_subject"

    def _split(self, table: pd.DataFrame, seed: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        check_count("protocol.folds", self.folds, least=2)
        unit, spread = self._unit_and_spread(table)
        parts = self._parts(table, unit, self.folds, seed, spread)
        held = list(parts.values())
        trains = evened(table, unit, held, seed) if unit == "stimulus" else [~each for each in held]
        return zip(parts, trains, held, strict=True)


@dataclass
class Finetune(WithinSubject):
    """As ``WithinSubject``, after training on all other subjects."""

    train_subjects: int | None = None
    name = "finetune"

    def plan(self, table: pd.DataFrame, seed: int) -> list[Fold]:
        subjects = table["subject"].unique()
        if len(subjects) < 2:
            raise InputError("protocol=finetune needs two or more subjects. For one, use protocol=within_subject.")
        others = {}
        for name in subjects:
            is_other = (table["subject"] != name).to_numpy()
            others[name] = table.index[self._fewer_subjects(name, table, is_other, seed)].to_numpy()
        return [replace(fold, pretrain=others[fold.subject]) for fold in super().plan(table, seed)]


@dataclass
class RepeatedSplits(_OwnTrials):
    """For each subject, hold out a random share ``test`` of each class, ``repeats`` times over."""

    repeats: int = 30
    test: float = 0.25
    unit: str = "auto"
    name = "repeated_splits"

    def _split(self, table: pd.DataFrame, seed: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        check_count("protocol.repeats", self.repeats)
        check_number("protocol.test", self.test, most=0.9)
        unit, spread = self._unit_and_spread(table)
        for repeat, held in enumerate(random_shares(table, unit, self.test, self.repeats, seed, spread), 1):
            yield str(repeat), ~held, held


@dataclass
class CrossSession(Protocol):
    """For each subject, hold out one session at a time."""

    name = "cross_session"
    per_subject = True

    def units(self, table: pd.DataFrame) -> tuple[str, ...]:
        return ("session",)

    def _split(self, table: pd.DataFrame, seed: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        return ((name, ~held, held) for name, held in self._parts(table, "session", None, seed).items())


@dataclass
class CrossSubject(Protocol):
    """Hold out one subject at a time, or each of ``folds`` groups of subjects."""

    folds: int | None = None
    train_subjects: int | None = None
    name = "cross_subject"

    def units(self, table: pd.DataFrame) -> tuple[str, ...]:
        return ("subject",)

    def _split(self, table: pd.DataFrame, seed: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        return ((name, ~held, held) for name, held in self._parts(table, "subject", self.folds, seed).items())


@dataclass
class CrossSubjectStimulus(Protocol):
    """Test on each group of subjects with each group of stimuli, after training on neither."""

    folds: int | None = None
    stimulus_folds: int = 3
    train_subjects: int | None = None
    name = "cross_subject_stimulus"

    def units(self, table: pd.DataFrame) -> tuple[str, ...]:
        return ("subject", "stimulus")

    def _split(self, table: pd.DataFrame, seed: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        check_count("protocol.stimulus_folds", self.stimulus_folds, least=2)
        subjects = self._parts(table, "subject", self.folds, seed)
        stimuli = self._parts(table, "stimulus", self.stimulus_folds, seed)
        others = dict(zip(stimuli, evened(table, "stimulus", list(stimuli.values()), seed), strict=True))
        for (who, people), (which, films) in product(subjects.items(), stimuli.items()):
            if (people & films).any():
                yield f"{who}-{which}", ~people & others[which], people & films


@dataclass
class Fixed(Protocol):
    """Test on the trials whose ``column`` holds one of the values ``test``, and train on the rest."""

    column: str = "split"
    test: Any = "test"
    per_subject: bool = False
    train_subjects: int | None = None
    name = "fixed"

    def __post_init__(self) -> None:
        if self.per_subject and self.train_subjects is not None:
            raise InputError("With protocol.per_subject, a fold trains on one subject. Drop protocol.train_subjects.")

    def _held(self, table: pd.DataFrame) -> np.ndarray:
        column = str(self.column).lower()
        if column not in table:
            raise InputError(
                f"protocol=fixed reads the column {column!r}, which the data lacks. "
                f"Set protocol.column to one of {listing(table.columns)}, and protocol.test to its test values."
            )
        values = table[column].str.casefold()
        wanted = [self.test] if isinstance(self.test, str | int | float) else self.test
        folded = [value.casefold() if isinstance(value, str) else value for value in wanted]
        return values.isin(match_values("protocol.test", folded, values, f"The column {column!r}")).to_numpy()

    def units(self, table: pd.DataFrame) -> tuple[str, ...]:
        held = self._held(table)
        apart = [
            unit for unit in ("subject", "session", "stimulus") if not set(table[unit][held]) & set(table[unit][~held])
        ]
        return tuple(apart[:1]) or ("trial",)

    def _split(self, table: pd.DataFrame, seed: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        held = self._held(table)
        yield "test", ~held, held


@dataclass
class ShuffledWindows(Protocol):
    """The common leaky split: windows of one trial land on both sides. It shows how much that inflates a score."""

    folds: int = 5
    per_subject: bool = False
    name = "shuffled_windows"
    leaky = True

    def units(self, table: pd.DataFrame) -> tuple[str, ...]:
        return ("window",)

    def _split(self, table: pd.DataFrame, seed: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        check_count("protocol.folds", self.folds, least=2)
        return ((name, ~held, held) for name, held in self._parts(table, "window", self.folds, seed).items())
