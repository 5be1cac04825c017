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

from emonet.features.maps import GRID
from emonet.models.base import Weights
from emonet.models.networks.lanes import entry, if_above, if_equal, kernel, load, store, zeros
from emonet.runtime.threads import in_threads

# The first stage's six filters are padded to eight lanes, so a row of its 8×8 map has 64 entries, and a vector holds
# two neighbouring places. To meet them, each cell of the grid is repeated eight times, in rows of ten cells.
_ROW, _GRID_ROW, _PLANE = 64, 80, 800
_SATURATED = 18.0  # beyond this, a sigmoid is 0 or 1 in float32


def stacked_logits(weights: Weights, x: Tensor) -> Tensor:
    """As ``HCNN.stacked_logits``. No gradient reaches ``x``."""
    grid = (x.mT.flatten(1, 2) @ weights["placement"].mT).unflatten(1, (x.shape[1], x.shape[3]))
    layers = (weights[f"{layer}.{part}"] for layer in ("conv1", "conv2", "head") for part in ("weight", "bias"))
    return _Layers.apply(grid, *layers)


class _Layers(torch.autograd.Function):
    """From grids (members, windows, bands, 81) to logits (members, windows, classes)."""

    @staticmethod
    def forward(ctx: Any, grid: Tensor, *parameters: Tensor) -> Tensor:
        first, bias1, second, bias2, head, bias3 = (each.detach().numpy() for each in parameters)
        members, batch, bands, _ = grid.shape
        # The large ones in one block: the allocator would hand smaller ones back to the system at every step.
        hidden, won1 = grid.new_empty(2, members, batch, 512)
        features, won2 = grid.new_empty(2, members, batch, 144)
        ctx.save_for_backward(grid, hidden, won1, features, won2)
        ctx.second = _filters_last(second.reshape(-1, 6, 3, 3), 8)
        ctx.head = _filters_last(head.reshape(-1, 16, 9), 16)
        twice = _filters_last(first, 8, 2), _filters_last(bias1, 8, 2)
        layers = *twice, _filters_last(second, 16), _filters_last(bias2, 16), ctx.head, bias3.copy()
        logits, scratch = grid.new_empty(members, batch, head.shape[1]), _zeros(members, bands * _PLANE + 16)
        arrays = (each.numpy() for each in (grid, hidden, won1, features, won2, logits))
        in_threads(_forward, members, *layers, *arrays, scratch)
        return logits

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        saved = [each.numpy() for each in ctx.saved_tensors]
        (members, _, bands, _), slopes = saved[0].shape, grad.contiguous().numpy()
        shapes = (bands, 5, 5, 16), (16,), (16, 3, 3, 8), (16,), (grad.shape[2], 9, 16)
        first, bias1, second, bias2, head = grads = [_zeros(members, *shape) for shape in shapes]
        scratch = _zeros(members, bands * _PLANE + 3 * 512 + 144)
        in_threads(_backward, members, slopes, ctx.second, ctx.head, *saved, *grads, scratch)
        found = (
            (first[..., :6] + first[..., 8:14]).transpose(0, 4, 1, 2, 3),
            bias1[:, :6] + bias1[:, 8:14],
            second[..., :6].transpose(0, 1, 4, 2, 3),
            bias2,
            head.swapaxes(2, 3).reshape(members, -1, 144),
        )
        return None, *map(torch.from_numpy, found), grad.sum(dim=1)


def _zeros(*shape: int) -> np.ndarray:
    return torch.zeros(shape, dtype=torch.float32, device="cpu").numpy()  # torch aligns its memory for vectors


def _filters_last(values: np.ndarray, lanes: int, copies: int = 1) -> np.ndarray:
    """Move the second axis to the end, pad it with zeros, and repeat it."""
    moved = _zeros(len(values), *values.shape[2:], copies, lanes)
    moved[..., : values.shape[1]] = values.transpose(0, *range(2, values.ndim), 1)[..., None, :]
    return moved.ravel()


