"""What all the fits of a study share: the data, the trainer's options, and where progress and snapshots go."""

import signal
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import lightning
import numpy as np
import torch
from torch import Tensor

from emonet.errors import InputError, as_list, check_count
from emonet.features.frontend.rows import Rows, in_pieces
from emonet.models.base import Model, Network
from emonet.progress import Advance
from emonet.runtime.devices import free_memory, requested_devices
from emonet.runtime.precision import readable_matmul_precision
from emonet.runtime.seeding import seeded
from emonet.training.augment import Layout
from emonet.training.logs import Logs
from emonet.training.optimization import Optimization
from emonet.training.snapshots import Snapshots
from emonet.training.trainer import make_trainer, on_device, package_of, quiet

_DEFAULT_EPOCHS = 100
_MEMORY_SHARE = 0.4  # of what is free: once for the features, and once for a stack


class Alternative(NamedTuple):
    """Other settings to try: as a user would type them, the shape of one window under them, and their model."""

    settings: str
    shape: tuple[int, ...]
    build: Callable[[], Model]


@dataclass
class Setup:
    """Features ``x`` (rows, ...) with class indices ``y`` (rows,) or ratings (rows, targets).

    It touches no device until a fit needs one.

    Attributes:
        trainer: Arguments of Lightning's Trainer. ``max_epochs`` counts a network's epochs on labels.
            ``callbacks`` may be a function that makes them anew for each fit.
        columns: Gives the named fields of some rows, for models that need them.
        memory: Bytes to plan with, if not all that the device has free.
        advance: Is called with the number of fits that are done, fractions too.
        snapshots: Where networks keep their state.
        optimization: How networks learn.
        layout: What the axes of a window's features mean.
        n_outputs: Classes or ratings, if ``y`` might not show all.
        subjects: Each row's subject as an index, for alignment.
        trials: Each row's trial as an index, for recurrent networks.
        stimuli: Each row's stimulus as an index, or -1 if it is not known.
        logs: Where the fits log, if they share a logger.
        other_features: The shape of one window under other options of ``features``, by the option's name.
            If a network cannot take ``x``, the error names those that it can take.
        rebuild: Builds the network for windows of a given shape, to try those options.
        other_inputs: Values of ``model.input`` to try as well, in groups. The first group with any that fit is named.
        rows_per_window: With a model for each band, the number of bands. A window's rows are adjacent.
        findings: What ``check_network`` gave, if all the fits have one architecture and that has been checked.
        done: The number of fits that are finished.
        memo: What later fits reuse, such as the strategy of each group of networks.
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
    trials: np.ndarray | None = None
    stimuli: np.ndarray | None = None
    logs: Logs | None = None
    other_features: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    rebuild: Callable[[tuple[int, ...]], Model] | None = None
    other_inputs: Sequence[Sequence[Alternative]] = ()
    rows_per_window: int = 1
    findings: Mapping[str, Any] | None = None
    done: int = field(default=0, init=False)
    memo: dict[Any, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if self.n_outputs:
            return
        if self.y.is_floating_point():
            self.n_outputs = self.y.shape[1]
        else:
            self.n_outputs = int(self.y.max()) + 1

    @cached_property
    def options(self) -> dict[str, Any]:
        """The Trainer's arguments, with the devices resolved and without the callbacks."""
        options = {"max_epochs": _DEFAULT_EPOCHS, **on_device(self.trainer, *requested_devices(self.trainer))}
        check_count("trainer.max_epochs", options["max_epochs"])
        return options | {"callbacks": None}

    def callbacks(self) -> list[Any]:
        """Return the user's callbacks for one fit."""
        callbacks = self.trainer.get("callbacks") or []
        is_factory = callable(callbacks) and not hasattr(callbacks, "state_dict")
        if is_factory:
            callbacks = cast(Callable[[], Any], callbacks)()
        return as_list(callbacks)

    def make_trainer(self, name: str = "", module: Any = None, **changes: Any) -> lightning.Trainer:
        """Make a Trainer for ``module``, which logs under the fit's ``name``. A stack labels its figures itself."""
        package = package_of(module)
        options = dict(self.options)
        if self.logs:
            options["logger"] = self.logs.of_fit(name, package)
        return make_trainer(options | changes, package)

    @cached_property
    def device(self) -> torch.device:
        """The device that this process trains on."""
        return make_trainer(self.options).strategy.root_device

    @cached_property
    def budget(self) -> int:
        """The bytes that the features may take on the device. A stack may take as many again."""
        return int(_MEMORY_SHARE * (self.memory or free_memory(self.device)))

    @cached_property
    def features(self) -> Rows:
        """``x``, on the device if it fits there."""
        if self.device == self.x.device:
            return self.x
        if self.x.nbytes > min(self.budget, _MEMORY_SHARE * free_memory(self.device)):
            return self.x
        moved = torch.empty(self.x.shape, dtype=self.x.dtype, device=self.device)
        start = 0
        for piece in in_pieces(self.x, torch.arange(len(self.x), device=self.x.device)):
            moved[start : start + len(piece)] = piece
            start += len(piece)
        return moved

    def take(self, rows: Tensor) -> Tensor:
        """Return the features of some rows, on the device that holds them."""
        return self.features[rows.to(self.features.device)]

    def example(self, network: Network, rows: Tensor) -> Tensor:
        """Return what ``network.logits`` takes for some rows, on the CPU."""
        return network.without_past(network.scaler(self.take(rows).cpu()))

    def trials_of(self, rows: Tensor) -> np.ndarray:
        """Return the trial of each of some rows."""
        if self.trials is None:
            raise InputError("A recurrent network needs each window's trial. Pass fields={'trial': [...]}.")
        return self.trials[rows.cpu().numpy()]

    def with_features(self, x: Rows) -> "Setup":
        """Return a setup that goes on from this one, with other features."""
        setup = replace(self, x=x)
        setup.done = self.done
        setup.memo = self.memo
        return setup

    def report(self, part: float = 0.0, *, finished: int = 0) -> None:
        """Report progress: ``finished`` more fits are done, and the running ones add up to ``part`` of a fit."""
        self.done += finished
        if self.advance:
            self.advance(self.done + part)

    def load_snapshot(self, name: str) -> Any:
        """Return the state that an interrupted run saved under ``name``, or ``None``."""
        return self.snapshots.load(name) if self.snapshots else None

    def saving_on_interrupt(self) -> AbstractContextManager[None]:
        """Return a context in which SIGTERM or Ctrl-C saves a snapshot, if this run keeps any."""
        return self.snapshots.saving_on_interrupt() if self.snapshots else nullcontext()

    def fit(self, trainer: lightning.Trainer, module: lightning.LightningModule, seed: int, **data: Any) -> None:
        """Call ``trainer.fit`` quietly and with a seed. The caller's random state and Ctrl-C stay as they were."""
        gpus = [self.device] if self.device.type == "cuda" else []
        # The seed is for random draws in a user's model.
        with quiet(), seeded(seed, gpus), torch.enable_grad(), readable_matmul_precision():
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
