"""Any scikit-learn estimator, as a model that is scored but not saved."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from emonet.errors import InputError, check_choice
from emonet.models.base import Figures
from emonet.models.classical.background import call_interruptibly, in_background
from emonet.models.classical.distances import ABSENT
from emonet.models.classical.pieces import SolvedAlone, fit_scaler, on_host
from emonet.models.classical.svm import note_if_too_large
from emonet.models.scaling import Standardize
from emonet.models.solved import TrainingRows

_LEAST_PROBABILITY = 1e-12  # keeps logits finite


class Estimator(SolvedAlone):
    """Wraps a scikit-learn estimator or pipeline as a model.

    Classes are weighted equally, if the estimator takes ``sample_weight`` and has no ``class_weight`` set.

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
        self.estimator = estimator
        self.n_classes = n_classes
        self.regression = regression
        self.scaler = Standardize() if flatten else None
        self.fitted: list[Any] = []

    def solve_rows(self, data: TrainingRows) -> Iterator[Figures]:
        from sklearn.base import clone
        from sklearn.svm import SVC, SVR, NuSVC, NuSVR

        final_step, _ = _final_step(self.estimator)
        if isinstance(final_step, SVC | SVR | NuSVC | NuSVR):
            note_if_too_large(len(data.rows))
        if self.scaler:
            fit_scaler(self.scaler, data)
        x = on_host(map(self._inputs, data.pieces()), len(data.rows)).numpy()
        y = data.y.numpy()
        targets = list(y.T) if self.regression else [y]
        n_copies = self.n_classes if self.regression else 1
        seeds = _missing_seeds(self.estimator)
        weights = _weight_argument(self.estimator, data.weight.to(data.features.dtype))
        self.fitted = [clone(self.estimator).set_params(**seeds) for _ in range(n_copies)]
        for estimator, target in zip(self.fitted, targets, strict=True):
            yield from in_background(partial(estimator.fit, x, target, **weights))
        yield {}

    def forward(self, x: Tensor) -> Tensor:
        outputs = call_interruptibly(partial(self._predict, self._inputs(x).numpy()))
        return torch.from_numpy(outputs).to(x)

    def _predict(self, inputs: np.ndarray) -> np.ndarray:
        """Return logits (windows, classes), or ratings (windows, targets)."""
        if self.regression:
            return np.column_stack([estimator.predict(inputs) for estimator in self.fitted])
        classifier = self.fitted[0]
        logits = np.full((len(inputs), self.n_classes), ABSENT)
        logits[:, classifier.classes_] = _class_scores(classifier, inputs)
        return logits

    def _inputs(self, x: Tensor) -> Tensor:
        """Give what the estimator takes, on the CPU and in float64."""
        if self.scaler:
            inputs = self.scaler(x).flatten(1)
        else:
            long_axes = [size for size in x.shape[1:] if size > 1]
            inputs = x.reshape(len(x), *long_axes) if long_axes else x.reshape(len(x), 1)
        return inputs.detach().cpu().double()


def _final_step(estimator: Any) -> tuple[Any, str]:
    """Return the last step of nested pipelines and the prefix of its parameters, such as ``"svc__"``."""
    from sklearn.pipeline import Pipeline

    prefix = ""
    while isinstance(estimator, Pipeline):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    return estimator, prefix


def _missing_seeds(estimator: Any) -> dict[str, int]:
    """Draw a seed from torch's generator for every ``random_state`` that is unset, so that a run repeats."""
    seed = int(torch.randint(1 << 31, (), device="cpu"))
    parameters = estimator.get_params()
    return {name: seed for name, value in parameters.items() if name.endswith("random_state") and value is None}


def _weight_argument(estimator: Any, weight: Tensor) -> dict[str, np.ndarray]:
    """Return the keyword of ``fit`` that weights the windows, unless the estimator has none or weights its classes."""
    from sklearn.utils.validation import has_fit_parameter

    final_step, prefix = _final_step(estimator)
    if not has_fit_parameter(final_step, "sample_weight") or estimator.get_params().get(f"{prefix}class_weight"):
        return {}
    return {f"{prefix}sample_weight": weight.cpu().double().numpy()}


def _class_scores(classifier: Any, inputs: np.ndarray) -> np.ndarray:
    """Return scores (windows, fitted classes): log-probabilities, or else margins, or else hard predictions."""
    if hasattr(classifier, "predict_proba"):
        return np.log(classifier.predict_proba(inputs).clip(_LEAST_PROBABILITY))
    one_score_per_class = getattr(classifier, "decision_function_shape", "ovr") == "ovr"
    if hasattr(classifier, "decision_function") and one_score_per_class:
        margins = classifier.decision_function(inputs)
        if margins.ndim == 1:  # the second of two classes against the first
            return np.column_stack([np.zeros_like(margins), margins])
        return margins
    is_predicted = classifier.predict(inputs)[:, None] == classifier.classes_
    return np.where(is_predicted, 0.0, np.log(_LEAST_PROBABILITY))
