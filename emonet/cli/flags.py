"""Flags that several commands share."""

import argparse
import inspect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import emonet
from emonet.config.imports import import_named
from emonet.errors import InputError, listing

if TYPE_CHECKING:
    from emonet.data.trial import Dataset
    from emonet.inference.decoder import Decoder


def add_checkpoint_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags of a command that reads a checkpoint and writes files."""
    parser.add_argument("checkpoint", type=Path, help="a .ckpt file from a run")
    add_code_flags(parser)
    parser.add_argument("--force", action="store_true", help="replace files that exist")


def add_code_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that name a user's own code. A checkpoint never imports anything by itself."""
    parser.add_argument(
        "--allow",
        action="append",
        default=[],
        metavar="MODULE.NAME",
        help="import your own model, features or cleaning; repeat it for each",
    )
    parser.add_argument("--model-class", metavar="MODULE.CLASS", help="the model's class, if it has been renamed")


def load_decoder(path: Path, model_class: str | None, device: str = "cpu", allow: Sequence[str] = ()) -> "Decoder":
    """Import the code that ``--allow`` and ``--model-class`` name, and load the checkpoint with it."""
    allowed = [import_named("--allow", name) for name in allow]
    renamed_class = import_named("--model-class", model_class) if model_class else None
    return emonet.load(path, device, allow=allowed, model_class=renamed_class)


def check_new(force: bool, *paths: Path | None) -> None:
    """Refuse an output that is a folder or, without ``force``, that exists. ``None`` is a flag that was not given."""
    for path in paths:
        if path is None:
            continue
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file.")
        if path.exists() and not force:
            raise InputError(f"{path} already exists. Name another file, or replace it with --force.")


def add_signal_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that describe a recording whose file does not."""
    group = parser.add_argument_group("for files that do not say")
    group.add_argument("--sfreq", type=float, metavar="HZ", help="the sampling rate")
    group.add_argument("--unit", help="V, mV, uV or nV")
    group.add_argument(
        "--channels",
        type=_channel_names,
        metavar="Fp1,Fp2,...",
        help="a name for each column, or for each column of signal",
    )
    group.add_argument("--variable", metavar="NAME", help="the array of a MATLAB or NPZ file, or an XDF stream")
    group.add_argument("--bits", type=int, choices=(16, 32), help="the width of a Neuroscan CNT file's samples")


def _channel_names(text: str) -> list[str]:
    """Read ``Fp1,Fp2``, or ``[Fp1,Fp2]`` as it is written in an override."""
    return text.removeprefix("[").removesuffix("]").split(",")


def signal_hints(args: argparse.Namespace) -> dict[str, Any]:
    """Give those flags of ``add_signal_flags`` that were typed, as a reader's arguments."""
    names = ("sfreq", "unit", "channels", "variable", "bits")
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def read_layout(path: Path, layout: str, hints: Mapping[str, Any]) -> "Dataset":
    """Read a data set with the reader named ``layout``. A hint that it has no use for is refused."""
    from emonet.data.datasets.layouts import READERS  # --help need not wait for MNE

    reader = READERS[layout]
    accepted = inspect.signature(reader).parameters
    needless = [f"--{key}" for key in hints if key not in accepted]
    if needless:
        raise InputError(f"{path} is read as data={layout}, which needs no {listing(needless)}. Leave that out.")
    return reader(path, **hints)
