"""One model to fit."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from emonet.models.base import Model


@dataclass(eq=False)
class Fit:
    """Fit ``model`` in place, on the ``rows`` of a shared tensor of features.

    Attributes:
        seed: Decides the order of batches.
        validation: Rows that choose a network's epoch. Without them it trains for all its epochs.
        unlabelled: Rows whose features, but not whose labels, a module may ask for with ``model.extras``.
        epochs: A network's epochs, if not the trainer's ``max_epochs``. Training sets it to the epoch kept.
        fitted: The model is already fitted, so it keeps its scaling and skips pretraining.
        group: Networks can share a stack if this is equal.
        memo: Shared by the candidates of a search, which have the same rows.
        name: Unique in a run. It labels the fit's logs and snapshots.
        kept: The model goes into a decoder. Of a solver's other fits, nothing is logged.
        curves: Training fills this with (step, value) for each loss, or for each figure of a solver.
        key: Anything by which the caller knows the fit.
    """

    model: Model
    rows: Tensor
    seed: int = 0
    validation: Tensor | None = None
    epochs: int | None = None
    fitted: bool = False
    group: str = ""
    memo: dict[Any, Any] = field(default_factory=dict)
    name: str = ""
    kept: bool = False
    curves: dict[str, list[tuple[int, float]]] = field(default_factory=dict)
    key: Any = None
    unlabelled: Tensor | None = None
