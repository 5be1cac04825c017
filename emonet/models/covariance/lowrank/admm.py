"""The paper's solver: the alternating direction method of multipliers (equations 10 to 13)."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from emonet.models.covariance.lowrank.objective import Iterate, shrink
from emonet.models.covariance.matrix_loss import Loss, minimise, symmetric

_ITERATIONS = 8  # of L-BFGS for each update of Θ, which starts from the last
_GROWTH = 1.5


def solve_admm(loss: Loss, penalty: Tensor, rank: int, theta: Tensor, bias: Tensor) -> Iterator[Iterate]:
    """Alternate between a smooth fit of Θ and a low-rank copy Ξ, with the scaled dual variable Υ between them.

    The paper counts the nuclear norm with the loss. Here it goes with the rank constraint: the objective is the
    same, but the update of Θ is smooth and that of Ξ is in closed form. Its objective can rise, so each step gives
    the best Ξ so far, with the residuals of the latest.
    """
    xi, dual = shrink(theta, 0.0, rank).theta, torch.zeros_like(theta)
    rho, least = 0.1 * loss.strongest + loss.ridge, loss.strongest / loss.curvature()
    best: list[Tensor] = []

    def augmented(target: Tensor, rho: Tensor, matrix: Tensor, offset: Tensor) -> Tensor:
        return loss(symmetric(matrix), offset) + rho / 2 * (matrix - target).square().sum()

    while True:
        theta, bias = minimise(partial(augmented, xi - dual, rho), [theta, bias], _ITERATIONS)
        previous, spectrum = xi, shrink(theta + dual, penalty / rho, rank)
        xi = spectrum.theta
        dual = dual + theta - xi
        primal = (theta - xi).norm() / theta.norm().clamp_min(least)
        change = rho * (xi - previous).norm() / loss.strongest
        objective = loss(xi, bias) + penalty * spectrum.nuclear_norm
        now = xi, bias, objective
        best = [torch.where(objective < best[2], *pair) for pair in zip(now, best, strict=True)] if best else list(now)
        yield Iterate(best[0], best[1], best[2], {"primal": primal, "dual": change})

        # Under a rank constraint, ADMM cycles unless ρ is large enough. So ρ only ever grows.
        factor = 1 + (_GROWTH - 1) * (primal > 3 * change).double()
        rho, dual = rho * factor, dual / factor
