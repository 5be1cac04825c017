"""The checkpoint: one file of tensors and plain containers that holds a whole decoder."""

import os
import zipfile
from collections.abc import Iterable
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from torch import nn

import emonet
from emonet import features, models
from emonet.errors import InputError, as_list
from emonet.features.base import Features
from emonet.features.custom import make_features
from emonet.features.frontend.pipeline import Frontend
from emonet.features.joined import Joined
from emonet.features.preprocess import Preprocess
from emonet.features.stored import SuppliedFeatures
from emonet.features.windows import Windowing
from emonet.files import atomic
from emonet.inference.decoder import Decoder
from emonet.models.base import Model
from emonet.models.ensemble import Ensemble
from emonet.models.per_band import PerBand, joined
from emonet.models.spec import ModelSpec
from emonet.own_code import name_of
from emonet.runtime.devices import usable_device

FORMAT_VERSION = 2
# What version 2 added, with what version 1 meant by leaving it out.
_SINCE_1 = {"targets": [], "smooth": 0.0, "trained_on": None, "members": [], "banded": []}


def save(decoder: Decoder, path: Path) -> None:
    if not decoder.model.saveable:
        raise InputError(
            f"{decoder.blueprints[0].cls.__name__} gets no checkpoint: only a pickle could hold it, and a pickle can "
            "run code. Keep it with joblib, or use one of emonet's models."
        )
    frontend, (source, settings) = decoder.frontend, decoder.frontend.features.origin()
    content = {
        "format": "emonet",
        "format_version": FORMAT_VERSION,
        "emonet_version": emonet.__version__,
        "channels": frontend.channels,
        "rename": frontend.rename,
        "sfreq": frontend.sfreq,
        "unit": "uV",
        "preprocess": asdict(frontend.preprocess),
        "window": asdict(frontend.window),
        "features": {"class": name_of(source), "settings": settings},
        "models": [{"class": name_of(each.cls), "settings": each.settings} for each in decoder.blueprints],
        "per_band": decoder.per_band,
        "classes": decoder.classes,
        "members": [] if decoder.per_band else decoder.parts,
        "banded": [name for name, own in _named_members(decoder) if isinstance(own, PerBand)],
        "targets": decoder.targets,
        "smooth": decoder.smooth,
        "trained_on": None
        if decoder.trained_on is None
        else torch.tensor(decoder.trained_on, dtype=torch.int64, device="cpu"),
        "centre": None if decoder.centre is None else decoder.centre.cpu().clone(),
        "centred_on": decoder.centred_on,
        "fits": decoder.fits,
        # A view would drag its whole storage into the file.
        "weights": {name: _detached(value) for name, value in decoder.model.state_dict().items()},
    }
    with atomic(path) as file:
        torch.save(content, file)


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
        allow: Your own classes and functions that it was trained with.
        model_class: A class to use for the model, whatever name it was saved under.
        features_class: The same for the features.
    """
    path, device = Path(path), usable_device(device)
    content = _read(path)
    try:
        decoder = _assemble(content, as_list(allow) if callable(allow) else list(allow), model_class, features_class)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} does not hold the decoder that it describes ({type(error).__name__}: {error}). "
            "Copy it again from its run. If the model is your own, check that its class has not changed."
        ) from error
    return decoder.to(device)


def _read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        cause = "a folder" if path.is_dir() else "no such file"
        raise InputError(f"{path}: {cause}. Give a .ckpt file from a run's checkpoints folder.")
    try:
        # torch does not verify its own checksums, so a flipped bit would load as a different weight.
        with zipfile.ZipFile(path) as archive:
            if broken := archive.testzip():
                raise zipfile.BadZipFile(broken)
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # damage shows as almost any error
        raise InputError(
            f"{path} is damaged, or is not an emonet checkpoint ({type(error).__name__}). Copy it again from its run."
        ) from error
    if not isinstance(content, dict) or content.get("format") != "emonet":
        raise InputError(f"{path} is not an emonet checkpoint. Give a .ckpt file from a run's checkpoints folder.")
    if content.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {content.get('format_version')}, and emonet {emonet.__version__} reads "
            f"up to version {FORMAT_VERSION}. Upgrade emonet."
        )
    return _SINCE_1 | content


def _assemble(content: dict[str, Any], allow: list[Any], model_class: Any, features_class: Any) -> Decoder:
    ours = [
        SuppliedFeatures,
        Joined,
        *(getattr(package, name) for package in (features, models) for name in package.__all__),
    ]
    known = [each for each in ours if isinstance(each, type)] + allow
    frontend = Frontend(
        content["channels"],
        content["sfreq"],
        Preprocess(**content["preprocess"]),
        Windowing(**content["window"]),
        _features(content["features"], known, features_class),
        content["rename"],
    )
    blueprints = [ModelSpec(model_class or _find(m["class"], known), m["settings"]) for m in content["models"]]
    classes, targets = content["classes"], content["targets"]
    if any(each.settings.get("n_classes") not in (None, len(targets or classes)) for each in blueprints):
        raise ValueError("the class names do not match the model")
    model = _model(content, [blueprint.build() for blueprint in blueprints], frontend.features)
    model.load_state_dict(content["weights"], strict=True)
    centre = content["centre"], content["centred_on"]
    decoder = Decoder(frontend, model, blueprints, classes, *centre, targets=targets, smooth=content["smooth"])
    decoder.fits, marks = content["fits"], content["trained_on"]
    decoder.trained_on = None if marks is None else marks.tolist()
    return decoder


def _named_members(decoder: Decoder) -> Iterable[tuple[str, nn.Module]]:
    return zip(model.names, model.members, strict=True) if isinstance(model := decoder.model, Ensemble) else ()


def _model(content: dict[str, Any], built: list[Model], features: Features) -> Model:
    regression, members, waiting = bool(content["targets"]), [], iter(built)
    if not isinstance(features, Joined):
        return joined(built, features, content["per_band"], regression)
    for name, part in zip(content["members"], features.parts, strict=True):
        banded = name in content["banded"]
        members.append(joined(list(islice(waiting, len(part.bands) if banded else 1)), part, banded, regression))
    return Ensemble(members, content["members"], features.shapes, regression)


def _features(saved: dict[str, Any], known: list[Any], given: Any = None) -> Features:
    source, settings = given or _find(saved["class"], known), saved["settings"]
    parts = {"parts": [_features(part, known) for part in settings["parts"]]} if source is Joined else {}
    return make_features(source, settings | parts)


def _detached(value: Any) -> Any:
    return value.cpu().clone() if isinstance(value, torch.Tensor) else value


def _find(name: str, known: list[Any]) -> Any:
    """Code from a script or a notebook has another module's name once it is imported, so a lone bare name will do."""
    found = [each for each in known if name_of(each) == name]
    found = found or [
        each for each in known if "." in name_of(each) and name_of(each).split(".")[-1] == name.split(".")[-1]
    ]
    if len(set(found)) == 1:
        return found[0]
    raise InputError(
        f"it needs {name}, which is not part of this emonet. If that is code that you trust, allow it: --allow {name} "
        "on the command line, or emonet.load(path, allow=[...]) (model_class=... for a renamed class). "
        "If not, upgrade emonet."
    )
