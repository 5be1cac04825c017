"""A config that is ready to be carried out, whether it came from the command line or from Python."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from emonet.config.keys import unused_keys
from emonet.errors import InputError, listing
from emonet.migrations import migrate_config


@dataclass(frozen=True)
class Request:
    """What the user asked for.

    Attributes:
        config: Plain data in today's format, as config.yaml will hold it.
        out: The run's folder.
        n_jobs: How many jobs of a sweep run at once on this machine.
        notes: Remarks on the config.
        folders: Those with the user's own options, which the members of an ensemble may name.
        objects: What came from Python as an object, and so is only described in ``config``: the source of "data", a
            ``ModelSpec`` for "model", the "features", the "protocol", and arguments of the "trainer".
    """

    config: dict[str, Any]
    out: Path
    n_jobs: int = 1
    notes: list[str] = field(default_factory=list)
    folders: Sequence[str] = ()
    objects: Mapping[str, Any] = field(default_factory=dict)


def resolve(command: str, composed: DictConfig, overrides: Collection[str], out: Path, n_jobs: int = 1) -> Request:
    """Resolve the interpolations of a composed config, and bring it up to date if an earlier release saved it."""
    missing = OmegaConf.missing_keys(composed)
    if missing:
        raise InputError(f"{listing(missing)} must be set. Add {min(missing)}=... to the command.")
    config = migrate_config(cast(dict[str, Any], OmegaConf.to_container(composed, resolve=True)))
    config["out"] = str(out.absolute())
    return Request(config, out, n_jobs, list(unused_keys(command, config, overrides, str(composed))))


def repeatable(config: Mapping[str, Any]) -> dict[str, Any]:
    """Give the config with absolute paths, so that it repeats the run from any working directory."""
    config = _anchored(_anchored(config, "init"), "checkpoint")
    if str(config["data"].get("_target_")).startswith("emonet."):  # a user's function may mean anything by "path"
        config["data"] = _anchored(config["data"], "path")
    return config


def _anchored(node: Mapping[str, Any], key: str) -> dict[str, Any]:
    if node.get(key) is None:
        return dict(node)
    return {**node, key: str(Path(str(node[key])).expanduser().resolve())}
