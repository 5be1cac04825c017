"""The checkpoint: one file of tensors and plain containers that holds a whole decoder.

This module writes and reads the file. ``loading`` builds a decoder from what it holds.
"""

import re
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

import emonet
from emonet.errors import InputError
from emonet.files import atomic
from emonet.inference.branch import Branch
from emonet.migrations import FORMAT_VERSION
from emonet.models.arguments import arguments
from emonet.models.spec import ModelSpec
from emonet.own_code import is_plain, name_of


def save(decoder: Any, path: Path) -> None:
    """Write a ``Decoder``."""
    if not decoder.model.saveable:
        name = next(branch.spec.name for branch in decoder.branches if not branch.model.saveable)
        raise InputError(
            f"{name} gets no checkpoint: only a pickle could hold it, and a pickle can "
            "run code. Keep it with joblib, or use one of emonet's models."
        )
    frontend = decoder.frontend
    hashes = decoder.trained_on
    content = {
        "format": "emonet",
        "format_version": FORMAT_VERSION,
        "emonet_version": emonet.__version__,
        # Lightning's load_from_checkpoint shows this in its error, in place of a bare KeyError.
        "pytorch-lightning_version": "This is an emonet checkpoint. Open it with emonet.load(path).",
        "channels": frontend.channels,
        "rename": frontend.rename,
        "sfreq": frontend.sfreq,
        "unit": "uV",
        "preprocess": frontend.preprocess.describe(),
        "scalp": frontend.scalp,
        "profile": asdict(decoder.profile) if decoder.profile else None,
        "window": asdict(frontend.window),
        "branches": [_describe_branch(branch) for branch in decoder.branches],
        "models": [_describe_model(branch.spec) for branch in decoder.branches],
        "weights": _on_cpu(decoder.model.state_dict()),
        "classes": decoder.classes,
        "targets": decoder.targets,
        "smooth": decoder.smooth,
        "adapt": decoder.adapt,
        "centred_on": decoder.centred_on,
        "trained_on": None if hashes is None else torch.tensor(hashes, dtype=torch.int64, device="cpu"),
        "fits": decoder.fits,
    }
    with atomic(path) as file:
        torch.save(content, file)


def read(path: Path) -> dict[str, Any]:
    """Give a checkpoint's content, in the layout of its ``format_version``."""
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
    return content


def _describe_branch(branch: Branch) -> dict[str, Any]:
    source, settings = branch.frontend.features.origin()
    return {
        "member": branch.member,
        "band": branch.band,
        "features": {"class": name_of(source), "settings": settings},
        "shape": list(branch.shape),
        "adaptation": None if branch.adaptation is None else _on_cpu(branch.adaptation.state_dict()),
        "context": branch.context,
        "magnitudes": branch.magnitudes,
    }


def _describe_model(spec: ModelSpec) -> dict[str, Any]:
    description: dict[str, Any] = {"class": name_of(spec.cls), "settings": spec.settings}
    if spec.is_instance:
        # Nobody knows what it was built with. Its attributes may tell, and its layers show whether they did.
        attributes = {name: value for name, value in vars(spec.source).items() if name in arguments(spec.cls)}
        known = {name: value for name, value in attributes.items() if is_plain(value)}
        description["instance"] = {"arguments": spec.facts | known, "layers": layers_of(spec.source)}
    return description


def layers_of(module: torch.nn.Module) -> str:
    """Describe a module's layers with their settings, as torch prints them."""
    return re.sub(r" at 0x\w+", "", repr(module))


def _on_cpu(state: dict[str, Any]) -> dict[str, Any]:
    """Copy the tensors, since a view would drag its whole storage into the file."""
    return {name: value.cpu().clone() if isinstance(value, torch.Tensor) else value for name, value in state.items()}


def __getattr__(name: str) -> Any:
    if name == "load":  # it was released under this path
        return emonet.load
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
