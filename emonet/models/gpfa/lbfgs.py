"""L-BFGS for a batch of independent problems. torch's own solves one at a time."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

_HISTORY = 20
_ARMIJO = 1e-4
_LONGEST = 2.0  # step, in any coordinate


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
            return values.detach()[:, None], torch.autograd.grad(values.sum(), at)[0]

    value, gradient = evaluate(x)
    history: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_HISTORY)
    length, scale = torch.ones_like(value), torch.ones_like(value)
    converged = length < 0
    while True:
        direction = -_inverse_hessian(gradient, history, scale)
        converged = converged | (-length * _dot(gradient, direction) < tol)
        yield Point(x, value[:, 0], converged[:, 0])
        step = direction * length * (_LONGEST / direction.abs().amax(dim=1, keepdim=True)).clamp_max(1)
        new_value, new_gradient = evaluate(x + step)
        taken = (new_value <= value + _ARMIJO * _dot(gradient, step)) & ~converged
        change = (new_gradient - gradient).nan_to_num(0, 0, 0)
        curvature, nothing = _dot(step, change), torch.zeros_like(value)
        useful = taken & (curvature > 1e-10 * _dot(change, change))
        history.append((step, change, torch.where(useful, 1 / curvature, nothing)))
        scale = torch.where(useful, curvature / _dot(change, change), scale)
        length = torch.where(taken, nothing + 1, length / 3)
        x, value = torch.where(taken, x + step, x), torch.where(taken, new_value, value)
        gradient = torch.where(taken, new_gradient, gradient)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(dim=1, keepdim=True)


def _inverse_hessian(vector: Tensor, history: deque[tuple[Tensor, Tensor, Tensor]], scale: Tensor) -> Tensor:
    weights = []
    for step, change, inverse in reversed(history):
        weights.append(inverse * _dot(step, vector))
        vector = vector - weights[-1] * change
    vector = scale * vector
    for (step, change, inverse), weight in zip(history, reversed(weights), strict=True):
        vector = vector + (weight - inverse * _dot(change, vector)) * step
    return vector
