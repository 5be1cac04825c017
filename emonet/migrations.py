"""Bring what an earlier release wrote up to today's format: checkpoints, config.yaml and results.json.

All that emonet knows of earlier formats is in this file. To change a format or a default, raise ``FORMAT_VERSION``
and add a row to ``MIGRATIONS``. A migration only supplies what a file lacks, with the value that it then meant.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

FORMAT_VERSION = 3

Content = dict[str, Any]


@dataclass(frozen=True)
class Migration:
    """What a format version added.

    Attributes:
        train: Keys of a training config, with what their absence meant.
        data: The same under ``data``, for every command.
        preprocess: The same under ``preprocess``, in configs and in checkpoints.
        settings: The same for the arguments of classes and functions, by their bare name. They hold in configs and
            in checkpoints. A default that has changed is listed with its old value.
        checkpoint: Gives a checkpoint of the version before the new layout.
        results: The same for results.json.
    """

    train: Content = field(default_factory=dict)
    data: Content = field(default_factory=dict)
    preprocess: Content = field(default_factory=dict)
    settings: Mapping[str, Content] = field(default_factory=dict)
    checkpoint: Callable[[Content], Content] = dict
    results: Callable[[Content], Content] = dict


def _checkpoint_2(content: Content) -> Content:
    return {"targets": [], "smooth": 0.0, "trained_on": None, "members": []} | content


def _results_2(results: Content) -> Content:
    shared_training = results.get("protocol") in ("cross_subject", "cross_subject_stimulus", "finetune")
    added = {"targets": [], "caveats": {}, "shuffled": "trials", "shared_training": shared_training, "code": None}
    return added | results


def _checkpoint_3(content: Content) -> Content:
    """List the branches. Version 2 joined the features of an ensemble, and nested the models of a member's bands."""
    features = content["features"]
    centre = content["centre"]
    if features["class"] == "Joined":
        joined = features["settings"]
        names = content["members"]
        banded = content.get("banded", [])
        parts = joined["parts"]
        shapes = joined["shapes"]
        centres = _cut(centre, joined["centre_shapes"])
    else:
        names = [""]
        banded = names if content["per_band"] else []
        parts = [features]
        shapes = [[]]
        centres = [centre]

    branches: list[Content] = []
    new_prefixes = {}
    for index, (name, part, shape, own_centre) in enumerate(zip(names, parts, shapes, centres, strict=True)):
        adaptation = None if own_centre is None else {"centre": own_centre}
        member = {"member": name, "features": part, "shape": shape, "adaptation": adaptation}
        member |= {"context": 0.0, "magnitudes": False}
        bands: Iterable[int | None] = range(len(part["settings"]["bands"])) if name in banded else [None]
        for band in bands:
            if len(names) > 1:
                old_prefix = f"members.{index}." if band is None else f"members.{index}.members.{band}."
                new_prefixes[old_prefix] = f"members.{len(branches)}."
            branches.append(member | {"band": band})

    adapt = "baseline" if str(content["centred_on"]).endswith("training baseline") else "subject"
    return content | {
        "branches": branches,
        "weights": {_renamed(name, new_prefixes): value for name, value in content["weights"].items()},
        "adapt": "none" if centre is None else adapt,
    }


def _cut(flat: Any, shapes: list[list[int]]) -> list[Any]:
    if flat is None:
        return [None] * len(shapes)
    parts = flat.split([math.prod(shape) for shape in shapes])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _renamed(name: str, new_prefixes: Mapping[str, str]) -> str:
    for old, new in new_prefixes.items():
        if name.startswith(old):
            return new + name.removeprefix(old)
    return name


def _results_3(results: Content) -> Content:
    leak = "weights" if results.get("protocol") == "transfer" else "windows"
    return {"leak": leak if results.get("leaky") else None, "past": {}, "new_stimuli": None} | results


_UNREGULARISED = {"label_smoothing": 0.0, "input_noise": 0.0, "temperature_scaling": False}

