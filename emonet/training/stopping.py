"""When one member of a stack stops, and which of its epochs it keeps."""

import math
from dataclasses import dataclass, field

from torch import Tensor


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

    def update(self, epoch: int, loss: float | None) -> bool:
        """Record an epoch and its validation loss, if any. Returns whether its weights are the ones to keep."""
        keep = loss is not None and loss < self.best_loss
        if loss is not None and keep:
            self.best_loss, self.kept_epoch = loss, epoch
        judged = self.best_loss < math.inf
        self.done = epoch >= self.last or (judged and 0 < self.patience <= epoch - self.kept_epoch)
        if self.done and not judged:
            self.kept_epoch, keep = epoch, True
        return keep
