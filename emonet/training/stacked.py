"""Train networks in stacks that fit the memory."""

import gc
import textwrap
import warnings
from collections.abc import Iterable, Iterator
from copy import deepcopy
from typing import cast

import torch
from torch import Tensor, nn

from emonet.errors import InputError
from emonet.models.base import Network
from emonet.models.keyed_random import KeyedRandom, draw_keys
from emonet.models.networks.recurrent import Recurrent
from emonet.notes import note
from emonet.training.fit import Fit
from emonet.training.losses import evaluating, stacked_forward
from emonet.training.probing import graph_leaves
from emonet.training.sequences import sequence_length
from emonet.training.setup import Setup
from emonet.training.stack import Stack
from emonet.training.stacked_weights import StackedWeights, share_frozen

_MOST_ON_CPU = 1 << 29  # bytes; a larger stack only misses the processor's caches
# vmap saves the overhead of a step, but makes convolutions grouped ones and copies activations, which costs a CPU
# more than it saves once a member's step takes several MB.
_MOST_VMAPPED = 1 << 26  # bytes in a step of the whole stack
_LARGEST_VMAPPED_MEMBER = 1 << 23  # bytes in a step of one member
_COPIES_OF_WEIGHTS = 8  # the weights, their gradient, two moments and a few copies
_BYTES_PER_ROW = 32  # for a member's row indices and weights, and their shuffled copies


def fit_stacks(fits: Iterable[Fit], setup: Setup) -> Iterator[Fit]:
    """Gather the fits of each group, and train them as soon as they fill a stack."""
    waiting: dict[tuple[str, bool], list[Fit]] = {}
    capacity: dict[tuple[str, bool], int] = {}
    for fit in fits:
        group = (fit.group, fit.fitted)
        if group not in capacity:
            capacity[group] = _capacity(fit, setup)
        waiting.setdefault(group, []).append(fit)
        share_frozen(cast(Network, fit.model), cast(Network, waiting[group][0].model))
        if len(waiting[group]) == capacity[group]:
            yield from _train_or_halve(waiting.pop(group), setup)
    for rest in waiting.values():
        yield from _train_or_halve(rest, setup)


def _capacity(fit: Fit, setup: Setup) -> int:
    """Count the members like ``fit`` that one stack may have."""
    budget = setup.budget
    if setup.device.type == "cpu":
        budget = min(budget, _MOST_ON_CPU)
    capacity = budget // member_bytes(fit, setup)
    if _vmapped_on_cpu(fit, setup):
        capacity = min(capacity, _MOST_VMAPPED // _step_bytes(fit, setup))
    return max(1, capacity)


def _vmapped_on_cpu(fit: Fit, setup: Setup) -> bool:
    """Whether the network runs on a CPU through ``torch.vmap``, for lack of a ``stacked_logits`` of its own."""
    network = cast(Network, fit.model)
    on_cpu = setup.options["accelerator"] == "cpu"  # known while a run is planned, unlike ``setup.device``
    return on_cpu and type(network).stacked_logits is Network.stacked_logits


def too_large(fit: Fit, setup: Setup) -> bool:
    """Whether a network that could train in a stack is faster alone. Its shapes decide, so that runs repeat."""
    return _vmapped_on_cpu(fit, setup) and _step_bytes(fit, setup) > _LARGEST_VMAPPED_MEMBER


def too_many_weights(fit: Fit, setup: Setup) -> bool:
    """Whether its weights alone make a network ``too_large``."""
    n_bytes = sum(weight.nbytes for weight in fit.model.parameters() if weight.requires_grad)
    return _vmapped_on_cpu(fit, setup) and _COPIES_OF_WEIGHTS * n_bytes > _LARGEST_VMAPPED_MEMBER


def _train_or_halve(fits: list[Fit], setup: Setup) -> list[Fit]:
    """Train ``fits`` as one stack or, if that runs out of memory, as two."""
    try:
        _train(fits, setup)
        return fits
    except torch.OutOfMemoryError as error:
        if len(fits) == 1 or torch.distributed.is_initialized():
            raise InputError(
                f"{setup.device} ran out of memory. Lower model.batch_size, or run fewer jobs on it at once."
            ) from error
    # Only here, outside the handler, has the traceback let go of the failed stack's tensors.
    note(f"A stack of {len(fits)} networks ran out of memory on {setup.device}. It trains in halves.")
    gc.collect()
    torch.cuda.empty_cache()
    half = len(fits) // 2
    return _train_or_halve(fits[:half], setup) + _train_or_halve(fits[half:], setup)


def _train(fits: list[Fit], setup: Setup) -> None:
    stack = Stack(fits, setup)
    if stack.epochs_left:  # none are, if an interrupted run had finished this stack
        with setup.saving_on_interrupt():
            setup.fit(setup.make_trainer(max_epochs=stack.epochs_left), stack, fits[0].seed)
    stack.deliver()
    setup.report(finished=len(fits))


def member_bytes(fit: Fit, setup: Setup) -> int:
    """Measure the bytes that a member like this one takes in a stack."""
    return _step_bytes(fit, setup) + _BYTES_PER_ROW * len(fit.rows)


def _step_bytes(fit: Fit, setup: Setup) -> int:
    """Estimate the memory of one member's step, from what a forward pass saves for the backward pass."""
    network = cast(Network, fit.model)
    window = setup.example(network, fit.rows[:1])
    batch = window.repeat_interleave(network.batch_size, dim=0)
    if isinstance(network, Recurrent):
        batch = batch[:, None].repeat_interleave(sequence_length(network, setup), dim=1)
    stacked = StackedWeights([network])
    saved_bytes = []

    def count(tensor: Tensor) -> Tensor:
        saved_bytes.append(tensor.nbytes)
        return tensor.detach()

    with (
        evaluating(network),
        torch.enable_grad(),
        torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor),
    ):
        network.stacked_logits(stacked.weights([0], fit.rows.new_zeros(1)), batch[None])
    # Activations have gradients and temporaries.
    return 3 * sum(saved_bytes) + _COPIES_OF_WEIGHTS * stacked.values.nbytes


