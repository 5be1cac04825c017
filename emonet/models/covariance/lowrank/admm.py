"""The paper's solver: the alternating direction method of multipliers (equations 10 to 13)."""

from collections.abc import Iterator

from torch import Tensor

from emonet.models.covariance.lowrank.objective import Problem, choose, norms, per_fit
from emonet.models.lbfgs import minimise
from emonet.models.linear.convergence import Iterate
from emonet.models.linear.loss import LinearLoss, half_squared_norm

_ITERATIONS = 8  # of L-BFGS for each update of Θ, which starts from the last
_GROWTH = 1.5  # of ρ, in a step whose primal residual is over three times the dual one


def solve_admm(problem: Problem) -> Iterator[Iterate]:
    """Alternate between a smooth fit of Θ and a low-rank copy Ξ, with the scaled dual variable Υ between them.

    The paper counts the nuclear norm with the loss. Here it goes with the rank constraint: the objective is the
    same, but the update of Θ is smooth and that of Ξ is in closed form. Its objective can rise, so each step gives
    the best Ξ so far, with the residuals of the latest. All three are held as vectors of their upper triangles.

    Yields:
        An iterate after each step, without end. The caller decides when to stop.
    """
    loss = problem.loss.linear
    triangles = problem.loss.triangles
    theta, bias = loss.origin()
    xi = theta
    dual = theta
    rho = 0.1 * problem.max_strength + loss.ridge
    norm_floor = problem.max_strength / loss.curvature()  # keeps the relative residual finite where Θ is zero
    best: Iterate | None = None

    while True:
        theta, bias = _update_theta(loss, theta, bias, xi - dual, rho)
        previous_xi = xi
        spectrum = problem.soft_threshold(triangles.matrices(theta + dual), problem.strength / rho)
        xi = triangles.vectors(spectrum.theta)
        dual = dual + theta - xi

        primal_residual = norms(theta - xi) / norms(theta).maximum(norm_floor)
        dual_residual = rho * norms(xi - previous_xi) / problem.max_strength
        latest = Iterate(xi, bias, problem.value(spectrum, bias), {"primal": primal_residual, "dual": dual_residual})
        best = latest if best is None else _keep_best(best, latest)
        yield best

        # Under a rank constraint, ADMM cycles unless ρ is large enough. So ρ only ever grows.
        grown = choose(primal_residual > 3 * dual_residual, _GROWTH * rho, rho)
        dual = dual * per_fit(rho / grown, dual)
        rho = grown


def _update_theta(loss: LinearLoss, theta: Tensor, bias: Tensor, target: Tensor, rho: Tensor) -> list[Tensor]:
    """Lower the augmented Lagrangian, loss + ρ/2 ‖Θ - target‖². Gives Θ and the bias."""

    def lagrangian(theta: Tensor, bias: Tensor) -> Tensor:
        return loss(theta, bias) + half_squared_norm(theta - target, rho)

    return minimise(lagrangian, [theta, bias], _ITERATIONS)


def _keep_best(best: Iterate, latest: Iterate) -> Iterate:
    """Give each fit's point with the lower objective, and the residuals of the latest."""
    improved = latest.objective < best.objective
    return Iterate(
        weights=choose(improved, latest.weights, best.weights),
        bias=choose(improved, latest.bias, best.bias),
        objective=choose(improved, latest.objective, best.objective),
        residuals=latest.residuals,
    )
