"""Recurrences along the last axis, in logarithmic depth and linear work."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Maps = Sequence[Tensor]

_FEW = 4096  # numbers, below which the count of operations matters more than their work


def affine(a: Tensor, b: Tensor) -> Tensor:
    """Solve x[k] = a[k] x[k-1] + b[k], from x[-1] = 0."""
    return _scan(
        (a, b),
        lambda first, then: (then[0] * first[0], torch.addcmul(then[1], then[0], first[1])),
        lambda maps, x: torch.addcmul(maps[1], maps[0], x),
    )


def fractional(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """Solve x[k] = (a[k] x[k-1] + b[k]) / (c[k] x[k-1] + 1), from x[-1] = 0. No entry may be negative."""

    def compose(first: Maps, then: Maps) -> Maps:
        (a1, b1, c1), (a2, b2, c2) = first, then
        scale = 1 / (c2 * b1 + 1)
        return (a2 * a1 + b2 * c1) * scale, (a2 * b1 + b2) * scale, (c2 * a1 + c1) * scale

    return _scan((a, b, c), compose, lambda maps, x: (maps[0] * x + maps[1]) / (maps[2] * x + 1))


def _scan(maps: Maps, compose: Callable[[Maps, Maps], Maps], apply: Callable[[Maps, Tensor], Tensor]) -> Tensor:
    """Join neighbours to get every second value, then fill in the rest. ``maps[1]`` is each map's value at zero."""
    length = maps[0].shape[-1]
    if length == 1 or maps[0].numel() <= _FEW:
        return _by_doubling(maps, compose)
    if length % 2:
        maps = [torch.cat([each, each[..., :1]], dim=-1) for each in maps]
    even, odd = [each[..., ::2] for each in maps], [each[..., 1::2] for each in maps]
    late = _scan(compose(even, odd), compose, apply)
    early = apply(even, torch.nn.functional.pad(late[..., :-1], (1, 0)))
    return torch.stack([early, late], dim=-1).flatten(-2)[..., :length]


def _by_doubling(maps: Maps, compose: Callable[[Maps, Maps], Maps]) -> Tensor:
    span = 1
    while span < maps[0].shape[-1]:
        later = compose([each[..., :-span] for each in maps], [each[..., span:] for each in maps])
        maps = [torch.cat([each[..., :span], new], dim=-1) for each, new in zip(maps, later, strict=True)]
        span *= 2
    return maps[1]
