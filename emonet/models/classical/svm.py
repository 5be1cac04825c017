"""A support vector machine: fitted by scikit-learn, stored and evaluated as tensors."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from emonet.errors import check_choice, check_number
from emonet.models.base import Figures, Solved, Standardize, TrainingSet
from emonet.models.classical.background import in_background
from emonet.models.classical.distances import ABSENT, by_rows, squared_distances
from emonet.notes import note

_MOST_WINDOWS = 20_000  # beyond this, a fit on noisy features takes minutes


class SVM(Solved):
    """One machine for each pair of classes, on standardised features of any shape.

    A class's logit is its worst margin against any other, so a class that wins all its duels is predicted, as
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
        self.n_classes, self.kernel, self.C, self.gamma = n_classes, kernel, C, gamma
        self.scaler = Standardize()
        self.ratings = Standardize() if regression else None
        self.register_fitted("support", "duals", "intercepts", "width")

    def solve(self, data: TrainingSet) -> Iterator[Figures]:
        note_if_too_large(len(data.x))
        self.scaler.fit(data.x)
        z = self.scaler(data.x).flatten(1)
        gamma = 1 / z.shape[1] if self.gamma == "scale" else float(self.gamma)
        points, settings = z.cpu().numpy(), {"kernel": self.kernel, "C": self.C, "gamma": gamma}
        if self.ratings:
            self.ratings.fit(data.y)
            ratings = self.ratings(data.y).cpu().numpy()
            fitted = yield from in_background(lambda: _regress(points, ratings, settings))
        else:
            labels = data.y.cpu().numpy()
            weights = data.weight.cpu().numpy()
            fitted = yield from in_background(lambda: self._classify(points, labels, weights, settings))
        arrays = (torch.from_numpy(each).to(z) for each in (*fitted, np.array([gamma])))
        self.support, self.duals, self.intercepts, self.width = arrays
        yield {"support_vectors": len(self.duals)}

    def _classify(
        self, points: np.ndarray, labels: np.ndarray, weights: np.ndarray, settings: dict[str, Any]
    ) -> tuple[np.ndarray, ...]:
        from sklearn.svm import SVC  # inference does without it

        machine = SVC(**settings).fit(points, labels, weights)

        # Entry (a, b) is the margin of class a against class b.
        duals = np.zeros((len(machine.support_), self.n_classes, self.n_classes))
        intercepts = np.full((self.n_classes, self.n_classes), ABSENT)
        intercepts[machine.classes_] = -ABSENT
        owner = np.repeat(np.arange(len(machine.classes_)), machine.n_support_)
        sign = -1 if len(machine.classes_) == 2 else 1  # scikit-learn flips its binary machine
        for pair, (i, j) in enumerate(combinations(range(len(machine.classes_)), 2)):
            a, b = machine.classes_[[i, j]]
            dual = sign * ((owner == i) * machine.dual_coef_[j - 1] + (owner == j) * machine.dual_coef_[i])
            duals[:, a, b], duals[:, b, a] = dual, -dual
            intercepts[a, b], intercepts[b, a] = (
                sign * machine.intercept_[pair],
                -sign * machine.intercept_[pair],
            )
        return machine.support_vectors_, duals, intercepts

    def forward(self, x: Tensor) -> Tensor:
        return by_rows(self._logits, self.scaler(x).flatten(1), len(self.support))

    def _logits(self, z: Tensor) -> Tensor:
        support = self.support.double()
        similarity = z @ support.T if self.kernel == "linear" else (-self.width * squared_distances(z, support)).exp()
        margins = (similarity @ self.duals.flatten(1).double()).view(-1, *self.intercepts.shape) + self.intercepts
        return self.ratings.restore(margins) if self.ratings else margins.amin(dim=-1)


def note_if_too_large(n_windows: int) -> None:
    """Warn before libsvm starts a long fit. The text has no exact count, so that all folds share one note."""
    if n_windows > _MOST_WINDOWS:
        note(
            f"More than {_MOST_WINDOWS:,} training windows are too many for an SVM: its time grows at least with the "
            "square of their number, so each fit can take from minutes to hours. Use model=logistic, or fewer and "
            "longer windows (window.length)."
        )


def _regress(points: np.ndarray, ratings: np.ndarray, settings: dict[str, Any]) -> tuple[np.ndarray, ...]:
    """Give the points that support any rating, their duals (points, ratings), and the intercepts."""
    from sklearn.svm import SVR

    machines, duals = [SVR(**settings).fit(points, rating) for rating in ratings.T], np.zeros(ratings.shape)
    for column, machine in zip(duals.T, machines, strict=True):
        column[machine.support_] = machine.dual_coef_[0]
    used = duals.any(axis=1) | (np.arange(len(duals)) == 0)  # a constant rating needs no point at all
    return points[used], duals[used], np.concatenate([machine.intercept_ for machine in machines])
