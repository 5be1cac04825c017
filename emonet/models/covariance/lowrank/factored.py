"""The default solver: L-BFGS by autograd on a factorisation of Θ."""

from collections.abc import Iterator

import torch
from torch import Tensor

from emonet.models.covariance.lowrank.objective import Iterate, Spectrum, compose, soft_threshold
from emonet.models.covariance.matrix_loss import Loss
from emonet.models.lbfgs import minimise

_ITERATIONS = 20  # of L-BFGS in a step
_STEP_LENGTHS = (1.0, 8.0, 64.0)  # times the safe one; a long step can trade a weak filter for a better one
_FIRST_RANK = 3  # times the rank asked for


def solve_factored(loss: Loss, penalty: Tensor, rank: int, theta: Tensor, bias: Tensor) -> Iterator[Iterate]:
    """Write Θ = Σⱼ ±wⱼwⱼᵀ, whose nuclear norm is the least Σⱼ|wⱼ|², so that the objective is smooth in w.

    No gradient can change a filter's sign or band, or revive one that is zero. So each step first takes a
    proximal gradient step on Θ itself, which chooses those, and whose length is the residual.

    Args:
        loss: The smooth part of the objective.
        penalty: Weight of the nuclear norm.
        rank: Most filters for each contrast.
        theta: The Θ to start from, shape (contrasts, bands, channels, channels).
        bias: The bias to start from, shape (contrasts,).

    Yields:
        An iterate after each step, without end. The caller decides when to stop.
    """
    safe_step = 1 / loss.curvature()
    theta_gradient, _ = loss.gradient(theta, bias)
    # The strongest filters of a fit of higher rank are a better start than the steepest directions.
    step_rank = _FIRST_RANK * rank
    while True:
        candidates = []
        for length in _STEP_LENGTHS:
            candidates.append(_proximal_step(theta, theta_gradient, length * safe_step, penalty, step_rank))
        objectives = torch.stack([_objective(loss, penalty, candidate, bias) for candidate in candidates])
        best = candidates[int(objectives.argmin())]

        theta, bias = _optimise_filters(loss, penalty, best, bias)
        spectrum = soft_threshold(theta, 0.0, rank)
        theta = spectrum.theta
        step_rank = rank

        theta_gradient, bias_gradient = loss.gradient(theta, bias)
        move = _proximal_step(theta, theta_gradient, safe_step, penalty, rank).theta - theta
        residual = (move.norm() / safe_step + bias_gradient.norm()) / loss.max_penalty
        yield Iterate(theta, bias, _objective(loss, penalty, spectrum, bias), {"stationarity": residual})


def _objective(loss: Loss, penalty: Tensor, spectrum: Spectrum, bias: Tensor) -> Tensor:
    return loss(spectrum.theta, bias) + penalty * spectrum.nuclear_norm


def _proximal_step(theta: Tensor, gradient: Tensor, step: Tensor, penalty: Tensor, rank: int) -> Spectrum:
    """Take a gradient step on the loss, and then apply the nuclear norm and the rank constraint."""
    return soft_threshold(theta - step * gradient, step * penalty, rank)


def _optimise_filters(loss: Loss, penalty: Tensor, start: Spectrum, bias: Tensor) -> tuple[Tensor, Tensor]:
    """Run L-BFGS on the filters w and the bias, with each filter's sign and band fixed. Gives Θ and the bias."""
    signs = start.values.sign()[..., None] * start.bands
    filters = start.values.abs().sqrt()[..., None] * start.vectors

    def smooth_objective(filters: Tensor, bias: Tensor) -> Tensor:
        return loss(compose(signs, filters), bias) + penalty * filters.square().sum()

    filters, bias = minimise(smooth_objective, [filters, bias], _ITERATIONS)
    return compose(signs, filters), bias
