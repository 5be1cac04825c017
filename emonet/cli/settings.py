"""Turn a group of settings into a call."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from emonet.cli.classes import import_named
from emonet.data.study import Study, make_study
from emonet.errors import InputError, listing

_SELECTION = set(inspect.signature(make_study).parameters)


def build_study(data: Mapping[str, Any]) -> Study:
    dataset = instantiate("data", {key: value for key, value in data.items() if key not in _SELECTION})
    return make_study(dataset, **{key: value for key, value in data.items() if key in _SELECTION})


def target(group: str, node: Any) -> tuple[Any, dict[str, Any]]:
    """Give what a group's ``_target_`` names, and the group's other settings."""
    if not isinstance(node, Mapping) or "_target_" not in node:
        raise InputError(f"{group} is {node!r}. Choose one of the options that --help lists.")
    return import_named(f"{group}._target_", node["_target_"]), {k: v for k, v in node.items() if k != "_target_"}


def instantiate(group: str, node: Any) -> Any:
    return call(group, *target(group, node))


def call(group: str, function: Callable[..., Any], settings: Any) -> Any:
    signature = inspect.signature(function)
    try:
        signature.bind(**settings)
    except TypeError as error:
        raise InputError(
            f"The settings under {group} do not fit: {error}. It takes {listing(signature.parameters, 30)}."
        ) from error
    return function(**settings)
