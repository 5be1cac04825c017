"""Logistic or ridge regression in the tangent space of covariances (Barachant et al. 2012), over a bank of bands."""

from collections.abc import Iterator

import torch
from torch import Tensor

from emonet.errors import check_count, check_number
from emonet.features.spd import midpoint_mean
from emonet.models.base import Figures, TrainingSet
from emonet.models.covariance.matrix_linear import MatrixLinear
from emonet.models.covariance.matrix_loss import symmetric
from emonet.models.lbfgs import minimise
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
    """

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

    def reference(self, x: Tensor) -> Tensor:
        return midpoint_mean(x)

    def solve(self, data: TrainingSet) -> Iterator[Figures]:
        loss = self.prepare(data).with_ridge(1 / self.C)
        cache = self.search_cache(data.memo)
        # L-BFGS works on Θ / scale, in which the objective curves about as much as in the unpenalised bias.
        scale = (1 + 4 * loss.ridge) ** -0.5

        def objective(scaled_theta: Tensor, bias: Tensor) -> Tensor:
            return loss(scale * symmetric(scaled_theta), bias)

        gradient_at_zero, _ = loss.gradient(*loss.origin)
        norm_at_zero = gradient_at_zero.norm().clamp_min(1e-4)
        theta, bias = cache.get("start", loss.origin)  # a search starts from the last candidate's solution
        for _ in range(self.max_iter):
            scaled_theta, bias = minimise(objective, [theta / scale, bias], _ITERATIONS)
            theta = scale * scaled_theta
            cache["start"] = (theta, bias)
            self.set_weights(loss, theta, bias)
            theta_gradient, bias_gradient = loss.gradient(theta, bias)
            residual = torch.hypot(theta_gradient.norm(), bias_gradient.norm()) / norm_at_zero
            yield {"objective": objective(scaled_theta, bias), "stationarity": residual}
            if residual <= self.tol:
                return
        note(
            f"The tangent-space solver did not converge in {self.max_iter} steps at C={self.C:g}. Its residual is "
            f"{float(residual):.2g}, against {self.tol:g}. Raise model.max_iter, or lower model.C."
        )
