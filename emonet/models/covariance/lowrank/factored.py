"""The default solver: L-BFGS by autograd on a factorisation of Θ."""

from collections.abc import Iterator

from torch import Tensor

from emonet.models.covariance.lowrank.objective import Problem, Spectrum, choose, compose, norms, per_fit
from emonet.models.lbfgs import minimise
from emonet.models.linear.convergence import Iterate
from emonet.models.linear.loss import half_squared_norm

_ITERATIONS = 20  # of L-BFGS in a step
_STEP_LENGTHS = (1.0, 8.0, 64.0)  # times the safe one; a long step can trade a weak filter for a better one
_FIRST_RANK = 3  # times the rank asked for


def solve_factored(problem: Problem) -> Iterator[Iterate]:
    """Write Θ = Σⱼ ±wⱼwⱼᵀ, whose nuclear norm is the least Σⱼ|wⱼ|², so that the objective is smooth in w.

    No gradient can change a filter's sign or band, or revive one that is zero. So each step first takes a
    proximal gradient step on Θ itself, which chooses those, and whose length is the residual.

    Yields:
        An iterate after each step, without end. The caller decides when to stop.
    """
    loss = problem.loss
    safe_step = 1 / loss.linear.curvature()
    theta, bias = loss.origin()
    _, theta_gradient, _ = loss.gradient(theta, bias)
    # The strongest filters of a fit of higher rank are a better start than the steepest directions.
    times_rank = _FIRST_RANK
    while True:
        candidates = []
        for length in _STEP_LENGTHS:
            candidates.append(_proximal_step(problem, theta, theta_gradient, length * safe_step, times_rank))
        times_rank = 1

        theta, bias = _optimise_filters(problem, _best(problem, candidates, bias), bias)
        spectrum = problem.soft_threshold(theta)
        theta = spectrum.theta

        value, theta_gradient, bias_gradient = loss.gradient(theta, bias)
        move = _proximal_step(problem, theta, theta_gradient, safe_step).theta - theta
        residual = (norms(move) / safe_step + norms(bias_gradient)) / problem.max_strength
        objective = value + problem.strength * spectrum.nuclear_norm
        yield Iterate(loss.triangles.vectors(theta), bias, objective, {"stationarity": residual})


def _proximal_step(problem: Problem, theta: Tensor, gradient: Tensor, step: Tensor, times_rank: int = 1) -> Spectrum:
    """Take a gradient step on the loss, and then apply the nuclear norm and the rank constraint."""
    moved = theta - per_fit(step, gradient) * gradient
    return problem.soft_threshold(moved, step * problem.strength, times_rank)


def _best(problem: Problem, candidates: list[Spectrum], bias: Tensor) -> Spectrum:
    """Give each fit the candidate with the lowest objective."""
    best = candidates[0]
    lowest = problem.value(best, bias)
    for candidate in candidates[1:]:
        value = problem.value(candidate, bias)
        is_lower = value < lowest
        lowest = choose(is_lower, value, lowest)
        best = Spectrum(
            values=choose(is_lower, candidate.values, best.values),
            vectors=choose(is_lower, candidate.vectors, best.vectors),
            bands=choose(is_lower, candidate.bands, best.bands),
        )
    return best


def _optimise_filters(problem: Problem, start: Spectrum, bias: Tensor) -> tuple[Tensor, Tensor]:
    """Run L-BFGS on the filters w and the bias, with each filter's sign and band fixed. Gives Θ and the bias."""
    signs = start.values.sign()[..., None] * start.bands
    filters = start.values.abs().sqrt()[..., None] * start.vectors
    twice_strength = 2 * problem.strength

    def smooth_objective(filters: Tensor, bias: Tensor) -> Tensor:
        return problem.loss(compose(signs, filters), bias) + half_squared_norm(filters, twice_strength)

    filters, bias = minimise(smooth_objective, [filters, bias], _ITERATIONS)
    return compose(signs, filters), bias
