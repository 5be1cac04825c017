"""A solver's steps as a Lightning module."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, cast

import lightning
import torch
from torch import Tensor

from emonet.models.base import Solved, TrainingSet, balancing_weights
from emonet.training.job import Job


class Solver(lightning.LightningModule):
    """Each training step advances ``model.solve`` to its next yield, until the solver ends."""

    def __init__(self, job: Job, x: Tensor, y: Tensor, fields: Mapping[str, Any]) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.job, self.model, self.x, self.y = job, cast(Solved, job.model), x, y
        self.fields = fields

    def configure_optimizers(self) -> None:
        return None

    def train_dataloader(self) -> Iterator[int]:
        return itertools.count()

    def on_train_start(self) -> None:
        x = self.x.to(self.device)
        weight = balancing_weights(self.y, int(self.y.max()) + 1).to(x)
        self._steps = self.model.solve(TrainingSet(x, self.y.to(self.device), weight, self.job.memo, self.fields))

    def release(self) -> None:
        """Let go of the data now. A module and its Trainer form a cycle, which only the collector would free."""
        for name in ("x", "_steps", "job"):
            vars(self).pop(name, None)

    def training_step(self, batch: Any, batch_idx: int) -> None:
        # Factorisations and line searches need full precision, whatever the trainer's is.
        with torch.autocast("cuda" if self.device.type == "cuda" else "cpu", enabled=False):
            figures = next(self._steps, None)
        if figures is None:
            self.trainer.should_stop = True
        elif figures and self.job.name:
            values = {name: float(value) for name, value in figures.items()}
            for name, value in values.items():
                curve = self.job.curves.setdefault(name, [])
                curve.append((len(curve) + 1, value))
            if self.logger is not None:
                self.logger.log_metrics({f"{name}/{self.job.name}": value for name, value in values.items()}, batch_idx)
