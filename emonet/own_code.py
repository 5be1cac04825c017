"""A user's own classes and functions: their names, the code that they rest on, and their errors."""

import ast
import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

from emonet.errors import InputError, as_list

_PLAIN = (bool, int, float, str, type(None))


def is_ours(thing: Any) -> bool:
    """Say whether a class, function or instance comes from emonet."""
    return str(getattr(thing, "__module__", "")).startswith("emonet.")


def name_of(thing: Any) -> str:
    """Give the dotted name of a class or function, or of an instance's class.

    emonet's own classes go by their bare names, so that their files can move.
    """
    if not hasattr(thing, "__qualname__"):
        thing = type(thing)
    if is_ours(thing):
        return thing.__name__
    return import_path(thing)


def import_path(thing: Any) -> str:
    """Give the name under which a class or function can be imported.

    A class that a function made is not in that function's module, but a package above it may offer it.
    """
    name = thing.__qualname__
    home = module = str(thing.__module__)
    while module:
        if getattr(sys.modules.get(module), name, None) is thing:
            return f"{module}.{name}"
        module = module.rpartition(".")[0]
    return f"{home}.{name}"


def is_plain(value: Any) -> bool:
    """Whether a checkpoint can hold a value: numbers, text, and lists and mappings of those."""
    if type(value) is dict:
        return all(is_plain(key) and is_plain(item) for key, item in value.items())
    if type(value) in (list, tuple):
        return all(is_plain(item) for item in value)
    return type(value) in _PLAIN


def check_plain(group: str, settings: dict[str, Any]) -> None:
    """Refuse settings that a checkpoint cannot hold. ``group`` is their config group, such as "model"."""
    for name, value in settings.items():
        if not is_plain(value):
            raise InputError(
                f"{group}.{name} holds an object, which a checkpoint cannot store. Give numbers, text or lists, and "
                "build anything else in your own code."
            )


def code_hash(thing: Any) -> str | None:
    """Hash the source of a user's class or function, and of the user's modules that it imports.

    For a class from an installed package, all of that package is hashed.

    Returns:
        A SHA-256 digest; an empty string for emonet's own code; or ``None`` if there is no file to read.
    """
    if is_ours(thing):
        return ""
    module = sys.modules.get(getattr(thing, "__module__", ""))
    file = getattr(module, "__file__", None)
    if module is None or not file or not Path(file).is_file() or "<locals>" in name_of(thing):
        return None

    files: set[Path] = set()
    if _is_installed(Path(file)):
        files.add(Path(file))
        top_package = sys.modules[module.__name__.partition(".")[0]]
        for folder in getattr(top_package, "__path__", ()):
            files.update(Path(folder).rglob("*.py"))
    else:
        _follow_imports(Path(file), module.__package__ or "", files)
    # Sorting the digests makes the result independent of where the files lie.
    digests = sorted(hashlib.sha256(path.read_bytes()).digest() for path in files)
    return hashlib.sha256(b"".join(digests)).hexdigest()


def file_hashes(source: Any, settings: Mapping[str, Any]) -> dict[str, str]:
    """Hash the files that the settings of a user's class or function name, such as weights, by the setting's name."""
    if is_ours(source):
        return {}
    hashes = {}
    for name, value in settings.items():
        files = [file for item in as_list(value) for file in _files_named(name, item)]
        if files:
            hashes[name] = hashlib.sha256(b"".join(map(_digest, files))).hexdigest()
    return hashes


def _files_named(setting: str, value: Any) -> list[Path]:
    """Only the setting ``weights`` may name a folder. Any other word could be a folder's name by chance."""
    if not isinstance(value, str) or not value:
        return []
    try:
        path = Path(value).expanduser()
        if setting == "weights" and path.is_dir():
            return sorted(file for file in path.rglob("*") if file.is_file())
        return [path] if path.is_file() else []
    except (OSError, RuntimeError):  # text that is no path
        return []


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def is_from_library(thing: Any) -> bool:
    """Say whether a class or function comes from an installed package other than emonet."""
    file = getattr(sys.modules.get(getattr(thing, "__module__", "")), "__file__", None)
    return file is not None and _is_installed(Path(file)) and not is_ours(thing)


def _is_installed(path: Path) -> bool:
    """Say whether a file belongs to an installed package or to the standard library."""
    if "site-packages" in path.parts or "dist-packages" in path.parts:
        return True
    return path.is_relative_to(sysconfig.get_path("stdlib"))


def _follow_imports(path: Path, package: str, found: set[Path]) -> None:
    """Add to ``found`` a file and every file of the user's that it imports, inside functions too. Nothing is run."""
    if path in found or _is_installed(path):
        return
    found.add(path)
    for name in _imports(path, package):
        if name.partition(".")[0] == "emonet":
            continue
        for spec in _modules_along(name):
            if spec.has_location and spec.origin:
                _follow_imports(Path(spec.origin), spec.parent or "", found)


def _modules_along(name: str) -> Iterator[ModuleSpec]:
    """Find ``a``, ``a.b`` and ``a.b.c`` for the name ``a.b.c``, as far as they are modules, without importing them."""
    parts = name.split(".")
    folders = None  # a top-level module is searched for on sys.path
    for depth in range(1, len(parts) + 1):
        module_name = ".".join(parts[:depth])
        spec = getattr(sys.modules.get(module_name), "__spec__", None) or PathFinder.find_spec(module_name, folders)
        if spec is None:
            return
        yield spec
        folders = spec.submodule_search_locations
        if not folders:
            return


def _imports(path: Path, package: str) -> Iterator[str]:
    """Give the absolute dotted name of all that a file in ``package`` imports."""
    try:
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
    except (SyntaxError, ValueError):  # compiled, or broken and never imported
        return
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)
