"""Work out what was typed for a run, such as ``model=lowrank``. Its config.yaml holds only what that expanded to."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any, cast

import yaml
from omegaconf import OmegaConf

from emonet.config.composing import CONF, compose
from emonet.evaluation.rows import GROUPS, Finished
from emonet.study.folder import settings_of


def identify(run: Finished) -> Finished:
    """Give a run the option of each config group, and the keys that its user chose.

    A sweep's job records what was typed. For any other run, each option is the one that is closest to its settings,
    and the chosen keys are those that the options do not explain.
    """
    options = {}
    for group in GROUPS:
        option = _closest_option(group, run.settings)
        if option:
            options[group] = option
    if run.overrides is None:
        return replace(run, options=options, chosen=_unexplained_keys(run.settings, options))
    options |= {key: value for key, value in run.overrides.items() if key in GROUPS}
    chosen = list(run.overrides)
    if "trainer" in chosen:  # all else that its options set leaves the result as it is
        chosen.append("trainer.precision")
    return replace(run, options=options, chosen=tuple(chosen))


def _closest_option(group: str, settings: Mapping[str, Any]) -> str | None:
    """Name the option that builds the same class, and has the fewest other settings."""
    target = settings.get(f"{group}._target_")
    if target is None:
        return None
    distances = {}
    for name, own in _options(group).items():
        if own.get("_target_") == target:
            distances[name] = sum(settings.get(f"{group}.{key}") != value for key, value in own.items())
    if distances:
        return min(distances, key=distances.__getitem__)
    return "custom" if "custom" in _options(group) else None


@cache
def _options(group: str) -> dict[str, dict[str, Any]]:
    """Give the settings of each of a group's options, by name."""
    return {path.stem: _read_option(group, path.stem) for path in sorted((CONF / group).glob("*.yaml"))}


def _read_option(group: str, name: str) -> dict[str, Any]:
    """Read what an option sets within its own group. Composing all options with Hydra would take seconds."""
    text = (CONF / group / f"{name}.yaml").read_text(encoding="utf-8")
    content = yaml.safe_load(text) or {}
    settings: dict[str, Any] = {}
    for default in content.pop("defaults", []):
        if isinstance(default, str) and default != "_self_":  # another option, which this one extends
            settings |= _read_option(group, default)
    if "@package _global_" in text:
        content = content.get(group) or {}
    return settings | content


def _unexplained_keys(settings: Mapping[str, Any], options: Mapping[str, str]) -> tuple[str, ...]:
    """Give the keys that would have to be typed, along with the model, to get these settings."""
    choices = [f"model={options['model']}"] if "model" in options else []
    keys = [group for group in options if group != "features"]
    if "features" in options and options["features"] != _closest_option("features", _defaults(*choices)):
        keys.append("features")
        choices.append(f"features={options['features']}")
    defaults = _defaults(*choices)

    for key, value in settings.items():
        group, _, setting = key.partition(".")
        if group in options and setting == "_target_":
            explained = options[group] != "custom"
        else:
            default = defaults.get(key)
            follows_another_key = "${" in str(default)
            settled_by_ensemble = default == "auto" and "model.members" in settings and group != "model"
            explained = default == value or follows_another_key or settled_by_ensemble
        if not explained:
            keys.append(key)
    return tuple(keys)


@cache
def _defaults(*choices: str) -> dict[str, Any]:
    return settings_of(cast(dict[str, Any], OmegaConf.to_container(compose(list(choices)))))
