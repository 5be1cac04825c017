"""Find files in a user's folders."""

import re
from collections.abc import Iterator
from pathlib import Path

from emonet.errors import InputError


def existing(path: str | Path) -> Path:
    """Check a ``data.path``, which Hydra may give as a number."""
    resolved = Path(str(path)).expanduser()
    if not resolved.exists():
        raise InputError(f"{resolved}: no such file or folder. Check the path.")
    return resolved


def files_under(root: Path, depth: int) -> Iterator[Path]:
    """Give ``root`` if it is a file, or else its files down to ``depth`` levels, but for hidden ones."""
    if not root.is_dir() or root.suffix == ".mff":  # an EGI recording is a folder
        yield root
    elif depth:
        for entry in sorted(root.iterdir(), key=lambda entry: natural(entry.name)):
            if not entry.name.startswith((".", "~$", "__MACOSX")):
                yield from files_under(entry, depth - 1)


def natural(text: str) -> list[int | str]:
    """A sort key that puts 2 before 10."""
    parts = re.split(r"(\d+)", text)  # the runs of digits are at the odd indices
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]
