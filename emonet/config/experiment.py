"""Turn a config into an ``Experiment``."""

import inspect
from collections.abc import Mapping, Sequence
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

from emonet.config.members import is_ensemble, member_configs
from emonet.config.preprocess import build_preprocess
from emonet.config.settings import cache_of, checked_call, instantiate, named_targets, prepare
from emonet.errors import InputError, as_list, listing
from emonet.features.custom import make_features
from emonet.features.windows import Windowing
from emonet.migrations import FORMAT_VERSION
from emonet.models.arguments import arguments
from emonet.models.base import Network
from emonet.models.spec import ModelSpec
from emonet.notes import note
from emonet.own_code import is_ours
from emonet.study.experiment import Experiment, Member, Validation
from emonet.training.optimization import Optimization
from emonet.training.single import overrides

# A user's code can stand in these groups, besides the model and the features.
_GROUPS_WITH_CODE = ("optimizer", "scheduler", "augment", "protocol", "trainer")
_REGULARISERS = ("label_smoothing", "input_noise", "temperature_scaling")
_IN_PLACE_OF_AUTO = {"batch_size": 50, "weight_decay": 0.0}
# The settings that a LightningModule makes idle by defining a hook.
_REPLACED_BY_HOOK = {"configure_optimizers": ("lr", "weight_decay", "optimizer"), "training_step": ("loss",)}


def build_experiment(config: Mapping[str, Any], objects: Mapping[str, Any], jobs_on_device: int = 1) -> Experiment:
    """Build the experiment of a config whose members are spelt out. ``objects`` are those of its ``Request``."""
    if is_ensemble(config) and (config.get("features") or config["per_band"] or config["init"]):
        raise InputError(
            "An ensemble takes no init, features or per_band. A member has its own of the last two, as in "
            "\"model.members=[tangent,'svm features=bandpower']\"."
        )
    members = []
    code = []
    for member_config in member_configs(config):
        member = _member(member_config, objects)
        members.append(member)
        code += _code_of(member, member_config, objects)
    preprocess = build_preprocess(config["preprocess"])
    if preprocess.cleaning:
        code.append(preprocess.cleaning.function)
    make_logger = None
    if config["logger"]:
        make_logger = partial(_make_logger, prepare("logger", config["logger"]))
    return Experiment(
        members=members,
        protocol=objects.get("protocol") or instantiate("protocol", config["protocol"]),
        preprocess=preprocess,
        window=instantiate("window", config["window"], Windowing),
        validation=instantiate("validation", config["validation"], Validation),
        adapt=config["adapt"],
        smooth=config["smooth"],
        new_stimuli=config["new_stimuli"],
        init=Path(str(config["init"])).expanduser() if config["init"] else None,
        trainer=_trainer(config["trainer"], objects.get("trainer", {})),
        seed=config["seed"],
        cache=cache_of(config["cache"]),
        snapshot_seconds=config["snapshot_seconds"],
        make_logger=make_logger,
        jobs_on_device=jobs_on_device,
        code=code,
    )


def model_settings(node: Mapping[str, Any]) -> dict[str, Any]:
    """Give the settings under ``model``. A null leaves a setting of training to the model's own default."""
    settings = prepare("model", node, dict).keywords
    training = arguments(Network)
    return {name: value for name, value in settings.items() if value is not None or name not in training}


def _member(config: Mapping[str, Any], objects: Mapping[str, Any]) -> Member:
    features = objects.get("features")
    if features is None:
        call = prepare("features", config.get("features"))
        features = make_features(call.func, call.keywords)
    model = objects.get("model") or _model(config["model"])
    _note_idle_settings(model)
    return Member(
        features,
        model,
        name=config["name"],
        per_band=config["per_band"],
        context=config["context"],
        magnitudes=config["magnitudes"],
        optimization=_optimization(config, model),
    )


