"""A batch that DDP splits among its ranks, with the batch statistics and random draws of the whole batch."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode


class Part(NamedTuple):
    """The examples that one rank has of a batch of ``batch_size``: every ``n_ranks``-th, from ``rank`` on."""

    rank: int
    n_ranks: int
    batch_size: int

    @property
    def examples(self) -> slice:
        return slice(self.rank, None, self.n_ranks)

    @property
    def size(self) -> int:
        return len(range(self.batch_size)[self.examples])

    @property
    def loss_factor(self) -> float:
        """DDP averages the ranks' gradients. This factor on each rank's loss makes that the whole batch's gradient."""
        return self.n_ranks * self.size / self.batch_size


_parts: list[Part] = []  # a plain list, which torch.compile can read


def current_part() -> Part | None:
    """Give the part of a batch that is being worked on, or ``None`` if the batch is whole."""
    return _parts[-1] if _parts else None


@contextmanager
def working_on(part: Part | None) -> Iterator[None]:
    """Within this, batch normalisation and ``KeyedRandom`` give a ``part`` what it would get in the whole batch."""
    if part is None:
        yield
        return
    _parts.append(part)
    try:
        with _SharedBatchNorm():
            yield
    finally:
        _parts.pop()


def whole_batch_sum(total: Tensor) -> Tensor:
    """Turn a sum over the examples at hand into the sum over the whole batch. Gradients pass through."""
    if current_part() is None or not torch.distributed.is_initialized():  # a network that is only tried has no ranks
        return total
    return _SumOverRanks.apply(total)


def whole_batch_count(count: int) -> int:
    """Turn a count of values in the examples at hand into their count in the whole batch."""
    part = current_part()
    if part is None:
        return count
    return count * part.batch_size // part.size


class _SumOverRanks(torch.autograd.Function):
    """An all-reduce that autograd and ``torch.vmap`` can follow."""

    @staticmethod
    def forward(values: Tensor) -> Tensor:
        total = values.clone(memory_format=torch.contiguous_format)
        torch.distributed.all_reduce(total)
        return total

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        """The backward pass needs nothing."""

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return _SumOverRanks.apply(grad)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], values: Tensor) -> tuple[Tensor, int]:
        return _SumOverRanks.apply(values.movedim(in_dims[0], 0)), 0


class _SharedBatchNorm(TorchFunctionMode):
    """``nn.SyncBatchNorm`` does this job too, but neither in a stack nor on a CPU."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is F.batch_norm:
            func = _batch_norm
        return func(*args, **(kwargs or {}))


def _batch_norm(
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor:
    """As ``F.batch_norm``, with the mean and the variance of the whole batch."""
    if not training:
        return F.batch_norm(input, running_mean, running_var, weight, bias, training, momentum, eps)
    x = input.to(torch.promote_types(input.dtype, torch.float32)).movedim(1, -1)
    values = x.flatten(0, -2)  # (values, channels)
    count = whole_batch_count(len(values))
    mean = whole_batch_sum(values.sum(dim=0)) / count
    variance = whole_batch_sum((values - mean).square().sum(dim=0)) / count
    if running_mean is not None and running_var is not None:
        unbiased_variance = variance * count / (count - 1)
        running_mean.add_(momentum * (mean.detach() - running_mean))
        running_var.add_(momentum * (unbiased_variance.detach() - running_var))
    x = (x - mean) * (variance + eps).rsqrt()
    if weight is not None:
        x = x * weight
    if bias is not None:
        x = x + bias
    return x.movedim(-1, 1).to(input.dtype).contiguous()
