"""Turn a group of settings into an object, through Hydra."""

import inspect
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import InstantiationException

from emonet.cli.task import Request, repeatable
from emonet.config.imports import import_named, own_traceback
from emonet.data.custom import as_dataset
from emonet.data.naming import only_subjects
from emonet.data.ratings import make_rated_study
from emonet.data.study import Study, make_study
from emonet.data.trial import Dataset
from emonet.errors import InputError, listing
from emonet.files import cache_folder
from emonet.models.spec import arguments
from emonet.notes import note
from emonet.own_code import is_plain
from emonet.progress import Progress
from emonet.report.console import printed_warnings, progress_bars
from emonet.study.folder import RunFolder

_SELECTION = set(inspect.signature(make_study).parameters) - {"dataset"}


def build_study(data: Mapping[str, Any], regression: bool = False, source: Any = None) -> Study:
    """Read the data that the settings name, unless its ``source`` is at hand."""
    with only_subjects(data.get("subjects")):
        dataset = read_dataset(data, source)
    selection = {key: value for key, value in data.items() if key in _SELECTION}
    if regression:
        return make_rated_study(dataset, **selection)
    if isinstance(selection.get("target"), list):
        raise InputError(f"data.target lists {listing(selection['target'])}. Name one column, or set task=regression.")
    return make_study(dataset, **selection)


def cache_of(setting: Any) -> Path | None:
    if setting is True:
        return cache_folder() / "features"
    return Path(str(setting)).expanduser() if setting else None


def read_dataset(data: Mapping[str, Any], source: Any = None) -> Dataset:
    settings = {key: value for key, value in data.items() if key not in _SELECTION}
    return as_dataset(
        instantiate("data", settings) if source is None else source,
        str(data["_target_"]) if source is None else "the given data",
    )


def run_folder(request: Request) -> RunFolder:
    """Check a request's folder. A setting that a config leaves out has the default of its class."""
    implied: dict[str, Any] = {}
    for group, node in request.config.items():
        if isinstance(node, Mapping) and str(node.get("_target_")).startswith("emonet."):
            target = import_named(f"{group}._target_", node["_target_"])
            defaults = arguments(target) if isinstance(target, type) else _defaults(target)
            implied |= {
                f"{group}.{name}": value for name, value in defaults.items() if name in node and is_plain(value)
            }
    implied |= {f"data.{name}": value for name, value in _defaults(make_study).items() if is_plain(value)}
    return RunFolder(request.out, repeatable(request.config), json.loads(json.dumps(implied)))


@contextmanager
def noting(request: Request) -> Iterator[tuple[list[str], Progress]]:
    """Print notes and progress while a request is carried out, and gather the notes."""
    with printed_warnings() as notes, progress_bars(live=request.n_jobs == 1) as progress:
        for text in request.notes:
            note(text)
        yield notes, progress


def _defaults(function: Any) -> dict[str, Any]:
    return {name: parameter.default for name, parameter in inspect.signature(function).parameters.items()}


def named_targets(key: str, node: Any) -> Iterator[Any]:
    """Import every ``_target_`` in and below a node."""
    if isinstance(node, Mapping) and node.get("_target_"):
        yield import_named(f"{key}._target_", node["_target_"])
    for name, child in node.items() if isinstance(node, Mapping) else enumerate(node) if isinstance(node, list) else ():
        yield from named_targets(f"{key}.{name}", child)


def prepare(group: str, node: Any, target: Any = None) -> Any:
    """Give a group's ``_target_``, or else ``target``, with the group's settings. Nested targets are built."""
    if not isinstance(node, Mapping) or not (target or "_target_" in node):
        raise InputError(f"{group} is {node!r}. Choose one of the options that --help lists.")
    target = target or import_named(f"{group}._target_", node["_target_"])
    list(named_targets(group, dict(node) | {"_target_": None}))  # for the errors, and to know the user's frames
    try:
        return hydra.utils.instantiate({**node, "_target_": target}, _partial_=True, _convert_="all")
    except InstantiationException as error:
        if error.__cause__ and (isinstance(error.__cause__, InputError) or own_traceback(error.__cause__)):
            raise error.__cause__ from None
        raise InputError(f"The settings under {group} cannot be built: {error}") from error


def instantiate(group: str, node: Any, target: Any = None) -> Any:
    return checked_call(group, prepare(group, node, target))


def checked_call(group: str, call: partial[Any]) -> Any:
    """Called here, since Hydra would wrap the target's own errors in one of its own."""
    signature = inspect.signature(call.func)
    try:
        signature.bind(*call.args, **call.keywords)
    except TypeError as error:
        raise InputError(
            f"The settings under {group} do not fit: {error}. It takes {listing(signature.parameters, 30)}."
        ) from error
    return call()
