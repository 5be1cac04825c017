"""Functions of symmetric positive semi-definite matrices, batched over leading axes.

torch has none of them, and SciPy's and pyRiemann's run neither on a GPU nor in ONNX.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache

import numpy as np
import torch
from torch import Tensor

from emonet.features.tensors import like, pieces
from emonet.notes import note
from emonet.runtime.precision import exporting
from emonet.runtime.threads import lapack_map

_SINGULAR = 1e-6  # of the largest eigenvalue: float32 covariances resolve nothing below this
_SQUARINGS = 44  # eigenvalues may reach two to this power times the floor
_MOST_AT_ONCE = 2048  # matrices; cuSOLVER's batched solver is reported to fail on tens of thousands
_ENTRIES_AT_ONCE = 1 << 16  # for one core of a CPU
_ENTRIES_FOR_KERNEL = 1 << 21  # more than a batch of predictions holds, so those never wait for Numba

#: Averages a function over some matrices, in float64. The function gets them a few at a time, along the first axis.
MeanOf = Callable[[Callable[[Tensor], Tensor]], Tensor]

_expected_entries = ContextVar("expected_entries", default=0)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Give eigenvalues in ascending order and eigenvectors as columns, as ``torch.linalg.eigh`` does."""
    values, vectors = _in_pieces(torch.linalg.eigh, matrices)
    return values, vectors


def cholesky(matrices: Tensor) -> Tensor:
    """Give lower factors. Nothing checks that the matrices are definite, since that would stall a GPU."""
    # Joining the results of several threads would cost as much as the threads gain.
    factors, _ = _in_pieces(torch.linalg.cholesky_ex, matrices, threaded=False)
    return factors


def _in_pieces(
    function: Callable[[Tensor], Sequence[Tensor]], matrices: Tensor, threaded: bool = True
) -> Sequence[Tensor]:
    """Apply a LAPACK routine to as many matrices at once as a GPU accepts, or on several of a CPU's cores."""
    threaded = threaded and matrices.is_cpu and not matrices.requires_grad and not exporting()
    batch_size = _MOST_AT_ONCE
    if threaded:
        n_entries = max(matrices.shape[-1], 1) ** 2
        batch_size = min(batch_size, math.ceil(_ENTRIES_AT_ONCE / n_entries))
    leading_shape = matrices.shape[:-2]
    if leading_shape.numel() <= batch_size:
        return function(matrices)

    batches = pieces(matrices.flatten(0, -3), batch_size)
    results = lapack_map(function, batches) if threaded else map(function, batches)
    outputs = []
    for parts in zip(*results, strict=True):  # such as all the eigenvalues, and then all the eigenvectors
        joined = torch.cat(parts)
        outputs.append(joined.reshape(*leading_shape, *joined.shape[1:]))
    return outputs


