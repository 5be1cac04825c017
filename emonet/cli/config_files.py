"""``emonet train FILE.yaml``: a run's saved config, which is complete, or the user's own, which has a defaults list."""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from emonet.config.composing import CONF, search_path
from emonet.errors import InputError
from emonet.files import cache_folder, write_text

# The names under which Hydra gets the two configs. The user's file may itself be called train.yaml.
_OURS = "emonet-defaults"
_OWN = "own-settings"


class ConfigFile(NamedTuple):
    """The ``flags`` and ``overrides`` with which Hydra reads a file, and the file's ``content``."""

    flags: list[str]
    overrides: list[str]
    content: dict[str, Any]

    @property
    def chooses_data(self) -> bool:
        """Whether the file says which reader to use, so that none is to be guessed from ``data.path``."""
        if "defaults" not in self.content or "_target_" in (self.content.get("data") or {}):
            return True
        return any(_group_of(entry) == "data" for entry in self.content["defaults"])


def open_config(path: Path, command: str) -> ConfigFile:
    """Prepare a YAML file for the command whose own config is conf/``command``.yaml."""
    path = path.resolve()
    if not path.is_file():
        raise InputError(f"{path}: no such file. Give the config.yaml of a run, or a YAML file of your own.")
    try:
        text = path.read_text(encoding="utf-8-sig")
        content = yaml.safe_load(text)
    except (UnicodeDecodeError, yaml.YAMLError) as error:
        raise InputError(f"{path} is not valid YAML in UTF-8: {' '.join(str(error).split())}") from error
    if not isinstance(content, dict) or not isinstance(content.get("defaults", []), list):
        raise InputError(f"{path} must hold settings as key: value, and any defaults as a list.")

    is_complete = "defaults" not in content and "_target_" in (content.get("data") or {})
    if is_complete:
        # Beside a run's config, Hydra would take the folder "figures" for a group of options.
        folder = _stored({path.name: text}) if (path.parent / "figures").is_dir() else path.parent
        return ConfigFile(["--config-path", str(folder), "--config-name", path.name], [], content)

    ours = (CONF / f"{command}.yaml").read_text(encoding="utf-8")
    our_groups = {_group_of(entry) or "" for entry in yaml.safe_load(ours)["defaults"]} - {""}
    added, choices = _sorted_defaults(content.get("defaults", []), command, our_groups)
    content = content | {"defaults": [_OURS, *added, "_self_", *choices]}
    files = {f"{_OURS}.yaml": ours, f"{_OWN}.yaml": yaml.safe_dump(content, sort_keys=False, allow_unicode=True)}
    folders = [CONF]
    # Hydra takes any folder beside the file for a group, so it looks there only if there is something to find.
    if added or any(any(path.parent.glob(f"{group}/*.yaml")) for group in our_groups):
        folders.insert(0, path.parent)
    return ConfigFile(["--config-path", str(_stored(files)), "--config-name", _OWN], [search_path(folders)], content)


def _sorted_defaults(defaults: list[Any], command: str, our_groups: set[str]) -> tuple[list[Any], list[Any]]:
    """Divide a defaults list into the entries that add to the command's config, and overrides of its choices."""
    added, choices = [], []
    for entry in defaults:
        group = _group_of(entry) or ""
        if entry in (command, f"/{command}", "_self_") or group.startswith("preset"):  # presets follow by themselves
            continue
        if group in our_groups or group.startswith("hydra/"):
            choices.append({f"override {group}": next(iter(entry.values()))})
        else:
            added.append(entry)
    return added, choices


def _group_of(entry: Any) -> str | None:
    """Give the group of an entry such as ``override /model: svm``, or ``None`` for the name of a file."""
    if not isinstance(entry, dict) or not entry:
        return None
    return str(next(iter(entry))).split()[-1].lstrip("/")


def _stored(files: dict[str, str]) -> Path:
    """Write configs into a folder of their own. It is no temporary one, since the jobs of a cluster read it later."""
    folder = cache_folder() / "configs" / hashlib.sha256(repr(files).encode()).hexdigest()[:16]
    for name, text in files.items():
        write_text(folder / name, text)
    return folder
