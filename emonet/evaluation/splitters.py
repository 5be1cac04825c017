"""A scikit-learn splitter as a protocol."""

import warnings
from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from emonet.errors import InputError
from emonet.evaluation.protocols import Protocol


class Splitter(Protocol):
    """Split whole trials as ``splitter`` does. It gets their labels as ``y``, and their subjects as ``groups``.

    A splitter that shuffles, and has no ``random_state``, takes the run's seed.
    """

    def __init__(self, splitter: Any) -> None:
        if isinstance(splitter, str | type) or not hasattr(splitter, "split"):
            raise InputError(
                "protocol takes an option's name, such as 'cross_subject', or a scikit-learn splitter, such as "
                f"GroupKFold(5); got {splitter!r}."
            )
        self.splitter = splitter
        self.name = type(splitter).__name__

    def units(self, table: pd.DataFrame) -> tuple[str, ...]:
        subjects = table["subject"]
        shares_subjects = any(subjects[test].isin(subjects[train]).any() for _, train, test in self._split(table, 0))
        return ("trial",) if shares_subjects else ("subject",)

    def _split(self, table: pd.DataFrame, seed: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        trials = table.drop_duplicates("trial")
        splitter = deepcopy(self.splitter)
        if getattr(splitter, "random_state", 0) is None and getattr(splitter, "shuffle", True):
            splitter.random_state = seed % 2**32
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The groups parameter is ignored")
                indices = np.arange(len(trials))[:, None]
                splits = list(splitter.split(indices, trials["label"].to_numpy(str), trials["subject"].to_numpy(str)))
        except ValueError as error:
            raise InputError(
                f"{self.name} cannot split {len(trials)} trials of {trials['subject'].nunique()} subject(s): {error}"
            ) from error
        if not splits or not all(len(train) and len(test) for train, test in splits):
            raise InputError(f"{self.name} must give folds that each have training and test trials.")
        names = trials["trial"].to_numpy()
        for number, (train, test) in enumerate(splits, 1):
            yield str(number), table["trial"].isin(names[train]).to_numpy(), table["trial"].isin(names[test]).to_numpy()
