"""Explain a forward pass that fails because the network was written for features of another shape."""

import re
import traceback
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from emonet.errors import InputError
from emonet.models.base import Model, Network, Wrapped
from emonet.notes import muted_notes
from emonet.own_code import is_from_library
from emonet.training.probing import own_module
from emonet.training.setup import Setup

# torch has no class for errors of shape, so they are known by their words.
_SHAPE_ERROR = re.compile(
    "|".join(
        [
            r"\bshapes?\b",  # products, views and einops
            r"kernel size|(input|output) (image )?size|is too small",  # convolutions and pooling
            r"expected (\S+ ){0,3}\(?\d-?d\b",  # "Expected 2D (unbatched) or 3D (batched) input"
            r"to have \d+ channels|number of channels|should contain \d+ elements",
            r"size mismatch|sizes? of tensors?|input\.size\(|embedding dimension|does not broadcast",
            r"dimension out of range|number of dim|for dimension \d|for tensor of dimension",
            r"values to unpack",  # ``batch, channels, times = x.shape``
        ]
    ),
    re.IGNORECASE,
)
_LIBRARIES = (Path(torch.__file__).parent, Path(__file__).parents[1])


def first_forward(network: Network, name: str, example: Tensor, setup: Setup) -> Tensor:
    """Return the logits of ``example``, a batch of standardised features, from the network called ``name``.

    If its shape does not fit, raise ``InputError`` with the settings that would. Any other error is a bug in the
    network, and keeps its traceback.
    """
    try:
        return network.logits(example.clone())
    except InputError:
        raise
    except (AssertionError, IndexError, RuntimeError, ValueError) as error:
        # A network's own assertion may say anything. It concerns the shape if another one works.
        is_recognised = _SHAPE_ERROR.search(str(error))
        if not (is_recognised or isinstance(error, AssertionError | ValueError)):
            raise
        fitting = _fitting_settings(network, example, setup)
        if not (is_recognised or fitting or is_from_library(type(own_module(network)))):
            raise
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        given = network.module_input(example) if isinstance(network, Wrapped) else example
        raise InputError(
            f"{name} cannot take features of shape {_describe(given.shape[1:])}: {cause}{_location(error)}. "
            f"{_remedy(fitting, setup)}"
        ) from error


def _describe(window_shape: tuple[int, ...]) -> str:
    return f"(windows, {', '.join(map(str, window_shape))})"


def _location(error: Exception) -> str:
    """Point to the line of the user's code that failed, if there is one, since no traceback is shown."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if not any(path.is_relative_to(library) for library in _LIBRARIES):
            return f" ({path.name}, line {frame.lineno})"
    return ""


def _fitting_settings(network: Network, example: Tensor, setup: Setup) -> list[str]:
    """Give the options of ``features`` and the values of ``model.input`` under which the network works."""
    fitting = []
    for option, window_shape in setup.other_features.items():
        build = partial(setup.rebuild, window_shape) if setup.rebuild else partial(deepcopy, network)
        if _accepts(build, window_shape, example, setup):
            fitting.append(f"features={option} {_describe(window_shape)}")
    for alternatives in setup.other_inputs:
        fitting += [each.settings for each in alternatives if _accepts(each.build, each.shape, example, setup)]
        if fitting:
            break
    return fitting


def _remedy(fitting: list[str], setup: Setup) -> str:
    if fitting:
        return f"Use {' or '.join(fitting)}, which it can take."
    if not setup.other_features:
        return "Give it features of the shape that it was written for, or change its layers."
    tried = " and ".join(f"features={option}" for option in setup.other_features)
    if setup.other_inputs:
        tried += " with the usual values of model.input"
    return f"It also fails on {tried}, so check the sizes of its layers, window.length and the channels."


def _accepts(build: Callable[[], Model], window_shape: tuple[int, ...], example: Tensor, setup: Setup) -> bool:
    """Whether the network that ``build`` makes gives the right outputs for random windows of this shape."""
    x = torch.randn(len(example), *window_shape, dtype=example.dtype, device="cpu")
    try:
        with muted_notes():
            candidate = build()
        if not isinstance(candidate, Network):
            return False
        return candidate.eval().logits(candidate.without_past(x)).shape == (len(x), setup.n_outputs)
    except Exception:  # whatever the cause, these settings are no remedy
        return False
