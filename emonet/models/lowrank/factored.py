"""The default solver: L-BFGS by autograd on a factorisation of Θ."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from emonet.models.lowrank.objective import Iterate, Loss, Spectrum, compose, minimise, shrink

_ITERATIONS = 20  # of L-BFGS in a step
_BOLD_STEPS = (64.0, 8.0)  # in units of the safe step; a long step can trade a weak filter for a better one


def solve_factored(loss: Loss, penalty: Tensor, rank: int, theta: Tensor, bias: Tensor) -> Iterator[Iterate]:
    """Write Θ = Σⱼ ±wⱼwⱼᵀ, whose nuclear norm is the least Σⱼ|wⱼ|², so that the objective is smooth in w.

    No gradient can change a filter's sign or band, or revive one that is zero. So each step first takes a
    proximal gradient step on Θ itself, which chooses those, and whose length is the residual.
    """
    current = shrink(theta, 0.0, rank)
    to_theta, _ = loss.gradient(current.theta, bias)
    safe = 1 / loss.curvature

    def objective(spectrum: Spectrum) -> Tensor:
        return loss(spectrum.theta, bias) + penalty * spectrum.nuclear_norm

    def smooth(signs: Tensor, factors: Tensor, offset: Tensor) -> Tensor:
        return loss(compose(signs, factors), offset) + penalty * factors.square().sum()

    def proximal(length: Tensor) -> Spectrum:
        return shrink(current.theta - length * to_theta, length * penalty, rank)

    cautious = proximal(safe)
    while True:
        moves = [cautious, *(proximal(factor * safe) for factor in _BOLD_STEPS)]
        current = moves[int(torch.stack([objective(move) for move in moves]).argmin())]
        signs = current.values.sign()[..., None] * current.bands
        factors = current.values.abs().sqrt()[..., None] * current.vectors
        factors, bias = minimise(partial(smooth, signs), [factors, bias], _ITERATIONS)

        current = shrink(compose(signs, factors), 0.0, rank)
        to_theta, to_bias = loss.gradient(current.theta, bias)
        cautious = proximal(safe)
        residual = ((cautious.theta - current.theta).norm() / safe + to_bias.norm()) / loss.strongest
        yield Iterate(current.theta, bias, objective(current), {"stationarity": residual})
