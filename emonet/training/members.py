"""The weights of many networks of one architecture, held so that any of them can run together."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn

from emonet.models.base import Network


class Members(nn.Module):
    """Each network's trainable parameters as one vector, and its other tensors stacked with the others'.

    A member that sits out a step gets no gradient, so torch's optimisers leave it and its state untouched.
    """

    def __init__(self, networks: Sequence[Network]) -> None:
        super().__init__()
        self.shapes = {name: p.shape for name, p in networks[0].named_parameters() if p.requires_grad}
        self.cuts = list(accumulate(shape.numel() for shape in self.shapes.values()))[:-1]
        tensors = [dict(network.named_parameters()) | dict(network.named_buffers()) for network in networks]
        self.vectors = nn.ParameterList(
            torch.cat([each[name].detach().flatten() for name in self.shapes]) for each in tensors
        )
        self.fixed = [name for name in tensors[0] if name not in self.shapes]
        for slot, name in enumerate(self.fixed):
            self.register_buffer(f"fixed_{slot}", torch.stack([each[name].detach() for each in tensors]))

    def _stacked(self) -> dict[str, Tensor]:
        return {name: getattr(self, f"fixed_{slot}") for slot, name in enumerate(self.fixed)}

    def weights(self, members: Sequence[int], index: Tensor) -> dict[str, Tensor]:
        """Give every tensor by name, shape (members, ...). ``index`` is ``members`` on the device."""
        vectors = torch.stack([self.vectors[m] for m in members])
        parts = _Cut.apply(vectors, self.cuts)
        trained = {
            name: part.reshape(-1, *shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }
        return trained | {name: value.index_select(0, index) for name, value in self._stacked().items()}

    @torch.no_grad()
    def keep_statistics(self, weights: dict[str, Tensor], index: Tensor) -> None:
        """Store buffers that a forward pass may have changed, such as those of batch normalisation."""
        for name, value in self._stacked().items():
            value.index_copy_(0, index, weights[name])

    @torch.no_grad()
    def copy_of(self, member: int) -> dict[str, Tensor]:
        """Give a member's tensors by name, as they are now."""
        parts = self.vectors[member].clone().tensor_split(self.cuts)
        fixed = {name: value[member].clone() for name, value in self._stacked().items()}
        return dict(zip(self.shapes, parts, strict=True)) | fixed


class _Cut(torch.autograd.Function):
    """Slices of columns. Their gradient is one concatenation, where autograd would pad and add every slice."""

    @staticmethod
    def forward(ctx: Any, vectors: Tensor, cuts: list[int]) -> tuple[Tensor, ...]:
        return vectors.tensor_split(cuts, dim=1)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        return torch.cat(grads, dim=1), None


@torch.no_grad()
def assign(network: Network, tensors: dict[str, Tensor]) -> None:
    """Put the result of ``Members.copy_of`` into a network."""
    for name, tensor in (*network.named_parameters(), *network.named_buffers()):
        tensor.copy_(tensors[name].view_as(tensor))
