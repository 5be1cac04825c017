"""The objective that both solvers minimise: logistic loss plus a nuclear norm, under a rank budget.

Θ has the shape (fits, contrasts, bands, channels, channels). Each contrast is one block-diagonal matrix, of which
only the blocks are held; its rank budget is shared by its bands.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from emonet.features.spd import eigh
from emonet.models.base import one_hot
from emonet.models.covariance.matrix_loss import MatrixLoss


class Problem:
    """A batch of fits: their loss, the weight of their nuclear norm, and their ranks.

    Args:
        loss: The smooth part of the objective.
        penalties: For each fit, the weight of the nuclear norm as a fraction of ``max_strength``.
        ranks: For each fit, the most filters of a contrast.

    Attributes:
        max_strength: The largest absolute eigenvalue of the gradient at zero, shape (fits,). A nuclear norm with
            this weight or more keeps Θ at zero.
        strength: The weight of the nuclear norm, shape (fits,).
    """

    def __init__(self, loss: MatrixLoss, penalties: Sequence[float], ranks: Sequence[int]) -> None:
        sets = loss.linear.sets
        self.loss = loss
        _, gradient_at_zero, _ = loss.gradient(*loss.origin())
        eigenvalues, _ = eigh(gradient_at_zero)
        self.max_strength = eigenvalues.abs().flatten(1).amax(dim=1).clamp_min(1e-12)
        self.strength = sets.setting(penalties) * self.max_strength
        self._ranks = sets.setting(ranks)
        self._largest_rank = max(ranks)

    def value(self, spectrum: "Spectrum", bias: Tensor) -> Tensor:
        """Give each fit's objective, shape (fits,)."""
        return self.loss(spectrum.theta, bias) + self.strength * spectrum.nuclear_norm

    def soft_threshold(self, theta: Tensor, threshold: Tensor | None = None, times_rank: int = 1) -> "Spectrum":
        """Apply the proximal map of the nuclear norm under the rank constraint.

        Of each contrast's eigenvalues over all bands, the largest in magnitude are kept, up to ``times_rank`` times
        the fit's rank. They are moved towards zero by the ``threshold`` (fits,), if there is one.
        """
        n_bands, n_channels = theta.shape[2:4]
        values, vectors = eigh(theta)
        values = values.flatten(2)  # (fits, contrasts, bands × channels)
        vectors = vectors.mT.flatten(2, 3)  # (fits, contrasts, bands × channels, channels)
        n_kept = min(times_rank * self._largest_rank, n_bands * n_channels)
        magnitudes, kept = values.abs().topk(n_kept, dim=2)
        if threshold is not None:
            magnitudes = (magnitudes - threshold[:, None, None]).clamp_min(0)
        within_rank = torch.arange(n_kept, device=theta.device) < times_rank * self._ranks[:, None, None]
        return Spectrum(
            values=values.gather(2, kept).sign() * magnitudes * within_rank,
            vectors=vectors.gather(2, kept[..., None].expand(-1, -1, -1, n_channels)),
            bands=one_hot(kept // n_channels, n_bands).to(theta.dtype),
        )


@dataclass(frozen=True)
class Spectrum:
    """A low-rank Θ as its eigendecomposition. A fit whose rank is below the batch's largest has zeros at the end.

    Attributes:
        values: Eigenvalues, shape (fits, contrasts, rank).
        vectors: Unit eigenvectors, shape (fits, contrasts, rank, channels).
        bands: The band of each, one-hot, shape (fits, contrasts, rank, bands).
    """

    values: Tensor
    vectors: Tensor
    bands: Tensor

    @property
    def theta(self) -> Tensor:
        return compose(self.values[..., None] * self.bands, self.vectors)

    @property
    def nuclear_norm(self) -> Tensor:
        return self.values.abs().sum(dim=(1, 2))


def compose(weights: Tensor, vectors: Tensor) -> Tensor:
    """Sum outer products of ``vectors`` (..., rank, channels), with ``weights`` (..., rank, bands), for each band."""
    weighted = weights[..., None] * vectors[..., None, :]  # (..., rank, bands, channels)
    blocks = weighted.flatten(-2).mT @ vectors  # (..., bands × channels, channels)
    return blocks.reshape(*weights.shape[:-2], weights.shape[-1], vectors.shape[-1], -1)


def choose(condition: Tensor, if_true: Tensor, if_false: Tensor) -> Tensor:
    """Pick each fit's values (fits, ...) by a condition (fits,). An ``if`` would make a GPU wait."""
    return torch.where(per_fit(condition, if_true), if_true, if_false)


def per_fit(values: Tensor, like: Tensor) -> Tensor:
    """Give values (fits,) the axes that broadcast against ``like`` (fits, ...)."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def norms(values: Tensor) -> Tensor:
    """Give the Euclidean norm of each fit's values (fits, ...)."""
    return values.flatten(1).norm(dim=1)
