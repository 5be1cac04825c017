"""The filter and the smoother for a state that is seen through one continuous and one binary feature.

    x[k] = rho x[k-1] + N(0, drift)      z[k] = alpha + beta x[k] + N(0, noise)      P(n[k] = 1) = σ(bias + x[k])

Time is the last axis. All others are a batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from emonet.models.tracker.scans import affine, fractional

_NEWTON_STEPS = 40
_NEWTON_TOL = 1e-4  # the error after such a step is far smaller
_LONGEST_STEP = 2.0
_Z_95 = 1.959964  # standard deviations on either side of a 95% interval


class Parameters(NamedTuple):
    """The constants of the equations above, each of shape (..., 1). ``drift`` and ``noise`` are variances."""

    alpha: Tensor
    beta: Tensor
    rho: Tensor
    drift: Tensor
    noise: Tensor
    bias: Tensor


class Observed(NamedTuple):
    """``z`` and ``n``, and masks that are 1 where each was seen and 0 elsewhere. ``n`` may be a probability."""

    z: Tensor
    n: Tensor
    has_z: Tensor
    has_n: Tensor


class State(NamedTuple):
    """A Gaussian belief about the state."""

    mean: Tensor
    variance: Tensor


def binary_terms(parameters: Parameters, seen: Observed, at: Tensor) -> tuple[Tensor, Tensor]:
    """Approximate the binary feature's likelihood by a Gaussian in the state, around the state ``at``.

    Returns:
        Its precision, and its precision times its mean.
    """
    probability = (parameters.bias + at).sigmoid()
    precision = probability * (1 - probability) * seen.has_n
    return precision, (seen.n - probability) * seen.has_n + precision * at


def run_filter(
    parameters: Parameters, seen: Observed, first: State, guess: Tensor | None = None, tol: float = _NEWTON_TOL
) -> State:
    """Give the state at each bin from the bins up to it. ``first`` is the prior of the first bin, shape (..., 1).

    The update is implicit in its own result, so Newton's method solves it, for all bins at once. Each of its
    steps is a linear Kalman filter, and so two scans.
    """
    # The first bin has no predecessor: its rho is zero, and its drift is the prior's variance.
    is_later = (torch.arange(seen.z.shape[-1], device=seen.z.device) > 0).to(seen.z.dtype)
    is_first = 1 - is_later
    rho = parameters.rho * is_later
    drift = parameters.drift * is_later + first.variance * is_first
    z_precision = parameters.beta.square() / parameters.noise * seen.has_z
    z_target = parameters.beta * (seen.z - parameters.alpha) / parameters.noise * seen.has_z
    mode = torch.zeros_like(seen.z) if guess is None else guess
    for _ in range(_NEWTON_STEPS):
        n_precision, n_target = binary_terms(parameters, seen, mode)
        precision = z_precision + n_precision
        # variance[k] = 1 / (precision + 1 / (rho² variance[k-1] + drift)), written as a fractional map.
        shrinkage = 1 / (precision * drift + 1)
        carried = rho.square() * shrinkage
        variance = fractional(carried, drift * shrinkage, precision * carried)
        prediction_weight = 1 - precision * variance
        correction = variance * (z_target + n_target) + prediction_weight * first.mean * is_first
        mean = affine(rho * prediction_weight, correction)
        step = mean - mode
        # A sequence that has converged waits where it is, so that its result does not depend on the others.
        is_moving = step.abs().amax(dim=-1, keepdim=True) >= tol
        if not is_moving.any():
            break
        mode = torch.addcmul(mode, step.clamp(-_LONGEST_STEP, _LONGEST_STEP), is_moving.to(step.dtype))
    return State(mean, variance)


def run_smoother(parameters: Parameters, filtered: State) -> tuple[State, Tensor]:
    """Run the Rauch-Tung-Striebel smoother.

    Returns:
        The state at each bin from all bins, and the gains A: cov(x[k], x[k+1]) = A[k] variance[k+1].
    """
    mean, variance = filtered
    n_bins = mean.shape[-1]
    has_next = (torch.arange(n_bins, device=mean.device) < n_bins - 1).to(mean.dtype)
    predicted_variance = parameters.rho.square() * variance + parameters.drift
    gain = parameters.rho * variance / predicted_variance * has_next
    filter_weight = 1 - gain * parameters.rho
    smoothed_mean = _backwards(gain, filter_weight * mean)
    smoothed_variance = _backwards(gain.square(), filter_weight * variance)
    return State(smoothed_mean, smoothed_variance), gain


def combine(smoothed: State, gain: Tensor, weights: Tensor) -> State:
    """Give the mean and the variance of a weighted sum over bins, from the results of ``run_smoother``."""
    weighted_variance = weights * smoothed.variance
    of_next_bin = torch.nn.functional.pad(weighted_variance[..., 1:], (0, 1))
    covariance_with_later = _backwards(gain, gain * of_next_bin)
    mean = (weights * smoothed.mean).sum(dim=-1)
    variance = (weights * (weighted_variance + 2 * covariance_with_later)).sum(dim=-1)
    return State(mean, variance)


def stationary(parameters: Parameters) -> State:
    """Give the distribution of the state when nothing has been observed."""
    return State(torch.zeros_like(parameters.rho), parameters.drift / (1 - parameters.rho.square()))


def _backwards(a: Tensor, b: Tensor) -> Tensor:
    """Solve x[k] = a[k] x[k+1] + b[k], from the last bin to the first."""
    return affine(a.flip(-1), b.flip(-1)).flip(-1)


def interval(state: State) -> Tensor:
    """Give the mean and the bounds of its 95% interval, along a new last axis."""
    margin = _Z_95 * state.variance.clamp_min(0).sqrt()
    return torch.stack([state.mean, state.mean - margin, state.mean + margin], dim=-1)
