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

# Arguments of the Trainer that must keep these values.
_FIXED = {"min_epochs": None, "min_steps": None, "num_nodes": 1}
# How the warnings start that do not apply to emonet's fits.
_IRRELEVANT_WARNINGS = (
    "`LightningModule.configure_optimizers` returned `None`",
    "`isinstance(treespec, LeafSpec)`",
    "GPU available but not used",
    "Checkpoint directory",
    "The number of training batches",  # losses are logged for each epoch
    "Found ",  # modules in eval mode, which are the user's to freeze
)


def on_device(options: Mapping[str, Any], *devices: torch.device) -> dict[str, Any]:
    """Pin a trainer's options to the given devices."""
    accelerator = devices[0].type
    if accelerator == "cuda":
        return {**options, "accelerator": accelerator, "devices": [device.index for device in devices]}
    return {**options, "accelerator": accelerator, "devices": len(devices)}


def package_of(module: Any) -> Any:
    """Lightning comes under two names, whose classes do not mix. Give the one that ``module`` is written with."""
    standalone = sys.modules.get("pytorch_lightning")
    if standalone and isinstance(module, standalone.LightningModule):
        return standalone
    return lightning.pytorch


def make_trainer(options: Mapping[str, Any], package: Any = lightning.pytorch) -> lightning.Trainer:
    """Make a Trainer that logs, saves and shows nothing, unless ``options`` ask for it."""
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
            switches = _switches_for(options.get("callbacks") or [], package)
            return package.Trainer(**{"logger": False, **switches, **options, "plugins": plugins})
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"Lightning refuses the settings under trainer: {error}") from error


def _switches_for(callbacks: list[Any], package: Any) -> dict[str, bool]:
    """Switch Lightning's default callbacks off, but not those kinds that the user brings: it would refuse them."""

    def has(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    return {
        "enable_checkpointing": has(package.callbacks.Checkpoint),
        "enable_progress_bar": has(package.callbacks.ProgressBar),
        "enable_model_summary": has(package.callbacks.ModelSummary),
    }


@contextmanager
def quiet() -> Iterator[None]:
    """Hide what Lightning says at every fit. A study has hundreds."""
    packages = ("lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric")
    names = [*packages, *(f"{package}.utilities.rank_zero" for package in packages)]
    loggers = [logging.getLogger(name) for name in names]
    levels = {logger: logger.level for logger in loggers}
    try:
        for logger in levels:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            for text in _IRRELEVANT_WARNINGS:
                warnings.filterwarnings("ignore", re.escape(text))
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def uses_ddp(options: Mapping[str, Any]) -> bool:
    """Whether several processes train each model together, rather than each its own models."""
    return options.get("strategy", "auto") == "ddp"
