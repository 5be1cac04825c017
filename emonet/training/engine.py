"""Runs jobs under Lightning: networks in stacks that fit the memory, solvers one at a time."""

import logging
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, cast

import lightning
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor

from emonet.errors import InputError, check_count
from emonet.inference.devices import free_memory
from emonet.models.base import Network, Solved
from emonet.training.job import Job
from emonet.training.members import Members
from emonet.training.solver import Solver
from emonet.training.stack import Stack

DEFAULT_EPOCHS = 100
_DEFAULTS = {
    "devices": 1,
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}
_MEMORY_SHARE = 0.5


class Engine:
    """Fits jobs on features ``x`` (rows, ...) with class indices ``y`` (rows,).

    ``options`` are arguments of Lightning's Trainer. ``max_epochs`` counts a network's epochs on labels.
    """

    def __init__(self, x: Tensor, y: Tensor, options: Mapping[str, Any]) -> None:
        self.options = _DEFAULTS | dict(options)
        self.epochs = self.options.pop("max_epochs", DEFAULT_EPOCHS)
        check_count("trainer.max_epochs", self.epochs)
        self.device = training_device(options)
        self.x = x.to(self.device) if x.nbytes < _MEMORY_SHARE * free_memory(self.device) else x
        self.y = y.cpu()

    def features(self, rows: Tensor) -> Tensor:
        return self.x[rows.to(self.x.device)]

    def train(
        self, jobs: Iterable[Job], advance: Callable[[float], None] = lambda done: None
    ) -> Iterator[Job]:
        """Yield each job once its model is fitted. ``advance`` hears how many jobs are done, fractions too.

        Jobs are drawn only as they are needed, so a search over many models holds few of them at once.
        """
        done = 0
        for batch in self._batches(jobs):
            if isinstance(batch[0].model, Solved):
                self._fit(
                    Solver(batch[0].model, self.features(batch[0].rows), self.y[batch[0].rows]), batch[0], 1
                )
            else:
                stack = Stack(
                    batch, self.x, self.y, self.epochs, lambda part, base=done: advance(base + part)
                )  # type: ignore[misc]
                self._fit(stack, batch[0], stack.max_epochs)
            done += len(batch)
            advance(done)
            for job in batch:
                job.model.eval()
                yield job

    def _batches(self, jobs: Iterable[Job]) -> Iterator[list[Job]]:
        waiting: dict[tuple[str, bool], list[Job]] = {}
        room: dict[tuple[str, bool], int] = {}
        for job in jobs:
            if not isinstance(job.model, Network):
                yield [job]
                continue
            if not job.fitted:
                job.model.scaler.fit(self.features(job.rows))
                job.model.cpu()
            group = (job.group, job.fitted)
            if group not in room:
                room[group] = self._capacity(job)
            waiting.setdefault(group, []).append(job)
            if len(waiting[group]) == room[group]:
                yield waiting.pop(group)
        yield from waiting.values()

    def _capacity(self, job: Job) -> int:
        """Count the members like this one that fit in the device's free memory."""
        network = cast(Network, job.model).eval()
        saved = 0

        def count(tensor: Tensor) -> Tensor:
            nonlocal saved
            saved += tensor.nbytes
            return tensor

        batch = self.features(job.rows[:1]).cpu().expand(network.batch_size, *self.x.shape[1:])
        with torch.no_grad():
            n_outputs = network(batch[:2]).shape[
                -1
            ]  # also lets the network refuse features that do not suit it
        if n_outputs <= int(self.y.max()):
            raise InputError(
                f"The model has {n_outputs} outputs, but the labels go up to {int(self.y.max())}. Check n_classes."
            )
        members = Members([network])
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
            network.stacked_logits(
                members.weights([0], torch.zeros(1, dtype=torch.long, device="cpu")), batch[None].contiguous()
            )
        # Activations have gradients and temporaries. Weights have a gradient, two moments and three copies.
        need = 3 * saved + 7 * members.vectors[0].nbytes + 32 * len(job.rows)
        return max(1, int(_MEMORY_SHARE * free_memory(self.device)) // need)

    def _fit(self, module: lightning.LightningModule, job: Job, epochs: int) -> None:
        gpus = [self.device] if self.device.type == "cuda" else []
        with _quiet(), torch.random.fork_rng(gpus), torch.enable_grad():
            torch.manual_seed(job.seed)  # for dropout in a user's model
            _trainer(self.options | {"max_epochs": epochs}).fit(module)


def training_device(options: Mapping[str, Any]) -> torch.device:
    """Check a trainer's options, and give the device that it will use."""
    with _quiet():
        trainer = _trainer(_DEFAULTS | dict(options))
    if trainer.world_size > 1:
        raise InputError(
            "A run trains on one device. Set trainer.devices=1, or name one as trainer.devices=[2]."
        )
    return trainer.strategy.root_device


def _trainer(options: Mapping[str, Any]) -> lightning.Trainer:
    try:
        # Naming the environment spares each fit a probe for SLURM and MPI.
        return lightning.Trainer(**{"plugins": [LightningEnvironment()], **options})
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(
            f"Lightning refuses the trainer's settings: {error}\nCheck trainer.*; without a GPU, use trainer.accelerator=cpu."
        ) from error


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide what Lightning says at every fit. A study has hundreds."""
    loggers = [
        logging.getLogger(f"lightning.{name}")
        for name in ("pytorch", "fabric", "pytorch.utilities.rank_zero")
    ]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            for text in (
                "`LightningModule.configure_optimizers` returned `None`",
                "`isinstance(treespec, LeafSpec)`",
            ):
                warnings.filterwarnings("ignore", re.escape(text))
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