def _model(node: Any) -> ModelSpec:
    source = prepare("model", node).func
    settings = model_settings(node)
    version = settings.pop("format_version", FORMAT_VERSION)
    has_built_in_settings = {"lr", "optimizer", "loss"} <= set(settings)
    if has_built_in_settings and "n_training_windows" not in arguments(source):
        # Only HCNN knows "auto". A class in its place gets the values for a small study.
        settings |= {name: value for name, value in _IN_PLACE_OF_AUTO.items() if settings.get(name) == "auto"}
    if has_built_in_settings and not is_ours(source):
        # Scripts that put a class in the place of HCNN were written before it had regularisers, and get none.
        dropped = [name for name in _REGULARISERS if settings.pop(name, None)]
        without = f", but without {listing(dropped)}" if dropped else ""
        note(
            f"{source.__name__} trains with the settings of a built-in model, such as lr={settings['lr']}{without}. "
            "For neutral ones, or to set any, add model=custom."
        )
    return ModelSpec(source, settings, format_version=version)


def _note_idle_settings(model: ModelSpec) -> None:
    if not hasattr(model.cls, "training_step"):
        return
    idle = []
    for hook, names in _REPLACED_BY_HOOK.items():
        if overrides(model.cls, hook):
            idle += [f"model.{name}" for name in names if name in model.settings and name not in model.own_defaults]
    if idle:
        note(f"{model.name} has its own steps, and takes no {listing(idle)}. They do nothing.")


def _optimization(config: Mapping[str, Any], model: ModelSpec) -> Optimization:
    optimizer = _optional_call("optimizer", config.get("optimizer"))
    for name in optimizer.keywords if optimizer else ():
        if isinstance(model.settings.get(name), list):
            raise InputError(f"optimizer.{name} would overrule the list in model.{name}. Set one of them.")
    return Optimization(
        optimizer=optimizer,
        scheduler=_optional_call("scheduler", config.get("scheduler")),
        augment=instantiate("augment", config["augment"]) if config.get("augment") else None,
        align=config["align"],
        align_weight=config["align_weight"],
        compile=config["compile"],
    )


def _optional_call(group: str, node: Any) -> partial[Any] | None:
    """Prepare a group that may be switched off. A null in it leaves the argument at its default."""
    if not node:
        return None
    if isinstance(node, Mapping):
        node = {key: value for key, value in node.items() if value is not None}
    return prepare(group, node)


def _code_of(member: Member, config: Mapping[str, Any], objects: Mapping[str, Any]) -> list[Any]:
    """List the classes, functions and instances that decide a member's result."""
    code = [member.model.source, member.features.origin()[0]]
    if member.model.initial is not None:
        code.append(member.model.initial)
    for group in _GROUPS_WITH_CODE:
        if group == "protocol" and group in objects:
            continue
        for target in named_targets(group, config.get(group)):
            if target.__module__.partition(".")[0] not in ("torch", "lightning", "sklearn"):
                code.append(target)
    return code


def _trainer(options: Mapping[str, Any], objects: Mapping[str, Any]) -> dict[str, Any]:
    """Give the Trainer's arguments. Callbacks remember what they have seen, so each fit gets new ones."""
    nodes = options.get("callbacks") or []
    if "callbacks" in objects:
        makers = [partial(deepcopy, callback) for callback in as_list(objects["callbacks"])]
    elif isinstance(nodes, Mapping) and "_target_" not in nodes:
        makers = [prepare("trainer.callbacks", node) for node in nodes.values()]
    else:
        makers = [prepare("trainer.callbacks", node) for node in as_list(nodes)]
    _make_callbacks(makers)  # so that wrong ones are refused before the features are computed
    built = prepare("trainer", {**options, "callbacks": None}, dict).keywords
    return {**built, **objects, "callbacks": partial(_make_callbacks, makers)}


def _make_callbacks(makers: Sequence[partial[Any]]) -> list[Any]:
    return [checked_call("trainer.callbacks", make) for make in makers]


def _make_logger(logger: partial[Any], folder: Path) -> Any:
    settings = dict(logger.keywords)
    if "save_dir" in inspect.signature(logger.func).parameters:
        settings.setdefault("save_dir", str(folder))
    try:
        return checked_call("logger", partial(logger, **settings))
    except ImportError as error:
        raise InputError(f"The logger {logger.func.__name__} cannot start: {error}") from error
