"""Comparing windows with stored examples, for kernel and nearest-neighbour models."""

from collections.abc import Callable

import torch
from torch import Tensor

from emonet.features.tensors import pieces

ABSENT = -1e4  # the logit of a class that cannot be the answer; finite, so that logits can be averaged
_MOST_PAIRS = 1 << 23  # of a window and an example, compared at once


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Return the squared Euclidean distances (n, m) between the rows of ``a`` (n, features) and ``b`` (m, features)."""
    squared_norms = a.square().sum(dim=1)[:, None] + b.square().sum(dim=1)
    return (squared_norms - 2 * a @ b.T).clamp_min(0)


def by_rows(function: Callable[[Tensor], Tensor], z: Tensor, n_examples: int) -> Tensor:
    """Apply a function that compares rows with ``n_examples`` others, in bounded memory.

    It runs in float64: in float32, rounding would reorder close neighbours from one batch size to another.
    """
    chunks = pieces(z, max(1, _MOST_PAIRS // n_examples))
    return torch.cat([function(chunk.double()) for chunk in chunks]).to(z.dtype)
