"""The loss of a model that is linear in symmetric matrices, and L-BFGS to minimise it."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, Self

import torch
from torch import Tensor

from emonet.models.base import one_hot

_HISTORY = 10
_POWER_ITERATIONS = 8


class Loss:
    """Weighted mean loss of ``bias + ⟨Θ, Σ - mean⟩``, for matrices Σ (windows, bands, channels, channels).

    It is logistic for class indices ``y``, and half the squared error for ratings (windows, targets). Θ has the shape
    (contrasts, bands, channels, channels). Only the upper triangles are kept, and only the two passes over them run
    in the data's precision.

    Attributes:
        ridge: The weight of half the squared norm of Θ, which is added.
        strongest: The largest eigenvalue of the gradient at zero. From this weight on, a nuclear norm keeps Θ at zero.
    """

    def __init__(self, matrices: Tensor, y: Tensor, weight: Tensor, n_classes: int) -> None:
        _, bands, size, _ = matrices.shape
        upper = torch.triu_indices(size, size, device="cpu").to(matrices.device)
        rows, columns = upper[0], upper[1]
        self._upper, self._twice = rows * size + columns, 2.0 - (rows == columns).double()
        self.mean = matrices.mean(dim=0)
        self._data = self._packed(matrices).sub_(self._packed(self.mean[None])).flatten(1)
        self._share, self._squared = weight.double() / len(y), y.is_floating_point()
        self._target = (y if self._squared else one_hot(y, n_classes)).T.double().contiguous()
        contrasts = 1 if n_classes == 2 and not self._squared else n_classes
        self.origin = self._share.new_zeros(contrasts, bands, size, size), self._share.new_zeros(contrasts)
        self.ridge = 0.0
        self.strongest = torch.linalg.eigvalsh(self.gradient(*self.origin)[0]).abs().max().clamp_min(1e-12)

    def with_ridge(self, ridge: float) -> Self:
        """Give the same loss, on the same data, with ``ridge`` weighed against its sum over the windows."""
        other = copy(self)
        other.ridge = ridge / len(self._data)
        return other

    def _packed(self, matrices: Tensor) -> Tensor:
        rows = matrices.flatten(2).flatten(0, 1)  # with a third axis, torch takes ten times as long
        return rows.index_select(1, self._upper).reshape(*matrices.shape[:2], -1)

    def scores(self, theta: Tensor) -> Tensor:
        """Give ⟨Θ, Σ - mean⟩, shape (contrasts, windows)."""
        return ((self._packed(theta) * self._twice).flatten(1).to(self._data.dtype) @ self._data.T).double()

    def __call__(self, theta: Tensor, bias: Tensor) -> Tensor:
        scores = self.scores(theta) + bias[:, None]
        if self._squared:
            errors = (scores - self._target).square() / 2
        else:
            errors = -class_logits(scores, dim=0).log_softmax(dim=0) * self._target
        total = (errors.sum(dim=0) * self._share).sum()
        return total + self.ridge / 2 * theta.square().sum() if self.ridge else total

    def gradient(self, theta: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """Give the gradients in Θ, made symmetric, and in the bias."""
        point = theta.detach().requires_grad_(), bias.detach().requires_grad_()
        with torch.enable_grad():
            to_theta, to_bias = torch.autograd.grad(self(*point), point)
        return symmetric(to_theta), to_bias

    def slopes(self, theta: Tensor) -> Tensor:
        """Give the factor on each rating's Θ that leaves the least squared error, shape (targets,)."""
        scores = self.scores(theta)
        return (scores * self._target) @ self._share / (scores.square() @ self._share).clamp_min(1e-30)

    def curvature(self) -> Tensor:
        """Estimate the largest curvature in Θ."""
        direction = self._data[0].abs() + self._data.abs().mean()
        share = self._share.to(direction.dtype)
        for _ in range(_POWER_ITERATIONS):
            direction = (share * (self._data @ (direction / direction.norm().clamp_min(1e-30)))) @ self._data
        # Off-diagonal entries count twice, and a logistic curves by a quarter at most.
        return (direction.norm().double() * (2 if self._squared else 0.5) + self.ridge).clamp_min(1e-12)


def class_logits(scores: Tensor, dim: int) -> Tensor:
    """Two classes have one score, which is the second's logit against the first."""
    return torch.cat([torch.zeros_like(scores), scores], dim=dim) if scores.shape[dim] == 1 else scores


def symmetric(matrices: Tensor) -> Tensor:
    return (matrices + matrices.mT) / 2


def minimise(function: Callable[..., Tensor], start: Sequence[Tensor], iterations: int) -> list[Tensor]:
    """Take L-BFGS iterations on a smooth function of some tensors."""
    point = [tensor.detach().clone(memory_format=torch.contiguous_format).requires_grad_() for tensor in start]
    optimizer = torch.optim.LBFGS(
        point,
        max_iter=iterations,
        history_size=_HISTORY,
        tolerance_grad=0,
        tolerance_change=1e-14,
        line_search_fn="strong_wolfe",
    )

    def closure() -> Any:
        value = function(*point)
        for tensor, gradient in zip(point, torch.autograd.grad(value, point), strict=True):
            tensor.grad = gradient.contiguous()
        return value.detach()

    optimizer.step(closure)
    return [tensor.detach() for tensor in point]
