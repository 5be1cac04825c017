"""HCNN for a stack on the CPU in float32: one kernel forward, and one backward.

The filters lie on the vector lanes, so no patch is ever copied, and the backward pass of the second convolution
visits only the winner of each pooling square. Of tied corners the first wins, as in ``max_pool2d``.
"""

from typing import Any

import numpy as np
import torch
from numba.extending import register_jitable
from numpy.polynomial import Polynomial
from torch import Tensor

from emonet.features.lanes import entry, if_above, if_equal, kernel, load, store, zeros
from emonet.features.maps import GRID
from emonet.models.base import Weights
from emonet.runtime.threads import in_threads

# The first stage's six filters are padded to eight lanes, so a row of its 8×8 map has 64 entries, and a vector holds
# two neighbouring places. To meet them, each cell of the grid is repeated eight times, in rows of ten cells.
_ROW = 64
_GRID_ROW = 80
_PLANE = 10 * _GRID_ROW  # one band's grid
_HIDDEN = 8 * _ROW  # a window's outputs of the first stage
_PAIRS = 32  # vectors in those
_FEATURES = 144  # a window's outputs of the second stage: 3×3 places of 16 filters
_TAP_ROW = 5 * 16  # a row of the first stage's 5×5 taps, with a vector for each
_BAND_TAPS = 5 * _TAP_ROW
_SATURATED = 18.0  # beyond this, a sigmoid is 0 or 1 in float32


def stacked_logits(weights: Weights, x: Tensor) -> Tensor:
    """As ``HCNN.stacked_logits``. No gradient reaches ``x``."""
    _, batch, _, bands = x.shape
    grid = (x.mT.flatten(1, 2) @ weights["placement"].mT).unflatten(1, (batch, bands))
    names = ("conv1.weight", "conv1.bias", "conv2.weight", "conv2.bias", "head.weight", "head.bias")
    return _Layers.apply(grid, *(weights[name] for name in names))


class _Layers(torch.autograd.Function):
    """From grids (members, windows, bands, 81) to logits (members, windows, classes)."""

    @staticmethod
    def forward(ctx: Any, grid: Tensor, *parameters: Tensor) -> Tensor:
        conv1, bias1, conv2, bias2, head, bias3 = (parameter.detach().numpy() for parameter in parameters)
        members, batch, bands, _ = grid.shape
        # The large ones in one block: the allocator would hand smaller ones back to the system at every step.
        hidden, winners1 = grid.new_empty(2, members, batch, _HIDDEN)
        features, winners2 = grid.new_empty(2, members, batch, _FEATURES)
        ctx.save_for_backward(grid, hidden, winners1, features, winners2)
        ctx.conv2 = _filters_last(conv2.reshape(-1, 6, 3, 3), 8)  # backward, the input planes lie on the lanes
        ctx.head = _filters_last(head.reshape(-1, 16, 9), 16)
        layers = (
            _filters_last(conv1, 8, copies=2),
            _filters_last(bias1, 8, copies=2),
            _filters_last(conv2, 16),
            _filters_last(bias2, 16),
            ctx.head,
            bias3.copy(),
        )
        logits = grid.new_empty(members, batch, head.shape[1])
        scratch = _zeros(members, bands * _PLANE + 16)
        arrays = [tensor.numpy() for tensor in (grid, hidden, winners1, features, winners2, logits)]
        in_threads(_forward, members, *layers, *arrays, scratch)
        return logits

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        saved = [tensor.numpy() for tensor in ctx.saved_tensors]
        members, _, bands, _ = saved[0].shape
        conv1 = _zeros(members, bands, 5, 5, 16)
        bias1 = _zeros(members, 16)
        conv2 = _zeros(members, 16, 3, 3, 8)
        bias2 = _zeros(members, 16)
        head = _zeros(members, grad.shape[2], 9, 16)
        scratch = _zeros(members, bands * _PLANE + 3 * _HIDDEN + _FEATURES)
        outputs = conv1, bias1, conv2, bias2, head, scratch
        in_threads(_backward, members, grad.contiguous().numpy(), ctx.conv2, ctx.head, *saved, *outputs)
        # Back to torch's layouts. The first stage's lanes hold its six filters twice, from lanes 0 and 8.
        gradients = (
            (conv1[..., :6] + conv1[..., 8:14]).transpose(0, 4, 1, 2, 3),
            bias1[:, :6] + bias1[:, 8:14],
            conv2[..., :6].transpose(0, 1, 4, 2, 3),
            bias2,
            head.swapaxes(2, 3).reshape(members, -1, _FEATURES),
        )
        return None, *map(torch.from_numpy, gradients), grad.sum(dim=1)


