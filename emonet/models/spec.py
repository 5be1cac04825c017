"""A model's class and settings: enough to build it for any fold, or again from a checkpoint."""

import inspect
from dataclasses import dataclass
from itertools import product, takewhile
from typing import Any, cast

import numpy as np
import torch
from torch import nn

from emonet.errors import InputError, listing
from emonet.models.base import Model, Wrapped
from emonet.models.classical.estimator import Estimator
from emonet.own_code import is_plain

#: Settings of training that a user's own constructor may name too. Then both get them.
SHARED = ("lr", "batch_size", "weight_decay", "patience", "min_steps", "regression", "n_classes")


@dataclass(frozen=True)
class ModelSpec:
    """``cls`` is a ``Model``, or a module or scikit-learn estimator that is then wrapped in one."""

    cls: Any
    settings: dict[str, Any]

    def __post_init__(self) -> None:
        if not (isinstance(self.cls, type) and (issubclass(self.cls, nn.Module) or hasattr(self.cls, "get_params"))):
            raise InputError(
                "model._target_ must name a subclass of torch.nn.Module or LightningModule, or a scikit-learn "
                f"estimator's class; got {self.cls!r}."
            )
        if unknown := [name for name in self.settings if name not in self._defaults]:
            raise InputError(
                f"{self.cls.__name__} has no setting {listing(unknown)}. It takes {listing(self._defaults, 30)}."
            )

    @property
    def wrapper(self) -> Any:
        return None if issubclass(self.cls, Model) else Wrapped if issubclass(self.cls, nn.Module) else Estimator

    @property
    def _defaults(self) -> dict[str, Any]:
        around = dict(list(arguments(self.wrapper).items())[1:]) if self.wrapper else {}
        return around | arguments(self.cls)

    @property
    def searched(self) -> list[str]:
        """Name the settings that list candidates: a list in place of one value, or a list of lists."""
        names = []
        for name, value in self.settings.items():
            default = self._defaults[name]
            if isinstance(value, list) and value:
                nested = isinstance(default, list | tuple) and all(isinstance(item, list) for item in value)
                if nested or isinstance(default, int | float | str):
                    names.append(name)
        return names

    def candidates(self) -> list["ModelSpec"]:
        """Give every combination of the searched settings. The last setting varies fastest."""
        names = self.searched
        grid = product(*(self.settings[name] for name in names))
        return [ModelSpec(self.cls, self.settings | dict(zip(names, values, strict=True))) for values in grid]

    def bind(self, **facts: Any) -> "ModelSpec":
        """Add the facts about the data that the constructor asks for, and pin its defaults for checkpoints."""
        defaults = self._defaults
        if facts.get("regression") and "regression" not in defaults:
            raise InputError(
                f"{self.cls.__name__} only classifies. "
                "For task=regression, use a network, tangent, lowrank, nmf, svm or knn."
            )
        pinned = {name: value for name, value in defaults.items() if is_plain(value)}
        settings = pinned | {name: value for name, value in facts.items() if name in defaults} | self.settings
        required = [name for name, value in defaults.items() if value is inspect.Parameter.empty]
        if missing := [name for name in required if name not in settings]:
            raise InputError(
                f"{self.cls.__name__} needs {listing(missing)}. Set it with +model.{missing[0]}=VALUE; "
                f"only {listing(facts)} come from the data."
            )
        return ModelSpec(self.cls, settings)

    def build(self, seed: int = 0) -> Model:
        """Make the model on the CPU, with initial weights that depend on ``seed`` alone."""
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            torch.default_generator.manual_seed(seed)
            own = {name: value for name, value in self.settings.items() if name in arguments(self.cls)}
            if own.get("chs_info"):  # as MNE has it, which a checkpoint cannot hold
                own["chs_info"] = [each | {"loc": np.array(each["loc"])} for each in own["chs_info"]]
            if not self.wrapper:
                return cast(Model, self.cls(**own))
            rest = [name for name in self.settings if name not in own or (name in SHARED and own[name] is not None)]
            return self.wrapper(self.cls(**own), **{n: self.settings[n] for n in rest if n in arguments(self.wrapper)})


def arguments(cls: type) -> dict[str, Any]:
    """Map a constructor's arguments to their defaults, following ``**kwargs`` into base classes."""
    arguments: dict[str, Any] = {}
    for base in takewhile(lambda base: base not in (nn.Module, object), cls.__mro__):
        if "__init__" in vars(base):
            parameters = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
            for parameter in parameters:
                if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
                    arguments.setdefault(parameter.name, parameter.default)
            if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters):
                break
    return arguments
