"""Comparing windows with stored examples, for kernel and nearest-neighbour models."""

from collections.abc import Callable, Iterator
from typing import Self

import torch
from torch import Tensor

from emonet.features.tensors import pieces
from emonet.models.classical.pieces import SolvedAlone
from emonet.runtime.devices import free_memory

ABSENT = -1e4  # the logit of a class that cannot be the answer; finite, so that logits can be averaged
_MOST_AT_ONCE = 1 << 23  # numbers in a block of examples, and pairs of a window and an example
_FREE_PER_NUMBER = 128  # bytes: such numbers are held several times, in float64
_MOST_STORED = 0.1  # of a GPU's free memory, for one model's examples


class StoresExamples(SolvedAlone):
    """A model that keeps training windows. If they are too many for a GPU, they stay in the host's memory."""

    #: The name of the buffer that holds them, shape (examples, features).
    stored: str

    def store(self, examples: Tensor, device: torch.device) -> None:
        """Keep the examples of a model that computes on ``device``."""
        is_arriving = device.type == "cuda" and examples.device != device
        if is_arriving and examples.nbytes > _MOST_STORED * free_memory(device):
            setattr(self, self.stored, examples.cpu())
        else:
            setattr(self, self.stored, examples.to(device))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """``to``, ``cuda`` and the like all come here. An empty tensor shows where they would put the examples."""
        examples = getattr(self, self.stored)
        setattr(self, self.stored, examples.new_empty(0))
        try:
            super()._apply(fn, recurse)
        finally:
            target = getattr(self, self.stored)
            self.store(examples.to(target.dtype), target.device)
        return self


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Return the squared Euclidean distances (n, m) between the rows of ``a`` (n, features) and ``b`` (m, features)."""
    squared_norms = a.square().sum(dim=1)[:, None] + b.square().sum(dim=1)
    return (squared_norms - 2 * a @ b.T).clamp_min(0)


def blocks_of(examples: Tensor, device: torch.device) -> Iterator[tuple[slice, Tensor]]:
    """Yield the examples in blocks (some examples, features) on the device, each with its place among them all.

    They come in float64: in float32, rounding would reorder close neighbours from one batch size to another.
    """
    size = max(1, _most_at_once(device) // examples.shape[1])
    for start in range(0, len(examples), size):
        place = slice(start, start + size)
        yield place, examples[place].to(device).double()


def chunks_of(z: Tensor, block: Tensor) -> Iterator[Tensor]:
    """Yield windows (windows, features) in float64, as many at once as can be compared with a block of examples."""
    for chunk in pieces(z, max(1, _most_at_once(z.device) // max(block.shape))):
        yield chunk.double()


def _most_at_once(device: torch.device) -> int:
    if device.type == "cuda":
        return min(_MOST_AT_ONCE, free_memory(device) // _FREE_PER_NUMBER)
    return _MOST_AT_ONCE
