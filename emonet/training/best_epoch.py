"""The callbacks that give a network alone what a stack gives its members: losses, stopping and snapshots."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import torch

from emonet.errors import InputError
from emonet.training.logs import flush
from emonet.training.snapshots import random_state, restore_random
from emonet.training.stopping import Stopping


def make_keeper(fit: Any, package: Any) -> tuple[Any, list[Any]]:
    """Give a ``BestEpoch`` for a ``single.Steps``, and any callback that must run last, as those of ``package``."""
    keeper = type("BestEpoch", (BestEpoch, package.Callback), {})(fit, package.callbacks.EarlyStopping)
    saver = type(
        "Saver",
        (package.callbacks.Checkpoint,),
        {"on_train_epoch_end": lambda _, trainer, module: keeper.save(trainer)},
    )
    return keeper, [saver()] if fit.setup.snapshots else []


class BestEpoch:
    """Offers ``train_loss`` and ``val_loss`` to other callbacks, unless the module logs its own under those names."""

    def __init__(self, fit: Any, early_stopping: type) -> None:
        self._fit, self._early_stopping, self._offered = fit, early_stopping, set[str]()
        self._name, self._epoch = f"unfinished {fit.job.name}", 0
        self.stopping = Stopping.of(fit.job, fit.setup.options["max_epochs"])

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        job = self._fit.job
        if not (stoppers := [each for each in trainer.callbacks if isinstance(each, self._early_stopping)]):
            return
        self.stopping.first, self.stopping.patience = 0, 0  # the user's rule takes the place of ours
        if job.epochs is not None:  # it has had its say, on the validation split
            trainer.callbacks = [each for each in trainer.callbacks if each not in stoppers]
        elif job.validation is None and (blind := [each.monitor for each in stoppers if "val" in each.monitor]):  # type: ignore[attr-defined]
            raise InputError(
                f"EarlyStopping watches {blind[0]}, but this fit holds nothing out. Set validation.use to 1 or more, "
                "and give each fold enough trials. With emonet.fit, pass validation=(x, y)."
            )

    def on_train_epoch_start(self, trainer: Any, module: Any) -> None:
        self._losses: list[torch.Tensor] = []

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self._fit.loss is not None:
            self._losses.append(self._fit.loss[0])
        elif isinstance(outputs, Mapping) and isinstance(outputs.get("loss"), torch.Tensor):
            self._losses.append(outputs["loss"].detach().mean() * trainer.accumulate_grad_batches)

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        self._epoch, held = trainer.current_epoch + 1, self._fit.job.validation is not None
        figures = {"train_loss": float(torch.stack(self._losses).mean())} if self._losses else {}
        watchers = [*trainer.callbacks, *trainer.lr_scheduler_configs]
        wanted = held or any(getattr(each, "monitor", None) == "val_loss" for each in watchers)
        offered = figures | ({"val_loss": self._fit.validation_loss()} if wanted else {})
        self._offered |= set(offered) - set(trainer.callback_metrics)
        trainer.callback_metrics.update({name: torch.tensor(offered[name], device="cpu") for name in self._offered})
        figures = offered if held else figures
        self.stopping.record(self._epoch, figures)
        if trainer.logger and (ours := {name: value for name, value in figures.items() if name in self._offered}):
            trainer.logger.log_metrics(ours, self._epoch)
        if self.stopping.update(self._epoch, figures.get("val_loss")) and held:
            self.stopping.kept = deepcopy(self._fit.network.state_dict())
        trainer.should_stop = trainer.should_stop or self.stopping.done
        self._fit.setup.report(self._epoch / self.stopping.last)

    def finish(self) -> Stopping:
        """Go back to the best epoch, if validation chose one. If not, the weights stay as callbacks left them."""
        if self.stopping.best_loss < float("inf"):
            self._fit.network.load_state_dict(self.stopping.kept)
        else:
            self.stopping.kept_epoch = max(self._epoch, 1)
        return self.stopping

    def save(self, trainer: Any) -> None:
        def state() -> dict[str, Any]:
            flush(trainer.logger)
            return trainer._checkpoint_connector.dump_checkpoint(weights_only=False)

        if not trainer.should_stop:  # under DDP, only the first rank's snapshots write
            self._fit.setup.snapshots.offer(self._name, state, urgent=trainer.received_sigterm)

    def resume_from(self) -> dict[str, Any]:
        """Give the arguments with which a Trainer goes on from a snapshot, if there is one that loads safely."""
        snapshots = self._fit.setup.snapshots
        return (
            {"ckpt_path": snapshots.path(self._name), "weights_only": True}
            if snapshots and snapshots.load(self._name)
            else {}
        )

    def state_dict(self) -> dict[str, Any]:
        random = random_state(self._fit.setup.device)
        return {"stopping": vars(self.stopping), "offered": sorted(self._offered), **random}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.stopping, self._offered = Stopping(**state["stopping"]), set(state["offered"])
        restore_random(state, self._fit.setup.device)
