"""``emonet.load``: build a decoder from a checkpoint, out of emonet's own classes and those that the caller allows."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import nn

from emonet import features, models
from emonet.errors import InputError
from emonet.features.adaptation import Adaptation, RunningAdaptation
from emonet.features.base import Features
from emonet.features.cleaning import Cleaning
from emonet.features.custom import make_features
from emonet.features.frontend.pipeline import Frontend
from emonet.features.preprocess import Preprocess
from emonet.features.quality.profile import Profile
from emonet.features.stored import SuppliedFeatures
from emonet.features.windows import Windowing
from emonet.inference import checkpoint
from emonet.inference.branch import Branch
from emonet.inference.decoder import Decoder
from emonet.migrations import migrate_checkpoint, migrate_settings
from emonet.models.arguments import arguments
from emonet.models.spec import ModelSpec
from emonet.own_code import is_ours, name_of
from emonet.runtime.devices import usable_device


def load(
    path: str | os.PathLike[str],
    device: str | torch.device = "cpu",
    *,
    allow: Iterable[Any] = (),
    model_class: type[nn.Module] | None = None,
    features_class: type[Features] | None = None,
) -> Decoder:
    """Open a checkpoint. It runs no code from the file, and imports no name that the file holds.

    Args:
        path: A ``.ckpt`` file from a run's ``checkpoints`` folder.
        device: Where the decoder computes.
        allow: Your own classes and functions that it was trained with. For a model that was given as an instance,
            an instance that is built alike.
        model_class: A class to use for the model, whatever name it was saved under.
        features_class: The same for the features.

    Examples:
        Save a classifier of simulated trials, and load it again:

        >>> import emonet
        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(0, 10, (24, 2, 200))
        >>> y = np.array(["calm", "tense"] * 12)
        >>> X[y == "tense", 0] *= 3
        >>> signal = {"sfreq": 200, "ch_names": ["F3", "F4"], "unit": "uV"}
        >>> emonet.Classifier("logistic", **signal).fit(X, y).save("model.ckpt")
        >>> decoder = emonet.load("model.ckpt")
        >>> decoder.classes, decoder.channels
        (['calm', 'tense'], ['F3', 'F4'])
    """
    path = Path(path)
    device = usable_device(device)
    allowed = [allow] if callable(allow) else list(allow)
    content = checkpoint.read(path)
    try:
        decoder = _assemble(migrate_checkpoint(content), _our_classes() + allowed, model_class, features_class)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} does not hold the decoder that it describes ({type(error).__name__}: {error}). "
            "Copy it again from its run. If the model is your own, check that its class has not changed."
        ) from error
    return decoder.to(device)


def _our_classes() -> list[Any]:
    public = [getattr(package, name) for package in (features, models) for name in package.__all__]
    return [SuppliedFeatures, *(thing for thing in public if isinstance(thing, type))]


def _assemble(content: dict[str, Any], known: list[Any], model_class: Any, features_class: Any) -> Decoder:
    version = content["format_version"]
    classes = content["classes"]
    targets = content["targets"]
    branches: list[Branch] = []
    for saved, saved_model in zip(content["branches"], content["models"], strict=True):
        if saved["band"] in (None, 0):  # the further bands of a member share these
            source = features_class or _find(saved["features"]["class"], known)
            frontend = _frontend(content, make_features(source, _settings(source, saved["features"], version)), known)
            kind = RunningAdaptation if content["adapt"] == "running" else Adaptation
            adaptation = kind(**saved["adaptation"]) if saved["adaptation"] else None
        spec = _spec(model_class or _find(saved_model["class"], known), saved_model, version)
        if spec.settings.get("n_classes") not in (None, len(targets or classes)):
            raise ValueError("the class names do not match the model")
        plain = {name: saved[name] for name in ("context", "magnitudes", "member", "band")}
        branches.append(Branch(frontend, spec.build(), spec, adaptation, shape=tuple(saved["shape"]), **plain))

    decoder = Decoder.of(branches, classes, targets, content["smooth"])
    decoder.model.load_state_dict(content["weights"], strict=True)
    decoder.adapt = content["adapt"]
    decoder.centred_on = content["centred_on"]
    decoder.profile = Profile(**content["profile"]) if content.get("profile") else None
    decoder.fits = content["fits"]
    decoder.trained_on = None if content["trained_on"] is None else content["trained_on"].tolist()
    return decoder


def _frontend(content: dict[str, Any], features: Features, known: list[Any]) -> Frontend:
    settings = dict(content["preprocess"])
    saved = settings.pop("cleaning", None)
    if saved:
        own = [thing for thing in known if not is_ours(thing)]
        settings["cleaning"] = Cleaning(_find(saved["function"], own), saved["settings"])
    preprocess = Preprocess(**settings)
    window = Windowing(**content["window"])
    return Frontend(
        content["channels"],
        content["sfreq"],
        preprocess,
        window,
        features,
        content["rename"],
        scalp=content.get("scalp", {}),
    )


def _settings(source: Any, saved: dict[str, Any], version: int) -> dict[str, Any]:
    """Complete the saved settings of a class with those that came after them, as far as it takes them."""
    bases = [base.__name__ for base in getattr(source, "__mro__", ()) if is_ours(base)]
    if not bases:
        return saved["settings"]
    complete = migrate_settings(bases, saved["settings"], version)
    accepted = {*saved["settings"], *arguments(source)}
    return {name: value for name, value in complete.items() if name in accepted}


def _spec(source: Any, saved: dict[str, Any], version: int) -> ModelSpec:
    settings = _settings(source, saved, version)
    instance = saved.get("instance")
    if instance is None:
        if isinstance(source, nn.Module):
            source = type(source)
        return ModelSpec(source, settings)
    advice = (
        f"it was trained from an instance of {saved['class']}, which cannot be built again from its class alone. "
        "Give one that is built alike, as in emonet.load(path, allow=[Net(width=32)]), or name a function that builds "
        f"one with --model-class. Its layers were {instance['layers']}"
    )
    if not isinstance(source, nn.Module):
        accepted = arguments(source)
        try:
            source = source(**{name: value for name, value in instance["arguments"].items() if name in accepted})
        except TypeError as error:
            raise InputError(advice) from error
    if checkpoint.layers_of(source) != instance["layers"]:
        raise InputError(advice)
    return ModelSpec(source, settings, facts=instance["arguments"])


def _find(name: str, known: list[Any]) -> Any:
    """Find the class, function or instance that a checkpoint names."""
    matches = [thing for thing in known if name_of(thing) == name]
    if not matches:
        # Code from a script or a notebook has another module's name once it is imported, so its bare name will do.
        bare_name = name.rpartition(".")[2]
        matches = [thing for thing in known if name_of(thing).endswith(f".{bare_name}")]
    instances = [thing for thing in matches if isinstance(thing, nn.Module)]
    matches = instances or matches
    if len(set(matches)) == 1:
        return matches[0]
    raise InputError(
        f"it needs {name}, which is not part of this emonet. If that is code that you trust, allow it: --allow {name} "
        "on the command line, or emonet.load(path, allow=[...]) (model_class=... for a renamed class). "
        "If not, upgrade emonet."
    )
