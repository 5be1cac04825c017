"""L-BFGS until convergence, for a batch of problems that are scaled well but not convex."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from emonet.models.lbfgs import InverseHessian

_HISTORY = 20  # steps that the estimate of the Hessian remembers
_ARMIJO = 1e-4  # share of the predicted decrease that a step must achieve
_LONGEST_STEP = 2.0  # in any coordinate


class Point(NamedTuple):
    """``x`` (problems, size), with each problem's objective and whether it has converged, both (problems,)."""

    x: Tensor
    value: Tensor
    converged: Tensor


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
    hessian = InverseHessian(gradient[:, None], _HISTORY, scaled=True)
    ones = torch.ones_like(value)
    zeros = torch.zeros_like(value)
    step_size = ones
    converged = torch.zeros_like(value, dtype=torch.bool)
    while True:
        direction = -hessian.times(gradient[:, None])[:, 0]
        expected_gain = -step_size * _dot(gradient, direction)
        converged = converged | (expected_gain < tol)
        yield Point(x, value[:, 0], converged[:, 0])

        shortening = (_LONGEST_STEP / direction.abs().amax(dim=1, keepdim=True)).clamp_max(1)
        step = direction * step_size * shortening
        new_value, new_gradient = evaluate(x + step)
        accepted = (new_value <= value + _ARMIJO * _dot(gradient, step)) & ~converged

        # A failed step teaches nothing here: it counts as one without curvature.
        change = torch.where(accepted, new_gradient - gradient, zeros)
        hessian.update(step[:, None], change[:, None])

        step_size = torch.where(accepted, ones, step_size / 3)
        x = torch.where(accepted, x + step, x)
        value = torch.where(accepted, new_value, value)
        gradient = torch.where(accepted, new_gradient, gradient)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(dim=1, keepdim=True)
