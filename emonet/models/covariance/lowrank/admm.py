"""The paper's solver: the alternating direction method of multipliers (equations 10 to 13)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from emonet.models.covariance.lowrank.objective import Iterate, soft_threshold
from emonet.models.covariance.matrix_loss import Loss, symmetric
from emonet.models.lbfgs import minimise

_ITERATIONS = 8  # of L-BFGS for each update of Θ, which starts from the last
_GROWTH = 1.5  # of ρ, in a step whose primal residual is over three times the dual one


def solve_admm(loss: Loss, penalty: Tensor, rank: int, theta: Tensor, bias: Tensor) -> Iterator[Iterate]:
    """Alternate between a smooth fit of Θ and a low-rank copy Ξ, with the scaled dual variable Υ between them.

    The paper counts the nuclear norm with the loss. Here it goes with the rank constraint: the objective is the
    same, but the update of Θ is smooth and that of Ξ is in closed form. Its objective can rise, so each step gives
    the best Ξ so far, with the residuals of the latest.

    Args:
        loss: The smooth part of the objective.
        penalty: Weight of the nuclear norm.
        rank: Most filters for each contrast.
        theta: The Θ to start from, shape (contrasts, bands, channels, channels).
        bias: The bias to start from, shape (contrasts,).

    Yields:
        An iterate after each step, without end. The caller decides when to stop.
    """
    xi = soft_threshold(theta, 0.0, rank).theta
    dual = torch.zeros_like(theta)
    rho = 0.1 * loss.max_penalty + loss.ridge
    norm_floor = loss.max_penalty / loss.curvature()  # keeps the relative residual finite where Θ is zero
    best: Iterate | None = None

    while True:
        theta, bias = _update_theta(loss, theta, bias, xi - dual, rho)
        previous_xi = xi
        spectrum = soft_threshold(theta + dual, penalty / rho, rank)
        xi = spectrum.theta
        dual = dual + theta - xi

        primal_residual = (theta - xi).norm() / theta.norm().clamp_min(norm_floor)
        dual_residual = rho * (xi - previous_xi).norm() / loss.max_penalty
        objective = loss(xi, bias) + penalty * spectrum.nuclear_norm
        latest = Iterate(xi, bias, objective, {"primal": primal_residual, "dual": dual_residual})
        best = latest if best is None else _keep_best(best, latest)
        yield best

        # Under a rank constraint, ADMM cycles unless ρ is large enough. So ρ only ever grows.
        grows = (primal_residual > 3 * dual_residual).double()  # a tensor, since an `if` would stall a GPU
        factor = 1 + (_GROWTH - 1) * grows
        rho = rho * factor
        dual = dual / factor


def _update_theta(loss: Loss, theta: Tensor, bias: Tensor, target: Tensor, rho: Tensor) -> list[Tensor]:
    """Lower the augmented Lagrangian, loss + ρ/2 ‖Θ - target‖². Gives Θ and the bias."""

    def lagrangian(theta: Tensor, bias: Tensor) -> Tensor:
        return loss(symmetric(theta), bias) + rho / 2 * (theta - target).square().sum()

    return minimise(lagrangian, [theta, bias], _ITERATIONS)


def _keep_best(best: Iterate, latest: Iterate) -> Iterate:
    """Give the point with the lower objective, and the residuals of the latest, without stalling a GPU."""
    improved = latest.objective < best.objective
    return Iterate(
        theta=torch.where(improved, latest.theta, best.theta),
        bias=torch.where(improved, latest.bias, best.bias),
        objective=torch.where(improved, latest.objective, best.objective),
        residuals=latest.residuals,
    )
