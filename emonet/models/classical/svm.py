"""A support vector machine: fitted by scikit-learn, stored and evaluated as tensors."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from emonet.errors import check_choice, check_number
from emonet.models.base import Figures, Solved, Standardize, TrainingSet
from emonet.models.classical.background import in_background
from emonet.models.classical.distances import ABSENT, by_rows, squared_distances
from emonet.notes import note

_MOST_WINDOWS = 20_000  # beyond this, a fit on noisy features takes minutes


class _Machines(NamedTuple):
    """Fitted machines that share their ``support`` vectors (vectors, features).

    ``duals`` has shape (vectors, ...) and ``intercepts`` (...), where ... is (classes, classes) or (ratings,).
    """

    support: np.ndarray
    duals: np.ndarray
    intercepts: np.ndarray


class SVM(Solved):
    """A one-against-one support vector machine, on standardised features of any shape.

    A class's logit is its smallest margin against any other, so a class that beats all others is predicted, as
    in scikit-learn. The probabilities rank windows, but are not calibrated.

    Args:
        n_classes: Number of classes.
        kernel: "rbf" or "linear".
        C: Penalty on violations of the margin.
        gamma: Inverse squared width of the RBF kernel; "scale" is one over the number of features.
        regression: Fit support vector regression to each rating, standardised.
    """

    support: Tensor
    duals: Tensor
    intercepts: Tensor
    width: Tensor

    def __init__(
        self,
        n_classes: int,
        kernel: str = "rbf",
        C: float = 1.0,
        gamma: float | str = "scale",
        regression: bool = False,
    ) -> None:
        super().__init__()
        check_choice("model.kernel", kernel, ("rbf", "linear"))
        check_number("model.C", C)
        if gamma != "scale":
            check_number("model.gamma", gamma)
        self.n_classes = n_classes
        self.kernel = kernel
        self.C = C
        self.gamma = gamma
        self.scaler = Standardize()
        self.ratings = Standardize() if regression else None
        self.register_fitted("support", "duals", "intercepts", "width")

    def solve(self, data: TrainingSet) -> Iterator[Figures]:
        note_if_too_large(len(data.x))
        self.scaler.fit(data.x)
        z = self.scaler(data.x).flatten(1)
        gamma = 1 / z.shape[1] if self.gamma == "scale" else float(self.gamma)
        points = z.cpu().numpy()
        settings = {"kernel": self.kernel, "C": self.C, "gamma": gamma}
        if self.ratings:
            self.ratings.fit(data.y)
            fit = partial(_fit_regressors, points, self.ratings(data.y).cpu().numpy(), settings)
        else:
            labels = data.y.cpu().numpy()
            fit = partial(_fit_classifiers, points, labels, data.weight.cpu().numpy(), self.n_classes, settings)
        machines = yield from in_background(fit)
        self.support = torch.from_numpy(machines.support).to(z)
        self.duals = torch.from_numpy(machines.duals).to(z)
        self.intercepts = torch.from_numpy(machines.intercepts).to(z)
        self.width = torch.from_numpy(np.array([gamma])).to(z)
        yield {"support_vectors": len(self.duals)}

    def forward(self, x: Tensor) -> Tensor:
        return by_rows(self._logits, self.scaler(x).flatten(1), len(self.support))

    def _logits(self, z: Tensor) -> Tensor:
        margins = self._kernel_matrix(z) @ self.duals.flatten(1).double()
        margins = margins.view(-1, *self.intercepts.shape) + self.intercepts
        if self.ratings:
            return self.ratings.restore(margins)
        return margins.amin(dim=-1)

    def _kernel_matrix(self, z: Tensor) -> Tensor:
        """Return the kernel between windows and support vectors, shape (windows, vectors)."""
        support = self.support.double()
        if self.kernel == "linear":
            return z @ support.T
        return (-self.width * squared_distances(z, support)).exp()


def note_if_too_large(n_windows: int) -> None:
    """Warn before libsvm starts a long fit. The text has no exact count, so that all folds share one note."""
    if n_windows > _MOST_WINDOWS:
        note(
            f"More than {_MOST_WINDOWS:,} training windows are too many for an SVM: its time grows at least with the "
            "square of their number, so each fit can take from minutes to hours. Use model=logistic, or fewer and "
            "longer windows (window.length)."
        )


def _fit_classifiers(
    points: np.ndarray, labels: np.ndarray, weights: np.ndarray, n_classes: int, settings: dict[str, Any]
) -> _Machines:
    """Fit a machine to each pair of classes. Entry (a, b) of the result gives the margin of a against b."""
    from sklearn.svm import SVC  # inference does without it

    svc = SVC(**settings).fit(points, labels, weights)
    n_present = len(svc.classes_)
    duals = np.zeros((len(svc.support_), n_classes, n_classes))
    # A class without training windows loses against all others. One that has some beats those, and itself.
    intercepts = np.full((n_classes, n_classes), ABSENT)
    intercepts[svc.classes_] = -ABSENT
    class_of_vector = np.repeat(np.arange(n_present), svc.n_support_)
    sign = -1 if n_present == 2 else 1  # scikit-learn flips its binary machine
    for pair, (i, j) in enumerate(combinations(range(n_present), 2)):
        # libsvm keeps the duals of class i against j in row j - 1, and those of j against i in row i.
        dual = (class_of_vector == i) * svc.dual_coef_[j - 1] + (class_of_vector == j) * svc.dual_coef_[i]
        a, b = svc.classes_[[i, j]]
        duals[:, a, b] = sign * dual
        duals[:, b, a] = -sign * dual
        intercepts[a, b] = sign * svc.intercept_[pair]
        intercepts[b, a] = -sign * svc.intercept_[pair]
    return _Machines(svc.support_vectors_, duals, intercepts)


def _fit_regressors(points: np.ndarray, ratings: np.ndarray, settings: dict[str, Any]) -> _Machines:
    """Fit a machine to each column of ``ratings`` (windows, ratings). Keep the points that support any of them."""
    from sklearn.svm import SVR

    duals = np.zeros(ratings.shape)
    intercepts = np.zeros(ratings.shape[1])
    for column, rating in enumerate(ratings.T):
        svr = SVR(**settings).fit(points, rating)
        duals[svr.support_, column] = svr.dual_coef_[0]
        intercepts[column] = svr.intercept_[0]
    is_support = np.count_nonzero(duals, axis=1) > 0
    is_support[0] = True  # a constant rating has no support vector, but the tensors must not be empty
    return _Machines(points[is_support], duals[is_support], intercepts)
