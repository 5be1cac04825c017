"""Logarithms of many symmetric float32 matrices on the CPU, without their eigenvectors.

Householder reflections make a matrix tridiagonal, A = Q T Qᵀ, and then log A = Q log(T) Qᵀ. A quadrature of

    log x = ∫₀^∞ [1 / (1 + s) - 1 / (x + s)] ds    gives    log T ≈ Σₖ wₖ [I / (1 + sₖ) - (T + sₖ I)⁻¹],

and a tridiagonal matrix has an inverse in O(n²). No step iterates or branches on the data, so a group of matrices
takes each step together, one on each lane of the CPU's vectors. Lanes never mix.

In the kernel, a matrix has the shape (n, n, lanes), of which only the lower triangle is used, and a vector has the
shape (n, lanes). Importing Numba is slow, so ``spd.matrix_log`` imports this module only when it has much to do.
"""

from typing import Any

import numpy as np
import torch
from numba.extending import register_jitable
from torch import Tensor

from emonet.features.lanes import if_above, kernel, load, sqrt, store, zeros
from emonet.runtime.threads import in_threads

#: The eigenvalues for which the quadrature holds. Those of whitened covariances lie around 1.
LOWEST = 1e-5
HIGHEST = 1e5

_LANES = 8  # an AVX2 register; with more, a group of large matrices outgrows the cache
_NEGLIGIBLE = 1e-15  # beside ``LOWEST``; its square is still a normal float32


