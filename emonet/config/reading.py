"""Read the study that a config names."""

import inspect
from collections.abc import Mapping
from typing import Any

from emonet.config.members import member_configs
from emonet.config.settings import instantiate
from emonet.data.custom import as_dataset
from emonet.data.datasets.layouts import USUAL_FEATURES
from emonet.data.naming import only_subjects
from emonet.data.ratings import make_rated_study
from emonet.data.study import Study, make_study
from emonet.data.trial import Dataset
from emonet.errors import InputError, check_choice, listing
from emonet.features.stored import SuppliedFeatures

# The keys under ``data`` that choose trials, labels and channels. The others go to the reader.
_SELECTION = set(inspect.signature(make_study).parameters) - {"dataset", "repair"}


def read_training_study(config: Mapping[str, Any], source: Any = None) -> Study:
    """Read the study of a training config, with stored features if a model asks for them."""
    check_choice("task", config["task"], ("classification", "regression"))
    data = config["data"]
    if data["target"] is None:
        raise InputError("Training needs data.target: the column to decode, such as label or valence.")
    stored = _stored_names(config)
    if stored:
        usual = USUAL_FEATURES.get(str(data["_target_"]).removeprefix("emonet.data.read_"))
        if not usual:
            raise InputError(f"features=stored needs a data set that ships features: data={listing(USUAL_FEATURES)}.")
        names = {*stored, data.get("features")} - {None}
        if len(names) > 1:
            raise InputError("features.name and data.features differ. Set one of them.")
        data = data | {"features": names.pop() if names else usual}
    preprocess = config["preprocess"]
    repair = isinstance(preprocess, Mapping) and bool(preprocess.get("repair", True))
    return read_study(data, config["task"] == "regression", source, repair)


def read_study(data: Mapping[str, Any], regression: bool = False, source: Any = None, repair: bool = False) -> Study:
    """Read the data that the settings name, unless its ``source`` is at hand, and choose its trials and labels."""
    with only_subjects(data.get("subjects")):
        dataset = read_dataset(data, source)
    selection = {key: value for key, value in data.items() if key in _SELECTION}
    selection["repair"] = repair
    if regression:
        return make_rated_study(dataset, **selection)
    if isinstance(selection.get("target"), list):
        raise InputError(f"data.target lists {listing(selection['target'])}. Name one column, or set task=regression.")
    return make_study(dataset, **selection)


def read_dataset(data: Mapping[str, Any], source: Any = None) -> Dataset:
    if source is not None:
        return as_dataset(source, "the given data")
    settings = {key: value for key, value in data.items() if key not in _SELECTION}
    return as_dataset(instantiate("data", settings), str(data["_target_"]))


def _stored_names(config: Mapping[str, Any]) -> set[str | None]:
    """Give ``features.name`` of each member that takes the features which a data set ships."""
    names = set()
    for member in member_configs(config):
        node = member.get("features")
        if isinstance(node, Mapping) and str(node.get("_target_")).endswith(f".{SuppliedFeatures.__name__}"):
            names.add(node.get("name"))
    return names
