"""How networks learn, beyond their own settings: the optimiser, its schedule, augmentation and alignment."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import optim

from emonet.errors import InputError, check_choice, check_number
from emonet.models.base import Network
from emonet.models.networks.recurrent import Recurrent
from emonet.training.align import ALIGNMENTS
from emonet.training.augment import Augment
from emonet.training.metrics import VALIDATION_FIGURES, check_mode

# These update each number by itself, so a member's weights can be one vector.
_ELEMENTWISE = (
    optim.Adam,
    optim.AdamW,
    optim.SGD,
    optim.RMSprop,
    optim.Adagrad,
    optim.Adamax,
    optim.NAdam,
    optim.RAdam,
)
_FUSED = (optim.Adam, optim.AdamW, optim.SGD)


@dataclass(frozen=True)
class Optimization:
    """The training options that serve any network.

    Attributes:
        optimizer: A torch optimiser's class with its settings, in place of the one that the network names.
        scheduler: A learning-rate scheduler's class with its settings. It steps once an epoch.
            ``ReduceLROnPlateau`` also takes ``monitor``, the validation figure to follow.
        augment: Random changes to the training batches.
        align: The penalty on differences between subjects: "none", "dann" or "coral".
        align_weight: The strength of that penalty.
        compile: Whether training steps go through ``torch.compile``.
    """

    optimizer: partial[Any] | None = None
    scheduler: partial[Any] | None = None
    augment: Augment | None = None
    align: str = "none"
    align_weight: float = 1.0
    compile: bool = False

    def __post_init__(self) -> None:
        check_choice("align", self.align, ALIGNMENTS)
        check_number("align_weight", self.align_weight, least=0)
        if self.scheduler and self.monitor is not None:
            check_choice("scheduler.monitor", self.monitor, VALIDATION_FIGURES)
            check_mode("The scheduler", self.monitor, self.scheduler.keywords.get("mode", "min"))

    @property
    def chosen(self) -> list[str]:
        """The names of the options that are switched on."""
        names = ("optimizer", "scheduler", "augment", "align", "compile")
        return [name for name in names if getattr(self, name) not in (None, "none", False)]

    @property
    def monitor(self) -> str | None:
        """The validation figure that the schedule follows, if it follows any."""
        if self.scheduler and getattr(self.scheduler, "func", None) is optim.lr_scheduler.ReduceLROnPlateau:
            return self.scheduler.keywords.get("monitor", "val_loss")
        return None

    def why_alone(self) -> str:
        """Say why these options keep a network out of a stack. The text is empty if they do not."""
        if self.optimizer and self.optimizer.func not in _ELEMENTWISE:
            return f"{self.optimizer.func.__name__} needs each layer by itself"
        if self.monitor == "val_loss":
            return "its schedule follows its own validation loss"
        if self.monitor:
            return f"its schedule follows its own {self.monitor}"
        return ""

    def group_settings(self, network: Network, epochs: int) -> dict[str, float]:
        """Return the learning rate and the weight decay of a network's parameter group.

        Settings given to the optimiser override the network's. If neither sets a decay, the optimiser's default holds.
        For a recurrent network, the group also holds the ``epochs`` over which its rate falls.
        """
        settings = {"lr": network.lr}
        if network.weight_decay or not self.optimizer:
            settings["weight_decay"] = network.weight_decay
        for name in ("lr", "weight_decay"):
            if self.optimizer and name in self.optimizer.keywords:
                settings[name] = self.optimizer.keywords[name]
        if isinstance(network, Recurrent):
            settings["decay_epochs"] = epochs
        return settings

    def make_optimizer(self, network: Network, groups: list[dict[str, Any]], fused: bool) -> optim.Optimizer:
        """Make the optimiser of parameter ``groups``. With ``fused``, it updates all tensors at once, if it can."""
        make: Any = self.optimizer
        if make is None:
            make = partial(optim.AdamW if network.optimizer == "adam" else optim.SGD)
        user_chose = "fused" in make.keywords or "foreach" in make.keywords
        implementation = {}
        if fused and make.func in _ELEMENTWISE and not user_chose:
            implementation = {"fused": True} if make.func in _FUSED else {"foreach": True}
        try:
            return make(groups, **implementation)
        except (TypeError, ValueError) as error:
            raise InputError(f"The settings under optimizer do not fit {make.func.__name__}: {error}") from error

    def make_scheduler(self, optimizer: optim.Optimizer) -> Any:
        """Make the chosen scheduler, or else the networks' own. Return ``None`` if there is neither."""
        if self.scheduler is None:
            return _own_schedule(optimizer)
        make = self.scheduler
        if self.monitor:  # that setting is Lightning's, and torch would refuse it
            settings = {name: value for name, value in make.keywords.items() if name != "monitor"}
            make = partial(make.func, *make.args, **settings)
        try:
            return make(optimizer)
        except (TypeError, ValueError) as error:
            raise InputError(f"The settings under scheduler do not fit: {error}") from error


def _own_schedule(optimizer: optim.Optimizer) -> Any:
    """Let each group's learning rate fall to zero over its ``decay_epochs``, if the groups have any."""
    groups = optimizer.param_groups
    if "decay_epochs" not in groups[0]:
        return None
    return optim.lr_scheduler.LambdaLR(optimizer, [partial(_half_cosine, group["decay_epochs"]) for group in groups])


def _half_cosine(n_epochs: int, epoch: int) -> float:
    return (1 + math.cos(math.pi * epoch / n_epochs)) / 2
