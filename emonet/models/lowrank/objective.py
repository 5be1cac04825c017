"""The objective that both solvers minimise: logistic loss plus a nuclear norm, under a rank budget.

Θ has the shape (contrasts, bands, channels, channels). Each contrast is one block-diagonal matrix, of which
only the blocks are held; its rank budget is shared by its bands.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from emonet.models.base import one_hot

_HISTORY = 10
_POWER_ITERATIONS = 8


@dataclass(frozen=True)
class Iterate:
    """A feasible point, its objective, and residuals that are zero at a solution."""

    theta: Tensor
    bias: Tensor
    objective: Tensor
    residuals: dict[str, Tensor]


class Loss:
    """Weighted mean logistic loss of ``bias + ⟨Θ, Σ - mean⟩``, for matrices Σ (windows, bands, channels, channels).

    Only the upper triangles are kept, and only the two passes over them run in the data's precision.

    Attributes:
        strongest: The weight of the nuclear norm from which on Θ = 0 is optimal.
        curvature: An estimate of the largest curvature in Θ.
    """

    def __init__(self, matrices: Tensor, y: Tensor, weight: Tensor, n_classes: int) -> None:
        _, bands, size, _ = matrices.shape
        upper = torch.triu_indices(size, size, device="cpu").to(matrices.device)
        rows, columns = upper[0], upper[1]
        self._upper, self._twice = rows * size + columns, 2.0 - (rows == columns).double()
        self.mean = matrices.mean(dim=0)
        self._data = (matrices - self.mean).flatten(2).index_select(2, self._upper).flatten(1)
        self._share = weight.double() / len(y)
        self._target = one_hot(y, n_classes).T.double().contiguous()
        contrasts = 1 if n_classes == 2 else n_classes
        self.origin = self._share.new_zeros(contrasts, bands, size, size), self._share.new_zeros(contrasts)
        self.strongest = torch.linalg.eigvalsh(self.gradient(*self.origin)[0]).abs().max().clamp_min(1e-12)
        self.curvature = self._largest_curvature()

    def scores(self, theta: Tensor) -> Tensor:
        """Give ⟨Θ, Σ - mean⟩, shape (contrasts, windows)."""
        packed = (theta.flatten(2).index_select(2, self._upper) * self._twice).flatten(1)
        return (packed.to(self._data.dtype) @ self._data.T).double()

    def __call__(self, theta: Tensor, bias: Tensor) -> Tensor:
        logits = class_logits(self.scores(theta) + bias[:, None], dim=0)
        return -((logits.log_softmax(dim=0) * self._target).sum(dim=0) * self._share).sum()

    def gradient(self, theta: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """Give the gradients in Θ, made symmetric, and in the bias."""
        point = theta.detach().requires_grad_(), bias.detach().requires_grad_()
        with torch.enable_grad():
            to_theta, to_bias = torch.autograd.grad(self(*point), point)
        return symmetric(to_theta), to_bias

    def _largest_curvature(self) -> Tensor:
        direction = self._data[0].abs() + self._data.abs().mean()
        share = self._share.to(direction.dtype)
        for _ in range(_POWER_ITERATIONS):
            direction = (share * (self._data @ (direction / direction.norm().clamp_min(1e-30)))) @ self._data
        # Off-diagonal entries count twice, and a logistic curves by a quarter at most.
        return (direction.norm().double() / 2).clamp_min(1e-12)


def class_logits(scores: Tensor, dim: int) -> Tensor:
    """Two classes have one score, which is the second's logit against the first."""
    return torch.cat([torch.zeros_like(scores), scores], dim=dim) if scores.shape[dim] == 1 else scores


def symmetric(matrices: Tensor) -> Tensor:
    return (matrices + matrices.mT) / 2


@dataclass(frozen=True)
class Spectrum:
    """Θ as eigenvalues (contrasts, rank), unit ``vectors`` (contrasts, rank, channels), and one-hot ``bands``."""

    values: Tensor
    vectors: Tensor
    bands: Tensor

    @property
    def theta(self) -> Tensor:
        return compose(self.values[..., None] * self.bands, self.vectors)

    @property
    def nuclear_norm(self) -> Tensor:
        return self.values.abs().sum()


def compose(weights: Tensor, vectors: Tensor) -> Tensor:
    """Sum outer products of ``vectors`` (contrasts, rank, channels), with ``weights`` (contrasts, rank, bands)."""
    return (weights.mT[:, :, None] * vectors.mT[:, None]) @ vectors[:, None]


def shrink(theta: Tensor, amount: Tensor | float, rank: int) -> Spectrum:
    """The proximal map: move eigenvalues of either sign towards zero, and keep the largest over all bands."""
    _, n_bands, size, _ = theta.shape
    values, vectors = torch.linalg.eigh(theta)
    values, vectors = values.flatten(1), vectors.mT.flatten(1, 2)
    sizes, index = values.abs().topk(min(rank, n_bands * size), dim=1)
    return Spectrum(
        values.gather(1, index).sign() * (sizes - amount).clamp_min(0),
        vectors.gather(1, index[..., None].expand(-1, -1, size)),
        one_hot(index // size, n_bands).to(theta.dtype),
    )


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
