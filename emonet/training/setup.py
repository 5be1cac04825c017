"""What all the fits of a study share: the data, the trainer's options, and where progress and snapshots go."""

import signal
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import lightning
import torch
from torch import Tensor

from emonet.errors import InputError, as_list, check_count
from emonet.features.frontend.rows import Rows, in_pieces
from emonet.progress import Advance
from emonet.runtime.devices import free_memory, requested_devices
from emonet.training.augment import Layout
from emonet.training.logs import Logs
from emonet.training.optimization import Optimization
from emonet.training.snapshots import Snapshots
from emonet.training.trainer import make_trainer, on_device, package_of, quiet

_DEFAULT_EPOCHS = 100
_MEMORY_SHARE = 0.4  # of what is free: once for the features, and once for a stack


@dataclass
class Setup:
    """Features ``x`` (rows, ...) with class indices ``y`` (rows,) or ratings (rows, targets).

    It touches no device until a fit needs one.

    Attributes:
        trainer: Arguments of Lightning's Trainer. ``max_epochs`` counts a network's epochs on labels.
            ``callbacks`` may be a function that makes them anew for each fit.
        columns: Gives the named fields of some rows, for models that need them.
        memory: Bytes to plan with, if not all that the device has free.
        advance: Hears how many jobs are done, fractions too.
        snapshots: Where networks keep their state.
        n_outputs: Classes or ratings, if ``y`` might not show all.
        subjects: Each row's subject as an index, for alignment.
        logs: Where the fits log, if they share a logger.
    """

    x: Rows
    y: Tensor
    trainer: Mapping[str, Any]
    columns: Callable[[Iterable[str], Tensor], Mapping[str, Any]] | None = None
    memory: int | None = None
    advance: Advance | None = None
    snapshots: Snapshots | None = None
    optimization: Optimization = field(default_factory=Optimization)
    layout: Layout = field(default_factory=Layout)
    n_outputs: int = 0
    subjects: Tensor | None = None
    logs: Logs | None = None
    done: int = field(default=0, init=False)
    memo: dict[Any, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.n_outputs = self.n_outputs or (self.y.shape[1] if self.y.is_floating_point() else int(self.y.max()) + 1)

    @cached_property
    def options(self) -> dict[str, Any]:
        options = {"max_epochs": _DEFAULT_EPOCHS, **on_device(self.trainer, *requested_devices(self.trainer))}
        check_count("trainer.max_epochs", options["max_epochs"])
        return options | {"callbacks": None}

    def callbacks(self) -> list[Any]:
        given = self.trainer.get("callbacks") or []
        return as_list(given() if callable(given) and not hasattr(given, "state_dict") else given)

    def make_trainer(self, name: str = "", module: Any = None, **changes: Any) -> lightning.Trainer:
        """Make the Trainer of the fit ``name``, or with no name of one that names its own logs."""
        logger = {"logger": self.logs.of_fit(name, package_of(module))} if self.logs else {}
        return make_trainer(self.options | logger | changes, package_of(module))

    @cached_property
    def device(self) -> torch.device:
        return make_trainer(self.options).strategy.root_device

    @cached_property
    def budget(self) -> int:
        return int(_MEMORY_SHARE * (self.memory or free_memory(self.device)))

    @cached_property
    def features(self) -> Rows:
        """``x``, on the device if it fits there."""
        if self.device == self.x.device or self.x.nbytes > min(self.budget, _MEMORY_SHARE * free_memory(self.device)):
            return self.x
        moved, start = torch.empty(self.x.shape, dtype=self.x.dtype, device=self.device), 0
        for piece in in_pieces(self.x, torch.arange(len(self.x), device=self.x.device)):
            moved[start : (start := start + len(piece))] = piece
        return moved

    def take(self, rows: Tensor) -> Tensor:
        return self.features[rows.to(self.features.device)]

    def report(self, part: float = 0.0, *, finished: int = 0) -> None:
        self.done += finished
        if self.advance:
            self.advance(self.done + part)

    def fit(self, trainer: lightning.Trainer, module: lightning.LightningModule, seed: int, **data: Any) -> None:
        with quiet(), torch.random.fork_rng([self.device] if self.device.type == "cuda" else []), torch.enable_grad():
            torch.manual_seed(seed)  # for dropout in a user's model
            on_interrupt = signal.getsignal(signal.SIGINT)
            try:
                trainer.fit(module, **data)
            except RuntimeError as error:
                if "Early stopping conditioned on metric" not in str(error):
                    raise
                raise InputError(f"trainer.callbacks: {error}") from error
            except SystemExit:
                if trainer.received_sigterm:
                    raise SystemExit(128 + signal.SIGTERM) from None  # Lightning's own exit code is 0
                if not trainer.interrupted:
                    raise
                # Lightning answers Ctrl-C by exiting, and ignores it from then on.
                signal.signal(signal.SIGINT, on_interrupt)
                raise KeyboardInterrupt from None
