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

# A point (sequences, 5) holds the coordinates that EM moves, for a standardised z:
# alpha, log beta, atanh rho, log(beta² drift) and log noise.
_START = (0.0, 0.0, 1.5, math.log(0.05), math.log(0.5))
_LOWEST = (-10.0, math.log(0.02), 0.0, math.log(1e-5), math.log(1e-3))
_HIGHEST = (10.0, math.log(100.0), math.atanh(0.9995), math.log(2.0), math.log(2.0))
_MOST_RHO = math.tanh(_HIGHEST[2])
_LONGEST_JUMP = 1.0  # of an extrapolation, in any coordinate
_STEPS_PER_ROUND = 3


class Estimate(NamedTuple):
    """``converged`` and ``steps``, the E-steps taken, have shape (sequences,)."""

    parameters: Parameters
    converged: Tensor
    steps: Tensor


def fit_sequences(seen: Observed, tol: float) -> Iterator[Estimate]:
    """Yield after each round of three EM steps, until all sequences (sequences, bins) have converged.

    Shorter sequences end in bins where ``has_z`` is 0. ``z`` must vary in each.
    """
    n_bins = _total(seen.has_z)
    z_mean = _total(seen.z * seen.has_z) / n_bins
    z_sd = (_total(((seen.z - z_mean) * seen.has_z).square()) / n_bins).sqrt()
    share_of_ones = _total(seen.n * seen.has_z) / n_bins
    half_a_bin = 0.5 / n_bins  # keeps the logit finite
    bias = torch.minimum(torch.maximum(share_of_ones, half_a_bin), 1 - half_a_bin).logit()
    seen = seen._replace(z=(seen.z - z_mean) / z_sd * seen.has_z)

    n_sequences = len(bias)
    point = bias.new_tensor(_START).repeat(n_sequences, 1)
    steps = bias.new_zeros(n_sequences)
    running = torch.arange(n_sequences, device=bias.device)
    solver = _Squarem(seen, bias, guess=torch.zeros_like(seen.z), longest_step=torch.ones_like(bias))
    while len(running):
        new_point, distance = solver.advance(point.index_select(0, running))
        point = point.index_copy(0, running, new_point)
        steps = steps.index_add(0, running, torch.full_like(distance, _STEPS_PER_ROUND))
        unfinished = (distance >= tol).nonzero()[:, 0]
        running = running.index_select(0, unfinished)
        solver = solver.select(unfinished)

        standardised = _parameters(point, bias)
        parameters = standardised._replace(
            alpha=z_mean + z_sd * standardised.alpha,
            beta=z_sd * standardised.beta,
            noise=z_sd.square() * standardised.noise,
        )
        converged = torch.ones_like(steps).index_fill(0, running, 0) > 0
        yield Estimate(parameters, converged, steps)


