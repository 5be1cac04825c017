"""The adaptation of every subject or trial of a study."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from torch import Tensor

from emonet.data.recording import runs
from emonet.features.adaptation import Adaptation, RunningAdaptation, running_terms
from emonet.features.base import Features
from emonet.features.frontend.rows import Rows, gathered, in_pieces


class Centres:
    """The statistics of each subject in a ``table`` of windows or, for adapt=baseline, of each trial.

    ``kind`` is the setting ``adapt``. Under "running" the statistics change from window to window and depend on the
    fold, so nothing is taken from the features here. Windows for which ``is_artefact`` is true move no statistic.
    """

    def __init__(
        self, kind: str, features: Features, table: pd.DataFrame, is_artefact: np.ndarray | None = None
    ) -> None:
        self._is_artefact = np.zeros(len(table), bool) if is_artefact is None else is_artefact
        self.kind = kind
        self._features = features
        self._unit = "trial" if kind == "baseline" else "subject"
        self._owners = table[self._unit].to_numpy()
        self._adaptations: dict[str, Adaptation] = {}

    def remove(self, x: Rows, given: Mapping[str, Adaptation] | None = None) -> Rows:
        """Adapt ``x``, in place if it is in memory, by its own statistics or by those ``given`` for each owner."""
        if self.kind in ("none", "running"):
            return x
        for owner, rows in pd.Series(self._owners).groupby(self._owners).indices.items():
            if given:
                adaptation = given[owner]
            else:
                usable = x[rows[~self._is_artefact[rows]]]
                adaptation = Adaptation.fit(self._features, usable, standardize=self.kind == "standardize")
            self._adaptations[owner] = adaptation
            if isinstance(x, Tensor):
                x[rows] = adaptation.begin(self._features)(x[rows])
        if isinstance(x, Tensor):
            return x
        return gathered(self._adapted_pieces(x))

    def _adapted_pieces(self, x: Rows) -> Iterator[Tensor]:
        for first, count in zip(*runs(self._owners), strict=True):
            adapt = self._adaptations[self._owners[first]].begin(self._features)
            for piece in in_pieces(x, np.arange(first, first + count)):
                yield adapt(piece)

    def adaptation_of(self, window: Mapping[str, str]) -> Adaptation | None:
        """Give what was taken from a row of the table of windows."""
        return self._adaptations.get(window[self._unit])

    def centre_of(self, window: Mapping[str, str]) -> Tensor | None:
        adaptation = self.adaptation_of(window)
        return None if adaptation is None else adaptation.centre

    def for_decoder(self, x: Rows, train: np.ndarray, test: np.ndarray) -> tuple[Adaptation | None, str | None]:
        """Give the adaptation that a fold's decoder has until it is calibrated, and say whose it is."""
        if self.kind == "none":
            return None, None
        if self.kind == "running":
            return self._training_statistics(x, train), "each person's own past"
        owners = np.unique(self._owners[test if len(test) else train])
        if len(owners) == 1 and self._unit == "subject":
            adaptation = self._adaptations[owners[0]]
            return Adaptation(adaptation.centre, adaptation.spread), f"subject {owners[0]}"
        trained = [self._adaptations[owner] for owner in np.unique(self._owners[train])]
        whose = "subject" if self._unit == "subject" else "baseline"
        return Adaptation.average(self._features, trained), f"the average training {whose}"

    def _training_statistics(self, x: Rows, train: np.ndarray) -> RunningAdaptation:
        means = []
        train = train[~self._is_artefact[train]]
        for subject in np.unique(self._owners[train]):
            rows = train[self._owners[train] == subject]
            sums = [running_terms(self._features, piece).sum(dim=0) for piece in in_pieces(x, rows)]
            means.append(sum(sums[1:], sums[0]) / len(rows))
        return RunningAdaptation.from_means(means)
