"""Import a class that the user names."""

import pkgutil
import sys
from pathlib import Path
from typing import Any

from emonet.errors import InputError


def import_named(setting: str, name: object) -> Any:
    """Import ``package.module.Name``, looking in the working directory too, as ``python train.py`` would."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return pkgutil.resolve_name(str(name))
    except (AttributeError, ImportError, ValueError) as error:
        raise InputError(
            f"{setting} names {name}, which cannot be imported: {error}. "
            "Write it as module.Class, with the module installed or in this folder."
        ) from error
