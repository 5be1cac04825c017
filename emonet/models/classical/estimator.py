"""Any scikit-learn estimator, as a model that is scored but not saved."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from emonet.errors import InputError, check_choice
from emonet.models.base import Figures, Solved, TrainingSet
from emonet.models.classical.background import call_interruptibly, in_background
from emonet.models.classical.distances import ABSENT
from emonet.models.classical.svm import note_if_too_large
from emonet.models.scaling import Standardize


class Estimator(Solved):
    """Classes are weighted to count alike, if the estimator takes ``sample_weight`` and has no ``class_weight`` set.

    Args:
        estimator: An unfitted classifier, or for ratings a regressor.
        n_classes: Number of classes, or of ratings.
        flatten: Hand over standardised vectors. If not, the features come as they are, without axes of length one.
        regression: Fit a copy to each rating.
    """

    saveable = False

    def __init__(self, estimator: Any, n_classes: int, flatten: bool = True, regression: bool = False) -> None:
        from sklearn.base import is_regressor

        super().__init__()
        check_choice("model.flatten", flatten, (False, True))
        if is_regressor(estimator) != regression:
            wanted = "regressor" if regression else "classifier"
            raise InputError(f"{type(estimator).__name__} is no {wanted}. Choose one, or change task.")
        self.estimator, self.n_classes, self.regression = estimator, n_classes, regression
        self.scaler = Standardize() if flatten else None
        self.fitted: list[Any] = []

    def solve(self, data: TrainingSet) -> Iterator[Figures]:
        from sklearn.base import clone
        from sklearn.pipeline import Pipeline
        from sklearn.svm import SVC, SVR, NuSVC, NuSVR
        from sklearn.utils.validation import has_fit_parameter

        if self.scaler:
            self.scaler.fit(data.x)
        settings, seed = self.estimator.get_params(), int(torch.randint(1 << 31, (), device="cpu"))
        seeds = {name: seed for name, value in settings.items() if name.endswith("random_state") and value is None}
        last, prefix = self.estimator, ""
        while isinstance(last, Pipeline):
            last, prefix = last[-1], f"{prefix}{last.steps[-1][0]}__"
        if isinstance(last, SVC | SVR | NuSVC | NuSVR):
            note_if_too_large(len(data.x))
        weighs = has_fit_parameter(last, "sample_weight") and not settings.get(f"{prefix}class_weight")
        weights = {f"{prefix}sample_weight": data.weight.cpu().double().numpy()} if weighs else {}
        x, y = self._inputs(data.x), data.y.cpu().numpy()
        self.fitted = [
            clone(self.estimator).set_params(**seeds) for _ in range(self.n_classes if self.regression else 1)
        ]
        for estimator, target in zip(self.fitted, y.T if self.regression else [y], strict=True):
            yield from in_background(partial(estimator.fit, x, target, **weights))
        yield {}

    def forward(self, x: Tensor) -> Tensor:
        outputs = call_interruptibly(partial(self._predict, self._inputs(x)))
        return torch.from_numpy(outputs).to(x)

    def _predict(self, z: np.ndarray) -> np.ndarray:
        if self.regression:
            return np.column_stack([estimator.predict(z) for estimator in self.fitted])
        first = self.fitted[0]
        if hasattr(first, "predict_proba"):
            scores = np.log(first.predict_proba(z).clip(1e-12))
        elif hasattr(first, "decision_function") and getattr(first, "decision_function_shape", "ovr") == "ovr":
            scores = first.decision_function(z)
            scores = np.column_stack([0 * scores, scores]) if scores.ndim == 1 else scores
        else:
            scores = np.where(first.predict(z)[:, None] == first.classes_, 0.0, np.log(1e-12))
        logits = np.full((len(z), self.n_classes), ABSENT)
        logits[:, first.classes_] = scores
        return logits

    def _inputs(self, x: Tensor) -> np.ndarray:
        shaped = (
            self.scaler(x).flatten(1) if self.scaler else x.reshape(len(x), *[n for n in x.shape[1:] if n > 1] or [1])
        )
        return shaped.detach().cpu().double().numpy()
