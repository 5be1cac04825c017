"""Expectation-maximisation for a batch of sequences, with the fixed points of the paper's EM and far fewer steps.

Only the binary feature fixes the state's level and scale, and weakly, so plain EM crawls along both. Here each
M-step also fits a shift and a gain of the state (parameter expansion), and pairs of steps are extrapolated
(SQUAREM; Varadhan and Roland 2008).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from emonet.models.tracker.filtering import Observed, Parameters, State, binary_terms, run_filter, run_smoother

FIRST = 100.0  # variance of the first state, in units of the drift

# Coordinates, for a standardised z: alpha, log beta, atanh rho, and the logs of beta² drift and of the noise.
_START = (0.0, 0.0, 1.5, math.log(0.05), math.log(0.5))
_LOWEST = (-10.0, math.log(0.02), 0.0, math.log(1e-5), math.log(1e-3))
_HIGHEST = (10.0, math.log(100.0), math.atanh(0.9995), math.log(2.0), math.log(2.0))
_LONGEST_JUMP = 1.0


class Estimate(NamedTuple):
    """``converged`` and ``steps``, the E-steps taken, have shape (sequences,)."""

    parameters: Parameters
    converged: Tensor
    steps: Tensor


def fit_sequences(seen: Observed, tol: float) -> Iterator[Estimate]:
    """Yield after each round of three EM steps, until all sequences (sequences, bins) have converged.

    Shorter sequences end in bins where ``has_z`` is 0. ``z`` must vary in each.
    """
    count = seen.has_z.sum(dim=1, keepdim=True)
    level = (seen.z * seen.has_z).sum(dim=1, keepdim=True) / count
    spread = (((seen.z - level) * seen.has_z).square().sum(dim=1, keepdim=True) / count).sqrt()
    rate = (seen.n * seen.has_z).sum(dim=1, keepdim=True) / count
    bias = torch.minimum(torch.maximum(rate, 0.5 / count), 1 - 0.5 / count).logit()
    seen = seen._replace(z=(seen.z - level) / spread * seen.has_z)

    point, steps = level.new_tensor(_START).repeat(len(level), 1), torch.zeros_like(level[:, 0])
    active = torch.arange(len(level), device=level.device)
    solver = _Rounds(seen, bias, torch.zeros_like(seen.z), torch.ones_like(level))
    while len(active):
        old = point.index_select(0, active)
        new, left = solver.advance(old)
        point, steps = point.index_copy(0, active, new), steps.index_add(0, active, 3 + 0 * left)
        going = (left >= tol).nonzero()[:, 0]
        active, solver = active.index_select(0, going), solver.only(going)
        p = _parameters(point, bias)
        p = p._replace(alpha=level + spread * p.alpha, beta=spread * p.beta, noise=spread.square() * p.noise)
        yield Estimate(p, torch.ones_like(steps).index_fill(0, active, 0) > 0, steps)


class _Rounds:
    """The sequences that are still running, with their last filtered states and their limits on extrapolation."""

    def __init__(self, seen: Observed, bias: Tensor, guess: Tensor, reach: Tensor) -> None:
        self.seen, self.bias, self.guess, self.reach = seen, bias, guess, reach

    def only(self, rows: Tensor) -> "_Rounds":
        if len(rows) == len(self.bias):
            return self
        seen = Observed(*(each.index_select(0, rows) for each in self.seen))
        return _Rounds(seen, *(each.index_select(0, rows) for each in (self.bias, self.guess, self.reach)))

    def advance(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Give the next point, and how far it may still be from the fixed point."""
        once = self._step(point)
        twice = self._step(once)
        first, bend = once - point, twice - 2 * once + point
        ideal = (first.norm(dim=1, keepdim=True) / bend.norm(dim=1, keepdim=True).clamp_min(1e-14)).clamp_min(1)
        length = torch.minimum(ideal, self.reach)
        self.reach = torch.where(ideal > self.reach, 4 * self.reach, self.reach)
        jump = point + 2 * length * first + length.square() * bend - twice
        jump = jump * (_LONGEST_JUMP / jump.abs().amax(dim=1, keepdim=True).clamp_min(1e-14)).clamp_max(1)
        new = self._step(_bounded(twice + jump))
        # A crawling step says little about the distance left, so the steps still to come count too.
        left = torch.maximum((_natural(new) - _natural(point)).abs(), ideal * (_natural(once) - _natural(point)).abs())
        return new, left.amax(dim=1)

    def _step(self, point: Tensor) -> Tensor:
        seen, p = self.seen, _parameters(point, self.bias)
        filtered = run_filter(p, seen, State(torch.zeros_like(p.rho), FIRST * p.drift), self.guess)
        (mean, variance), gain = run_smoother(p, filtered)
        weight, target = binary_terms(p, seen, filtered.mean)
        has, pairs = seen.has_z, seen.has_z[:, 1:]
        count = _total(has)

        average = _total(mean * has) / count
        spread = _total((variance + (mean - average).square()) * has)
        beta = (_total(seen.z * mean) / spread).clamp_min(1e-6)  # z has a mean of 0 and a variance of 1
        noise = (1 - beta.square() * spread / count).clamp_min(1e-12)

        innovations = _total((mean[:, 1:] - p.rho * mean[:, :-1]) * pairs)
        shift = ((1 - p.rho) * innovations + mean[:, :1] / FIRST) / p.drift - _total(target - weight * mean)
        shift = shift / (((1 - p.rho).square() * (count - 1) + 1 / FIRST) / p.drift + _total(weight))
        mean = mean - shift
        second = variance + mean.square()
        cross = _total((gain[:, :-1] * variance[:, 1:] + mean[:, :-1] * mean[:, 1:]) * pairs)
        before = _total(second[:, :-1] * pairs)
        rho = (cross / before).clamp(0, math.tanh(_HIGHEST[2]))
        drift = (
            _total(second[:, 1:] * pairs) - 2 * rho * cross + rho.square() * before + second[:, :1] / FIRST
        ) / count
        scale = ((_total(target * mean) + 1e-12) / (_total(weight * second) + 1e-12)).clamp(0.5, 2)

        logs = (beta / scale).log(), rho.atanh(), (beta.square() * drift).clamp_min(1e-12).log(), noise.log()
        new = _bounded(torch.cat([beta * (shift - average), *logs], dim=1))
        self.guess = (filtered.mean - shift) * (beta / new[:, 1:2].exp())
        return new


def _total(values: Tensor) -> Tensor:
    return values.sum(dim=1, keepdim=True)


def _bounded(point: Tensor) -> Tensor:
    return torch.minimum(torch.maximum(point, point.new_tensor(_LOWEST)), point.new_tensor(_HIGHEST))


def _natural(point: Tensor) -> Tensor:
    """Measure change where it matters: a variance on its way to zero has all but arrived."""
    return torch.cat([point[:, :2], point[:, 2:3].tanh(), (point[:, 3:] / 2).exp()], dim=1)


def _parameters(point: Tensor, bias: Tensor) -> Parameters:
    alpha, beta, rho, drift, noise = (point[:, k : k + 1] for k in range(5))
    return Parameters(alpha, beta.exp(), rho.tanh(), (drift - 2 * beta).exp(), noise.exp(), bias)