def matrix_function(matrices: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Give V f(Λ) Vᵀ for matrices V Λ Vᵀ of shape (..., n, n). ``function`` gets the eigenvalues in ascending order."""
    values, vectors = eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def matrix_log(matrices: Tensor, floor: float) -> Tensor:
    """Give the logarithm, with eigenvalues below ``floor`` raised to it.

    Many float32 matrices on the CPU go through a compiled kernel, which agrees with ``eigh`` to rounding. A caller that
    passes them a few at a time can announce them all with ``expecting_logs``.
    """
    if exporting():
        return log_by_products(matrices, floor)
    kernel = _log_kernel() if _suits_log_kernel(matrices) else None
    if kernel is None:
        return _log_by_eigenvalues(matrices, floor)

    flat = matrices.reshape(-1, *matrices.shape[-2:])
    logarithms, valid = kernel(flat, floor)
    if not valid.all():
        logarithms[~valid] = _log_by_eigenvalues(flat[~valid], floor)
    return logarithms.reshape(matrices.shape)


def expecting_logs(n_entries: int) -> AbstractContextManager[None]:
    """Let ``matrix_log`` judge whether its kernel is worth loading by a whole job, of ``n_entries`` numbers in all."""
    if exporting():  # a graph holds no global state
        return nullcontext()
    return _expecting(max(n_entries, _expected_entries.get()))


@contextmanager
def _expecting(n_entries: int) -> Iterator[None]:
    token = _expected_entries.set(n_entries)
    try:
        yield
    finally:
        _expected_entries.reset(token)


def _log_by_eigenvalues(matrices: Tensor, floor: float) -> Tensor:
    return matrix_function(matrices, lambda values: values.clamp_min(floor).log())


def _suits_log_kernel(matrices: Tensor) -> bool:
    """Whether this is plain float32 on the CPU, and enough of it."""
    if not matrices.is_cpu or matrices.dtype != torch.float32:
        return False
    if matrices.requires_grad or torch.is_autocast_enabled("cpu"):
        return False
    n_entries = max(matrices.numel(), _expected_entries.get())
    return matrices.shape[-1] >= 2 and n_entries >= _ENTRIES_FOR_KERNEL


@cache
def _log_kernel() -> Callable[[Tensor, float], tuple[Tensor, Tensor]] | None:
    """Import the CPU's kernel, or say once why that fails."""
    try:
        from emonet.features.log_kernel import log_by_quadrature
    except (ImportError, OSError) as error:
        note(f"Matrix logarithms take longer, since Numba cannot be loaded ({error}).")
        return None
    return log_by_quadrature


def log_by_products(matrices: Tensor, floor: float) -> Tensor:
    """Give ``matrix_log`` without an eigendecomposition, which ONNX lacks.

    With E = I - X / s, the product of I + E, I + E², I + E⁴, ... is s X⁻¹. So log X is log s minus the sum of the
    factors' logarithms, each of which is a short polynomial. Stopping after ``_SQUARINGS`` factors makes the floor.
    The result differs from ``matrix_log`` only for eigenvalues within a factor of ten of the floor.
    """
    scale = floor * 2.0**_SQUARINGS
    identity = torch.eye(matrices.shape[-1], dtype=torch.float64, device=matrices.device)
    divisor = torch.full((1,), scale, dtype=identity.dtype, device=identity.device)
    powers = [identity - matrices.double() / divisor]
    for _ in range(_SQUARINGS - 1):
        powers.append(powers[-1] @ powers[-1])
    logarithms = _log_one_plus(torch.stack(powers))
    return (float(np.log(scale)) * identity - logarithms.sum(dim=0)).to(matrices.dtype)


def _log_one_plus(matrices: Tensor) -> Tensor:
    """Give log(I + E) for matrices E with eigenvalues from 0 to 1, as E times a polynomial in E."""
    interpolant = np.polynomial.Chebyshev.interpolate(lambda value: np.log1p(value) / value, 10, domain=(0, 1))
    coefficients = interpolant.convert(kind=np.polynomial.Polynomial).coef
    identity = np.eye(matrices.shape[-1])
    total = torch.zeros_like(matrices)
    for coefficient in reversed(coefficients.tolist()):  # Horner's rule
        total = matrices @ (total + like(matrices, coefficient * identity))
    return total


def matrix_power(matrices: Tensor, exponent: float) -> Tensor:
    """Raise to a power within the range of each matrix. Its null space stays null, as in a pseudo-inverse."""

    def power(values: Tensor) -> Tensor:
        largest = values[..., -1:]
        nonzero = values > _SINGULAR * largest
        return torch.where(nonzero, values, torch.ones_like(values)).pow(exponent) * nonzero

    return matrix_function(matrices.double(), power).to(matrices.dtype)


def inverse(matrices: Tensor) -> Tensor:
    """Invert positive definite matrices. Batched LU fails in some CPU builds once the threads have been set."""

    def invert(batch: Tensor) -> list[Tensor]:
        factors, _ = torch.linalg.cholesky_ex(batch)
        return [torch.cholesky_inverse(factors)]

    return _in_pieces(invert, matrices)[0]


def transform(matrices: Tensor, by: Tensor) -> Tensor:
    """Give the covariances of signals after they are multiplied by the symmetric matrices ``by``."""
    return by @ matrices @ by


def midpoint_mean(matrices: Tensor) -> Tensor:
    """Average over the first axis: the geodesic midpoint of the arithmetic and the harmonic mean.

    Like the Riemannian mean, which it is close to, it commutes with inversion and with any mixing of channels,
    so a few loud windows do not dominate it. Unlike that mean, it needs no iterations and no eigenvalues of windows.

    Args:
        matrices: Covariances, shape (windows, ..., channels, channels).

    Returns:
        Shape (..., channels, channels).
    """

    def mean_of(function: Callable[[Tensor], Tensor]) -> Tensor:
        sums = [function(batch).sum(dim=0).double() for batch in pieces(matrices, 512)]
        return torch.stack(sums).sum(dim=0) / len(matrices)

    return midpoint_mean_by(mean_of).to(matrices.dtype)


def midpoint_mean_by(mean_of: MeanOf) -> Tensor:
    """Give ``midpoint_mean`` of matrices that are not at hand."""
    arithmetic_mean = mean_of(lambda matrices: matrices)
    whitener = matrix_power(arithmetic_mean, -0.5)
    ridge = _SINGULAR * torch.eye(whitener.shape[-1], dtype=torch.float64, device=whitener.device)
    mean_inverse = mean_of(lambda matrices: inverse(transform(matrices.double(), whitener) + ridge))
    # Whitened, the arithmetic mean is the identity, and the midpoint is the square root of the harmonic mean.
    whitened_midpoint = matrix_function(mean_inverse, torch.rsqrt)
    return transform(whitened_midpoint, matrix_power(arithmetic_mean, 0.5))
