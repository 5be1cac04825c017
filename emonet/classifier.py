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

from emonet.config.calls import make_request
from emonet.config.composing import key_of
from emonet.config.experiment import build_experiment
from emonet.config.members import suited_to, with_listed_members
from emonet.config.reading import read_training_study
from emonet.data.formats import from_array, from_raw
from emonet.data.recording import Recording
from emonet.data.trial import Dataset, Trial
from emonet.errors import InputError, as_list
from emonet.evaluation.protocols import Fold
from emonet.inference.decoder import Decoder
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
        overrides: Settings as on the command line.
        random_state: The run's ``seed``.
        settings: Any config key, with ``__`` for the dot. ``set_params`` and ``GridSearchCV`` take them too.

    Attributes:
        classes_: The labels, in the order of the columns of ``predict_proba``.
        decoder_: The fitted pipeline, as ``emonet.load`` would give it.

    Examples:
        Tell simulated trials with a strong signal at F3 from those without:

        >>> import emonet
        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(0, 10, (24, 2, 200))
        >>> y = np.array(["calm", "tense"] * 12)
        >>> X[y == "tense", 0] *= 3
        >>> classifier = emonet.Classifier("logistic", sfreq=200, ch_names=["F3", "F4"], unit="uV")
        >>> classifier.fit(X[:20], y[:20]).predict(X[20:]).tolist()
        ['calm', 'tense', 'calm', 'tense']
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
        **settings: Any,
    ) -> None:
        self.model = model
        self.sfreq = sfreq
        self.ch_names = ch_names
        self.unit = unit
        self.features = features
        self.overrides = overrides
        self.random_state = random_state
        self._settings = settings

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the arguments, with the config keys that have been set."""
        return super().get_params(deep) | self._settings

    def set_params(self, **params: Any) -> Self:
        """Set arguments, or config keys such as ``model__C``. ``fit`` checks them."""
        named = super().get_params(deep=False)
        super().set_params(**{name: value for name, value in params.items() if name in named})
        self._settings = self._settings | {name: value for name, value in params.items() if name not in named}
        return self

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """``groups`` names each trial's subject. Validation then holds out subjects, and otherwise trials."""
        recordings = self._recordings(X)
        if y is None:
            raise InputError("Classifier requires y to be passed, but the target y is None.")
        y = column_or_1d(y, warn=True)
        check_classification_targets(y)
        classes, indices = np.unique(y, return_inverse=True)
        names = [str(name) for name in classes]
        trials = _trials(recordings, [names[index] for index in indices], groups, getattr(X, "metadata", None))
        self.decoder_ = self._fit_decoder(Dataset("X", trials), names)
        self.classes_ = classes
        self.n_features_in_ = len(recordings[0].channels)
        return self

    def _fit_decoder(self, dataset: Dataset, classes: list[str]) -> Decoder:
        settings = {"model": self.model, "features": self.features, **self._settings}
        if self.random_state is not None:
            settings["seed"] = self.random_state
        overrides = as_list(self.overrides)
        request = make_request(dataset, settings, overrides, Path(), {"cache": False, "logger": None})
        keys = [*map(key_of, overrides), *(keyword.replace("__", ".") for keyword in settings)]
        if request.config["task"] != "classification" or any(key.startswith("protocol") for key in keys):
            raise InputError(
                "A Classifier fits classes on all that it is given. For a protocol or task, use emonet.evaluate."
            )
        config = with_listed_members(request.config)
        config["data"] |= {"classes": classes, "copies": "keep"}  # a resampler, such as bagging, may repeat trials
        study = read_training_study(config, dataset)
        config = suited_to(config, study)
        if config["window"]["length"] and "window.length" not in keys:
            config["window"]["length"] = min(config["window"]["length"], dataset.trials[0].duration)
        protocol = _Everything("subject" if study.table["subject"].nunique() > 2 else "trial")
        return fit_everything(study, build_experiment(config, {**request.objects, "protocol": protocol}))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Give shape (trials, classes)."""
        check_is_fitted(self)
        columns = [f"p_{name}" for name in self.decoder_.classes]
        tables = [self.decoder_.predict(recording) for recording in self._recordings(X)]
        return np.array([table[columns].to_numpy().mean(axis=0) for table in tables])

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
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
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


def _trials(recordings: Sequence[Recording], labels: Sequence[str], groups: Any, metadata: Any) -> list[Trial]:
    """Make a trial of each recording. Its subject comes from ``groups`` or, without them, from the ``metadata``."""
    rows: list[dict[str, str]] = [{} for _ in recordings]
    if metadata is not None:
        rows = metadata.fillna("").astype(str).to_dict("records")
    if groups is None:
        groups = [row.get("subject", "") for row in rows]
    subjects = np.asarray(groups).astype(str).tolist()
    if not len(recordings) == len(labels) == len(subjects):
        raise InputError(f"X has {len(recordings)} trials, y {len(labels)} labels, and groups {len(subjects)} values.")
    trials = []
    for index, (recording, label, subject, row) in enumerate(zip(recordings, labels, subjects, rows, strict=True)):
        design = (subject or "1", row.get("session", ""), row.get("stimulus", ""))
        trials.append(
            Trial(recording, str(index), f"Trial {index}", 0.0, recording.duration, *design, row | {"label": label})
        )
    return trials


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
