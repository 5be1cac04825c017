"""Import a class or function that the user names, and tell its errors from ours."""

import pkgutil
import sys
from pathlib import Path
from types import TracebackType
from typing import Any

from emonet.errors import InputError

_NAMED: set[str] = set()  # the modules of all that has been asked for


def import_named(setting: str, name: object) -> Any:
    """Import ``package.module.Name``, looking in the working directory too, as ``python train.py`` would."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    _NAMED.add(str(name).replace(":", ".").rpartition(".")[0])
    try:
        found = _resolve(str(name))
    except (AttributeError, ImportError, ValueError) as error:
        if own_traceback(error):
            raise
        raise InputError(
            f"{setting} names {name}, which cannot be imported: {error}. "
            "Write it as module.Class, with the module installed or in this folder."
        ) from error
    _NAMED.add(str(getattr(found, "__module__", "")))
    return found


def _resolve(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except AttributeError:
        # The above passes over a submodule whose own imports fail. This shows why they do.
        if ":" not in name and "." in name:
            pkgutil.resolve_name(":".join(name.rsplit(".", 1)))
        raise


def own_traceback(error: BaseException) -> TracebackType | None:
    """Give the traceback from where it enters the user's code, if it does."""
    step = error.__traceback__
    while step:
        module = step.tb_frame.f_globals.get("__name__", "")
        if module in _NAMED and module.partition(".")[0] not in ("emonet", "lightning", "torch"):
            return step
        step = step.tb_next
    return None