#: By the version that each leads to.
MIGRATIONS = {
    2: Migration(
        train={"task": "classification", "align": "none", "align_weight": 1.0, "smooth": 0, "compile": False},
        settings={
            "read_bids": {"unit": None},
            "read_recordings": {"bits": None, "variable": None},
            "read_table": {"bits": None},
            "simulate_eeg": {"graded": False},
            "simulate_emg": {"graded": False},
            "simulate_ieeg": {"graded": False},
            "HilbertPower": {"mains": [50, 60]},
            "ISC": {"surrogates": None},
            "MuscleActivity": {"baseline": None},
        },
        checkpoint=_checkpoint_2,
        results=_results_2,
    ),
    3: Migration(
        train={"context": 0, "magnitudes": False, "new_stimuli": False},
        data={"stimulus": None},
        preprocess={"unreferenced": [], "repair": False, "quality": False, "causal": False},
        settings={
            "DGCNN": _UNREGULARISED | {"weight_decay": 0.0},
            "EEGNet": _UNREGULARISED,
            "HCNN": _UNREGULARISED | {"batch_size": 50, "weight_decay": 0.0},
            "SAE": _UNREGULARISED,
            "TSception": _UNREGULARISED,
            "GNMF": {"cell_atoms": [1, 1, 1], "plain_atoms": 0, "penalties": [10.0, 10.0], "threshold": 5.0},
            "LowRank": {"rank": 6, "penalty": 0.1, "ridge": 0.0, "temperature_scaling": False},
            "RepeatedSplits": {"unit": "trial"},
            "Tangent": {"temperature_scaling": False},
            "ValenceTracker": {"signs": None, "robust": False},
        },
        checkpoint=_checkpoint_3,
        results=_results_3,
    ),
}


def migrate_checkpoint(content: Content) -> Content:
    """Give a checkpoint today's layout. Its settings follow in ``migrate_settings``, once their classes are known."""
    for migration in _since(content["format_version"]):
        content = migration.checkpoint(content)
        content["preprocess"] = deepcopy(migration.preprocess) | content["preprocess"]
    return content


def migrate_settings(names: Iterable[str], settings: Content, version: int) -> Content:
    """Complete the settings of a class, given the bare ``names`` of emonet's own classes among its bases."""
    settings = dict(settings)
    for name in names:
        for migration in _since(version):
            for key, value in migration.settings.get(name, {}).items():
                settings.setdefault(key, deepcopy(value))
    return settings


def migrate_config(config: Content) -> Content:
    """Complete a resolved config. Those before version 3 do not state their version."""
    version = config.get("format_version", 1)
    config = _with_old_settings(config, version)
    for migration in _since(version):
        if isinstance(config.get("data"), dict):
            config["data"] |= {key: value for key, value in migration.data.items() if key not in config["data"]}
        if isinstance(config.get("preprocess"), dict):
            config["preprocess"] = deepcopy(migration.preprocess) | config["preprocess"]
        if "model" in config:
            config |= {key: value for key, value in migration.train.items() if key not in config}
    return config | {"format_version": FORMAT_VERSION}


def migrate_facts(facts: Content, version: int) -> Content:
    """Give what a user's network is told about the data, as the release that saved its config would have."""
    if version >= 3:
        return facts
    added = ("num_classes", "num_electrodes", "chunk_size", "sampling_rate")
    kept = {name: value for name, value in facts.items() if name not in added}
    return {"n_bands": 1, "gives_probabilities": False} | kept


def migrate_results(results: Content) -> Content:
    """Complete a results.json. Those before version 3 all state version 1."""
    for migration in _since(results.get("format_version", 1)):
        results = migration.results(results)
    return results


def _since(version: int) -> list[Migration]:
    return [migration for new_version, migration in MIGRATIONS.items() if new_version > version]


def _may_be_own_network(model: Any) -> bool:
    return isinstance(model, dict) and not str(model.get("_target_")).startswith(("emonet.", "sklearn."))


def _with_old_settings(node: Any, version: int) -> Any:
    """Copy a config, and complete every node in it that names one of emonet's classes or functions."""
    if isinstance(node, list):
        return [_with_old_settings(item, version) for item in node]
    if not isinstance(node, dict):
        return node
    copy = {key: _with_old_settings(value, version) for key, value in node.items()}
    if version < 3 and "per_band" in node and _may_be_own_network(node.get("model")):
        copy["model"].setdefault("format_version", version)  # for ``migrate_facts``
    target = str(node.get("_target_"))
    if target.startswith("emonet."):
        return migrate_settings([target.rpartition(".")[2]], copy, version)
    return copy
