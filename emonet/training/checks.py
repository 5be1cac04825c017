"""Try a user's network on a few windows, for the slips that would give a wrong score without an error.

Each check looks at what the network does, not at its layers. Those serve only to word the message.
"""

from typing import Any

import torch
from torch import Tensor, nn

from emonet.errors import InputError, listing
from emonet.models.base import Network, Wrapped
from emonet.notes import note
from emonet.runtime.seeding import seeded
from emonet.training.losses import evaluating
from emonet.training.probing import (
    class_name,
    differ,
    graph_leaves,
    numbers_in,
    own_module,
    predict,
    probe_of,
    unsaved_attributes,
)

# A batch of another size takes other kernels, whose rounding a deep network amplifies.
_ROUNDING_ACROSS_SIZES = 2e-3


def check_network(network: Network, example: Tensor) -> dict[str, Any]:
    """Refuse a network that cannot be trained or scored fairly, and note its odd habits.

    Args:
        network: It gives logits of the right shape, and is left as it is.
        example: A few windows of standardised features.

    Returns:
        Settings of ``Wrapped`` that make up for its habits.
    """
    probe = probe_of(network)
    outputs = predict(probe, example)
    if not outputs.isfinite().all():
        _check_finite_in_training(network, example)
        return {}
    neighbours_matter = _neighbours_matter(probe, example, outputs)
    # This pass has another seed, and follows other batches.
    is_steady = not differ(predict(probe, example, seed=1), outputs)
    is_random = False
    if not is_steady:
        # A constraint may have changed the weights in the first pass, so the passes are made anew.
        outputs = predict(probe, example)
        neighbours_matter = _neighbours_matter(probe, example, outputs)
        if differ(predict(probe, example), outputs):
            _check_nothing_is_remembered(network, example)
            neighbours_matter = False  # a generator of its own makes any two passes differ
        is_random = differ(predict(probe, example, seed=1), outputs)

    ends_in_sigmoid = _check_weights_are_registered(network, example, is_random)
    if neighbours_matter or (not is_random and _position_matters(probe, example, outputs)):
        raise _batch_leak(probe)
    if is_random:
        note(
            f"{class_name(network)} draws random numbers even in eval mode, so two predictions of one window differ. "
            "The usual cause is F.dropout without training=self.training."
        )

    if not isinstance(probe, Wrapped):
        return {}
    settings = {}
    if probe.gives_probabilities is None and not probe.ratings:
        settings["gives_probabilities"] = _gives_probabilities(probe, outputs, ends_in_sigmoid)
    if not _takes_one_window(probe, example[:1], outputs[:1], is_random):
        settings["needs_two_windows"] = True
    return settings


def _check_finite_in_training(network: Network, example: Tensor) -> None:
    """Outputs may overflow at test time only because batch normalisation has no statistics yet."""
    probe = probe_of(network)
    if probe is not network:
        with seeded(0), torch.no_grad():
            if probe.train().logits(example.clone()).isfinite().all():
                return
    if network.standardize:
        advice = (
            "Its inputs are standardised, so about half of them are negative, and a logarithm or a root of them fails. "
            "+model.standardize=false gives it the features as they are."
        )
    else:
        advice = "Look for a division by zero, or for a logarithm or a root of a negative number."
    raise InputError(f"The outputs of {class_name(network)} were NaN or infinite before any training. {advice}")


def _check_weights_are_registered(network: Network, example: Tensor, is_random: bool) -> bool:
    """Follow the outputs back to their weights, which the optimiser must know. Say if the last step is a sigmoid."""
    name = class_name(network)
    probe = probe_of(network)
    with seeded(0), evaluating(probe), torch.enable_grad():
        logits = probe.logits(example.clone())
    # A function that the network keeps as an attribute still uses the original's layers.
    unregistered = graph_leaves(logits) - {*probe.parameters(), *network.parameters()}
    weights: set[Tensor] = {leaf for leaf in unregistered if isinstance(leaf, nn.Parameter)}

    holders = _holders(probe, weights)
    if holders:
        raise InputError(
            f"{name} keeps weights in {listing(holders)}, where torch does not find them, so they would be neither "
            "trained nor saved. Use nn.ModuleList, nn.ModuleDict or nn.ParameterList in place of a plain list or "
            "dict, and call nothing on an nn.Parameter before you assign it."
        )
    if weights and is_random:
        raise InputError(
            f"{name} uses weights that are not its own, as when forward makes a new layer at each call. They would be "
            "neither trained nor saved. Make every layer in __init__, and assign it to self."
        )
    if weights:
        note(f"{name} uses weights that are not its own, so those are not trained. Assign every layer in __init__.")
    holders = _holders(probe, unregistered)
    if holders:
        note(f"{name} does not train {listing(holders)}: requires_grad is not enough. Use nn.Parameter.")
    return type(logits.grad_fn).__name__.startswith("SigmoidBackward")