class _Squarem:
    """Extrapolated EM for the sequences that are still running.

    Attributes:
        guess: The last filtered states (sequences, bins), from which the next filter starts Newton's method.
        longest_step: The limit (sequences, 1) on the step length of an extrapolation. It grows when it is reached.
    """

    def __init__(self, seen: Observed, bias: Tensor, guess: Tensor, longest_step: Tensor) -> None:
        self.seen = seen
        self.bias = bias
        self.guess = guess
        self.longest_step = longest_step

    def select(self, rows: Tensor) -> "_Squarem":
        """Keep only the sequences in ``rows``."""
        if len(rows) == len(self.bias):
            return self
        return _Squarem(
            Observed(*(field.index_select(0, rows) for field in self.seen)),
            self.bias.index_select(0, rows),
            self.guess.index_select(0, rows),
            self.longest_step.index_select(0, rows),
        )

    def advance(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Take two EM steps, extrapolate, and take a third. Return the new point and the distance left to go."""
        once = self._em_step(point)
        twice = self._em_step(once)
        velocity = once - point
        acceleration = twice - 2 * once + point
        ideal_length = velocity.norm(dim=1, keepdim=True) / acceleration.norm(dim=1, keepdim=True).clamp_min(1e-14)
        ideal_length = ideal_length.clamp_min(1)
        length = torch.minimum(ideal_length, self.longest_step)
        self.longest_step = torch.where(ideal_length > self.longest_step, 4 * self.longest_step, self.longest_step)

        jump = point + 2 * length * velocity + length.square() * acceleration - twice
        largest = jump.abs().amax(dim=1, keepdim=True).clamp_min(1e-14)
        jump = jump * (_LONGEST_JUMP / largest).clamp_max(1)
        new_point = self._em_step(_bounded(twice + jump))

        # A crawling step says little about the distance left, so the steps still to come count too.
        moved = (_natural(new_point) - _natural(point)).abs()
        to_come = ideal_length * (_natural(once) - _natural(point)).abs()
        return new_point, torch.maximum(moved, to_come).amax(dim=1)

    def _em_step(self, point: Tensor) -> Tensor:
        seen = self.seen
        parameters = _parameters(point, self.bias)

        # The E-step.
        prior = State(torch.zeros_like(parameters.rho), FIRST * parameters.drift)
        filtered = run_filter(parameters, seen, prior, self.guess)
        smoothed, gain = run_smoother(parameters, filtered)
        precision, target = binary_terms(parameters, seen, filtered.mean)

        # The M-step, with a shift and a scale of the state as extra parameters.
        n_bins = _total(seen.has_z)
        state_mean, beta, noise = _fit_observation(seen, smoothed, n_bins)
        shift = _fit_shift(parameters, seen, smoothed.mean, precision, target, n_bins)
        shifted = State(smoothed.mean - shift, smoothed.variance)
        second_moment = shifted.variance + shifted.mean.square()
        rho, drift = _fit_dynamics(seen, shifted, second_moment, gain, n_bins)
        scale = (_total(target * shifted.mean) + 1e-12) / (_total(precision * second_moment) + 1e-12)
        scale = scale.clamp(0.5, 2)

        coordinates = [
            beta * (shift - state_mean),
            (beta / scale).log(),
            rho.atanh(),
            (beta.square() * drift).clamp_min(1e-12).log(),
            noise.log(),
        ]
        new_point = _bounded(torch.cat(coordinates, dim=1))
        new_beta = new_point[:, 1:2].exp()
        self.guess = (filtered.mean - shift) * (beta / new_beta)
        return new_point


def _fit_observation(seen: Observed, smoothed: State, n_bins: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Regress z on the state. Return the state's mean over time, the slope beta and the variance of the noise."""
    state_mean = _total(smoothed.mean * seen.has_z) / n_bins
    sum_of_squares = _total((smoothed.variance + (smoothed.mean - state_mean).square()) * seen.has_z)
    beta = (_total(seen.z * smoothed.mean) / sum_of_squares).clamp_min(1e-6)  # z has a mean of 0 and a variance of 1
    noise = (1 - beta.square() * sum_of_squares / n_bins).clamp_min(1e-12)
    return state_mean, beta, noise


def _fit_shift(
    parameters: Parameters, seen: Observed, mean: Tensor, precision: Tensor, target: Tensor, n_bins: Tensor
) -> Tensor:
    """Find the constant to subtract from the state that best suits its dynamics and the binary feature."""
    rho, drift = parameters.rho, parameters.drift
    innovations = _total((mean[:, 1:] - rho * mean[:, :-1]) * seen.has_z[:, 1:])
    slope = ((1 - rho) * innovations + mean[:, :1] / FIRST) / drift - _total(target - precision * mean)
    curvature = ((1 - rho).square() * (n_bins - 1) + 1 / FIRST) / drift + _total(precision)
    return slope / curvature


def _fit_dynamics(
    seen: Observed, state: State, second_moment: Tensor, gain: Tensor, n_bins: Tensor
) -> tuple[Tensor, Tensor]:
    """Regress each state on the one before. Return rho and the variance of the drift."""
    has_pair = seen.has_z[:, 1:]
    lag_one_moment = gain[:, :-1] * state.variance[:, 1:] + state.mean[:, :-1] * state.mean[:, 1:]
    cross = _total(lag_one_moment * has_pair)
    earlier = _total(second_moment[:, :-1] * has_pair)
    later = _total(second_moment[:, 1:] * has_pair)
    rho = (cross / earlier).clamp(0, _MOST_RHO)
    squared_innovations = later - 2 * rho * cross + rho.square() * earlier
    return rho, (squared_innovations + second_moment[:, :1] / FIRST) / n_bins


def _total(values: Tensor) -> Tensor:
    """Sum (sequences, bins) to (sequences, 1)."""
    return values.sum(dim=1, keepdim=True)


def _bounded(point: Tensor) -> Tensor:
    return torch.minimum(torch.maximum(point, point.new_tensor(_LOWEST)), point.new_tensor(_HIGHEST))


def _natural(point: Tensor) -> Tensor:
    """Give the coordinates that convergence is judged in: rho itself, and standard deviations in place of logs.

    The log of a variance that tends to zero would never settle.
    """
    return torch.cat([point[:, :2], point[:, 2:3].tanh(), (point[:, 3:] / 2).exp()], dim=1)


def _parameters(point: Tensor, bias: Tensor) -> Parameters:
    alpha, log_beta, atanh_rho, log_drift_of_z, log_noise = (point[:, column : column + 1] for column in range(5))
    drift = (log_drift_of_z - 2 * log_beta).exp()
    return Parameters(alpha, log_beta.exp(), atanh_rho.tanh(), drift, log_noise.exp(), bias)
