"""Recurrences along the last axis, in logarithmic depth and linear work.

Each step of a recurrence is a map from x[k-1] to x[k]. Two such maps compose to one of the same form, so a parallel
prefix scan gives all x at once.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Maps = Sequence[Tensor]  # the coefficients of one map for each step, such as (a, b)

_FEW = 4096  # numbers, below which the count of operations matters more than their work


def affine(a: Tensor, b: Tensor) -> Tensor:
    """Solve x[k] = a[k] x[k-1] + b[k], from x[-1] = 0."""

    def compose(first: Maps, then: Maps) -> Maps:
        a1, b1 = first
        a2, b2 = then
        return a2 * a1, torch.addcmul(b2, a2, b1)

    def apply(maps: Maps, x: Tensor) -> Tensor:
        slope, offset = maps
        return torch.addcmul(offset, slope, x)

    return _scan((a, b), compose, apply)


def fractional(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """Solve x[k] = (a[k] x[k-1] + b[k]) / (c[k] x[k-1] + 1), from x[-1] = 0. No entry may be negative."""

    def compose(first: Maps, then: Maps) -> Maps:
        a1, b1, c1 = first
        a2, b2, c2 = then
        scale = 1 / (c2 * b1 + 1)
        return (a2 * a1 + b2 * c1) * scale, (a2 * b1 + b2) * scale, (c2 * a1 + c1) * scale

    def apply(maps: Maps, x: Tensor) -> Tensor:
        slope, offset, damping = maps
        return (slope * x + offset) / (damping * x + 1)

    return _scan((a, b, c), compose, apply)


def _scan(maps: Maps, compose: Callable[[Maps, Maps], Maps], apply: Callable[[Maps, Tensor], Tensor]) -> Tensor:
    """Join neighbours to get every second value, then fill in the rest. ``maps[1]`` is each map's value at zero."""
    length = maps[0].shape[-1]
    if length == 1 or maps[0].numel() <= _FEW:
        return _by_doubling(maps, compose)
    if length % 2:  # pad with any map; its result is cut off below
        maps = [torch.cat([coefficient, coefficient[..., :1]], dim=-1) for coefficient in maps]
    even_maps = [coefficient[..., ::2] for coefficient in maps]
    odd_maps = [coefficient[..., 1::2] for coefficient in maps]
    odd_values = _scan(compose(even_maps, odd_maps), compose, apply)
    before_even = torch.nn.functional.pad(odd_values[..., :-1], (1, 0))
    even_values = apply(even_maps, before_even)
    return torch.stack([even_values, odd_values], dim=-1).flatten(-2)[..., :length]


def _by_doubling(maps: Maps, compose: Callable[[Maps, Maps], Maps]) -> Tensor:
    """Compose each map with the one ``span`` steps before it, for spans of 1, 2, 4 and so on (Hillis and Steele)."""
    span = 1
    while span < maps[0].shape[-1]:
        earlier = [coefficient[..., :-span] for coefficient in maps]
        later = [coefficient[..., span:] for coefficient in maps]
        composed = compose(earlier, later)
        maps = [torch.cat([old[..., :span], new], dim=-1) for old, new in zip(maps, composed, strict=True)]
        span *= 2
    return maps[1]
