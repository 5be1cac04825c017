"""Keys that a command was given, but does not use."""

from collections.abc import Collection, Iterator, Mapping
from difflib import get_close_matches
from typing import Any

from emonet.config.composing import key_of
from emonet.errors import InputError

_GROUPS = ("experiment", "launcher", "search", "preset", "hydra")  # they leave no key of their own
_SHARED = ("data", "preprocess", "seed", "out", "figures", "protocol", "format_version")
_DECODER = ("window", "features", "adapt", "context", "magnitudes", "model", "per_band", "smooth", "init", "task")
_TRAINING = ("validation", "trainer", "optimizer", "scheduler", "augment", "align", "align_weight", "compile")
KNOWN = {
    "train": (*_SHARED, *_DECODER, *_TRAINING, "new_stimuli", "cache", "snapshot_seconds", "logger"),
    "analyze": (*_SHARED, "analysis", "device"),
    "score": (*_SHARED, "checkpoint", "class_map", "adapt", "smooth", "device", "cache"),
}
_SIMILARITY = 0.75  # two swapped letters among four still count as a near miss


def unused_keys(command: str, config: Mapping[str, Any], overrides: Collection[str], text: str) -> Iterator[str]:
    """Yield a note for each unused key, but refuse one that was typed and nearly is a real one.

    ``text`` is the config before its interpolations are resolved. A key that another refers to is in use.
    """
    typed = {key_of(override).partition(".")[0] for override in overrides}
    for key in config:
        is_referred_to = f"${{{key}}}" in text or f"${{{key}." in text
        if key in KNOWN[command] or is_referred_to:
            continue
        misspelt = near_miss(str(key), [*KNOWN[command], *_GROUPS])
        if misspelt and key in typed:
            raise InputError(f"There is no setting {key}. Did you mean {misspelt}? Write it without the +.")
        remark = f"The key {key} is saved with the config, but changes nothing."
        meant = misspelt or nested_key(key, config)
        yield f"{remark} Did you mean {meant}?" if meant else remark


def near_miss(key: str, names: Collection[str]) -> str | None:
    """Give the name that ``key`` is a misspelling of. A longer word that only contains a name is none."""
    of_like_length = [name for name in names if abs(len(name) - len(key)) <= 1 + len(name) // 8]
    matches = get_close_matches(key.lower(), of_like_length, n=1, cutoff=_SIMILARITY)
    return matches[0] if matches else None


def nested_key(key: str, config: Mapping[str, Any]) -> str | None:
    """Find a key of this name one level down, such as ``model.lr`` for ``lr``."""
    for group, node in config.items():
        if isinstance(node, Mapping) and key in node:
            return f"{group}.{key}"
    return None
