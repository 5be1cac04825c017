"""What a model's constructor, or a function that builds a model, takes."""

import inspect
import re
from typing import Any

from torch import nn

from emonet.own_code import is_ours

_LIST_TYPES = re.compile(r"\b(list|tuple|Sequence|Iterable|Collection)\b", re.IGNORECASE)


def arguments(source: Any) -> dict[str, Any]:
    """Map the arguments of a class or function to their defaults."""
    return {name: parameter.default for name, parameter in _parameters(source).items()}


def may_be_list(source: Any, name: str) -> bool:
    """Whether one value of an argument can be a list, going by its default or else by its annotation."""
    parameter = _parameters(source).get(name)
    if parameter is None:
        return False
    if isinstance(parameter.default, list | tuple):
        return True
    # A user's ``kernel: int | tuple = 3`` is searched when it gets a list.
    trusted = parameter.default is None or is_ours(source)
    return trusted and bool(_LIST_TYPES.search(str(parameter.annotation)))


def means_something_else(source: Any, name: str, fact: Any) -> bool:
    """Whether an argument only shares its name with a fact, as ``channels: int = 16`` does with the channels' names."""
    parameter = _parameters(source).get(name)
    if parameter is None:
        return False
    default = parameter.default
    takes_number = isinstance(default, int | float) or parameter.annotation in (int, "int", float, "float")
    takes_numbers = isinstance(default, list | tuple) and any(isinstance(item, int | float) for item in default)
    if isinstance(fact, int | float):
        return takes_numbers
    return takes_number or (takes_numbers and name in ("channels", "positions"))


def _parameters(source: Any) -> dict[str, inspect.Parameter]:
    """Give the named parameters. A constructor's ``**kwargs`` are followed into its base classes."""
    if not isinstance(source, type):
        return _named(list(inspect.signature(source).parameters.values()))
    found: dict[str, inspect.Parameter] = {}
    for base in source.__mro__:
        if base in (nn.Module, object):
            break
        if "__init__" not in vars(base):
            continue
        after_self = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
        for name, parameter in _named(after_self).items():
            found.setdefault(name, parameter)
        if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in after_self):
            break
    return found


def _named(parameters: list[inspect.Parameter]) -> dict[str, inspect.Parameter]:
    variadic = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
    return {parameter.name: parameter for parameter in parameters if parameter.kind not in variadic}
