"""Tools for trying an untrained network on a few windows, without changing it or the random state."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from emonet.models.base import Network, Wrapped
from emonet.runtime.seeding import seeded
from emonet.training.losses import evaluating

_NOISE = 0.1  # the spread of the values that take the place of zero weights
_BOOKKEEPING = {*vars(nn.Module()), "_built_with", "_trainer"}
_DEEPEST = 4  # containers within containers


def own_module(network: nn.Module) -> nn.Module:
    """Give the user's module, if the network only wraps it."""
    return network.module if isinstance(network, Wrapped) else network


def class_name(network: Network) -> str:
    return type(own_module(network)).__name__


def probe_of(network: Network) -> Network:
    """Give a copy to try things on, with no zero weights, or the network itself if it cannot be copied."""
    try:
        probe = deepcopy(network)
    except Exception:  # a user's attributes can refuse in any way
        return network
    fill_zero_weights(probe)
    return probe


def fill_zero_weights(network: Network) -> None:
    """Put noise into the weights that start at zero, since those would hide all that comes before them."""
    with seeded(0), torch.no_grad():
        for parameter in network.parameters():
            if parameter.requires_grad and not torch.nn.parameter.is_lazy(parameter) and not parameter.any():
                parameter.normal_(0, _NOISE)


def predict(network: Network, x: Tensor, seed: int = 0) -> Tensor:
    """Give the logits of standardised features as at test time. ``seed`` decides any random draws."""
    with seeded(seed), evaluating(network):
        return network.logits(x.clone()).clone()


def differ(outputs: Tensor, expected: Tensor, *, rounding: float = 1e-5) -> bool:
    """Whether two results (windows, outputs) differ by more than ``rounding`` of their size.

    A difference must also be more than a thousandth of that between windows.
    """
    between_windows = (expected - expected[0]).abs().max()
    tolerance = torch.maximum(1e-3 * between_windows, rounding * expected.abs().max())
    return bool((outputs - expected).abs().max() > tolerance)


def graph_leaves(result: Tensor) -> set[Tensor]:
    """Find the tensors that a backward pass from ``result`` would give a gradient."""
    if result.requires_grad and result.is_leaf:
        return {result}
    leaves = set()
    visited = set()
    pending: list[Any] = [result.grad_fn]
    while pending:
        node = pending.pop()
        if node is None or node in visited:
            continue
        visited.add(node)
        if type(node).__name__ == "AccumulateGrad":
            leaves.add(node.variable)
        pending += [earlier for earlier, _ in node.next_functions]
    return leaves


def unsaved_attributes(network: nn.Module) -> dict[str, Any]:
    """Give the attributes of a network and its layers that ``state_dict`` leaves out, by their dotted names."""
    attributes = {}
    for prefix, module in own_module(network).named_modules():
        own = {name: value for name, value in vars(module).items() if name not in _BOOKKEEPING}
        own |= {name: getattr(module, name) for name in sorted(module._non_persistent_buffers_set)}
        for name, value in own.items():
            attributes[f"{prefix}.{name}".lstrip(".")] = value
    return attributes


def numbers_in(value: Any, depth: int = 0) -> Iterator[Tensor | np.ndarray | float]:
    """Yield the tensors, arrays and numbers that an attribute holds."""
    if isinstance(value, Tensor | np.ndarray | int | float):
        yield value
    elif isinstance(value, nn.Module):
        yield from value.parameters()
        yield from value.buffers()
    elif depth < _DEEPEST and not isinstance(value, type):
        if isinstance(value, Mapping):
            parts = value.values()
        elif isinstance(value, list | tuple | set):
            parts = value  # type: ignore[assignment]
        else:
            parts = getattr(value, "__dict__", {}).values()
        for part in parts:
            yield from numbers_in(part, depth + 1)
