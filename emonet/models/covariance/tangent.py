"""Logistic or ridge regression in the tangent space of covariances (Barachant et al. 2012), over a bank of bands."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Self

from torch import Tensor

from emonet.errors import check_count, check_number
from emonet.features.spd import MeanOf, midpoint_mean_by
from emonet.models.base import Figures
from emonet.models.covariance.matrix_linear import MatrixLinear
from emonet.models.linear.convergence import until_converged
from emonet.models.linear.ridge import solve_ridge
from emonet.models.solved import TrainingRows
from emonet.notes import note

_ITERATIONS = 15  # of L-BFGS in a step


class Tangent(MatrixLinear):
    """A linear model of the logarithms of covariances, each band whitened by its geometric mean in training.

    The fit minimises ``C`` times the summed, class-balanced loss, plus half the squared norm of Θ. That is
    scikit-learn's ``LogisticRegression(C=C)`` on pyRiemann's tangent vectors, or up to a slope its ``Ridge(1 / C)``.
    The method is that of Barachant et al. (2012).

    Args:
        n_channels: Number of channels.
        n_classes: Number of classes.
        n_bands: Number of bands.
        C: Inverse strength of the penalty.
        max_iter: Most steps of the solver.
        tol: Gradient, relative to that at zero, at which it stops.
        regression: Fit ratings, standardised, by their squared error.
        temperature_scaling: Scale the logits by the factor that calibrates them on validation data. No class changes.

    Examples:
        In these simulated windows, the second class is louder on channel 2. Train on 80, and test on 20:

        >>> import emonet
        >>> import torch
        >>> from emonet.features import covariance
        >>> from emonet.models import Tangent
        >>> _ = torch.manual_seed(0)
        >>> y = torch.arange(100) % 2
        >>> signals = torch.randn(100, 4, 128)
        >>> signals[y == 1, 2] *= 2
        >>> x = covariance(signals, sfreq=128)
        >>> model = emonet.fit(Tangent(n_channels=4, n_classes=2), x[:80], y[:80])
        >>> bool((model(x[80:]).argmax(dim=1) == y[80:]).float().mean() > 0.9)
        True
    """

    may_differ = ("C", "max_iter", "tol")

    def __init__(
        self,
        n_channels: int,
        n_classes: int,
        n_bands: int = 1,
        C: float = 0.001,
        max_iter: int = 100,
        tol: float = 1e-3,
        regression: bool = False,
        temperature_scaling: bool = True,
    ) -> None:
        super().__init__(n_channels, n_classes, n_bands, True, regression, temperature_scaling)
        check_number("model.C", C)
        check_count("model.max_iter", max_iter)
        check_number("model.tol", tol)
        self.C = C
        self.max_iter = max_iter
        self.tol = tol

    def _reference_by(self, mean_of: MeanOf) -> Tensor:
        return midpoint_mean_by(mean_of)

    @classmethod
    def solve_together(cls, models: Sequence[Self], data: Sequence[TrainingRows]) -> Iterator[Sequence[Figures]]:
        loss = cls.prepare(models, data, [1 / model.C for model in models])
        iterates = solve_ridge(loss.linear, _ITERATIONS, whiten=False)
        yield from until_converged(models, iterates, partial(cls.store, models, loss))

    def note_not_converged(self, residuals: Mapping[str, float]) -> None:
        note(
            f"The tangent-space solver did not converge in {self.max_iter} steps at C={self.C:g}. Its residual is "
            f"{residuals['stationarity']:.2g}, against {self.tol:g}. Raise model.max_iter, or lower model.C."
        )
