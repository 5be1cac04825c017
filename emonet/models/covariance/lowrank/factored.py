"""The default solver: L-BFGS by autograd on a factorisation of Θ."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from emonet.models.covariance.lowrank.objective import Iterate, Spectrum, compose, shrink
from emonet.models.covariance.matrix_loss import Loss, minimise

_ITERATIONS = 20  # of L-BFGS in a step
_STEP_LENGTHS = (1.0, 8.0, 64.0)  # times the safe one; a long step can trade a weak filter for a better one
_FIRST_BUDGET = 3  # times the rank


def solve_factored(loss: Loss, penalty: Tensor, rank: int, theta: Tensor, bias: Tensor) -> Iterator[Iterate]:
    """Write Θ = Σⱼ ±wⱼwⱼᵀ, whose nuclear norm is the least Σⱼ|wⱼ|², so that the objective is smooth in w.

    No gradient can change a filter's sign or band, or revive one that is zero. So each step first takes a
    proximal gradient step on Θ itself, which chooses those, and whose length is the residual.
    """
    safe = 1 / loss.curvature()

    def objective(spectrum: Spectrum, bias: Tensor) -> Tensor:
        return loss(spectrum.theta, bias) + penalty * spectrum.nuclear_norm

    def smooth(signs: Tensor, factors: Tensor, bias: Tensor) -> Tensor:
        return loss(compose(signs, factors), bias) + penalty * factors.square().sum()

    def descend(theta: Tensor, bias: Tensor, gradient: Tensor, budget: int) -> tuple[Spectrum, Tensor]:
        moves = [shrink(theta - factor * safe * gradient, factor * safe * penalty, budget) for factor in _STEP_LENGTHS]
        best = moves[int(torch.stack([objective(move, bias) for move in moves]).argmin())]
        signs = best.values.sign()[..., None] * best.bands
        factors = best.values.abs().sqrt()[..., None] * best.vectors
        factors, bias = minimise(partial(smooth, signs), [factors, bias], _ITERATIONS)
        return shrink(compose(signs, factors), 0.0, rank), bias

    # The strongest filters of a roomier fit are a better start than the steepest directions.
    budget, gradient = _FIRST_BUDGET * rank, loss.gradient(theta, bias)[0]
    while True:
        current, bias = descend(theta, bias, gradient, budget)
        theta, budget = current.theta, rank
        gradient, to_bias = loss.gradient(theta, bias)
        move = shrink(theta - safe * gradient, safe * penalty, rank).theta - theta
        residual = (move.norm() / safe + to_bias.norm()) / loss.strongest
        yield Iterate(theta, bias, objective(current, bias), {"stationarity": residual})
