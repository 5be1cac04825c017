"""When a network stops, and which of its epochs it keeps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import cast

from torch import Tensor

from emonet.errors import InputError
from emonet.models.base import Network
from emonet.models.networks.recurrent import Recurrent
from emonet.training.fit import Fit
from emonet.training.sequences import Sequences
from emonet.training.setup import Setup


@dataclass
class Stopping:
    """The early stopping of one network. Epochs count from 1.

    Attributes:
        first: The first epoch that validation may choose.
        last: The last epoch to train.
        patience: Epochs without a lower loss before training stops; 0 never stops early.
        best_loss: The lowest validation loss so far. Where a metric chooses the epoch, its negative is the loss.
        kept_epoch: The epoch whose weights are kept.
        kept: Those weights, which the caller stores when ``update`` says so.
        done: Whether training is over.
        curves: The learning curves: (epoch, value) for each loss.
    """

    first: float
    last: int
    patience: int
    best_loss: float = math.inf
    kept_epoch: int = 0
    kept: dict[str, Tensor] = field(default_factory=dict)
    done: bool = False
    curves: dict[str, list[tuple[int, float]]] = field(default_factory=dict)

    @classmethod
    def of(cls, fit: Fit, setup: Setup) -> "Stopping":
        """Start the early stopping that a fit's network asks for."""
        network = cast(Network, fit.model)
        max_epochs = setup.options["max_epochs"]
        if isinstance(network, Recurrent):
            steps_per_epoch = math.ceil(len(Sequences.of(fit.rows, network, setup)) / network.batch_size)
            planned = max(network.epochs, math.ceil(network.min_steps / steps_per_epoch))
            max_epochs = min(max_epochs, planned)
        else:
            steps_per_epoch = math.ceil(len(fit.rows) / network.batch_size)
        first = 0 if fit.fitted else network.min_steps / steps_per_epoch
        last = max_epochs if fit.epochs is None else fit.epochs
        return cls(first, last, network.patience)

    def record(self, epoch: int, figures: Mapping[str, float]) -> None:
        """Add an epoch's losses to the learning curves. Its metrics go to the logger only."""
        for name in ("train_loss", "val_loss"):
            if name in figures:
                self.curves.setdefault(name, []).append((epoch, figures[name]))

    def update(self, epoch: int, loss: float | None) -> bool:
        """Take an epoch's validation loss, if there is one. Return whether its weights are the ones to keep."""
        improved = False
        if loss is not None and epoch >= self.first and loss < self.best_loss:
            improved = True
            self.best_loss = loss
            self.kept_epoch = epoch
        has_best = self.best_loss < math.inf
        out_of_patience = has_best and self.patience > 0 and epoch - self.kept_epoch >= self.patience
        self.done = epoch >= self.last or out_of_patience
        if self.done and not has_best:  # validation chose no epoch, so the last one is kept
            self.kept_epoch = epoch
            return True
        return improved

    def deliver(self, fit: Fit) -> None:
        """Give a trained fit its epoch and its learning curves. Raise ``InputError`` if it diverged."""
        if not all(tensor.isfinite().all() for tensor in fit.model.parameters()):
            raise InputError(f"Training diverged: the weights are not finite at model.lr={fit.model.lr:g}. Lower it.")
        fit.epochs = self.kept_epoch
        fit.curves = self.curves
