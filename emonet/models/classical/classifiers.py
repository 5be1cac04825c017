"""Classical classifiers of short feature vectors: fitted by scikit-learn, stored and evaluated as tensors."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from emonet.errors import InputError, check_number
from emonet.models.base import Figures, Solved, Standardize, TrainingSet
from emonet.models.classical.background import in_background
from emonet.models.classical.distances import ABSENT
from emonet.notes import note


class _Classical(Solved):
    """Standardises the features, calls ``_fit``, and keeps the arrays that it returns as buffers.

    Every subclass has ``offsets`` (classes,), the constant term of each logit. ``fitted`` names its other buffers.
    """

    offsets: Tensor

    def __init__(self, n_classes: int, *fitted: str) -> None:
        super().__init__()
        self.n_classes = n_classes
        self.scaler = Standardize()
        self.register_fitted("offsets", *fitted)

    def _fit(self, z: np.ndarray, y: np.ndarray, weight: np.ndarray) -> dict[str, np.ndarray]:
        """Fit to ``z`` (windows, features). Return the arrays by name, with one row for each class in ``y``."""
        raise NotImplementedError

    def solve(self, data: TrainingSet) -> Iterator[Figures]:
        self.scaler.fit(data.x)
        z = self.scaler(data.x).flatten(1)
        y = data.y.cpu().numpy()
        features = z.cpu().double().numpy()
        weight = data.weight.cpu().double().numpy()
        arrays = yield from in_background(lambda: self._fit_and_report(features, y, weight))
        for name, rows in arrays.items():
            # A class without training windows gets an offset so low that it is never predicted.
            fill = ABSENT if name == "offsets" else 0.0
            all_classes = np.full((self.n_classes, *rows.shape[1:]), fill)
            all_classes[np.unique(y)] = rows
            setattr(self, name, torch.from_numpy(all_classes).to(z))
        yield {}

    def _fit_and_report(self, z: np.ndarray, y: np.ndarray, weight: np.ndarray) -> dict[str, np.ndarray]:
        """Call ``_fit``, and turn scikit-learn's errors into ``InputError`` and its warnings into notes."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                arrays = self._fit(z, y, weight)
            except (ValueError, np.linalg.LinAlgError) as error:
                raise InputError(
                    f"{type(self).__name__} cannot be fitted: {error} Add windows, or use fewer features."
                ) from error
        for warning in caught:
            if issubclass(warning.category, UserWarning):
                note(f"{type(self).__name__}: {warning.message}")
        return arrays


class _Linear(_Classical):
    """Logits that are linear in the standardised features, with ``coefficients`` (classes, features)."""

    coefficients: Tensor

    def __init__(self, n_classes: int) -> None:
        super().__init__(n_classes, "coefficients")

    def forward(self, x: Tensor) -> Tensor:
        return self.scaler(x).flatten(1) @ self.coefficients.T + self.offsets

    @staticmethod
    def _arrays_of(estimator: Any) -> dict[str, np.ndarray]:
        """Read the coefficients and offsets of a fitted linear estimator, with a row for each class."""
        arrays = {"coefficients": estimator.coef_, "offsets": estimator.intercept_}
        if len(estimator.classes_) != 2:
            return arrays
        # Of two classes, scikit-learn keeps only the second's row. The first's logit is zero.
        return {name: np.concatenate([np.zeros_like(row), row]) for name, row in arrays.items()}


class ElasticNet(_Linear):
    """Logistic regression with equal parts of L1 and L2 penalty, whose inverse strength is ``C``."""

    def __init__(self, n_classes: int, C: float = 1.0) -> None:
        super().__init__(n_classes)
        check_number("model.C", C)
        self.C = C

    def _fit(self, z: np.ndarray, y: np.ndarray, weight: np.ndarray) -> dict[str, np.ndarray]:
        from sklearn.linear_model import LogisticRegression

        estimator = LogisticRegression(C=self.C, l1_ratio=0.5, solver="saga", max_iter=2000, tol=1e-3, random_state=0)
        return self._arrays_of(estimator.fit(z, y, weight))


class LDA(_Linear):
    """Linear discriminant analysis with equal priors."""

    def _fit(self, z: np.ndarray, y: np.ndarray, weight: np.ndarray) -> dict[str, np.ndarray]:
        from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

        estimator = LinearDiscriminantAnalysis("lsqr", priors=_equal_priors(y))
        return self._arrays_of(estimator.fit(z, y))


class QuadraticDiscriminant(_Classical):
    """Quadratic discriminant analysis with equal priors, and each class's covariance shrunk towards a sphere.

    The logit of class k is -½ (z - μₖ)ᵀ Σₖ⁻¹ (z - μₖ) - ½ log |Σₖ|.

    Args:
        n_classes: Number of classes.
        shrinkage: How far, from 0 to 1, each covariance is pulled towards a multiple of the identity.
    """

    means: Tensor
    whiteners: Tensor

    def __init__(self, n_classes: int, shrinkage: float = 1e-3) -> None:
        super().__init__(n_classes, "means", "whiteners")
        check_number("model.shrinkage", shrinkage, least=0, most=1)
        self.shrinkage = max(shrinkage, 1e-6)  # a duplicated or constant channel makes a covariance singular

    def _fit(self, z: np.ndarray, y: np.ndarray, weight: np.ndarray) -> dict[str, np.ndarray]:
        from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis

        estimator = QuadraticDiscriminantAnalysis(
            solver="eigen", shrinkage=self.shrinkage, priors=_equal_priors(y), tol=0
        )
        estimator.fit(z, y)
        variances = np.array(estimator.scalings_)
        whiteners = np.array(estimator.rotations_) / np.sqrt(variances)[:, None]
        log_determinants = np.log(variances).sum(axis=1)
        return {"means": estimator.means_, "whiteners": whiteners, "offsets": -0.5 * log_determinants}

    def forward(self, x: Tensor) -> Tensor:
        deviations = self.scaler(x).flatten(1) - self.means[:, None]  # (classes, windows, features)
        squared_mahalanobis = (deviations @ self.whiteners).square().sum(dim=-1)
        return self.offsets - 0.5 * squared_mahalanobis.T


def _equal_priors(y: np.ndarray) -> np.ndarray:
    count = len(np.unique(y))
    return np.full(count, 1 / count)