def _lambert(depth: int) -> tuple[tuple[float, ...], ...]:
    """Cut the continued fraction of ½ tanh(x / 2) into x P(x²) / Q(x²). The highest powers come first."""
    above, below = Polynomial([0.0]), Polynomial([1.0])
    for odd in range(2 * depth - 1, 0, -2):
        above, below = below, odd * below + Polynomial([0, 0.25]) * above
    return tuple(tuple((each.coef[::-1] / below.coef[0]).tolist()) for each in (above / 4, below))


_P, _Q = _lambert(15)


@register_jitable(forceinline=True)
def _activate(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    """Give sigmoid - ½ of the largest of a square's corners, and which of them that is."""
    upper, lower = if_above(b, a, b, a), if_above(d, c, d, c)
    winner = if_above(lower, upper, if_above(d, c, 3.0, 2.0), if_above(b, a, 1.0, 0.0))
    x = if_above(lower, upper, lower, upper)
    x = if_above(x, _SATURATED, _SATURATED, if_above(-_SATURATED, x, -_SATURATED, x))
    s = x * x
    p = ((((((_P[0] * s + _P[1]) * s + _P[2]) * s + _P[3]) * s + _P[4]) * s + _P[5]) * s + _P[6]) * s + _P[7]
    q = ((((((_Q[0] * s + _Q[1]) * s + _Q[2]) * s + _Q[3]) * s + _Q[4]) * s + _Q[5]) * s + _Q[6]) * s + _Q[7]
    return x * p / q, winner


@register_jitable(forceinline=True)
def _repeat_cells(grid: Any, window: int, scratch: Any, to: int) -> None:
    """Lay a window's grids out in ``scratch``. The tenth row and column stay zero."""
    bands = grid.shape[2]
    for band in range(bands):
        for i in range(GRID):
            for j in range(GRID):
                value = entry(grid, ((window * bands + band) * GRID + i) * GRID + j)
                store(scratch, to + band * _PLANE + i * _GRID_ROW + j * 8, value - zeros(grid, 8))


@kernel
def _forward(  # type: ignore[no-untyped-def]
    start, stop, first, bias1, second, bias2, head, bias3, grid, hidden, won1, features, won2, logits, scratch
) -> None:
    (_, batch, bands, _), classes = grid.shape, logits.shape[2]
    planes = start * scratch.shape[1]
    sums = planes + bands * _PLANE
    for window in range(start * batch, stop * batch):
        member = window // batch
        _repeat_cells(grid, window, scratch, planes)
        for pair in range(32):
            a = b = c = d = load(bias1, member * 16, 16)
            for band in range(bands):
                cells, taps = planes + band * _PLANE + 16 * (pair + (pair >> 2)), (member * bands + band) * 400
                # Three of four pixels of a map are zero. An electrode meets even taps at a square's later
                # corners, and odd taps at its earlier ones.
                for i in range(3):
                    for j in range(3):
                        values, tap = load(scratch, cells + i * _GRID_ROW + j * 8, 16), taps + 160 * i + 32 * j
                        d += values * load(first, tap, 16)
                        if j < 2:
                            c += values * load(first, tap + 16, 16)
                        if i < 2:
                            b += values * load(first, tap + 80, 16)
                            if j < 2:
                                a += values * load(first, tap + 96, 16)
            active, winner = _activate(a, b, c, d)
            store(hidden, window * 512 + pair * 16, active)
            store(won1, window * 512 + pair * 16, winner)
        for place in range(9):
            corner = window * 512 + place // 3 * 2 * _ROW + place % 3 * 16
            e = f = g = h = load(bias2, member * 16, 16)
            for plane in range(6):
                for i in range(3):
                    for j in range(3):
                        at = corner + i * _ROW + j * 8 + plane
                        filters = load(second, member * 864 + plane * 144 + i * 48 + j * 16, 16)
                        e += filters * entry(hidden, at)
                        f += filters * entry(hidden, at + 8)
                        g += filters * entry(hidden, at + _ROW)
                        h += filters * entry(hidden, at + _ROW + 8)
            output, which = _activate(e, f, g, h)
            store(features, window * 144 + place * 16, output)
            # Where the winner's patch starts, which is all that the backward pass asks.
            shift = which * 8.0 + if_above(which, 1.5, _ROW - 16.0, 0.0)
            store(won2, window * 144 + place * 16, shift + (corner - window * 512))
        for label in range(classes):
            total = zeros(grid, 16)
            for at in range(0, 144, 16):
                total += load(features, window * 144 + at, 16) * load(head, (member * classes + label) * 144 + at, 16)
            store(scratch, sums, total)
            logit = bias3[member, label]
            for lane in range(16):
                logit += entry(scratch, sums + lane)
            logits[member, window - member * batch, label] = logit


@kernel
def _backward(  # type: ignore[no-untyped-def]
    start, stop, grad, second, head, grid, hidden, won1, features, won2, *gradients
) -> None:
    to_first, to_bias1, to_second, to_bias2, to_head, scratch = gradients
    (_, batch, bands, _), classes = grid.shape, grad.shape[2]
    planes = start * scratch.shape[1]
    to_hidden = planes + bands * _PLANE
    won_left, won_right, slopes = to_hidden + 512, to_hidden + 1024, to_hidden + 1536
    for window in range(start * batch, stop * batch):
        member, own = window // batch, window * 512
        total = load(to_bias2, member * 16, 16)
        for at in range(0, 144, 16):
            output, slope = load(features, window * 144 + at, 16), zeros(grad, 16)
            for label in range(classes):
                value, row = entry(grad, window * classes + label), (member * classes + label) * 144 + at
                slope += value * load(head, row, 16)
                store(to_head, row, load(to_head, row, 16) + value * output)
            slope = slope * (0.25 - output * output)
            store(scratch, slopes + at, slope)
            total += slope
        store(to_bias2, member * 16, total)
        for at in range(0, 512, 16):
            store(scratch, to_hidden + at, zeros(grad, 16))
        for lane in range(16):
            for i in range(3):
                # A row of a patch has 24 entries, but LLVM keeps only powers of two in registers.
                taps = (member * 16 + lane) * 72 + 24 * i
                wide, last = load(second, taps, 16), load(second, taps + 16, 8)
                to_wide, to_last = load(to_second, taps, 16), load(to_second, taps + 16, 8)
                for place in range(9):
                    value = entry(scratch, slopes + 16 * place + lane)
                    at = int(entry(won2, window * 144 + 16 * place + lane)) + i * _ROW
                    to_wide += value * load(hidden, own + at, 16)
                    to_last += value * load(hidden, own + at + 16, 8)
                    at += to_hidden
                    store(scratch, at, load(scratch, at, 16) + value * wide)
                    store(scratch, at + 16, load(scratch, at + 16, 8) + value * last)
                store(to_second, taps, to_wide)
                store(to_second, taps + 16, to_last)
        _repeat_cells(grid, window, scratch, planes)
        summed = load(to_bias1, member * 16, 16)
        for odd in range(2):  # the lower corners of the squares meet the even rows of taps, and the upper the odd
            for at in range(0, 512, 16):
                active, winner = load(hidden, own + at, 16), load(won1, own + at, 16)
                change = load(scratch, to_hidden + at, 16) * (0.25 - active * active)
                store(scratch, won_left + at, if_equal(winner, 2 - 2 * odd, change, 0.0))
                store(scratch, won_right + at, if_equal(winner, 3 - 2 * odd, change, 0.0))
                if odd:
                    summed += change
            for band in range(bands):
                for i in range(3 - odd):
                    taps = (member * bands + band) * 400 + (2 * i + odd) * 80
                    a = b = c = d = e = zeros(grad, 16)
                    for pair in range(32):
                        cells = planes + band * _PLANE + 16 * (pair + (pair >> 2)) + i * _GRID_ROW
                        left, right = load(scratch, won_left + pair * 16, 16), load(scratch, won_right + pair * 16, 16)
                        near, middle = load(scratch, cells, 16), load(scratch, cells + 8, 16)
                        a += right * near
                        b += left * near
                        c += right * middle
                        d += left * middle
                        e += right * load(scratch, cells + 16, 16)
                    for tap in (a, b, c, d, e):
                        store(to_first, taps, load(to_first, taps, 16) + tap)
                        taps += 16
        store(to_bias1, member * 16, summed)
