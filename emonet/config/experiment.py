"""Turn a composed config into an experiment, and carry it out."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from emonet.cli.task import Request
from emonet.config.members import is_ensemble, leaves_members_open, with_members
from emonet.config.settings import (
    build_study,
    cache_of,
    checked_call,
    instantiate,
    named_targets,
    noting,
    prepare,
    run_folder,
)
from emonet.data.datasets.layouts import USUAL_FEATURES
from emonet.data.study import Study
from emonet.errors import InputError, as_list, check_choice, listing
from emonet.features.custom import make_features
from emonet.features.preprocess import Preprocess
from emonet.features.stored import SuppliedFeatures
from emonet.features.windows import Windowing
from emonet.models.base import Network
from emonet.models.ensemble import Ensemble
from emonet.models.spec import ModelSpec, arguments
from emonet.notes import note
from emonet.own_code import is_ours
from emonet.runtime.resources import job_resources
from emonet.study.experiment import Experiment, Validation
from emonet.study.folder import ADDED_KEYS
from emonet.study.run import Run, run_study
from emonet.training.optimization import Optimization
from emonet.training.single import overrides

_DECIDING = ("optimizer", "scheduler", "augment", "protocol", "trainer")  # besides the model and the features
_REGULARISERS = ("label_smoothing", "input_noise", "temperature_scaling")


def carry_out(request: Request, **given: Any) -> Run:
    """Do a run. The ``data``, ``model`` or ``features`` may be ``given`` as objects, in place of their targets."""
    with noting(request) as (notes, progress):
        config, study = with_study(request.config, given.get("data"))
        folder, config = run_folder(request._replace(config=config)), ADDED_KEYS | config
        with job_resources(config["trainer"], request.n_jobs) as (trainer, sharers):
            experiment = build_experiment(config | {"trainer": trainer}, sharers, **given)
            return run_study(study(), experiment, folder, progress, notes)


def with_study(config: Mapping[str, Any], source: Any = None) -> tuple[dict[str, Any], Callable[[], Study]]:
    """Give the config in full, and what reads its study. That waits, so that wrong settings are refused first."""
    if leaves_members_open(config):
        study = read_study(config, source)
        return with_members(config, study), lambda: study
    config = with_members(config)
    return config, partial(read_study, config, source)


def read_study(config: Mapping[str, Any], source: Any = None) -> Study:
    config = ADDED_KEYS | dict(config)
    check_choice("task", config["task"], ("classification", "regression"))
    data = config["data"]
    if data["target"] is None:
        raise InputError("Training needs data.target: the column to decode, such as label or valence.")
    if stored := _stored_names(config):
        if not (usual := USUAL_FEATURES.get(str(data["_target_"]).removeprefix("emonet.data.read_"))):
            raise InputError(f"features=stored needs a data set that ships features: data={listing(USUAL_FEATURES)}.")
        if len(names := {*stored, data.get("features")} - {None}) > 1:
            raise InputError("features.name and data.features differ. Set one of them.")
        data = data | {"features": next(iter(names), usual)}
    return build_study(data, config["task"] == "regression", source)


def _stored_names(config: Mapping[str, Any]) -> set[str | None]:
    """Give ``features.name`` of the model, or of each member, that takes the features which a data set ships."""
    users = config["model"]["members"] if is_ensemble(config) and not leaves_members_open(config) else [config]
    nodes = [node for each in users if isinstance(node := each.get("features"), Mapping)]
    return {node.get("name") for node in nodes if str(node.get("_target_")).endswith(f".{SuppliedFeatures.__name__}")}


def build_experiment(config: Mapping[str, Any], sharers: int = 1, **given: Any) -> Experiment:
    if is_ensemble(config):
        return _ensemble(config, sharers, given)
    features, model = (
        prepare("features", config["features"], given.get("features")),
        _model(config["model"], given.get("model")),
    )
    named = [each for group in _DECIDING for each in named_targets(group, config.get(group))]
    augment = config.get("augment") and instantiate("augment", config["augment"])
    optimizer, scheduler = (config.get(g) and prepare(g, _without_nulls(config[g])) for g in ("optimizer", "scheduler"))
    if optimizer and (twice := sorted(set(optimizer.keywords) & set(model.searched))):
        raise InputError(f"optimizer.{twice[0]} would overrule the list in model.{twice[0]}. Set one of them.")
    return Experiment(
        preprocess=instantiate("preprocess", config["preprocess"], Preprocess),
        window=instantiate("window", config["window"], Windowing),
        features=make_features(features.func, features.keywords),
        model=model,
        protocol=given.get("protocol") or instantiate("protocol", config["protocol"]),
        validation=instantiate("validation", config["validation"], Validation),
        adapt=config["adapt"],
        per_band=config["per_band"],
        trainer=_trainer(config["trainer"]),
        seed=config["seed"],
        cache=cache_of(config["cache"]),
        snapshot_seconds=config["snapshot_seconds"],
        make_logger=partial(_make_logger, prepare("logger", config["logger"])) if config["logger"] else None,
        sharers=sharers,
        init=Path(str(config["init"])).expanduser() if config["init"] else None,
        optimization=Optimization(
            optimizer, scheduler, augment, config["align"], config["align_weight"], config["compile"]
        ),
        smooth=config["smooth"],
        code=[
            model.cls,
            features.func,
            *(c for c in named if c.__module__.partition(".")[0] not in ("torch", "lightning")),
        ],
    )


def _ensemble(config: Mapping[str, Any], sharers: int, given: Mapping[str, Any]) -> Experiment:
    if config.get("features") or given.get("features") or config["per_band"] or config["init"]:
        raise InputError(
            "An ensemble takes no init, features or per_band. A member has its own of the last two, as in "
            "\"model.members=[tangent,'svm features=bandpower']\"."
        )
    members = {
        each["name"]: replace(build_experiment({**config, **each, "smooth": 0}, sharers, **given), keep_held_out=True)
        for each in config["model"]["members"]
    }
    code = [each for member in members.values() for each in member.code]
    whole = {"model": ModelSpec(Ensemble, {}), "smooth": config["smooth"], "code": code, "members": members}
    return replace(next(iter(members.values())), per_band=False, keep_held_out=False, **whole)


def _without_nulls(node: Any) -> Any:
    return {key: value for key, value in node.items() if value is not None} if isinstance(node, Mapping) else node


def _model(node: Any, given: Any) -> ModelSpec:
    if given is not None and not isinstance(given, type):  # a scikit-learn estimator, which has its settings
        own = given.get_params(deep=False)
        made = prepare("model", {key: value for key, value in node.items() if key not in own}, type(given))
        made.keywords.update(own)
    else:
        made = prepare("model", node, given)
    training = arguments(Network)
    settings = {name: value for name, value in made.keywords.items() if value is not None or name not in training}
    if not is_ours(made.func) and {"lr", "optimizer", "loss"} <= set(settings):
        # Scripts that put a class in the place of HCNN were written before it had regularisers, and get none.
        left = [name for name in _REGULARISERS if settings.pop(name, None)]
        note(
            f"{made.func.__name__} trains with the settings of a built-in model, such as lr={settings['lr']}"
            f"{f', but without {listing(left)}' * bool(left)}. For neutral ones, or to set any, add model=custom."
        )
    if hasattr(made.func, "training_step"):
        hooks = {"configure_optimizers": ("lr", "weight_decay", "optimizer"), "training_step": ("loss",)}
        idle = [name for hook, names in hooks.items() if overrides(made.func, hook) for name in names]
        if idle := [f"model.{name}" for name in idle if name in settings and name not in arguments(made.func)]:
            note(f"{made.func.__name__} has its own steps, and takes no {listing(idle)}. They do nothing.")
    return ModelSpec(made.func, settings)


def _trainer(options: Mapping[str, Any]) -> dict[str, Any]:
    """Callbacks remember what they have seen, so each fit makes its own."""
    nodes = options.get("callbacks") or []
    nodes = list(nodes.values()) if isinstance(nodes, Mapping) and "_target_" not in nodes else as_list(nodes)
    callbacks = partial(_make_callbacks, [prepare("trainer.callbacks", node) for node in nodes])
    callbacks()  # refuse now, not after the features
    return prepare("trainer", {**options, "callbacks": None}, dict).keywords | {"callbacks": callbacks}


def _make_callbacks(makers: list[partial[Any]]) -> list[Any]:
    return [checked_call("trainer.callbacks", make) for make in makers]


def _make_logger(logger: partial[Any], folder: Path) -> Any:
    place = {"save_dir": str(folder)} if "save_dir" in inspect.signature(logger.func).parameters else {}
    try:
        return checked_call("logger", partial(logger, **place | logger.keywords))
    except ImportError as error:
        raise InputError(f"The logger {logger.func.__name__} cannot start: {error}") from error
