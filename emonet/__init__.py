"""Decode emotion from EEG. Names load on first use, so that importing the package costs nothing."""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from emonet.errors import InputError
from emonet.moved import MovedModules

if TYPE_CHECKING:
    from emonet import features, models
    from emonet.api import evaluate
    from emonet.classifier import Classifier
    from emonet.comparing.api import compare
    from emonet.inference.loading import load
    from emonet.training.tensors import fit

# OpenMP's threads spin while they wait, and beside any busy process they then starve each other. It reads this once,
# as torch loads. Workers and the jobs of a sweep inherit it.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")

sys.meta_path.insert(0, MovedModules())

__version__ = "0.2.0"
__all__ = ["Classifier", "InputError", "compare", "evaluate", "features", "fit", "load", "models"]

_HOMES = {
    "compare": "emonet.comparing.api",
    "evaluate": "emonet.api",
    "Classifier": "emonet.classifier",
    "load": "emonet.inference.loading",
    "fit": "emonet.training.tensors",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in __all__:
        return import_module(f"emonet.{name}")
    raise AttributeError(f"module 'emonet' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