def _holders(network: Network, leaves: set[Tensor]) -> list[str]:
    """Name the plain attributes that hold some of ``leaves``, or a tensor that was computed from them alone."""
    if not leaves:
        return []
    names = []
    for name, value in unsaved_attributes(network).items():
        sources = [graph_leaves(item) for item in numbers_in(value) if isinstance(item, Tensor)]
        if any(source and source <= leaves for source in sources):
            names.append(name)
    return names


def _after(network: Network, earlier: Tensor, x: Tensor) -> Tensor:
    """Give the outputs for the batch ``x``, when it follows the batch ``earlier``."""
    predict(network, earlier)
    return predict(network, x)


def _check_nothing_is_remembered(network: Network, example: Tensor) -> None:
    """Tell a state that is carried from batch to batch from a random generator of the network's own."""
    copies = [probe_of(network) for _ in range(3)]
    outputs = _after(copies[0], example, example)
    after_the_same = _after(copies[1], example, example)
    after_another = _after(copies[2], 3 * example.flip(0), example)
    if differ(after_another, outputs) and not differ(after_the_same, outputs):
        raise InputError(
            f"In {class_name(network)}, a window's output depends on the batches before it, even in eval mode. At test "
            "time those hold the same trial, so the score would be inflated. Keep no state between calls of forward."
        )


def _neighbours_matter(probe: Network, example: Tensor, outputs: Tensor) -> bool:
    """Change one half of a batch, and then the other. The ``outputs`` of the half that is kept must stay."""
    in_first_half = torch.arange(len(example), device=example.device) < len(example) // 2
    for kept in (in_first_half, ~in_first_half):
        batch = 3 * example.flip(0)
        batch[kept] = example[kept]
        if differ(torch.where(kept[:, None], predict(probe, batch), outputs), outputs):
            return True
    return False


def _position_matters(probe: Network, example: Tensor, outputs: Tensor) -> bool:
    """A shorter batch in another order must give the same ``outputs``."""
    if len(example) < 3:
        return False
    return differ(predict(probe, example[1:].flip(0)), outputs[1:].flip(0), rounding=_rounding(probe))


def _rounding(network: Network) -> float:
    precisions = [torch.finfo(weight.dtype).eps for weight in network.parameters() if weight.is_floating_point()]
    return max(_ROUNDING_ACROSS_SIZES, 10 * max(precisions, default=0.0))


def _batch_leak(network: Network) -> InputError:
    layers = own_module(network).named_modules()
    suspects = [name for name, layer in layers if getattr(layer, "batch_first", True) is False]
    if suspects:
        advice = f"Give batch_first=True to {listing(suspects, 3)}, if the windows are the first axis there."
    else:
        advice = (
            "Look for a mean, softmax, reshape or positional encoding across the first axis, for batch normalisation "
            "without running statistics, or for a layer that lacks batch_first=True."
        )
    return InputError(
        f"In {class_name(network)}, a window's output depends on the rest of its batch, even in eval mode. At test "
        f"time a batch holds the windows of one trial, so the score would be inflated. {advice}"
    )


def _gives_probabilities(probe: Wrapped, outputs: Tensor, ends_in_sigmoid: bool) -> bool:
    sum_to_one = (outputs >= 0).all() and (outputs.sum(dim=1) - 1).abs().max() < 1e-4
    if not (sum_to_one or ends_in_sigmoid):
        return False
    last_step = "softmax" if sum_to_one else "sigmoid"
    note(f"{class_name(probe)} ends in a {last_step}, so its outputs are taken as probabilities, not as logits.")
    return True


def _takes_one_window(probe: Wrapped, window: Tensor, expected: Tensor, is_random: bool) -> bool:
    """Whether a batch of one window works. A bare ``squeeze`` drops its first axis."""
    try:
        outputs = predict(probe, window)
    except Exception:  # the layers after the squeeze can fail in any way
        return False
    if outputs.shape != expected.shape:
        return False
    return is_random or not differ(outputs, expected, rounding=_rounding(probe))
