"""Turn a group of settings into an object, through Hydra."""

import inspect
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import InstantiationException

from emonet.config.imports import import_named, own_traceback
from emonet.errors import InputError, listing
from emonet.files import cache_folder


def instantiate(group: str, node: Any, target: Any = None) -> Any:
    """Call a group's ``_target_``, or else ``target``, with the group's settings."""
    return checked_call(group, prepare(group, node, target))


def prepare(group: str, node: Any, target: Any = None) -> partial[Any]:
    """Give that call without making it. Targets that are nested in the settings are built."""
    if not isinstance(node, Mapping) or not (target or "_target_" in node):
        raise InputError(f"{group} is {node!r}. Choose one of the options that --help lists.")
    target = target or import_named(f"{group}._target_", node["_target_"])
    list(named_targets(group, {**node, "_target_": None}))  # for clear errors, and to know the user's frames
    try:
        # Hydra would import the target again by its ``__qualname__``, which fails for a class that a function made.
        call = hydra.utils.instantiate({**node, "_target_": dict}, _partial_=True, _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__
        if cause and (isinstance(cause, InputError) or own_traceback(cause)):
            raise cause from None
        raise InputError(f"The settings under {group} cannot be built: {error}") from error
    if not callable(target):
        raise InputError(f"{group}._target_ must name a class or a function; got {target!r}.")
    return partial(target, *call.args, **call.keywords)


def checked_call(group: str, call: partial[Any]) -> Any:
    """Make a prepared call here, since Hydra would wrap the target's own errors in one of its own."""
    signature = inspect.signature(call.func)
    try:
        signature.bind(*call.args, **call.keywords)
    except TypeError as error:
        raise InputError(
            f"The settings under {group} do not fit: {error}. It takes {listing(signature.parameters, 30)}."
        ) from error
    return call()


def named_targets(key: str, node: Any) -> Iterator[Any]:
    """Import every ``_target_`` in and below a node."""
    if isinstance(node, Mapping):
        if node.get("_target_"):
            yield import_named(f"{key}._target_", node["_target_"])
        for name, child in node.items():
            yield from named_targets(f"{key}.{name}", child)
    elif isinstance(node, list):
        for index, child in enumerate(node):
            yield from named_targets(f"{key}.{index}", child)


def cache_of(setting: Any) -> Path | None:
    """Give the folder that the key ``cache`` stands for."""
    if setting is True:
        return cache_folder() / "features"
    return Path(str(setting)).expanduser() if setting else None
