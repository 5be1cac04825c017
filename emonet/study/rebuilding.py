"""Check, before training, that a user's network can be built again: from its seed, and from its checkpoint."""

from dataclasses import replace
from itertools import zip_longest
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from emonet.errors import InputError, listing
from emonet.inference.checkpoint import layers_of
from emonet.models.arguments import arguments
from emonet.models.base import Model, Network
from emonet.models.spec import ModelSpec
from emonet.notes import note
from emonet.own_code import file_hashes
from emonet.runtime.seeding import seeded
from emonet.training.probing import class_name, differ, fill_zero_weights, numbers_in, predict, unsaved_attributes

_ROUNDING = 1e-4


def check_fresh_weights(network: Network, spec: ModelSpec) -> None:
    """Each fold needs weights of its own, which its seed decides. ``network`` is fresh from ``spec.build()``."""
    again = dict(spec.build().named_parameters())
    unseeded = []
    for name, weight in network.named_parameters():
        if torch.nn.parameter.is_lazy(weight) or name not in again or not weight.numel():
            continue
        if weight.requires_grad and weight.data_ptr() == again[name].data_ptr():
            raise InputError(
                f"Every network that {spec.name} builds shares the same {name.removeprefix('module.')}, so a fold "
                "would start from what others have learned from its test trials. Build the layers anew, or copy them."
            )
        if not _are_equal(weight, again[name]):
            unseeded.append(name.removeprefix("module."))
    if unseeded:
        note(
            f"{spec.name} draws {listing(unseeded, 3)} from a generator of its own, so two runs with one seed differ. "
            "Use the global generator of torch or NumPy, which emonet seeds."
        )


def check_rebuilding(network: Network, spec: ModelSpec, example: Tensor) -> dict[str, Any]:
    """Refuse a network that its checkpoint would not bring back, as when it has random numbers outside its state.

    Args:
        network: What ``spec.build()`` gave, after its first forward pass. Its weights are changed.
        spec: Has no searched settings.
        example: A few windows of standardised features.

    Returns:
        Settings with which the checkpoint can build the network without the files that it was first built from.
    """
    if spec.is_instance:
        _note_unsaved_in_instance(spec)
        return {}
    fill_zero_weights(network)
    spec = spec.as_fitted(network)
    without_files = _without_files(network, spec, example)
    if without_files:
        return without_files
    twin = spec.build(seed=1)
    if _comes_back(network, twin, example):
        return {}
    lost = listing(_differing_attributes(network, twin)) or "something in it"
    raise InputError(
        f"{class_name(network)} gives other outputs once it is saved and loaded, because {lost} is drawn anew each "
        "time that it is built, and is not in its state_dict. Keep a tensor with register_buffer or nn.Parameter, and "
        "layers in an nn.ModuleList."
    )


def _without_files(network: Network, spec: ModelSpec, example: Tensor) -> dict[str, Any]:
    """Try ``None`` in place of each file. If that brings the network back, the checkpoint will not ask for the file."""
    files = list(file_hashes(spec.cls, spec.own_settings))
    if "weights" not in files and isinstance(spec.own_settings.get("weights"), str):
        files.append("weights")  # the name of something to download
    unneeded: dict[str, Any] = {}
    for name in files:
        try:
            twin = replace(spec, settings=spec.settings | unneeded | {name: None}).build(seed=1)
            is_needed = not _comes_back(network, twin, example)
        except Exception:  # a function can fail in any way without its file
            is_needed = True
        if is_needed:
            note(
                f"{spec.name} cannot build the same network with {name}=None, so its checkpoints still need "
                f"{spec.settings[name]}. Let it skip the loading when {name} is None."
            )
        else:
            unneeded[name] = None
    return unneeded


def _note_unsaved_in_instance(spec: ModelSpec) -> None:
    """Each fold copies all of an instance, so the scores hold. But a checkpoint may be loaded with its class alone."""
    known = {name: value for name, value in vars(spec.source).items() if name in arguments(spec.cls)}
    try:
        with seeded(1):
            twin = spec.cls(**(spec.facts | known))
    except Exception:  # loading then asks for an instance
        return
    if layers_of(twin) != layers_of(spec.source):
        return
    lost = _differing_attributes(spec.source, twin)
    if lost:
        note(
            f"A checkpoint of this {spec.name} does not hold {listing(lost)}, so it predicts rightly only if this very "
            "instance is allowed. Keep a tensor with register_buffer."
        )


def _comes_back(network: Network, twin: Model, example: Tensor) -> bool:
    """Whether ``twin`` computes what ``network`` does, once it has loaded its state."""
    twin.load_state_dict(network.state_dict())
    expected = predict(network, example)
    if not differ(predict(cast(Network, twin), example), expected, rounding=_ROUNDING):
        return True
    # Nothing can be told of a network that does not even agree with itself.
    return differ(predict(network, example), expected)


def _differing_attributes(first: nn.Module, second: nn.Module) -> list[str]:
    theirs = unsaved_attributes(second)
    return [name for name, value in unsaved_attributes(first).items() if not _are_equal(value, theirs.get(name))]


def _are_equal(first: Any, second: Any) -> bool:
    for one, other in zip_longest(numbers_in(first), numbers_in(second)):
        if isinstance(one, Tensor) and isinstance(other, Tensor):
            are_equal = torch.equal(one.detach().cpu().to_dense(), other.detach().cpu().to_dense())
        elif isinstance(one, Tensor) or isinstance(other, Tensor):
            are_equal = False
        else:
            are_equal = np.array_equal(one, other)
        if not are_equal:
            return False
    return True
