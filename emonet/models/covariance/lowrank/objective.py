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
    """A low-rank Θ as its eigendecomposition.

    Attributes:
        values: Eigenvalues, shape (contrasts, rank).
        vectors: Unit eigenvectors, shape (contrasts, rank, channels).
        bands: The band of each, one-hot, shape (contrasts, rank, bands).
    """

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
    columns = vectors.mT[:, None]  # (contrasts, 1, channels, rank)
    weighted_columns = weights.mT[:, :, None] * columns  # (contrasts, bands, channels, rank)
    return weighted_columns @ vectors[:, None]


def soft_threshold(theta: Tensor, threshold: Tensor | float, rank: int) -> Spectrum:
    """Apply the proximal map of the nuclear norm under the rank constraint.

    Of each contrast's eigenvalues over all bands, the ``rank`` largest in magnitude are kept, and moved towards zero
    by ``threshold``.
    """
    _, n_bands, n_channels, _ = theta.shape
    values, vectors = torch.linalg.eigh(theta)
    values = values.flatten(1)  # (contrasts, bands × channels)
    vectors = vectors.mT.flatten(1, 2)  # (contrasts, bands × channels, channels)
    magnitudes, kept = values.abs().topk(min(rank, n_bands * n_channels), dim=1)
    signs = values.gather(1, kept).sign()
    return Spectrum(
        values=signs * (magnitudes - threshold).clamp_min(0),
        vectors=vectors.gather(1, kept[..., None].expand(-1, -1, n_channels)),
        bands=one_hot(kept // n_channels, n_bands).to(theta.dtype),
    )
