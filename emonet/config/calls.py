"""Turn the arguments of ``emonet.evaluate`` or ``emonet.Classifier`` into a request.

Names and numbers go into the config. Objects are kept as they are, and the config only describes them.
"""

import inspect
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from emonet.config.composing import compose, is_group, key_of, layout_of
from emonet.config.experiment import model_settings
from emonet.config.keys import KNOWN, near_miss, nested_key
from emonet.config.request import Request, resolve
from emonet.config.settings import prepare
from emonet.errors import InputError
from emonet.evaluation.splitters import Splitter
from emonet.features.base import Features
from emonet.features.custom import make_features
from emonet.models.spec import ModelSpec
from emonet.own_code import import_path, is_plain

_IN_MEMORY = "emonet.api.in_memory"


def make_request(
    data: Any, settings: Mapping[str, Any], overrides: Sequence[str], out: Path, unless_set: Mapping[str, Any]
) -> Request:
    """Compose the config of a call.

    Args:
        data: A path, or data that is in memory.
        settings: The call's keywords, with ``__`` for each dot. "model", "features" and "protocol" may be objects.
        overrides: Settings as on the command line. They come after the options that keywords choose.
        out: The run's folder.
        unless_set: Values for top-level keys, in place of the usual defaults.
    """
    typed = [key_of(override) for override in overrides]
    if "out" in typed:
        raise InputError("Give the run's folder as the argument out, not among the overrides.")
    objects: dict[str, Any] = {}
    options = []
    values = {}
    for keyword, value in settings.items():
        if is_group(keyword) and isinstance(value, str):
            options.append(f"{keyword}={value}")
        elif keyword in ("model", "features", "protocol"):
            if value is not None:
                objects[keyword] = value
        else:
            values[_dotted(keyword, settings.get("model"))] = _as_plain(value)
    twice = sorted(set(values) & set(typed))
    if twice:
        raise InputError(f"{twice[0]} is set both by a keyword and among the overrides. Set it once.")

    if not isinstance(data, str | os.PathLike):
        objects["data"] = data
    elif "data" not in typed:
        options.insert(0, f"data={layout_of(Path(data).expanduser())}")
    custom = [f"{group}=custom" for group in ("data", "model", "features") if group in objects]
    composed = compose([*custom, *options, *overrides])
    OmegaConf.set_struct(composed, False)  # a user's own class has settings that conf/ does not list
    _name_objects(composed, data, objects)
    object_settings = _set_values(composed, values, objects)

    request = resolve("train", composed, overrides, out)
    config = request.config
    given = {key.partition(".")[0] for key in [*typed, *values, *settings]}
    config |= {key: value for key, value in unless_set.items() if key not in given}
    if "model" in objects:
        objects["model"] = _model(config, objects["model"], object_settings["model"])
    if "features" in objects:
        objects["features"] = _features(config, objects["features"])
    if "protocol" in objects:
        objects["protocol"] = _protocol(config, objects["protocol"], [*typed, *values])
    objects["trainer"] = object_settings["trainer"]
    return replace(request, objects=objects)


def _dotted(keyword: str, model: Any) -> str:
    """Give a keyword's config key. Within a scikit-learn estimator, as in ``model__svc__C``, the ``__`` stays."""
    if keyword.startswith("model__") and hasattr(model, "get_params"):
        return keyword.replace("__", ".", 1)
    return keyword.replace("__", ".")