def why_alone(network: Network, example: Tensor) -> str:
    """Try a step on copies, and say what keeps a network out of a stack. The text is empty if nothing does.

    ``example`` is a batch of standardised features.
    """
    if isinstance(network, Recurrent):  # it is written for a stack
        return ""
    if any(parameter._backward_hooks for parameter in network.parameters()):
        return "it has hooks on its gradients"
    if len({parameter.dtype for parameter in network.parameters() if parameter.requires_grad}) > 1:
        return "its weights differ in precision"
    if _has_layer_with_two_names(network):
        return "one of its layers has two names"
    try:
        alone = deepcopy(network)
        member = deepcopy(network)
    except Exception as error:
        return f"it cannot be copied ({_brief(error)})"
    keys = torch.from_numpy(draw_keys(0, 2))
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        changed = _changed_by_forward(alone, example, keys[0])
        if changed:
            return f"its forward pass changes {changed[0].removeprefix('module.')}"
        if _constrains_weights(alone, example):
            return "its forward pass changes its weights"
        return _vmap_failure(member, example, keys)


def _has_layer_with_two_names(network: Network) -> bool:
    """``functional_call`` swaps such a layer's tensors twice, and then fails to put its own back."""
    layers = [layer for _, layer in network.named_modules(remove_duplicate=False)]
    with_tensors = [id(layer) for layer in layers if layer._parameters or layer._buffers]
    return len(set(with_tensors)) < len(with_tensors)


def _changed_by_forward(network: Network, example: Tensor, key: Tensor) -> list[str]:
    """Name the weights and the Python numbers that a forward pass changes. A stack would lose those changes."""
    before = _state_markers(network)
    with KeyedRandom(key):
        network.logits(example.clone())
    after = _state_markers(network)
    return [name for name in after if name in before and after[name] != before[name]]


def _state_markers(network: Network) -> dict[str, object]:
    """Return, by name, values that change when a weight is written to or a counter moves."""
    markers: dict[str, object] = {}
    for name, parameter in network.named_parameters():
        markers[name] = (parameter.data_ptr(), parameter._version)
    for prefix, module in network.named_modules():
        for name, value in vars(module).items():
            if isinstance(value, int | float):
                markers[f"{prefix}.{name}"] = value
    return markers


@torch.no_grad()
def _constrains_weights(network: Network, example: Tensor) -> bool:
    """Inflate the weights, and see whether a forward pass changes them.

    A constraint that writes through ``.data`` leaves no other trace, and acts only once weights exceed it.
    """
    inflated = [parameter.mul_(1000).clone() for parameter in network.parameters()]
    network.logits(example.clone())
    return not all(map(torch.equal, inflated, network.parameters()))


def _vmap_failure(network: Network, example: Tensor, keys: Tensor) -> str:
    """Train and evaluate a stack of two for a step, and say why that fails. The text is empty if it works."""
    stacked = StackedWeights([network, network])
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "There is a performance drop")  # torch's word for a loop over members
            weights = stacked.weights([0, 1], torch.arange(2, device="cpu"))
            logits, _ = stacked_forward(network, weights | {"keys": keys}, torch.stack([example, example]))
            if any(isinstance(leaf, nn.Parameter) for leaf in graph_leaves(logits) - {stacked.values}):
                return "it reaches weights other than through its layers, as by a list or a lambda"
            logits.sum().backward()
            with evaluating(network):
                network.stacked_logits(weights, torch.stack([example, example]))
                # A network may keep a table, such as a positional encoding, that it makes anew for each batch size.
                longer = torch.cat([example, example[:1]])
                network.stacked_logits(weights, torch.stack([longer, longer]))
    except Exception as error:
        return f"torch.vmap cannot batch it ({_brief(error)})"
    return ""


def _brief(error: Exception) -> str:
    first_sentence = str(error).partition(". ")[0]
    return textwrap.shorten(first_sentence or type(error).__name__, 110, placeholder="...")