def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Give shifts sₖ that are even on a log scale, and weights wₖ by least squares. log x is then right to 10⁻⁷."""
    shifts = np.geomspace(LOWEST / 20, HIGHEST * 20, 30)
    x = np.geomspace(LOWEST, HIGHEST, 500)
    terms = shifts / (1 + shifts) - shifts / (x[:, None] + shifts)  # times the shifts, to make them alike in size
    weights = shifts * np.linalg.lstsq(terms, np.log(x), rcond=None)[0]
    return shifts.astype(np.float32), weights.astype(np.float32)


_SHIFTS, _WEIGHTS = _quadrature()


def log_by_quadrature(matrices: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """Give the logarithms of those matrices whose eigenvalues lie above ``floor``, and in the quadrature's range.

    Args:
        matrices: Shape (matrices, n, n), with n ≥ 2, in float32 on the CPU. Only their lower triangles are read.
        floor: A matrix with a smaller eigenvalue is left out.

    Returns:
        The logarithms, and which of them are valid, shape (matrices,). The others hold arbitrary numbers.
    """
    matrices = matrices.contiguous()
    logarithms = torch.empty_like(matrices)
    valid = matrices.new_ones(len(matrices), dtype=torch.bool)
    n = matrices.shape[-1]
    row_length = n + 1 - n % 2  # odd, or the rows would compete for the same few lines of the cache

    def work(start: int, stop: int) -> None:
        rows = slice(start * _LANES, stop * _LANES)
        squares = matrices.new_empty(2, n, row_length, _LANES).numpy()  # torch aligns its memory for vectors
        vectors = matrices.new_zeros(4, n, _LANES).numpy()
        arrays = [tensor[rows].numpy() for tensor in (matrices, logarithms, valid)]
        _log_groups(*arrays, max(float(floor), LOWEST), _SHIFTS, _WEIGHTS, *squares, *vectors)

    n_groups = (len(matrices) + _LANES - 1) // _LANES
    in_threads(work, n_groups)
    return logarithms, valid


@kernel
def _log_groups(
    matrices: Any,
    logarithms: Any,
    valid: Any,
    lowest: float,
    shifts: Any,
    weights: Any,
    matrix: Any,
    logarithm: Any,
    diagonal: Any,
    beside: Any,
    pivots: Any,
    scratch: Any,
) -> None:
    """Fill ``logarithms`` and ``valid``, a group at a time. The arguments from ``matrix`` on are working space."""
    for first in range(0, len(matrices), _LANES):
        _read_group(matrices, first, matrix)
        _tridiagonalise(matrix, diagonal, beside, scratch)

        # By Sylvester's law of inertia, the pivots of T - x I have the signs of the eigenvalues minus x.
        _factorise(diagonal, beside, -lowest, pivots)
        _require_sign(pivots, 1.0, valid, first)
        _factorise(diagonal, beside, -HIGHEST, pivots)
        _require_sign(pivots, -1.0, valid, first)

        _clear(logarithm)
        for k in range(len(shifts)):
            _factorise(diagonal, beside, np.float64(shifts[k]), pivots)
            _add_term(logarithm, beside, pivots, shifts[k], weights[k], scratch)

        _reflect_back(logarithm, matrix, scratch)
        _write_group(logarithm, logarithms, first)


@register_jitable(forceinline=True)
def _get(vector: Any, i: int) -> Any:
    return load(vector, i * _LANES, _LANES)


@register_jitable(forceinline=True)
def _set(vector: Any, i: int, value: Any) -> None:
    store(vector, i * _LANES, value)


@register_jitable
def _read_group(matrices: Any, first: int, matrix: Any) -> None:
    """Put the matrices from ``first`` on into the lanes. The last one fills any lanes that are left."""
    for i in range(len(matrix)):
        for lane in range(_LANES):
            source = min(first + lane, len(matrices) - 1)
            for j in range(i + 1):
                matrix[i, j, lane] = matrices[source, i, j]


@register_jitable
def _write_group(matrix: Any, matrices: Any, first: int) -> None:
    """Copy the lanes to the matrices from ``first`` on, with both triangles."""
    n = len(matrix)
    for i in range(n):
        for j in range(i + 1, n):
            _set(matrix[i], j, _get(matrix[j], i))
        for lane in range(min(_LANES, len(matrices) - first)):
            for j in range(n):
                matrices[first + lane, i, j] = matrix[i, j, lane]


@register_jitable
def _clear(matrix: Any) -> None:
    for i in range(len(matrix)):
        for j in range(i + 1):
            _set(matrix[i], j, zeros(matrix, _LANES))


@register_jitable
def _tridiagonalise(matrix: Any, diagonal: Any, beside: Any, scratch: Any) -> None:
    """Find T from the last row up, with T[k, k] in ``diagonal[k]`` and T[k, k - 1] in ``beside[k]``.

    Row k of ``matrix`` is left holding the k entries of its reflection's vector.
    """
    n = len(matrix)
    for k in range(n - 1, 1, -1):
        _set(beside, k, _make_reflection(matrix[k], k))
        _reflect_block(matrix, matrix[k], k, scratch)
    _set(beside, 1, _get(matrix[1], 0))  # row 1 needs no reflection
    for k in range(n):
        _set(diagonal, k, _get(matrix[k], k))


@register_jitable(forceinline=True)
def _dot(left: Any, right: Any, size: int) -> Any:
    total = zeros(left, _LANES)
    for j in range(size):
        total += _get(left, j) * _get(right, j)
    return total


@register_jitable(forceinline=True)
def _make_reflection(x: Any, size: int) -> Any:
    """Replace x by the v for which H = I - v vᵀ makes it (0, ..., 0, b), and give b. A negligible x gets H = I."""
    norm = sqrt(_dot(x, x, size))
    last = _get(x, size - 1)
    b = if_above(last, 0.0, 0.0 - norm, norm)  # the sign that avoids cancellation
    _set(x, size - 1, last - b)
    scale = if_above(norm, _NEGLIGIBLE, 1.0 / sqrt(b * (b - last)), 0.0)
    for j in range(size):
        _set(x, j, _get(x, j) * scale)
    return b


@register_jitable
def _reflect_block(matrix: Any, v: Any, size: int, w: Any) -> None:
    """Replace the leading block A by H A H = A - v wᵀ - w vᵀ, where w = A v - (vᵀ A v / 2) v."""
    for i in range(size):  # w = A v, in which an entry below the diagonal also stands for its mirror image
        v_i = _get(v, i)
        w_i = _get(matrix[i], i) * v_i
        for j in range(i):
            a_ij = _get(matrix[i], j)
            w_i += a_ij * _get(v, j)
            _set(w, j, _get(w, j) + a_ij * v_i)
        _set(w, i, w_i)

    half = 0.5 * _dot(v, w, size)
    for i in range(size):
        _set(w, i, _get(w, i) - half * _get(v, i))

    for i in range(size):
        v_i = _get(v, i)
        w_i = _get(w, i)
        for j in range(i + 1):
            _set(matrix[i], j, _get(matrix[i], j) - v_i * _get(w, j) - w_i * _get(v, j))


@register_jitable
def _reflect_back(matrix: Any, reflections: Any, scratch: Any) -> None:
    """Replace L by Q L Qᵀ. Reflection k mixes the first k rows, and the first k columns."""
    n = len(matrix)
    for k in range(2, n):
        v = reflections[k]
        _reflect_block(matrix, v, k, scratch)
        for i in range(k, n):  # the rows below that block are reflected from the right alone
            row = matrix[i]
            projection = _dot(row, v, k)
            for j in range(k):
                _set(row, j, _get(row, j) - projection * _get(v, j))


@register_jitable
def _factorise(diagonal: Any, beside: Any, shift: float, pivots: Any) -> None:
    """Find the pivots D of T + shift I = L D Lᵀ."""
    pivot = _get(diagonal, 0) + shift
    _set(pivots, 0, pivot)
    for i in range(1, len(diagonal)):
        b = _get(beside, i)
        pivot = _get(diagonal, i) - b * b / pivot + shift
        _set(pivots, i, pivot)


@register_jitable
def _require_sign(pivots: Any, sign: float, valid: Any, first: int) -> None:
    """Mark a matrix of the group as not valid if any of its pivots lacks the sign, as NaN does."""
    for lane in range(min(_LANES, len(valid) - first)):
        for i in range(len(pivots)):
            if not pivots[i, lane] * sign > 0:
                valid[first + lane] = False


@register_jitable
def _add_term(total: Any, beside: Any, pivots: Any, shift: float, weight: float, column: Any) -> None:
    """Add weight × [I / (1 + shift) - G], where G = (T + shift I)⁻¹ has the given ``pivots`` d.

    Each column of G follows from the next. With r = -T[j + 1, j] / d[j],

        G[i, j] = r G[i, j + 1] for i > j,    and    G[j, j] = 1 / d[j] + r G[j + 1, j].
    """
    n = len(total)
    one = zeros(total, _LANES) + 1.0
    for j in range(n - 1, -1, -1):
        g_jj = one / _get(pivots, j)
        if j < n - 1:
            r = (0.0 - _get(beside, j + 1)) * g_jj
            for i in range(j + 1, n):
                g_ij = r * _get(column, i) + _NEGLIGIBLE**2  # or it would decay to subnormal numbers, which are slow
                _set(column, i, g_ij)
                _set(total[i], j, _get(total[i], j) - weight * g_ij)
            g_jj += r * _get(column, j + 1)
        _set(column, j, g_jj)
        _set(total[j], j, _get(total[j], j) + weight * (one / (one + shift) - g_jj))
