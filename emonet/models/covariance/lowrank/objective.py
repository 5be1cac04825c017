"""The objective that both solvers minimise: logistic loss plus a nuclear norm, under a rank budget.

Θ has the shape (contrasts, bands, channels, channels). Each contrast is one block-diagonal matrix, of which
only the blocks are held; its rank budget is shared by its bands.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from emonet.models.base import one_hot


@dataclass(frozen=True)
class Iterate:
    """A feasible point, its objective, and residuals that are zero at a solution."""

    theta: Tensor
    bias: Tensor
    objective: Tensor
    residuals: dict[str, Tensor]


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
