"""Keys that a command was given, but does not use."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from emonet.errors import InputError

_GROUPS = ("experiment", "launcher", "search", "preset", "hydra")  # they leave no key of their own
_SHARED = ("data", "preprocess", "seed", "out", "figures", "protocol")
KNOWN = {
    "train": (
        *_SHARED,
        *[
            "window",
            "validation",
            "adapt",
            "per_band",
            "init",
            "cache",
            "snapshot_seconds",
            "features",
            "model",
            "trainer",
            "logger",
            "task",
        ],
        *["optimizer", "scheduler", "augment", "align", "align_weight", "compile", "smooth"],
    ),
    "analyze": (*_SHARED, "analysis", "device"),
    "score": (*_SHARED, "checkpoint", "class_map", "adapt", "smooth", "device", "cache"),
}


def unused_keys(command: str, config: Mapping[str, Any], overrides: Collection[str], text: str) -> Iterator[str]:
    """Yield a note for each unused key, but refuse one that was typed and nearly is a real one.

    ``text`` is the config before its interpolations are resolved. A key that another refers to is in use.
    """
    typed = {override.lstrip("+").partition("=")[0].partition(".")[0] for override in overrides}
    for key in config:
        if key in KNOWN[command] or f"${{{key}}}" in text or f"${{{key}." in text:
            continue
        near = [name for name in (*KNOWN[command], *_GROUPS) if _edits(str(key).lower(), name) <= 1 + (len(name) > 7)]
        if near and key in typed:
            raise InputError(f"There is no setting {key}. Did you mean {near[0]}? Write it without the +.")
        near += [f"{group}.{key}" for group, node in config.items() if isinstance(node, Mapping) and key in node]
        yield f"The key {key} is saved with the config, but changes nothing." + (
            f" Did you mean {near[0]}?" if near else ""
        )


def _edits(a: str, b: str) -> int:
    """Count the letters to add, drop, change or swap with their neighbour."""
    rows = [list(range(len(b) + 1))]
    for i in range(1, len(a) + 1):
        rows.append([i])
        for j in range(1, len(b) + 1):
            best = min(rows[i - 1][j] + 1, rows[i][j - 1] + 1, rows[i - 1][j - 1] + (a[i - 1] != b[j - 1]))
            swapped = i > 1 and j > 1 and (a[i - 1], a[i - 2]) == (b[j - 2], b[j - 1])
            rows[i].append(min(best, rows[i - 2][j - 2] + 1) if swapped else best)
    return rows[-1][-1]
