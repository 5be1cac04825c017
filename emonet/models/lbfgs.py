"""L-BFGS steps, for the models that are linear in their features."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

_HISTORY = 10


def minimise(function: Callable[..., Tensor], start: Sequence[Tensor], iterations: int) -> list[Tensor]:
    """Take L-BFGS iterations on a smooth function of the tensors ``start``, and give their new values."""
    point = [tensor.detach().clone(memory_format=torch.contiguous_format).requires_grad_() for tensor in start]
    optimizer = torch.optim.LBFGS(
        point,
        max_iter=iterations,
        history_size=_HISTORY,
        tolerance_grad=0,
        tolerance_change=1e-14,
        line_search_fn="strong_wolfe",
    )

    def closure() -> Any:
        value = function(*point)
        for tensor, gradient in zip(point, torch.autograd.grad(value, point), strict=True):
            tensor.grad = gradient.contiguous()
        return value.detach()

    optimizer.step(closure)
    return [tensor.detach() for tensor in point]
