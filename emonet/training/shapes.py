"""Explain a forward pass that fails because the network was written for features of another shape."""

import re
import traceback
from copy import deepcopy
from pathlib import Path

import torch
from torch import Tensor

from emonet.errors import InputError
from emonet.models.base import Network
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

    If its shape does not fit, raise ``InputError`` with the features that would. Any other error is a bug in the
    network, and keeps its traceback.
    """
    try:
        return network.logits(example.clone())
    except InputError:
        raise
    except (AssertionError, IndexError, RuntimeError, ValueError) as error:
        if not _SHAPE_ERROR.search(str(error)):
            raise
        cause = " ".join(str(error).split()).rstrip(".")
        raise InputError(
            f"{name} cannot take features of shape {_describe(example.shape[1:])}: {cause}{_location(error)}. "
            f"{_remedy(network, example, setup)}"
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


def _remedy(network: Network, example: Tensor, setup: Setup) -> str:
    if not setup.other_features:
        return "Give it features of the shape that it was written for, or change its layers."
    fitting = []
    for option, window_shape in setup.other_features.items():
        if _accepts(network, window_shape, example, setup):
            fitting.append(f"features={option} {_describe(window_shape)}")
    if fitting:
        return f"Use {' or '.join(fitting)}, which it can take."
    tried = " and ".join(f"features={option}" for option in setup.other_features)
    return f"It also fails on {tried}, so check the sizes of its layers."


def _accepts(network: Network, window_shape: tuple[int, ...], example: Tensor, setup: Setup) -> bool:
    """Whether the network, built anew for windows of this shape, gives the right outputs for random numbers."""
    x = torch.randn(len(example), *window_shape, dtype=example.dtype, device="cpu")
    try:
        candidate = setup.rebuild(window_shape) if setup.rebuild else deepcopy(network)
        if not isinstance(candidate, Network):
            return False
        return candidate.to(x).eval().logits(x).shape == (len(x), setup.n_outputs)
    except Exception:  # whatever the cause, these features are no remedy
        return False
