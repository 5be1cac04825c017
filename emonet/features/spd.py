"""Functions of symmetric positive semi-definite matrices, batched over leading axes.

torch has none of them, and SciPy's and pyRiemann's run neither on a GPU nor in ONNX.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from emonet.features.tensors import like, pieces
from emonet.runtime.precision import exporting
from emonet.runtime.threads import lapack_map

_SINGULAR = 1e-6  # of the largest eigenvalue: float32 covariances resolve nothing below this
_SQUARINGS = 44  # eigenvalues may reach two to this power times the floor
_MOST_AT_ONCE = 2048  # matrices; cuSOLVER's batched solver is reported to fail on tens of thousands
_ENTRIES_AT_ONCE = 1 << 16  # for one core of a CPU


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Give eigenvalues in ascending order and eigenvectors as columns, as ``torch.linalg.eigh`` does."""
    values, vectors = _in_pieces(torch.linalg.eigh, matrices)
    return values, vectors


def cholesky(matrices: Tensor) -> Tensor:
    """Give lower factors. Nothing checks that the matrices are definite, since that would stall a GPU."""
    return _in_pieces(torch.linalg.cholesky_ex, matrices, threaded=False)[0]  # joining costs what threads gain


def _in_pieces(
    function: Callable[[Tensor], Sequence[Tensor]], matrices: Tensor, threaded: bool = True
) -> Sequence[Tensor]:
    """Apply a LAPACK routine to as many matrices at once as a GPU accepts, or on several of a CPU's cores."""
    threaded = threaded and matrices.is_cpu and not matrices.requires_grad and not exporting()
    size = min(_MOST_AT_ONCE, -(-_ENTRIES_AT_ONCE // max(matrices.shape[-1], 1) ** 2)) if threaded else _MOST_AT_ONCE
    if matrices.shape[:-2].numel() <= size:
        return function(matrices)
    parts = pieces(matrices.flatten(0, -3), size)
    found = lapack_map(function, parts) if threaded else map(function, parts)
    return [torch.cat(each).reshape(*matrices.shape[:-2], *each[0].shape[1:]) for each in zip(*found, strict=True)]


def matrix_function(matrices: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply a function to the eigenvalues, which it gets in ascending order."""
    values, vectors = eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def matrix_log(matrices: Tensor, floor: float) -> Tensor:
    """Give the logarithm, with eigenvalues below ``floor`` raised to it."""
    if exporting():
        return log_by_products(matrices, floor)
    return matrix_function(matrices, lambda values: values.clamp_min(floor).log())


def log_by_products(matrices: Tensor, floor: float) -> Tensor:
    """The same without eigenvalues, which ONNX lacks. It differs only within a factor of ten of the floor.

    With E = I - X / s, the product of I + E, I + E², I + E⁴, ... is s X⁻¹, and each factor's logarithm is a short
    polynomial. Stopping after ``_SQUARINGS`` factors is what makes the floor.
    """
    scale = floor * 2.0**_SQUARINGS
    eye = torch.eye(matrices.shape[-1], dtype=torch.float64, device=matrices.device)
    powers = [eye - matrices.double() / torch.full((1,), scale, dtype=eye.dtype, device=eye.device)]
    for _ in range(_SQUARINGS - 1):
        powers.append(powers[-1] @ powers[-1])
    stacked = torch.stack(powers)
    ratio = np.polynomial.Chebyshev.interpolate(lambda e: np.log1p(e) / e, 10, domain=(0, 1))
    total = torch.zeros_like(stacked)
    for coefficient in ratio.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist():
        total = stacked @ (total + like(eye, coefficient * np.eye(len(eye))))
    return (float(np.log(scale)) * eye - total.sum(dim=0)).to(matrices.dtype)


def matrix_power(matrices: Tensor, exponent: float) -> Tensor:
    """Raise to a power within the range of each matrix. Its null space stays null, as in a pseudo-inverse."""

    def power(values: Tensor) -> Tensor:
        live = values > _SINGULAR * values[..., -1:]
        return torch.where(live, values, torch.ones_like(values)).pow(exponent) * live

    return matrix_function(matrices.double(), power).to(matrices.dtype)


def inverse(matrices: Tensor) -> Tensor:
    """Invert positive definite matrices. Batched LU fails in some CPU builds once the threads have been set."""
    return _in_pieces(lambda part: [torch.cholesky_inverse(torch.linalg.cholesky_ex(part)[0])], matrices)[0]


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
    inverses = [inverse(transform(part.double(), whitener) + ridge).sum(dim=0) for part in pieces(matrices, 512)]
    # Whitened, the arithmetic mean is the identity, and the midpoint is the square root of the harmonic mean.
    midpoint = matrix_function(torch.stack(inverses).sum(dim=0) / len(matrices), torch.rsqrt)
    return transform(midpoint, root).to(matrices.dtype)
