"""The loss of models that are linear in symmetric matrices, which are kept as vectors of their upper triangles."""

from dataclasses import dataclass

import torch
from torch import Tensor

from emonet.models.linear.loss import LinearLoss


class Triangles:
    """Turns symmetric matrices (..., bands, channels, channels) into vectors (..., size), and back.

    An entry off the diagonal occurs twice in its matrix, so the vector holds it times √2. The dot product of two
    vectors is then the inner product of their matrices.
    """

    def __init__(self, n_bands: int, n_channels: int, device: torch.device) -> None:
        self._shape = (n_bands, n_channels, n_channels)
        positions = torch.arange(n_bands * n_channels**2, device="cpu").view(self._shape)
        rows, columns = torch.triu_indices(n_channels, n_channels, device="cpu")
        upper = positions[:, rows, columns].flatten()
        lower = positions[:, columns, rows].flatten()
        self.size = len(upper)
        entries = torch.empty_like(positions).flatten()
        entries[upper] = torch.arange(self.size, device="cpu")
        entries[lower] = torch.arange(self.size, device="cpu")

        self._upper = upper.to(device)  # for each entry of a vector, its position in the matrices
        self._entries = entries.to(device)  # the reverse
        self._scale = (1 + (upper != lower).double()).sqrt().to(device)

    def vectors(self, matrices: Tensor) -> Tensor:
        rows = matrices.reshape(-1, len(self._entries))  # with a third axis, torch takes ten times as long
        vectors = rows.index_select(1, self._upper) * self._scale.to(matrices.dtype)
        return vectors.reshape(*matrices.shape[:-3], self.size)

    def matrices(self, vectors: Tensor) -> Tensor:
        rows = (vectors / self._scale).reshape(-1, self.size)
        return rows.index_select(1, self._entries).reshape(*vectors.shape[:-1], *self._shape)


@dataclass(frozen=True)
class MatrixLoss:
    """``LinearLoss`` as a function of a symmetric Θ, shape (fits, contrasts, bands, channels, channels)."""

    linear: LinearLoss
    triangles: Triangles

    def origin(self) -> tuple[Tensor, Tensor]:
        """Give a Θ and a bias of zeros, from which a solver can start."""
        weights, bias = self.linear.origin()
        return self.triangles.matrices(weights), bias

    def __call__(self, theta: Tensor, bias: Tensor) -> Tensor:
        return self.linear(self.triangles.vectors(theta), bias)

    def gradient(self, theta: Tensor, bias: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Give the loss (fits,), and its gradients in Θ and in the bias."""
        value, weight_gradient, bias_gradient = self.linear.gradient(self.triangles.vectors(theta), bias)
        return value, self.triangles.matrices(weight_gradient), bias_gradient
