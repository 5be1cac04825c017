"""The weights of many networks of one architecture, held so that any of them can run together."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn

from emonet.models.base import Network, Wrapped


class StackedWeights(nn.Module):
    """The tensors of several networks, with the members along a new first axis.

    Attributes:
        values: All trainable parameters, flattened and joined, shape (members, numbers).
        shapes: The shape of each trainable parameter, by name, in the order of ``values``.
        cuts: The columns of ``values`` at which one parameter ends and the next begins.
        frozen: The names of the frozen parameters that all members share. They are held once.
        fixed: The names of the buffers and of other frozen parameters, each of which is stacked by itself.
    """

    def __init__(self, networks: Sequence[Network]) -> None:
        super().__init__()
        self.shapes = {name: value.shape for name, value in networks[0].named_parameters() if value.requires_grad}
        self.cuts = list(accumulate(shape.numel() for shape in self.shapes.values()))[:-1]
        members = [dict(network.named_parameters()) | dict(network.named_buffers()) for network in networks]
        rows = []
        for tensors in members:
            rows.append(torch.cat([tensors[name].detach().flatten() for name in self.shapes]))
        self.values = nn.Parameter(torch.stack(rows))
        self.frozen: list[str] = []
        for name, value in frozen_weights(networks[0]).items():
            if all(tensors[name].data_ptr() == value.data_ptr() for tensors in members):
                self.register_buffer(f"frozen_{len(self.frozen)}", value.detach(), persistent=False)
                self.frozen.append(name)
        self.fixed = [name for name in members[0] if name not in self.shapes and name not in self.frozen]
        for slot, name in enumerate(self.fixed):  # numbered, since a buffer's name may hold no dot
            self.register_buffer(f"fixed_{slot}", torch.stack([tensors[name].detach() for tensors in members]))

    def _fixed_tensors(self) -> dict[str, Tensor]:
        return {name: getattr(self, f"fixed_{slot}") for slot, name in enumerate(self.fixed)}

    def weights(self, members: Sequence[int], index: Tensor) -> dict[str, Tensor]:
        """Return every tensor by name, shape (members, ...). ``index`` is ``members`` on the device."""
        values: Tensor = self.values
        fixed = self._fixed_tensors()
        if not _are_the_first(members):
            values = values.index_select(0, index)
            fixed = {name: value.index_select(0, index) for name, value in fixed.items()}
        elif len(members) < len(values):
            values = values[: len(members)]
            fixed = {name: value[: len(members)] for name, value in fixed.items()}
        trainable = {}
        for (name, shape), columns in zip(self.shapes.items(), _Cut.apply(values, self.cuts), strict=True):
            trainable[name] = columns.reshape(len(members), *shape)
        for slot, name in enumerate(self.frozen):
            value = getattr(self, f"frozen_{slot}")
            fixed[name] = value.expand(len(members), *value.shape)
        return trainable | fixed

    @torch.no_grad()
    def keep_statistics(self, weights: dict[str, Tensor], members: Sequence[int], index: Tensor) -> None:
        """Store buffers that a forward pass may have changed, such as those of batch normalisation."""
        if _are_the_first(members):  # the forward pass had the buffers themselves, not copies
            return
        for name, value in self._fixed_tensors().items():
            value.index_copy_(0, index, weights[name])

    @torch.no_grad()
    def copies_of(self, members: Sequence[int]) -> list[dict[str, Tensor]]:
        """Copy some members' tensors to the CPU, by name and without the shared ones. The trainable ones are flat."""
        values = self.values.cpu()
        buffers = {name: buffer.cpu() for name, buffer in self._fixed_tensors().items()}
        copies = []
        for member in members:
            parts = values[member].clone().tensor_split(self.cuts)
            fixed = {name: buffer[member].clone() for name, buffer in buffers.items()}
            copies.append(dict(zip(self.shapes, parts, strict=True)) | fixed)
        return copies


def _are_the_first(members: Sequence[int]) -> bool:
    """The first members of a stack are a slice of its tensors, which needs no copy."""
    return list(members) == list(range(len(members)))


class RowOptimizer(torch.optim.Optimizer):
    """Lets the optimiser ``inner`` see each row of ``values`` as a parameter of its own.

    Rows that have not been marked as ``active`` since the last step get no gradient, so their state stays as it is.
    """

    def __init__(self, values: Tensor, make: Callable[[Sequence[Tensor]], torch.optim.Optimizer]) -> None:
        super().__init__([values], {})
        self.values = values
        self.rows = values.detach().unbind()
        self.active: set[int] = set()
        self.inner = make(self.rows)
        self.reset()

    def reset(self) -> None:
        """Forget all steps so far.

        Adam would make three tensors for each row, and a snapshot would fetch each from the device. So its state is
        made here, as the rows of three tensors.
        """
        self.inner.state.clear()
        settings = self.inner.defaults
        if type(self.inner) not in (torch.optim.Adam, torch.optim.AdamW) or settings["amsgrad"]:
            return
        if not settings["fused"]:  # the count of steps would belong on the CPU
            return
        steps = torch.zeros(len(self.rows), dtype=torch.float32, device=self.values.device)
        means = torch.zeros_like(self.values)
        squares = torch.zeros_like(self.values)
        for member, row in enumerate(self.rows):
            self.inner.state[row] = {"step": steps[member], "exp_avg": means[member], "exp_avg_sq": squares[member]}

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        if self.values.grad is not None:
            for member, (row, grad) in enumerate(zip(self.rows, self.values.grad.unbind(), strict=True)):
                row.grad = grad if member in self.active else None
            self.inner.step()
        self.active.clear()
        return loss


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
    """Put the result of ``StackedWeights.copies_of`` into a network."""
    for name, tensor in (*network.named_parameters(), *network.named_buffers()):
        if name in tensors:
            tensor.copy_(tensors[name].view_as(tensor))


def frozen_weights(network: Network) -> dict[str, nn.Parameter]:
    """Give the parameters of a user's module that do not train, such as those of a pre-trained encoder."""
    if not isinstance(network, Wrapped):  # a ``stacked_logits`` of its own may need them laid out in full
        return {}
    return {name: value for name, value in network.named_parameters() if not value.requires_grad}


def share_frozen(network: Network, first: Network) -> None:
    """Let a network's frozen weights use the memory of those of ``first``, where the two are equal.

    This is safe only in a stack. A network that trains alone may unfreeze its weights, or write to them.
    """
    theirs = frozen_weights(first)
    for name, value in frozen_weights(network).items():
        if name in theirs and torch.equal(value, theirs[name]):
            value.data = theirs[name].data
