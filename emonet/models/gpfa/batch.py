"""The models of a batch of fits and their data, side by side along a first axis."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from emonet.models.solved import TrainingRows


def subset(data: TrainingRows, chosen: Tensor) -> TrainingRows:
    """Keep the windows where ``chosen`` (windows,) is true."""
    return replace(data, rows=data.rows[chosen], y=data.y[chosen], weight=data.weight[chosen])


def by_class(data: Sequence[TrainingRows]) -> dict[tuple[int, int], TrainingRows]:
    """Split each fit's windows by class. The keys are (fit, class), and a class without windows has none."""
    parts = {}
    for fit, each in enumerate(data):
        for label in each.y.unique().tolist():
            parts[fit, label] = subset(each, each.y == label)
    return parts


def store(models: Sequence[nn.Module], name: str, values: Tensor) -> None:
    """Give each model its row of ``values`` as a buffer. A view would take all the rows into its checkpoint."""
    for index, model in enumerate(models):
        setattr(model, name, values[index].clone(memory_format=torch.contiguous_format))


def on_each(models: Sequence[nn.Module], method: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Turn ``method(model, *tensors)`` into a function of all the models, in their present state.

    Its arguments and its result have the models along a new first axis. The models must have equal settings.
    """
    states = [dict(chain(model.named_parameters("model"), model.named_buffers("model"))) for model in models]
    shapes = {tuple(value.shape for value in state.values()) for state in states}

    def in_turn(*tensors: Tensor) -> Tensor:
        results = []
        for index, model in enumerate(models):
            results.append(method(model, *(tensor[index] for tensor in tensors)))
        return torch.stack(results)

    if len(models) == 1 or len(shapes) > 1:  # models that chose their number of latents may not stack
        return in_turn

    stacked = {name: torch.stack([state[name] for state in states]) for name in states[0]}
    module = _Method(models[0], method)

    def with_state(state: dict[str, Tensor], *tensors: Tensor) -> Tensor:
        return torch.func.functional_call(module, state, tensors)

    return lambda *tensors: torch.vmap(with_state)(stacked, *tensors)


class _Method(nn.Module):
    """A method of a model as ``forward``, which is all that ``functional_call`` can call."""

    def __init__(self, model: nn.Module, method: Callable[..., Tensor]) -> None:
        super().__init__()
        self.model = model
        self.method = method

    def forward(self, *tensors: Any) -> Tensor:
        return self.method(self.model, *tensors)