def _as_plain(value: Any) -> Any:
    """Turn NumPy's numbers and arrays, tuples, ranges and paths into what a config can hold."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple | range):
        return [_as_plain(item) for item in value]
    if isinstance(value, dict):
        return {_as_plain(key): _as_plain(item) for key, item in value.items()}
    return value


def _name_objects(composed: DictConfig, data: Any, objects: Mapping[str, Any]) -> None:
    if "data" in objects:
        composed.data._target_ = _IN_MEMORY
    else:
        composed.data.path = _literal(os.fspath(data))
    for group in ("model", "features"):
        if group in objects:
            composed[group]._target_ = _import_path(objects[group])


def _set_values(composed: DictConfig, values: Mapping[str, Any], objects: Mapping[str, Any]) -> dict[str, Any]:
    """Put keywords into the config. Gives those of the model and the trainer that are objects, by group and name."""
    object_settings: dict[str, dict[str, Any]] = {"model": {}, "trainer": {}}
    for key, value in values.items():
        group, _, name = key.partition(".")
        if group not in KNOWN["train"]:
            meant = near_miss(group, KNOWN["train"]) or nested_key(group, composed)
            hint = f"Did you mean {meant.replace('.', '__')}?" if meant else "emonet train --help lists them."
            raise InputError(f"There is no setting {group}. {hint}")
        if not is_plain(value):
            takes_objects = group == "trainer" or (group == "model" and "model" in objects)
            if not (takes_objects and name):
                raise InputError(f"{key} takes numbers, text or lists of them; got {_described(value)}.")
            object_settings[group][name] = value
        try:
            OmegaConf.update(composed, key, _literal(_described(value)), merge=False)
        except OmegaConfBaseException as error:
            raise InputError(f"{key} cannot be set: {str(error).splitlines()[0]}") from error
    return object_settings


def _model(config: dict[str, Any], model: Any, object_settings: Mapping[str, Any]) -> ModelSpec:
    """Describe a model that was given as an object, and record in the config the settings that it brought."""
    spec = ModelSpec.of(model, model_settings(config["model"]) | dict(object_settings))
    config["model"] |= {name: _described(value) for name, value in spec.settings.items()}
    return spec


def _features(config: dict[str, Any], features: Any) -> Features:
    """The same for features."""
    source = features
    own_settings: dict[str, Any] = {}
    if isinstance(features, Features):
        source, own_settings = features.origin()
    elif isinstance(features, partial) and not features.args:
        source, own_settings = features.func, features.keywords
    settings = _as_plain(own_settings) | prepare("features", config["features"], dict).keywords
    config["features"] |= _described(settings)
    return make_features(source, settings)


def _protocol(config: dict[str, Any], splitter: Any, keys: Sequence[str]) -> Splitter:
    """The same for a scikit-learn splitter."""
    protocol = Splitter(splitter)
    for key in keys:
        if key.partition(".")[0] == "protocol":
            raise InputError(f"{key} does not reach {type(splitter).__name__}. Give the splitter its own arguments.")
    names = inspect.signature(type(splitter)).parameters
    arguments = {name: _as_plain(getattr(splitter, name, inspect.Parameter.empty)) for name in names}
    described = {"_target_": _import_path(splitter), **arguments} if is_plain(arguments) else _described(splitter)
    config["protocol"] = {"_target_": _import_path(protocol), "splitter": described}
    return protocol


def _import_path(thing: Any) -> str:
    """Give the ``_target_`` of a class or function, or of the class of an instance."""
    if isinstance(thing, partial):
        thing = thing.func
    if not hasattr(thing, "__qualname__"):
        thing = type(thing)
    return import_path(thing)


def _described(value: Any) -> Any:
    """Give a setting as config.yaml holds it. An object becomes its ``repr``, without any address."""
    value = _as_plain(value)
    if isinstance(value, list):
        return [_described(item) for item in value]
    if isinstance(value, dict):
        return {key: _described(item) for key, item in value.items()}
    if is_plain(value):
        return value
    return re.sub(r" at 0x\w+", "", " ".join(repr(value).split()))


def _literal(value: Any) -> Any:
    """Keep text from being read as an interpolation."""
    if isinstance(value, list):
        return [_literal(item) for item in value]
    if isinstance(value, dict):
        return {key: _literal(item) for key, item in value.items()}
    return value.replace("${", "\\${") if isinstance(value, str) else value
