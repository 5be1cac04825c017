"""A support vector machine: fitted by scikit-learn, stored and evaluated as tensors."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from emonet.errors import check_choice, check_number
from emonet.models.base import Figures, Standardize
from emonet.models.classical.background import in_background
from emonet.models.classical.distances import ABSENT, StoresExamples, blocks_of, chunks_of, squared_distances
from emonet.models.classical.pieces import fit_scaler, on_host
from emonet.models.solved import TrainingRows
from emonet.notes import note

_MOST_WINDOWS = 20_000  # beyond this, a fit on noisy features takes minutes


class _Machines(NamedTuple):
    """Fitted machines that share their ``support`` vectors (vectors, features).

    ``duals`` has shape (vectors, ...) and ``intercepts`` (...), where ... is (classes, classes) or (ratings,).
    """

    support: np.ndarray
    duals: np.ndarray
    intercepts: np.ndarray


class SVM(StoresExamples):
    """A one-against-one support vector machine, on standardised features of any shape.

    A class's logit is its smallest margin against any other, so a class that beats all others is predicted, as
    in scikit-learn. The probabilities rank windows, but are not calibrated.

    Args:
        n_classes: Number of classes.
        kernel: "rbf" or "linear".
        C: Penalty on violations of the margin.
        gamma: Inverse squared width of the RBF kernel; "scale" is one over the number of features.
        regression: Fit support vector regression to each rating, standardised.

    Examples:
        The second class has larger features on the first channel. Train on 150 simulated windows, and test on 50:

        >>> import emonet
        >>> import torch
        >>> from emonet.models import SVM
        >>> _ = torch.manual_seed(0)
        >>> y = torch.arange(200) % 2
        >>> x = torch.randn(200, 4, 5)  # windows, channels, bands
        >>> x[y == 1, 0] += 3
        >>> model = emonet.fit(SVM(n_classes=2, C=1.0), x[:150], y[:150])
        >>> bool((model(x[150:]).argmax(dim=1) == y[150:]).float().mean() > 0.9)
        True
    """

    stored = "support"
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

    def solve_rows(self, data: TrainingRows) -> Iterator[Figures]:
        note_if_too_large(len(data.rows))
        fit_scaler(self.scaler, data)
        z = on_host(map(self.scaler, data.pieces()), len(data.rows)).flatten(1)
        gamma = 1 / z.shape[1] if self.gamma == "scale" else float(self.gamma)
        settings = {"kernel": self.kernel, "C": self.C, "gamma": gamma}
        if self.ratings:
            self.ratings.fit(data.y)
            fit = partial(_fit_regressors, z.numpy(), self.ratings(data.y).numpy(), settings)
            self.ratings.to(data.device)
        else:
            weights = data.weight.to(z.dtype).numpy()
            fit = partial(_fit_classifiers, z.numpy(), data.y.numpy(), weights, self.n_classes, settings)
        machines = yield from in_background(fit)
        self.store(torch.from_numpy(machines.support).to(z.dtype), data.device)
        self.duals = torch.from_numpy(machines.duals).to(data.device, z.dtype)
        self.intercepts = torch.from_numpy(machines.intercepts).to(data.device, z.dtype)
        self.width = torch.from_numpy(np.array([gamma])).to(data.device, z.dtype)
        yield {"support_vectors": len(self.duals)}

    def forward(self, x: Tensor) -> Tensor:
        z = self.scaler(x).flatten(1)
        margins = self.intercepts.flatten()
        for place, support in blocks_of(self.support, z.device):
            duals = self.duals[place].flatten(1).double()
            of_chunks = [self._kernel_matrix(chunk, support) @ duals for chunk in chunks_of(z, support)]
            margins = margins + torch.cat(of_chunks)
        margins = margins.view(-1, *self.intercepts.shape)
        if self.ratings:
            return self.ratings.restore(margins).to(z.dtype)
        return margins.amin(dim=-1).to(z.dtype)

    def _kernel_matrix(self, z: Tensor, support: Tensor) -> Tensor:
        """Return the kernel between windows and support vectors, shape (windows, vectors)."""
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
