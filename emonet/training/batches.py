"""Minibatches for a stack, whose members have different rows, and different numbers of them."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from emonet.training.job import derive_seed


class Batch(NamedTuple):
    """The ``members`` that take a step, also as a tensor ``position``, with ``rows`` and ``weight`` (members, n)."""

    members: list[int]
    position: Tensor
    rows: Tensor
    weight: Tensor


def batch_order(n_rows: int, batch_size: int, seed: int, epoch: int) -> Tensor:
    """Shuffle ``n_rows`` positions. The first ones come again at the end, to fill the last batch."""
    generator = torch.Generator().manual_seed(derive_seed(seed, epoch))
    order = torch.randperm(n_rows, generator=generator, device="cpu")
    return order[torch.arange(math.ceil(n_rows / batch_size) * batch_size, device="cpu") % n_rows]


def cut(work: Mapping[int, tuple[Tensor, Tensor]], size: int, x: Tensor, like: Tensor) -> Iterator[Batch]:
    """Cut each member's (rows, weights) into batches of ``size``, for as long as any has rows left.

    Rows go to the device of ``x``, and weights to that of ``like``, once for all batches. Padding weighs nothing.
    """
    members = sorted(work, key=lambda member: -len(work[member][0]))  # so that active members are a prefix
    lengths = [len(work[member][0]) for member in members]
    position = torch.tensor(members, device=like.device)
    rows = pad_sequence([work[member][0] for member in members], batch_first=True).to(x.device)
    weights = pad_sequence([work[member][1] for member in members], batch_first=True).to(like)
    for start in range(0, lengths[0], size):
        active = sum(length > start for length in lengths)
        part = (slice(active), slice(start, start + size))
        yield Batch(members[:active], position[:active], rows[part], weights[part])
