"""``emonet.Classifier``: a whole pipeline as a scikit-learn estimator."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import mne
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from emonet.api import make_request
from emonet.config.experiment import build_experiment, with_study
from emonet.data.formats import from_array, from_raw
from emonet.data.recording import Recording
from emonet.data.trial import Dataset, Trial
from emonet.errors import InputError, as_list
from emonet.evaluation.protocols import Fold
from emonet.study.run import fit_everything


class Classifier(ClassifierMixin, BaseEstimator):
    """Classifies trials of raw signal, shape (trials, channels, times), or MNE Epochs.

    Each trial is filtered by itself and cut into windows, and gets the mean of their probabilities.

    Args:
        model: As for ``evaluate``.
        sfreq: Sampling rate of arrays, in Hz.
        ch_names: Their channels' names.
        unit: Their unit: "V", "mV" or "uV". Epochs state all three themselves.
        features: As for ``evaluate``.
        overrides: Any other settings, as on the command line.
        random_state: The run's ``seed``.

    Attributes:
        classes_: The labels, in the order of the columns of ``predict_proba``.
        decoder_: The fitted pipeline, as ``emonet.load`` would give it.
    """

    def __init__(
        self,
        model: Any = "hcnn",
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        unit: str | None = None,
        *,
        features: Any = None,
        overrides: Sequence[str] = (),
        random_state: int | None = None,
    ) -> None:
        self.model, self.sfreq, self.ch_names, self.unit = model, sfreq, ch_names, unit
        self.features, self.overrides, self.random_state = features, overrides, random_state

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """``groups`` names each trial's subject. Validation then holds out subjects, and otherwise trials."""
        recordings = self._recordings(X)
        if y is None:
            raise InputError("Classifier requires y to be passed, but the target y is None.")
        y = column_or_1d(y, warn=True)
        check_classification_targets(y)
        metadata = getattr(X, "metadata", None)
        columns = pd.DataFrame(index=range(len(recordings))) if metadata is None else metadata.fillna("").astype(str)
        subjects = np.asarray(columns.get("subject", [""] * len(y)) if groups is None else groups).astype(str)
        if not len(recordings) == len(y) == len(subjects):
            raise InputError(f"X has {len(recordings)} trials, y {len(y)} labels, and groups {len(subjects)} values.")
        classes, indices = np.unique(y, return_inverse=True)
        trials = [
            Trial(
                each,
                str(k),
                f"Trial {k}",
                0.0,
                each.duration,
                subject or "1",
                own.get("session", ""),
                own.get("stimulus", ""),
                {**own, "label": str(classes[index])},
            )
            for k, (each, index, subject, (_, own)) in enumerate(
                zip(recordings, indices, subjects.tolist(), columns.iterrows(), strict=True)
            )
        ]
        dataset, seed = Dataset("X", trials), [f"seed={self.random_state}"] * (self.random_state is not None)
        overrides = [*as_list(self.overrides), *seed]
        request, given = make_request(
            dataset, self.model, self.features, overrides, Path(), {"cache": False, "logger": None}
        )
        config = request.config
        if config["task"] != "classification" or any(each.startswith("protocol") for each in overrides):
            raise InputError(
                "A Classifier fits classes on all that it is given. For a protocol or task, use emonet.evaluate."
            )
        # A resampler, such as bagging, may well repeat trials.
        config["data"] |= {"classes": [str(name) for name in classes], "copies": "keep"}
        config, study = with_study(config, dataset)
        if (window := config["window"])["length"] and not any("window.length" in each for each in overrides):
            window["length"] = min(window["length"], recordings[0].duration)
        experiment = build_experiment(
            config, **given, protocol=_Everything("subject" if len(set(subjects)) > 2 else "trial")
        )
        self.decoder_, self.classes_ = fit_everything(study(), experiment), classes
        self.n_features_in_ = len(recordings[0].channels)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Give shape (trials, classes)."""
        check_is_fitted(self)
        tables = map(self.decoder_.predict, self._recordings(X))
        return np.array(
            [table[[f"p_{name}" for name in self.decoder_.classes]].to_numpy().mean(axis=0) for table in tables]
        )

    def predict(self, X: Any) -> np.ndarray:
        """Give each trial's label."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an ordinary checkpoint, for ``emonet.load`` and ``emonet predict``."""
        check_is_fitted(self)
        self.decoder_.save(path)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def _recordings(self, X: Any) -> list[Recording]:
        if isinstance(X, list) and X and all(isinstance(each, mne.BaseEpochs) for each in X):
            return [recording for each in X for recording in self._recordings(each)]  # scikit-learn splits them so
        if isinstance(X, mne.BaseEpochs):
            raws = (mne.io.RawArray(signal, X.info, verbose="error") for signal in X.get_data(verbose="error"))
            return [from_raw(raw, f"Trial {index}") for index, raw in enumerate(raws)]
        signals = np.asarray(X)
        if signals.ndim != 3 or not signals.size or signals.dtype.kind not in "fiu":
            raise InputError(
                "X must be Epochs, or numbers of shape (trials, channels, times); "
                f"got {signals.dtype} of shape {signals.shape}."
            )
        if self.ch_names is not None and len(self.ch_names) != signals.shape[1]:
            raise InputError(
                f"X has {signals.shape[1]} channels on its second axis, and ch_names has {len(self.ch_names)}."
            )
        return [from_array(each, self.sfreq, self.ch_names, self.unit, f"Trial {k}") for k, each in enumerate(signals)]


@dataclass
class _Everything:
    """In the place of a protocol: one final model, validated on whole values of ``unit``."""

    unit: str
    leaky = False

    def units(self, table: pd.DataFrame) -> tuple[str, ...]:
        return (self.unit,)

    def plan(self, table: pd.DataFrame, seed: int) -> list[Fold]:
        rows = table.index.to_numpy()
        return [Fold("", rows, rows[:0], (self.unit,))]
