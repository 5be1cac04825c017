"""Turn the settings under ``preprocess`` into a ``Preprocess``."""

import inspect
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from emonet.config.imports import import_named
from emonet.config.settings import instantiate
from emonet.errors import InputError
from emonet.features.cleaning import Cleaning
from emonet.features.preprocess import Preprocess
from emonet.own_code import check_plain

_BUILT_IN = {field.name for field in fields(Preprocess)} - {"cleaning"}


def build_preprocess(node: Any) -> Preprocess:
    """Build the settings. ``_target_`` names the user's own cleaning, which gets the keys that emonet does not know."""
    if isinstance(node, Mapping) and "cleaning" in node:
        raise InputError("There is no preprocess.cleaning. Name your function with +preprocess._target_=my.clean.")
    if not isinstance(node, Mapping) or not node.get("_target_"):
        return instantiate("preprocess", node, Preprocess)

    function = import_named("preprocess._target_", node["_target_"])
    if function is Preprocess:
        return instantiate("preprocess", node, Preprocess)
    settings = {key: value for key, value in node.items() if key not in _BUILT_IN and key != "_target_"}
    check_plain("preprocess", settings)
    try:
        inspect.signature(function).bind("raw", **settings)
    except TypeError as error:
        raise InputError(
            f"preprocess._target_={node['_target_']} cannot take a Raw and the settings {settings}: {error}."
        ) from error
    preprocess = instantiate("preprocess", {key: value for key, value in node.items() if key in _BUILT_IN}, Preprocess)
    preprocess.cleaning = Cleaning(function, settings)
    return preprocess