def _zeros(*shape: int) -> np.ndarray:
    return torch.zeros(shape, dtype=torch.float32, device="cpu").numpy()  # torch aligns its memory for vectors


def _filters_last(values: np.ndarray, lanes: int, copies: int = 1) -> np.ndarray:
    """Move the second axis to the end, pad it with zeros, and repeat it."""
    moved = _zeros(len(values), *values.shape[2:], copies, lanes)
    moved[..., : values.shape[1]] = values.transpose(0, *range(2, values.ndim), 1)[..., None, :]
    return moved.ravel()


def _lambert(depth: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Cut Lambert's continued fraction of ½ tanh(x / 2), which is sigmoid(x) - ½, into x P(x²) / Q(x²).

    Returns:
        The coefficients of P and of Q, the highest powers first.
    """
    numerator = Polynomial([0.0])
    denominator = Polynomial([1.0])
    for odd in range(2 * depth - 1, 0, -2):
        numerator, denominator = denominator, odd * denominator + Polynomial([0, 0.25]) * numerator
    p = (numerator / 4).coef[::-1] / denominator.coef[0]
    q = denominator.coef[::-1] / denominator.coef[0]
    return tuple(p.tolist()), tuple(q.tolist())


_P, _Q = _lambert(15)


@register_jitable(forceinline=True)
def _activate(upper_left: Any, upper_right: Any, lower_left: Any, lower_right: Any) -> tuple[Any, Any]:
    """Give sigmoid - ½ of the largest of a square's corners, and which of them that is, from 0 to 3."""
    upper = if_above(upper_right, upper_left, upper_right, upper_left)
    lower = if_above(lower_right, lower_left, lower_right, lower_left)
    upper_winner = if_above(upper_right, upper_left, 1.0, 0.0)
    lower_winner = if_above(lower_right, lower_left, 3.0, 2.0)
    winner = if_above(lower, upper, lower_winner, upper_winner)
    x = if_above(lower, upper, lower, upper)
    x = if_above(x, _SATURATED, _SATURATED, if_above(-_SATURATED, x, -_SATURATED, x))
    s = x * x
    p = ((((((_P[0] * s + _P[1]) * s + _P[2]) * s + _P[3]) * s + _P[4]) * s + _P[5]) * s + _P[6]) * s + _P[7]
    q = ((((((_Q[0] * s + _Q[1]) * s + _Q[2]) * s + _Q[3]) * s + _Q[4]) * s + _Q[5]) * s + _Q[6]) * s + _Q[7]
    return x * p / q, winner


@register_jitable(forceinline=True)
def _repeat_cells(grid: Any, window: int, scratch: Any, planes_at: int) -> None:
    """Lay a window's grids out in ``scratch``. The tenth row and column stay zero."""
    bands = grid.shape[2]
    for band in range(bands):
        for i in range(GRID):
            for j in range(GRID):
                value = entry(grid, ((window * bands + band) * GRID + i) * GRID + j)
                repeated = value - zeros(grid, 8)
                store(scratch, planes_at + band * _PLANE + i * _GRID_ROW + j * 8, repeated)


@register_jitable(forceinline=True)
def _first_cell(pair: int) -> int:
    """Give where a pair of places starts in a plane. A row has four pairs, and then two more cells."""
    return 16 * (pair + (pair >> 2))


# The two kernels are written out in full, so that their sums stay in registers. They work on the members from
# ``start`` to ``stop``. Arrays are read as if flat, and a name that ends in ``_at`` is a position in one.


@kernel
def _forward(  # type: ignore[no-untyped-def]
    start, stop, conv1, bias1, conv2, bias2, head, bias3, grid, hidden, winners1, features, winners2, logits, scratch
) -> None:
    """Fill ``hidden``, ``features`` and ``logits``, and record the winners of both poolings."""
    _, batch, bands, _ = grid.shape
    classes = logits.shape[2]
    planes_at = start * scratch.shape[1]
    sums_at = planes_at + bands * _PLANE
    for window in range(start * batch, stop * batch):
        member = window // batch
        hidden_at = window * _HIDDEN
        features_at = window * _FEATURES
        _repeat_cells(grid, window, scratch, planes_at)

        # The first stage, for two pooling squares at a time.
        for pair in range(_PAIRS):
            upper_left = upper_right = lower_left = lower_right = load(bias1, member * 16, 16)
            for band in range(bands):
                cells_at = planes_at + band * _PLANE + _first_cell(pair)
                taps_at = (member * bands + band) * _BAND_TAPS
                # Three of four pixels of a map are zero. An electrode meets even taps at a square's later
                # corners, and odd taps at its earlier ones.
                for i in range(3):
                    for j in range(3):
                        values = load(scratch, cells_at + i * _GRID_ROW + j * 8, 16)
                        tap_at = taps_at + 2 * _TAP_ROW * i + 32 * j
                        lower_right += values * load(conv1, tap_at, 16)
                        if j < 2:
                            lower_left += values * load(conv1, tap_at + 16, 16)
                        if i < 2:
                            upper_right += values * load(conv1, tap_at + _TAP_ROW, 16)
                            if j < 2:
                                upper_left += values * load(conv1, tap_at + _TAP_ROW + 16, 16)
            active, winner = _activate(upper_left, upper_right, lower_left, lower_right)
            store(hidden, hidden_at + pair * 16, active)
            store(winners1, hidden_at + pair * 16, winner)

        # The second stage, for one pooling square and all 16 filters at a time.
        for place in range(9):
            corner = place // 3 * 2 * _ROW + place % 3 * 16
            upper_left = upper_right = lower_left = lower_right = load(bias2, member * 16, 16)
            for plane in range(6):
                for i in range(3):
                    for j in range(3):
                        at = hidden_at + corner + i * _ROW + j * 8 + plane
                        filters = load(conv2, ((member * 6 + plane) * 9 + i * 3 + j) * 16, 16)
                        upper_left += filters * entry(hidden, at)
                        upper_right += filters * entry(hidden, at + 8)
                        lower_left += filters * entry(hidden, at + _ROW)
                        lower_right += filters * entry(hidden, at + _ROW + 8)
            active, winner = _activate(upper_left, upper_right, lower_left, lower_right)
            store(features, features_at + place * 16, active)
            # Where the winner's patch starts, which is all that the backward pass asks.
            shift = winner * 8.0 + if_above(winner, 1.5, _ROW - 16.0, 0.0)
            store(winners2, features_at + place * 16, shift + corner)

        # The linear layer.
        for label in range(classes):
            row_at = (member * classes + label) * _FEATURES
            total = zeros(grid, 16)
            for at in range(0, _FEATURES, 16):
                total += load(features, features_at + at, 16) * load(head, row_at + at, 16)
            store(scratch, sums_at, total)
            logit = bias3[member, label]
            for lane in range(16):
                logit += entry(scratch, sums_at + lane)
            logits[member, window - member * batch, label] = logit


@kernel
def _backward(  # type: ignore[no-untyped-def]
    start, stop, grad, conv2, head, grid, hidden, winners1, features, winners2, *outputs
) -> None:
    """Add each window's part to the gradients of the parameters. ``grad`` is that of the logits.

    For a = sigmoid(x) - ½, the derivative is ¼ - a².
    """
    grad_conv1, grad_bias1, grad_conv2, grad_bias2, grad_head, scratch = outputs
    _, batch, bands, _ = grid.shape
    classes = grad.shape[2]
    planes_at = start * scratch.shape[1]
    grad_hidden_at = planes_at + bands * _PLANE
    grad_left_at = grad_hidden_at + _HIDDEN
    grad_right_at = grad_left_at + _HIDDEN
    grad_pooled_at = grad_right_at + _HIDDEN
    for window in range(start * batch, stop * batch):
        member = window // batch
        hidden_at = window * _HIDDEN
        features_at = window * _FEATURES

        # The linear layer, and the second stage's sigmoid and bias.
        bias2_sum = load(grad_bias2, member * 16, 16)
        for at in range(0, _FEATURES, 16):
            active = load(features, features_at + at, 16)
            slope = zeros(grad, 16)
            for label in range(classes):
                value = entry(grad, window * classes + label)
                row_at = (member * classes + label) * _FEATURES + at
                slope += value * load(head, row_at, 16)
                store(grad_head, row_at, load(grad_head, row_at, 16) + value * active)
            slope = slope * (0.25 - active * active)
            store(scratch, grad_pooled_at + at, slope)
            bias2_sum += slope
        store(grad_bias2, member * 16, bias2_sum)

        # The second convolution, at the winner of each pooling square only.
        for at in range(0, _HIDDEN, 16):
            store(scratch, grad_hidden_at + at, zeros(grad, 16))
        for lane in range(16):
            for i in range(3):
                # A row of a patch has 24 entries, but LLVM keeps only powers of two in registers.
                taps_at = (member * 16 + lane) * 72 + 24 * i
                front = load(conv2, taps_at, 16)
                back = load(conv2, taps_at + 16, 8)
                grad_front = load(grad_conv2, taps_at, 16)
                grad_back = load(grad_conv2, taps_at + 16, 8)
                for place in range(9):
                    value = entry(scratch, grad_pooled_at + 16 * place + lane)
                    patch_row = int(entry(winners2, features_at + 16 * place + lane)) + i * _ROW
                    grad_front += value * load(hidden, hidden_at + patch_row, 16)
                    grad_back += value * load(hidden, hidden_at + patch_row + 16, 8)
                    at = grad_hidden_at + patch_row
                    store(scratch, at, load(scratch, at, 16) + value * front)
                    store(scratch, at + 16, load(scratch, at + 16, 8) + value * back)
                store(grad_conv2, taps_at, grad_front)
                store(grad_conv2, taps_at + 16, grad_back)

        # The first stage. The lower corners of its squares meet the even rows of taps, and the upper the odd.
        _repeat_cells(grid, window, scratch, planes_at)
        bias1_sum = load(grad_bias1, member * 16, 16)
        for odd in range(2):
            for at in range(0, _HIDDEN, 16):
                active = load(hidden, hidden_at + at, 16)
                winner = load(winners1, hidden_at + at, 16)
                slope = load(scratch, grad_hidden_at + at, 16) * (0.25 - active * active)
                store(scratch, grad_left_at + at, if_equal(winner, 2 - 2 * odd, slope, 0.0))
                store(scratch, grad_right_at + at, if_equal(winner, 3 - 2 * odd, slope, 0.0))
                if odd:  # once is enough
                    bias1_sum += slope
            for band in range(bands):
                for i in range(3 - odd):
                    tap0 = tap1 = tap2 = tap3 = tap4 = zeros(grad, 16)
                    for pair in range(_PAIRS):
                        cells_at = planes_at + band * _PLANE + _first_cell(pair) + i * _GRID_ROW
                        left = load(scratch, grad_left_at + pair * 16, 16)
                        right = load(scratch, grad_right_at + pair * 16, 16)
                        near = load(scratch, cells_at, 16)
                        middle = load(scratch, cells_at + 8, 16)
                        tap0 += right * near
                        tap1 += left * near
                        tap2 += right * middle
                        tap3 += left * middle
                        tap4 += right * load(scratch, cells_at + 16, 16)
                    taps_at = (member * bands + band) * _BAND_TAPS + (2 * i + odd) * _TAP_ROW
                    for tap in (tap0, tap1, tap2, tap3, tap4):
                        store(grad_conv1, taps_at, load(grad_conv1, taps_at, 16) + tap)
                        taps_at += 16
        store(grad_bias1, member * 16, bias1_sum)
