"""Turn a composed config into a study and an experiment."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from emonet.cli.classes import import_named
from emonet.data.study import Study, make_study
from emonet.errors import InputError, listing
from emonet.evaluation.experiment import Experiment
from emonet.evaluation.planning import Validation
from emonet.features.preprocess import Preprocess
from emonet.features.windows import Windowing
from emonet.files import cache_folder
from emonet.models.blueprint import Blueprint

_SELECTION = set(inspect.signature(make_study).parameters)


def build_study(data: Mapping[str, Any]) -> Study:
    dataset = _instantiate("data", {key: value for key, value in data.items() if key not in _SELECTION})
    return make_study(dataset, **{key: value for key, value in data.items() if key in _SELECTION})


def build_experiment(config: Mapping[str, Any], sharers: int = 1) -> Experiment:
    return Experiment(
        preprocess=_call("preprocess", Preprocess, config["preprocess"]),
        window=_call("window", Windowing, config["window"]),
        features=_instantiate("features", config["features"]),
        model=Blueprint(*_target("model", config["model"])),
        protocol=_instantiate("protocol", config["protocol"]),
        validation=_call("validation", Validation, config["validation"]),
        adapt=config["adapt"],
        per_band=config["per_band"],
        trainer=config["trainer"],
        seed=config["seed"],
        cache=_cache(config["cache"]),
        snapshot_seconds=config["snapshot_seconds"],
        make_logger=partial(_make_logger, *_target("logger", config["logger"])) if config["logger"] else None,
        sharers=sharers,
    )


def _cache(setting: Any) -> Path | None:
    if setting is True:
        return cache_folder() / "features"
    return Path(str(setting)).expanduser() if setting else None


def _make_logger(cls: type, settings: dict[str, Any], folder: Path) -> Any:
    place = {"save_dir": str(folder)} if "save_dir" in inspect.signature(cls).parameters else {}
    try:
        return _call("logger", cls, place | settings)
    except ImportError as error:
        raise InputError(f"The logger {cls.__name__} cannot start: {error}") from error


def _target(group: str, node: Any) -> tuple[Any, dict[str, Any]]:
    if not isinstance(node, Mapping) or "_target_" not in node:
        raise InputError(f"{group} is {node!r}. Choose one of the options that --help lists.")
    return import_named(f"{group}._target_", node["_target_"]), {k: v for k, v in node.items() if k != "_target_"}


def _instantiate(group: str, node: Any) -> Any:
    return _call(group, *_target(group, node))


def _call(group: str, function: Callable[..., Any], settings: Any) -> Any:
    signature = inspect.signature(function)
    try:
        signature.bind(**settings)
    except TypeError as error:
        raise InputError(
            f"The settings under {group} do not fit: {error}. It takes {listing(signature.parameters, 30)}."
        ) from error
    return function(**settings)
