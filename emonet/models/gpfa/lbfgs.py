"""L-BFGS for a batch of independent problems. torch's own solves one at a time."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

_HISTORY = 20  # steps that the estimate of the Hessian remembers
_ARMIJO = 1e-4  # share of the predicted decrease that a step must achieve
_LONGEST_STEP = 2.0  # in any coordinate


class Point(NamedTuple):
    """``x`` (problems, size), with each problem's objective and whether it has converged, both (problems,)."""

    x: Tensor
    value: Tensor
    converged: Tensor


class _Update(NamedTuple):
    """The s, y and ρ = 1 / sᵀy of one L-BFGS step. A problem ignores it where ρ is zero."""

    step: Tensor
    gradient_change: Tensor
    rho: Tensor


def minimise(objective: Callable[[Tensor], Tensor], x: Tensor, tol: float) -> Iterator[Point]:
    """Yield after every evaluation, without end. A problem stops where its next step promises less than ``tol``.

    There is no inner line search: a problem whose step fails stays put, and tries a shorter one next time.
    The coordinates should be scaled to a curvature of about one.
    """

    def evaluate(at: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            at = at.detach().requires_grad_()
            values = objective(at)
            (gradients,) = torch.autograd.grad(values.sum(), at)
            return values.detach()[:, None], gradients

    value, gradient = evaluate(x)
    history: deque[_Update] = deque(maxlen=_HISTORY)
    ones = torch.ones_like(value)
    zeros = torch.zeros_like(value)
    step_size = ones
    hessian_scale = ones
    converged = torch.zeros_like(value, dtype=torch.bool)
    while True:
        direction = -_apply_inverse_hessian(gradient, history, hessian_scale)
        expected_gain = -step_size * _dot(gradient, direction)
        converged = converged | (expected_gain < tol)
        yield Point(x, value[:, 0], converged[:, 0])

        shortening = (_LONGEST_STEP / direction.abs().amax(dim=1, keepdim=True)).clamp_max(1)
        step = direction * step_size * shortening
        new_value, new_gradient = evaluate(x + step)
        accepted = (new_value <= value + _ARMIJO * _dot(gradient, step)) & ~converged

        # Only a step along which the objective curves upwards keeps the Hessian positive definite.
        change = (new_gradient - gradient).nan_to_num(0, 0, 0)
        curvature = _dot(step, change)
        squared_change = _dot(change, change)
        informative = accepted & (curvature > 1e-10 * squared_change)
        history.append(_Update(step, change, torch.where(informative, 1 / curvature, zeros)))
        hessian_scale = torch.where(informative, curvature / squared_change, hessian_scale)

        step_size = torch.where(accepted, ones, step_size / 3)
        x = torch.where(accepted, x + step, x)
        value = torch.where(accepted, new_value, value)
        gradient = torch.where(accepted, new_gradient, gradient)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(dim=1, keepdim=True)


def _apply_inverse_hessian(vector: Tensor, history: deque[_Update], scale: Tensor) -> Tensor:
    """Multiply by the estimated inverse Hessian, with the two-loop recursion. ``scale`` is its initial diagonal."""
    alphas = []
    for update in reversed(history):
        alpha = update.rho * _dot(update.step, vector)
        vector = vector - alpha * update.gradient_change
        alphas.append(alpha)
    vector = scale * vector
    for update, alpha in zip(history, reversed(alphas), strict=True):
        beta = update.rho * _dot(update.gradient_change, vector)
        vector = vector + (alpha - beta) * update.step
    return vector
