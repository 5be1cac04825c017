"""Spell out the members of an ensemble, so that its config.yaml repeats it whatever becomes of the defaults."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
from omegaconf import DictConfig, OmegaConf

from emonet.config.composing import compose, key_of
from emonet.data.study import Study, signal_kind
from emonet.errors import InputError, as_list, listing
from emonet.notes import note

_ENSEMBLE = ("emonet.models.ensemble.Ensemble", "emonet.models.Ensemble")
_OWN_TO_A_MEMBER = (
    *("model", "features", "per_band", "context", "magnitudes"),
    *("optimizer", "scheduler", "augment", "align", "align_weight"),
)
_FOLLOW_THE_MEMBERS = {"window": "length", "preprocess": "l_freq"}  # shared settings that may be auto

# Models of time need trials that last, and enough of them to learn from.
_LONG_TRIAL = 20.0  # seconds
_MANY_TRIALS = 100
# From this size on, one split has enough trials to weigh the members.
_TRIALS_FOR_ONE_SPLIT = 500

_DESCRIPTIONS = {
    "long_scalp": "long trials of scalp signals",
    "stored": "long trials of stored features",
    "short_stored": "stored features",
}


def is_ensemble(config: Mapping[str, Any]) -> bool:
    return isinstance(config["model"], Mapping) and config["model"].get("_target_") in _ENSEMBLE


def member_configs(config: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Give the whole config as each member sees it. Members that are not yet spelt out are left out."""
    if not is_ensemble(config):
        return [{**config, "name": ""}]
    return [{**config, **member} for member in as_list(config["model"]["members"]) if isinstance(member, Mapping)]


def with_listed_members(config: Mapping[str, Any], folders: Sequence[str] = ()) -> dict[str, Any]:
    """Spell out the members that the config lists. Those of ``members: auto`` wait for ``suited_to``."""
    if not is_ensemble(config) or config["model"].get("members") == "auto":
        return dict(config)
    return _with_members(config, as_list(config["model"].get("members")), folders)


def suited_to(config: Mapping[str, Any], study: Study, folders: Sequence[str] = ()) -> dict[str, Any]:
    """Settle what an ensemble leaves open until the study is known: its members and its validation."""
    if not is_ensemble(config):
        return dict(config)
    if config["model"].get("members") == "auto":
        task = "regression" if study.targets else "classification"
        kind = _kind_of(study, config)
        texts = config["model"]["suited"][task][kind]
        if _holds_out_stimuli(config["protocol"]):
            texts = [config["model"]["suited"]["for_new_stimuli"].get(text, text) for text in texts]
        described = _DESCRIPTIONS.get(kind, f"{kind} signals")
        note(f"The ensemble takes the members for {described}: {listing(texts)}. model.members sets others.")
        config = _with_members(config, texts, folders)
    validation = dict(config["validation"])
    is_large = len(study.trials) >= _TRIALS_FOR_ONE_SPLIT
    if validation["folds"] == "auto":
        validation["folds"] = 5 if is_large else 3
    if validation["use"] == "auto":
        validation["use"] = 1 if is_large else 3
    return {**config, "validation": validation}


def _holds_out_stimuli(protocol: Mapping[str, Any]) -> bool:
    return "stimulus_folds" in protocol or protocol.get("unit") == "stimulus"


def _kind_of(study: Study, config: Mapping[str, Any]) -> str:
    """Name the row of ``model.suited`` for a study."""
    keeps_trials_whole = config["window"]["length"] is None
    splits_trials = str(config["protocol"].get("_target_")).endswith("ShuffledWindows")
    is_long = np.median([trial.duration for trial in study.trials]) >= _LONG_TRIAL
    has_past = is_long and len(study.trials) >= _MANY_TRIALS and not (keeps_trials_whole or splits_trials)
    if study.trials[0].supplied:
        return "stored" if has_past else "short_stored"
    kind = signal_kind(study)
    return "long_scalp" if kind == "scalp" and has_past else kind


def _with_members(config: Mapping[str, Any], listed: Sequence[Any], folders: Sequence[str]) -> dict[str, Any]:
    """Give the config with each member in full. One that is ``listed`` as text is composed as a run of its own."""
    if set(config["model"]) - {"_target_", "members", "suited"} or len(listed) < 2:
        raise InputError("An ensemble takes model.members: auto, or two or more models, as in [tangent,svm].")
    alone = {text: _compose_alone(text, folders) for text in listed if isinstance(text, str)}
    config = dict(config)
    for group, key in _FOLLOW_THE_MEMBERS.items():
        if config[group][key] == "auto":
            values = [composed[group][key] for composed in alone.values() or [compose([])]]
            config[group] = config[group] | {key: None if None in values else values[0]}

    members = [_spelt_out(each, alone[each], config) if isinstance(each, str) else each for each in listed]
    if not all(isinstance(member, Mapping) and {"name", "model", "features"} <= set(member) for member in members):
        raise InputError("A member of model.members is an option of model, with any overrides.")
    names = [member["name"] for member in members]
    for index, name in enumerate(names):
        if names.count(name) > 1:
            members[index] = {**members[index], "name": f"{name}-{index + 1}"}
    return config | {"model": {"_target_": config["model"]["_target_"], "members": members}}


def _compose_alone(text: str, folders: Sequence[str]) -> DictConfig:
    name, *overrides = shlex.split(text) or [""]
    for key in _groups_of(overrides):
        if key not in _OWN_TO_A_MEMBER:
            raise InputError(f"All members share {key}. Set it for the whole run, not in the member {text!r}.")
    composed = compose([f"model={name}", *overrides], folders)
    if OmegaConf.missing_keys(composed) or "features" not in composed:
        raise InputError(f"The member {text!r} needs a model other than ensemble, and features, each with a _target_.")
    return composed


def _spelt_out(text: str, composed: DictConfig, run: Mapping[str, Any]) -> dict[str, Any]:
    """Give a member's name, model and features, with whatever else its text sets."""
    name, *overrides = shlex.split(text)
    # The settings of some features refer to these.
    composed.preprocess = run["preprocess"]
    composed.data.envelope = run["data"]["envelope"]
    resolved = cast(dict[str, Any], OmegaConf.to_container(composed, resolve=True))
    return {"name": name} | {
        key: resolved.get(key) for key in ("model", "features", "per_band", *_groups_of(overrides))
    }


def _groups_of(overrides: Sequence[str]) -> list[str]:
    return [key_of(override).partition(".")[0] for override in overrides]
