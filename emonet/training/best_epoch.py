"""The callbacks that give a network alone what a stack gives its members: losses, stopping and snapshots."""

import math
from collections.abc import Mapping
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import torch

from emonet.errors import InputError
from emonet.training.logs import flush
from emonet.training.metrics import METRICS, VALIDATION_FIGURES, check_mode
from emonet.training.snapshots import random_state, restore_random
from emonet.training.stopping import Stopping

if TYPE_CHECKING:
    from emonet.training.single import Steps


def make_callbacks(steps: "Steps", package: Any) -> tuple["BestEpoch", list[Any]]:
    """Return a fit's ``BestEpoch``, and the callbacks that must run after the user's.

    Their classes are made here, since they must derive from those of the Lightning ``package`` that runs the fit.
    """

    class BestEpochCallback(BestEpoch, package.Callback):
        state_key = "BestEpoch"

    class Saver(package.callbacks.Checkpoint):
        """Lightning calls a ``Checkpoint`` last, so a snapshot has the other callbacks' state after the epoch."""

        def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
            best_epoch.offer_snapshot(trainer)

    best_epoch = BestEpochCallback(steps, package.callbacks.EarlyStopping)
    if steps.setup.snapshots:
        return best_epoch, [Saver()]
    return best_epoch, []


class BestEpoch:
    """Validates a network after each epoch, stops it early, and keeps the weights of its best epoch.

    The best epoch has the lowest ``val_loss``, or the highest metric if a user's EarlyStopping watches one.
    It publishes its figures to the logger and to other callbacks, unless the module logs its own under those names.
    """

    def __init__(self, steps: "Steps", early_stopping_class: type[Any]) -> None:
        self.stopping = Stopping.of(steps.fit, steps.setup)
        self._steps = steps
        self._early_stopping_class = early_stopping_class
        self._snapshot_name = f"unfinished {steps.fit.name}"
        self._published: set[str] = set()  # the names in the Trainer's callback_metrics that are ours
        self._losses: list[torch.Tensor] = []  # of this epoch's steps
        self._metric: str | None = None  # the one that chooses the epoch, if the loss does not
        self._epoch = 0  # finished so far

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        """Let a user's EarlyStopping take the place of the network's patience and min_steps."""
        fit = self._steps.fit
        stoppers = [callback for callback in trainer.callbacks if isinstance(callback, self._early_stopping_class)]
        if not stoppers:
            return
        for stopper in stoppers:
            check_mode("EarlyStopping", stopper.monitor, stopper.mode)
            if self._metric is None and stopper.monitor in METRICS:
                self._metric = stopper.monitor
        self.stopping.first = 0
        self.stopping.patience = 0
        if fit.epochs is not None:  # a refit, whose epochs the stoppers have already chosen on the validation split
            trainer.callbacks = [callback for callback in trainer.callbacks if callback not in stoppers]
            return
        for stopper in stoppers:
            if fit.validation is None and "val" in stopper.monitor:
                raise InputError(
                    f"EarlyStopping watches {stopper.monitor}, but this fit holds nothing out. Set validation.use "
                    "to 1 or more, and give each fold enough trials. With emonet.fit, pass validation=(x, y)."
                )

    def on_train_epoch_start(self, trainer: Any, module: Any) -> None:
        self._losses = []

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self._steps.loss is not None:
            self._losses.append(self._steps.loss[0])
        elif isinstance(outputs, Mapping) and isinstance(outputs.get("loss"), torch.Tensor):
            # The module's own step. Lightning has divided its loss by the number of accumulated batches.
            self._losses.append(outputs["loss"].detach().mean() * trainer.accumulate_grad_batches)

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        self._epoch = trainer.current_epoch + 1
        holds_out = self._steps.fit.validation is not None
        training = {}
        if self._losses:
            training["train_loss"] = float(torch.stack(self._losses).mean())
        validation = {}
        if holds_out or _watches_validation(trainer):
            validation = self._steps.validate()
        self._publish(trainer, training | validation)

        # With nothing held out, the validation figures come from training rows, and serve only their watchers.
        figures = training | validation if holds_out else training
        self._log(trainer, figures)
        self.stopping.record(self._epoch, figures)
        loss = self._loss_to_minimise(trainer, validation) if holds_out else None
        is_best = self.stopping.update(self._epoch, loss)
        if is_best and holds_out:
            self.stopping.kept = deepcopy(self._steps.network.state_dict())
        if self.stopping.done:
            trainer.should_stop = True
        self._steps.setup.report(self._epoch / self.stopping.last)

    def _loss_to_minimise(self, trainer: Any, validation: Mapping[str, float]) -> float:
        """Return the number that is lowest at the best epoch."""
        if self._metric not in trainer.callback_metrics:
            return validation["val_loss"]
        # This is the value that EarlyStopping sees, even if the module logs its own under that name.
        return -trainer.strategy.broadcast(float(trainer.callback_metrics[self._metric]))

    def _publish(self, trainer: Any, figures: Mapping[str, float]) -> None:
        """Put figures where callbacks and schedulers look for them."""
        self._published |= set(figures) - set(trainer.callback_metrics)
        trainer.callback_metrics.update({name: torch.tensor(figures[name], device="cpu") for name in self._published})

    def _log(self, trainer: Any, figures: Mapping[str, float]) -> None:
        ours = {name: value for name, value in figures.items() if name in self._published}
        if trainer.logger and ours:
            trainer.logger.log_metrics(ours, self._epoch)

    def finish(self) -> Stopping:
        """Go back to the best epoch, if validation chose one. If not, the weights stay as callbacks left them."""
        if self.stopping.best_loss < math.inf:
            self._steps.network.load_state_dict(self.stopping.kept)
        else:
            self.stopping.kept_epoch = max(self._epoch, 1)
        return self.stopping

    def offer_snapshot(self, trainer: Any) -> None:
        """Let the snapshots keep the Trainer's state, unless the fit ends here. Under DDP, only rank 0 writes."""

        def state() -> dict[str, Any]:
            flush(trainer.logger)
            return trainer._checkpoint_connector.dump_checkpoint(weights_only=False)

        snapshots = self._steps.setup.snapshots
        if snapshots and not trainer.should_stop:
            snapshots.offer(self._snapshot_name, state, urgent=trainer.received_sigterm)

    def resume_arguments(self) -> dict[str, Any]:
        """Return the arguments with which ``Trainer.fit`` resumes from a snapshot, if one loads safely."""
        snapshots = self._steps.setup.snapshots
        if snapshots and snapshots.load(self._snapshot_name):
            return {"ckpt_path": snapshots.path(self._snapshot_name), "weights_only": True}
        return {}

    def state_dict(self) -> dict[str, Any]:
        random = random_state(self._steps.setup.device)
        return {"stopping": vars(self.stopping), "offered": sorted(self._published), **random}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.stopping = Stopping(**state["stopping"])
        self._published = set(state["offered"])
        restore_random(state, self._steps.setup.device)


def _watches_validation(trainer: Any) -> bool:
    """Whether a callback or a scheduler monitors one of the validation figures."""
    watchers = [*trainer.callbacks, *trainer.lr_scheduler_configs]
    return any(getattr(watcher, "monitor", None) in VALIDATION_FIGURES for watcher in watchers)
