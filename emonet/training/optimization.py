"""How networks learn, beyond their own settings: the optimiser, its schedule, augmentation and alignment."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from emonet.errors import InputError, check_choice, check_number
from emonet.models.base import Network
from emonet.training.align import ALIGNMENTS
from emonet.training.augment import Augment

_optim, _schedules = torch.optim, torch.optim.lr_scheduler
# These treat each number by itself, so a member's weights can be one vector.
_ELEMENTWISE = (
    _optim.Adam,
    _optim.AdamW,
    _optim.SGD,
    _optim.RMSprop,
    _optim.Adagrad,
    _optim.Adamax,
    _optim.NAdam,
    _optim.RAdam,
)
_FUSED = (_optim.Adam, _optim.AdamW, _optim.SGD)


@dataclass(frozen=True)
class Optimization:
    """``optimizer`` and ``scheduler`` are torch's classes with their settings. A schedule steps once an epoch."""

    optimizer: partial[Any] | None = None
    scheduler: partial[Any] | None = None
    augment: Augment | None = None
    align: str = "none"
    align_weight: float = 1.0
    compile: bool = False

    def __post_init__(self) -> None:
        check_choice("align", self.align, ALIGNMENTS)
        check_number("align_weight", self.align_weight, least=0)

    @property
    def chosen(self) -> list[str]:
        """Name what differs from the usual."""
        names = ("optimizer", "scheduler", "augment", "align", "compile")
        return [name for name in names if getattr(self, name) not in (None, "none", False)]

    @property
    def watches(self) -> bool:
        """Whether the schedule follows the validation loss."""
        return bool(self.scheduler) and getattr(self.scheduler, "func", None) is _schedules.ReduceLROnPlateau

    def why_alone(self) -> str:
        if self.optimizer and self.optimizer.func not in _ELEMENTWISE:
            return f"{self.optimizer.func.__name__} needs each layer by itself"
        return "its schedule follows its own validation loss" * self.watches

    def group(self, network: Network) -> dict[str, float]:
        """Give a network's rate and decay. The optimiser's own settings come first, and its defaults last."""
        given = self.optimizer.keywords if self.optimizer else {}
        own = {"lr": network.lr} | (
            {"weight_decay": network.weight_decay} if network.weight_decay or not self.optimizer else {}
        )
        return own | {name: given[name] for name in ("lr", "weight_decay") if name in given}

    def make_optimizer(self, network: Network, groups: list[dict[str, Any]], fused: bool) -> torch.optim.Optimizer:
        """With ``fused``, the optimiser updates all its tensors at once, as far as it can."""
        make: Any = self.optimizer or partial(_optim.AdamW if network.optimizer == "adam" else _optim.SGD)
        free = fused and make.func in _ELEMENTWISE and not {"fused", "foreach"} & set(make.keywords)
        speed = {"fused" if make.func in _FUSED else "foreach": True} if free else {}
        try:
            return make(groups, **speed)
        except (TypeError, ValueError) as error:
            raise InputError(f"The settings under optimizer do not fit {make.func.__name__}: {error}") from error

    def make_scheduler(self, optimizer: torch.optim.Optimizer) -> Any:
        try:
            return self.scheduler and self.scheduler(optimizer)
        except (TypeError, ValueError) as error:
            raise InputError(f"The settings under scheduler do not fit: {error}") from error
