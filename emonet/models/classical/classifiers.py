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
    """Standardises, fits ``_estimator``, and keeps ``offsets``, the part of each logit that no input changes."""

    offsets: Tensor

    def __init__(self, n_classes: int, *fitted: str) -> None:
        super().__init__()
        self.n_classes = n_classes
        self.scaler = Standardize()
        self.register_fitted("offsets", *fitted)

    def _fit(self, z: np.ndarray, y: np.ndarray, weight: np.ndarray) -> dict[str, np.ndarray]:
        """Give each fitted array by name, with one row for each class in ``y``."""
        raise NotImplementedError

    def solve(self, data: TrainingSet) -> Iterator[Figures]:
        self.scaler.fit(data.x)
        z, y = self.scaler(data.x).flatten(1), data.y.cpu().numpy()
        features = z.cpu().double().numpy()
        weight = data.weight.cpu().double().numpy()
        arrays = yield from in_background(lambda: self._fit_and_report(features, y, weight))
        for name, rows in arrays.items():
            full = np.full((self.n_classes, *rows.shape[1:]), ABSENT if name == "offsets" else 0.0)
            full[np.unique(y)] = rows
            setattr(self, name, torch.from_numpy(full).to(z))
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
    coefficients: Tensor

    def __init__(self, n_classes: int) -> None:
        super().__init__(n_classes, "coefficients")

    def forward(self, x: Tensor) -> Tensor:
        return self.scaler(x).flatten(1) @ self.coefficients.T + self.offsets

    @staticmethod
    def _rows(estimator: Any) -> dict[str, np.ndarray]:
        arrays = {"coefficients": estimator.coef_, "offsets": estimator.intercept_}
        binary = len(estimator.classes_) == 2
        return {name: np.concatenate([0 * rows, rows]) if binary else rows for name, rows in arrays.items()}


class ElasticNet(_Linear):
    """Logistic regression with equal parts of L1 and L2 penalty, whose inverse strength is ``C``."""

    def __init__(self, n_classes: int, C: float = 1.0) -> None:
        super().__init__(n_classes)
        check_number("model.C", C)
        self.C = C

    def _fit(self, z: np.ndarray, y: np.ndarray, weight: np.ndarray) -> dict[str, np.ndarray]:
        from sklearn.linear_model import LogisticRegression

        estimator = LogisticRegression(C=self.C, l1_ratio=0.5, solver="saga", max_iter=2000, tol=1e-3, random_state=0)
        return self._rows(estimator.fit(z, y, weight))


class LDA(_Linear):
    """Linear discriminant analysis with equal priors."""

    def _fit(self, z: np.ndarray, y: np.ndarray, weight: np.ndarray) -> dict[str, np.ndarray]:
        from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

        return self._rows(LinearDiscriminantAnalysis("lsqr", priors=_equal_priors(y)).fit(z, y))


class QuadraticDiscriminant(_Classical):
    """Quadratic discriminant analysis with equal priors, and each class's covariance shrunk towards a sphere."""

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
        return {"means": estimator.means_, "whiteners": whiteners, "offsets": -0.5 * np.log(variances).sum(axis=1)}

    def forward(self, x: Tensor) -> Tensor:
        white = (self.scaler(x).flatten(1) - self.means[:, None]) @ self.whiteners
        return self.offsets - 0.5 * white.square().sum(dim=-1).T


def _equal_priors(y: np.ndarray) -> np.ndarray:
    count = len(np.unique(y))
    return np.full(count, 1 / count)
