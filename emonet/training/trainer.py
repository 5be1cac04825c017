"""Lightning's Trainer as emonet sets it up, and the devices that its options ask for."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import lightning
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException

from emonet.errors import InputError, as_list

log = logging.getLogger(__name__)

_FIXED = {"min_epochs": None, "min_steps": None, "num_nodes": 1}
_NOISE = (
    "`LightningModule.configure_optimizers` returned `None`",
    "`isinstance(treespec, LeafSpec)`",
    "GPU available but not used",
    "Checkpoint directory",
    "Found ",  # modules in eval mode, which are the user's to freeze
)


def on_device(options: Mapping[str, Any], *devices: torch.device) -> dict[str, Any]:
    """Pin a trainer's options to the given devices."""
    chosen = [device.index for device in devices] if devices[0].type == "cuda" else len(devices)
    return {**options, "accelerator": devices[0].type, "devices": chosen}


def package_of(module: Any) -> Any:
    """Lightning comes under two names, whose classes do not mix. Give the one that ``module`` is written with."""
    other = sys.modules.get("pytorch_lightning")
    return other if other and isinstance(module, other.LightningModule) else lightning.pytorch


def make_trainer(options: Mapping[str, Any], package: Any = lightning.pytorch) -> lightning.Trainer:
    for name, usual in _FIXED.items():
        if options.get(name, usual) != usual:
            raise InputError(
                f"trainer.{name} is not supported: each fit stops by itself, on one machine. Leave it out. "
                "model.min_steps delays a network's stopping, and launcher=slurm spreads a sweep over machines."
            )
    try:
        with quiet():
            # Naming the environment spares each fit a probe, and keeps SLURM's ranks out of a sweep's jobs.
            environments = import_module(f"{package.__name__}.plugins.environments")
            plugins = [environments.LightningEnvironment(), *as_list(options.get("plugins") or [])]
            callbacks, kinds = options.get("callbacks") or [], package.callbacks
            wanted = {
                "checkpointing": kinds.Checkpoint,
                "progress_bar": kinds.ProgressBar,
                "model_summary": kinds.ModelSummary,
            }
            enabled = {f"enable_{name}": any(isinstance(c, kind) for c in callbacks) for name, kind in wanted.items()}
            return package.Trainer(**{"logger": False, **enabled, **options, "plugins": plugins})
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"Lightning refuses the settings under trainer: {error}") from error


@contextmanager
def quiet() -> Iterator[None]:
    """Hide what Lightning says at every fit. A study has hundreds."""
    packages = ("lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric")
    names = [package + part for package in packages for part in ("", ".utilities.rank_zero")]
    levels = {logger: logger.level for logger in (logging.getLogger(name) for name in names)}
    try:
        for logger in levels:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            for text in _NOISE:
                warnings.filterwarnings("ignore", re.escape(text))
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def uses_ddp(options: Mapping[str, Any]) -> bool:
    return options.get("strategy", "auto") == "ddp"
