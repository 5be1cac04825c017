"""The solver for linear models whose only penalty is a ridge."""

from collections.abc import Iterator

import torch
from torch import Tensor

from emonet.features.spd import cholesky
from emonet.models.lbfgs import minimise
from emonet.models.linear.convergence import Iterate
from emonet.models.linear.loss import LinearLoss

_SAMPLED_WINDOWS = 8192  # enough for a covariance that only speeds the solver up
# A variance. Stretching a direction without data any further lets L-BFGS grow rounding errors along it.
_LEAST_WHITENED = 1e-3


def solve_ridge(loss: LinearLoss, iterations: int, whiten: bool) -> Iterator[Iterate]:
    """Minimise the loss by L-BFGS, and yield after every few ``iterations``, without end.

    L-BFGS works in coordinates in which the weights curve about as much as the unpenalised bias. With ``whiten``,
    these also undo the correlations of the features, at the cost of a matrix (features, features) for each fit.
    The residual is the norm of the gradient, relative to that at zero.
    """
    weights, bias = loss.origin()
    _, weight_gradient, bias_gradient = loss.gradient(weights, bias)
    norm_at_zero = _norm(weight_gradient, bias_gradient).clamp_min(1e-4)
    curvature = _curvature_in_a_score(loss)
    scale = (1 + loss.ridge[:, None, None] / curvature) ** -0.5
    whitener = _whitener(loss, curvature) if whiten else None

    def weights_at(coordinates: Tensor) -> Tensor:
        if whitener is None:
            return scale * coordinates
        return coordinates @ whitener

    def objective(coordinates: Tensor, bias: Tensor) -> Tensor:
        return loss(weights_at(coordinates), bias)

    coordinates = weights
    while True:
        coordinates, bias = minimise(objective, [coordinates, bias], iterations)
        weights = weights_at(coordinates)
        value, weight_gradient, bias_gradient = loss.gradient(weights, bias)
        yield Iterate(weights, bias, value, {"stationarity": _norm(weight_gradient, bias_gradient) / norm_at_zero})


def _curvature_in_a_score(loss: LinearLoss) -> float:
    """Give the second derivative of a window's loss at zero."""
    if loss.regression:
        return 1.0
    if loss.n_outputs == 1:
        return 0.25
    return 1 / loss.n_outputs


def _norm(weight_gradient: Tensor, bias_gradient: Tensor) -> Tensor:
    return torch.cat([weight_gradient.flatten(1), bias_gradient], dim=1).norm(dim=1)


def _whitener(loss: LinearLoss, curvature: float) -> Tensor:
    """Give L⁻¹, where L Lᵀ is the Hessian near zero, relative to that of the bias. Shape (fits, features, features)."""
    sets = loss.sets
    covariance = sets.for_each_fit(loss.design.covariance(sets.shares, _SAMPLED_WINDOWS))
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    ridge = (loss.ridge / curvature).clamp_min(_LEAST_WHITENED)
    factor = cholesky(covariance + ridge[:, None, None] * identity)
    return torch.linalg.solve_triangular(factor, identity, upper=False)
