"""Released import paths still import, and each setting has one default."""

import inspect
import pkgutil
from importlib import import_module

import pytest
import yaml

from emonet.config.composing import CONF
from emonet.features.preprocess import Preprocess
from emonet.features.windows import Windowing
from emonet.migrations import migrate_config
from emonet.models.arguments import arguments
from emonet.study.experiment import Validation
from tests.golden.make import FOLDER

# These options are variants of another, whose file has the defaults of their class.
VARIANTS = {"filter_bank", "last_trials"}
OPTIONS = [path for group in ("model", "features", "protocol") for path in sorted((CONF / group).glob("*.yaml"))]


def test_every_released_module_imports():
    names = (FOLDER / "released_modules.txt").read_text().split()
    assert all(inspect.ismodule(import_module(name)) for name in names)
    assert import_module("emonet.models.hcnn").HCNN is import_module("emonet.models").HCNN


def as_lists(value):
    return [as_lists(item) for item in value] if isinstance(value, list | tuple) else value


def differences(target, settings):
    defaults = arguments(target)
    stated = {name: value for name, value in settings.items() if name in defaults and "${" not in str(value)}
    return {
        name: (value, defaults[name])
        for name, value in stated.items()
        if as_lists(defaults[name]) not in (value, inspect.Parameter.empty) and [defaults[name]] != value
        if "factory" not in repr(defaults[name])
    }


def test_a_class_has_the_defaults_of_its_option():
    found = {}
    for path in OPTIONS:
        content = yaml.safe_load(path.read_text())
        node = content.get(path.parent.name, content)
        if str(node.get("_target_")).startswith("emonet.") and path.stem not in VARIANTS:
            found[path.stem] = differences(pkgutil.resolve_name(node["_target_"]), node)
    assert len(found) > 25
    assert {name: differing for name, differing in found.items() if differing} == {}


@pytest.mark.parametrize(
    ("key", "cls"), {"preprocess": Preprocess, "window": Windowing, "validation": Validation}.items()
)
def test_the_shared_settings_have_the_defaults_of_train_yaml(key, cls):
    assert differences(cls, yaml.safe_load((CONF / "train.yaml").read_text())[key]) == {}


def test_an_old_config_gets_the_old_defaults_and_a_new_one_is_left_alone():
    member = {"name": "a", "model": {"_target_": "emonet.models.LowRank", "rank": 3}}
    old = migrate_config({"data": {}, "model": {"members": [member]}})
    assert old["new_stimuli"] is False
    assert old["model"]["members"][0]["model"].items() >= {"rank": 3, "ridge": 0, "temperature_scaling": False}.items()
    new = {"format_version": 3, "data": {}, "model": member["model"]}
    assert migrate_config(new) == new
