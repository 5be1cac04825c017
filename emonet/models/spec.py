"""A model's source and settings: enough to build it for any fold, or again from a checkpoint."""

import inspect
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import nn

from emonet.errors import InputError, listing
from emonet.migrations import FORMAT_VERSION
from emonet.models.arguments import arguments, may_be_list, means_something_else
from emonet.models.axes import parse_grid, parse_input
from emonet.models.base import Model, Network, Wrapped
from emonet.models.classical.estimator import Estimator
from emonet.models.history import copy_history
from emonet.own_code import is_plain, name_of
from emonet.runtime.seeding import seeded

#: Settings of training that a user's own constructor may name too. Then both get them.
SHARED = ("lr", "batch_size", "weight_decay", "patience", "min_steps", "regression", "n_classes")
# The lengths of axes that ``model.input`` makes. A constructor that names one gets it too.
_AXIS_LENGTHS = ("grid_size", "n_steps")
# What a wrapper must know of its module in order to call it.
_INTERFACE = ("input", *_AXIS_LENGTHS, "output", "standardize", "extras", "gives_probabilities")


@dataclass(frozen=True)
class ModelSpec:
    """How to build a model. A plain module or a scikit-learn estimator is wrapped in a ``Model``.

    Attributes:
        source: A class, a function that builds a model, or a plain module that is copied.
        settings: The arguments of the source and of its wrapper.
        searched: The settings that list candidates for a nested search. ``bind`` finds them.
        initial: A network of the class ``source``, whose weights every model starts from.
        facts: For an instance, those facts about the data that its class asks for. They help to build it again.
        supplied: The arguments of the source that ``bind`` took from the data.
        when_fitted: Settings that change once a model is fitted: a file of weights that it no longer needs.
        format_version: That of the config, which decides what the source is told about the data.
    """

    source: Any
    settings: dict[str, Any]
    searched: tuple[str, ...] = ()
    initial: Network | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    supplied: tuple[str, ...] = ()
    when_fitted: dict[str, Any] = field(default_factory=dict)
    format_version: int = FORMAT_VERSION

    def __post_init__(self) -> None:
        is_model_class = _is_class_of(self.source, nn.Module) or _is_estimator(self.source)
        if not callable(self.source) or (isinstance(self.source, type) and not is_model_class):
            raise InputError(
                "model._target_ must name a subclass of torch.nn.Module or LightningModule, a scikit-learn "
                f"estimator's class, or a function that builds one; got {self.source!r}."
            )
        defaults = self.defaults
        unknown = [name for name in self.settings if name not in defaults]
        if unknown:
            remedy = " To search an instance's own settings, pass its class." if self.is_instance else ""
            raise InputError(
                f"{self.name} has no setting {listing(unknown)}. It takes {listing(defaults, 30)}.{remedy}"
            )

    @classmethod
    def of(cls, model: Any, settings: Mapping[str, Any]) -> "ModelSpec":
        """Describe a class, a function or an instance. ``settings`` take the place of an instance's own."""
        if isinstance(model, partial) and not model.args:
            return cls(model.func, model.keywords | dict(settings))
        if isinstance(model, Wrapped):
            interface = {name: value for name, value in model.constructor_arguments().items() if name in _INTERFACE}
            return cls(model.module, interface | dict(settings))
        if isinstance(model, Model):
            initial = model if isinstance(model, Network) else None
            return cls(type(model), model.constructor_arguments() | dict(settings), initial=initial)
        if _is_estimator(model) and not isinstance(model, type):
            nested = {name: value for name, value in settings.items() if "__" in name}
            own = deepcopy(model).set_params(**nested).get_params(deep=False)
            return cls(type(model), own | {name: value for name, value in settings.items() if name not in nested})
        return cls(model, dict(settings))

    @property
    def is_instance(self) -> bool:
        return isinstance(self.source, nn.Module)

    @property
    def cls(self) -> Any:
        """The class or the function by which a checkpoint names the model."""
        return type(self.source) if self.is_instance else self.source

    @property
    def name(self) -> str:
        return getattr(self.cls, "__name__", None) or name_of(self.cls)

    @property
    def own_defaults(self) -> dict[str, Any]:
        """The arguments of the source, with their defaults."""
        return {} if self.is_instance else arguments(self.source)

    @property
    def own_settings(self) -> dict[str, Any]:
        """The settings that go to the source."""
        accepted = self.own_defaults
        return {name: value for name, value in self.settings.items() if name in accepted}

    @property
    def defaults(self) -> dict[str, Any]:
        """Every setting, of the source or of its wrapper, with its default."""
        if _is_class_of(self.source, Model):
            return self.own_defaults
        if _is_estimator(self.source):
            return _wrapper_defaults(Estimator) | self.own_defaults
        if isinstance(self.source, type) or self.is_instance:
            return _wrapper_defaults(Wrapped) | self.own_defaults
        # What a function builds is known only once it is called.
        return _wrapper_defaults(Estimator) | _wrapper_defaults(Wrapped) | self.own_defaults

    def wrapper_takes(self, name: str) -> bool:
        """Whether a setting goes to the wrapper of a plain module, and is none of the source's own."""
        return name in self.defaults and name not in self.own_defaults

    def bind(self, **facts: Any) -> "ModelSpec":
        """Add the facts about the data that the source asks for, pin its defaults, and find the searched settings."""
        defaults = self.defaults
        if facts.get("regression") and "regression" not in defaults:
            raise InputError(
                f"{self.name} only classifies. "
                "For task=regression, use a network, logistic, tangent, lowrank, nmf, svm or knn."
            )
        pinned = {name: value for name, value in defaults.items() if is_plain(value)}
        facts = {name: value for name, value in facts.items() if not means_something_else(self.cls, name, value)}
        asked = {name: value for name, value in facts.items() if name in defaults}
        settings = pinned | asked | self.settings
        required = [name for name, value in defaults.items() if value is inspect.Parameter.empty]
        missing = [name for name in required if name not in settings]
        if missing:
            raise InputError(
                f"{self.name} needs {listing(missing)}. Set it with +model.{missing[0]}=VALUE; "
                f"only {listing(facts)} come from the data."
            )
        supplied = [name for name in self.own_defaults if name in asked and name not in self.settings]
        bound = replace(self, settings=settings, supplied=tuple(supplied))
        if self.is_instance:
            bound = replace(bound, facts={name: facts[name] for name in arguments(self.cls) if name in facts})
        listed = [name for name in settings if name in self.settings and bound._lists_candidates(name)]
        # Where only the constructor can tell candidates from a value that is a list, it is asked.
        searched = [name for name in listed if defaults[name] is not None or bound._takes_items(name, listed)]
        return replace(bound, searched=tuple(searched))

    def _lists_candidates(self, name: str) -> bool:
        """Whether a setting is a list in place of one value, or a list of lists in place of one list."""
        value, default = self.settings[name], self.defaults[name]
        if not isinstance(value, list) or not value:
            return False
        if (name == "grid_size" and self._has_grid()) or (self.wrapper_takes(name) and may_be_list(Wrapped, name)):
            return False
        if not self.is_instance and may_be_list(self.source, name):
            return default is not inspect.Parameter.empty and all(isinstance(item, list) for item in value)
        return default is None or isinstance(default, int | float | str)

    def _takes_items(self, name: str, listed: list[str]) -> bool:
        """Whether the model can be built with the first item of a list, in place of the list."""
        sure = [each for each in listed if self.defaults[each] is not None]
        unsure = [each for each in listed if each not in sure and each != name]
        for others in ([*sure, *unsure], sure):
            first_items = {each: self.settings[each][0] for each in [name, *others]}
            try:
                model = replace(self, settings=self.settings | first_items).build()
                # scikit-learn looks at an estimator's settings only when it is fitted.
                getattr(getattr(model, "estimator", None), "_validate_params", lambda: None)()
            except Exception:  # a user's constructor can fail in any way on a value of the wrong kind
                continue
            return True
        return False

    def candidates(self) -> list["ModelSpec"]:
        """Give every combination of the searched settings. The last setting varies fastest."""
        candidates = []
        for values in product(*(self.settings[name] for name in self.searched)):
            chosen = dict(zip(self.searched, values, strict=True))
            candidates.append(replace(self, settings=self.settings | chosen, searched=()))
        return candidates

    def as_fitted(self, model: Model) -> "ModelSpec":
        """Give the spec that builds a fitted ``model`` again, with what training has found out about it."""
        settings = self.settings | self.when_fitted
        if isinstance(model, Wrapped):
            settings |= {name: value for name, value in model.findings().items() if self.wrapper_takes(name)}
        return replace(self, settings=settings)

    def build(self, seed: int = 0) -> Model:
        """Make the model on the CPU. Its weights depend on ``seed`` alone, or are a copy of an instance's."""
        with seeded(seed), torch.device("cpu"):
            built = self._call_source()
            if not isinstance(built, Model):
                return self._wrapped(built)
        self._check_nothing_is_ignored()
        if self.initial is not None:
            _copy_weights(self.initial, built)
        return built

    def _call_source(self) -> Any:
        if self.is_instance:
            return deepcopy(self.source).cpu()
        own = self.own_settings
        if self._has_grid() and isinstance(self.own_defaults.get("grid_size"), tuple):
            own["grid_size"] = parse_grid(own["grid_size"])  # one length stands for both
        if own.get("chs_info"):  # as MNE has it, which a checkpoint cannot hold
            own["chs_info"] = [channel | {"loc": np.array(channel["loc"])} for channel in own["chs_info"]]
        return self.source(**own)

    def _has_grid(self) -> bool:
        wanted = self.settings.get("input") if self.wrapper_takes("input") else None
        return wanted is not None and "height" in parse_input(wanted)

    def _wrapped(self, built: Any) -> Model:
        wrapper: Any = Wrapped if isinstance(built, nn.Module) else Estimator
        if wrapper is Estimator and not _is_estimator(built):
            raise InputError(
                f"{self.name} must return a torch.nn.Module or a scikit-learn estimator; got {type(built).__name__}."
            )
        self._check_nothing_is_ignored(wrapper)
        taken_by_source, accepted = self.own_defaults, _wrapper_defaults(wrapper)
        settings = {}
        for name, value in self.settings.items():
            is_shared = name in (*SHARED, *_AXIS_LENGTHS) and value is not None
            if name in accepted and (name not in taken_by_source or is_shared):
                settings[name] = value
        return wrapper(built, **settings)

    def _check_nothing_is_ignored(self, wrapper: type | None = None) -> None:
        """A function takes the settings of either wrapper, but what it builds may need neither."""
        used = {*self.own_defaults, *(_wrapper_defaults(wrapper) if wrapper else ())}
        used |= {"n_classes", "regression", "gives_probabilities"}  # these come without being asked for
        for name in self.settings.keys() - used:
            if self.settings[name] != self.defaults[name]:
                raise InputError(f"model.{name} does not reach the model that {self.name} builds. Set it there.")


def _wrapper_defaults(wrapper: type) -> dict[str, Any]:
    """Give a wrapper's arguments after the first, which is what it wraps."""
    return dict(list(arguments(wrapper).items())[1:])


def _is_class_of(source: Any, base: type) -> bool:
    return isinstance(source, type) and issubclass(source, base)


def _is_estimator(thing: Any) -> bool:
    return hasattr(thing, "get_params") and not isinstance(thing, nn.Module) and not _is_class_of(thing, nn.Module)


def _copy_weights(source: Network, target: Model) -> None:
    """The scaling and the temperature are left out: each fit learns its own."""
    fitted = ("scaler.", "ratings.", "tempering")
    weights = {name: value for name, value in source.state_dict().items() if not name.startswith(fitted)}
    try:
        target.load_state_dict(weights, strict=False)
    except RuntimeError as error:
        raise InputError(
            f"The settings under model change the shape of this {type(source).__name__}, so its weights do not fit. "
            "Pass its class in place of an instance."
        ) from error
    copy_history(source, target)
