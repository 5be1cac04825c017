"""When a network stops, and which of its epochs it keeps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import cast

from torch import Tensor

from emonet.errors import InputError
from emonet.models.base import Network
from emonet.training.fit import Fit


@dataclass
class Stopping:
    """Validation may choose any epoch from ``first`` to ``last``. Epochs count from 1."""

    first: float
    last: int
    patience: int
    best_loss: float = math.inf
    kept_epoch: int = 0
    kept: dict[str, Tensor] = field(default_factory=dict)
    done: bool = False
    curves: dict[str, list[tuple[int, float]]] = field(default_factory=dict)

    @classmethod
    def of(cls, job: Fit, epochs: int) -> "Stopping":
        network = cast(Network, job.model)
        first = 0 if job.fitted else network.min_steps / math.ceil(len(job.rows) / network.batch_size)
        return cls(first, epochs if job.epochs is None else job.epochs, network.patience)

    def record(self, epoch: int, figures: Mapping[str, float]) -> None:
        for name, value in figures.items():
            self.curves.setdefault(name, []).append((epoch, value))

    def deliver(self, job: Fit) -> None:
        if not all(tensor.isfinite().all() for tensor in job.model.parameters()):
            raise InputError(f"Training diverged: the weights are not finite at model.lr={job.model.lr:g}. Lower it.")
        job.epochs, job.curves = self.kept_epoch, self.curves

    def update(self, epoch: int, loss: float | None) -> bool:
        """Record an epoch and its validation loss, if any. Returns whether its weights are the ones to keep."""
        keep = loss is not None and epoch >= self.first and loss < self.best_loss
        if loss is not None and keep:
            self.best_loss, self.kept_epoch = loss, epoch
        judged = self.best_loss < math.inf
        self.done = epoch >= self.last or (judged and 0 < self.patience <= epoch - self.kept_epoch)
        if self.done and not judged:
            self.kept_epoch, keep = epoch, True
        return keep
