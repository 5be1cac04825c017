"""Spell out the members of an ensemble, so that its config.yaml repeats it whatever becomes of the defaults."""

import shlex
from collections.abc import Mapping
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from emonet.config.composing import compose
from emonet.data.study import Study, signal_kind
from emonet.errors import InputError, as_list, listing
from emonet.notes import note

_OWN_TO_A_MEMBER = ("model", "features", "per_band", "optimizer", "scheduler", "augment", "align", "align_weight")
_FOLLOWED = {"window": "length", "preprocess": "l_freq"}  # shared settings that may be auto


def is_ensemble(config: Mapping[str, Any]) -> bool:
    return isinstance(config["model"], Mapping) and config["model"].get("_target_") == "emonet.models.ensemble.Ensemble"


def leaves_members_open(config: Mapping[str, Any]) -> bool:
    return is_ensemble(config) and config["model"].get("members") == "auto"


def with_members(config: Mapping[str, Any], study: Study | None = None) -> dict[str, Any]:
    """Give the config with each member's settings in full. With a ``study``, they are those that suit it."""
    if not is_ensemble(config):
        return dict(config)
    given = as_list(config["model"].get("members")) if study is None else _suited(config, study)
    if set(config["model"]) - {"_target_", "members", "suited"} or len(given) < 2:
        raise InputError("An ensemble takes model.members: auto, or two or more models, as in [tangent,svm].")
    alone = {text: _alone(text) for text in given if isinstance(text, str)}
    config = dict(config)
    for group, key in _FOLLOWED.items():
        if config[group][key] == "auto":
            own = [each[group][key] for each in alone.values() or [compose([])]]
            config[group] = config[group] | {key: None if None in own else own[0]}
    members = [_member(each, alone[each], config) if isinstance(each, str) else each for each in given]
    if not all(isinstance(m, Mapping) and {"name", "model", "features"} <= set(m) for m in members):
        raise InputError("A member of model.members is an option of model, with any overrides.")
    names = [each["name"] for each in members]
    members = [{**m, "name": m["name"] + f"-{k}" * (names.count(m["name"]) > 1)} for k, m in enumerate(members, 1)]
    return config | {"model": {"_target_": config["model"]["_target_"], "members": members}}


def _suited(config: Mapping[str, Any], study: Study) -> list[str]:
    task, kind = "regression" if study.targets else "classification", signal_kind(study)
    texts = config["model"]["suited"][task][kind]
    note(f"The ensemble takes the members for {kind} signals: {listing(texts)}. model.members sets others.")
    return texts


def _keys(overrides: list[str]) -> list[str]:
    return [override.lstrip("+~").partition("=")[0].partition(".")[0] for override in overrides]


def _alone(text: str) -> DictConfig:
    """Compose a member as a run of its own."""
    name, *overrides = shlex.split(text) or [""]
    if shared := [key for key in _keys(overrides) if key not in _OWN_TO_A_MEMBER]:
        raise InputError(f"All members share {shared[0]}. Set it for the whole run, not in the member {text!r}.")
    composed = compose([f"model={name}", *overrides])
    if OmegaConf.missing_keys(composed) or "features" not in composed:
        raise InputError(f"The member {text!r} needs a model other than ensemble, and features, each with a _target_.")
    return composed


def _member(text: str, composed: DictConfig, run: Mapping[str, Any]) -> dict[str, Any]:
    name, *overrides = shlex.split(text)
    composed.preprocess, composed.data.envelope = run["preprocess"], run["data"]["envelope"]  # features refer to these
    own = cast(dict[str, Any], OmegaConf.to_container(composed, resolve=True))
    return {"name": name} | {key: own.get(key) for key in ("model", "features", "per_band", *_keys(overrides))}
