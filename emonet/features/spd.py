"""Functions of symmetric positive semi-definite matrices, batched over leading axes."""

from collections.abc import Callable

import torch
from torch import Tensor

from emonet.features.base import pieces

_SINGULAR = 1e-6  # of the largest eigenvalue: float32 covariances resolve nothing below this


def matrix_function(matrices: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply a function to the eigenvalues, which it gets in ascending order."""
    values, vectors = torch.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def matrix_power(matrices: Tensor, exponent: float) -> Tensor:
    """Raise to a power within the range of each matrix. Its null space stays null, as in a pseudo-inverse."""

    def power(values: Tensor) -> Tensor:
        live = values > _SINGULAR * values[..., -1:]
        return torch.where(live, values, torch.ones_like(values)).pow(exponent) * live

    return matrix_function(matrices.double(), power).to(matrices.dtype)


def transform(matrices: Tensor, by: Tensor) -> Tensor:
    """Give the covariances of signals after they are multiplied by the symmetric matrices ``by``."""
    return by @ matrices @ by


def midpoint_mean(matrices: Tensor) -> Tensor:
    """Average over the first axis: the geodesic midpoint of the arithmetic and the harmonic mean.

    Like the Riemannian mean, which it is close to, it commutes with inversion and with any mixing of channels,
    so a few loud windows do not rule it. Unlike that mean, it needs no iterations and no eigenvalues of windows.
    """
    arithmetic = matrices.mean(dim=0).double()
    whitener, root = matrix_power(arithmetic, -0.5), matrix_power(arithmetic, 0.5)
    ridge = _SINGULAR * torch.eye(matrices.shape[-1], dtype=torch.float64, device=matrices.device)
    inverses = [
        torch.linalg.inv(transform(part.double(), whitener) + ridge).sum(dim=0) for part in pieces(matrices, 512)
    ]
    # Whitened, the arithmetic mean is the identity, and the midpoint is the square root of the harmonic mean.
    midpoint = matrix_function(torch.stack(inverses).sum(dim=0) / len(matrices), torch.rsqrt)
    return transform(midpoint, root).to(matrices.dtype)
