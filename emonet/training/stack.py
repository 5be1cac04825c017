"""Many networks trained as one batched module, each exactly as it would be trained alone."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from functools import cached_property, partial
from itertools import accumulate
from typing import Any, cast

import lightning
import torch
from torch import Tensor

from emonet.models.base import Network
from emonet.training.batches import Batch, Batches
from emonet.training.compiled import compiled_stack
from emonet.training.fit import Fit
from emonet.training.logs import flush
from emonet.training.losses import Forward, evaluating, stacked_forward, training_losses
from emonet.training.metrics import ValidationMetrics
from emonet.training.sequences import make_batches
from emonet.training.setup import Setup
from emonet.training.snapshots import random_state, restore_random
from emonet.training.stacked_weights import RowOptimizer, StackedWeights, assign, frozen_weights
from emonet.training.stopping import Stopping


class Stack(lightning.LightningModule):
    """Trains the networks of ``fits``, its members, in the same steps.

    Members share nothing: each has its own rows, scaling, batch order, random numbers, optimiser state and last epoch.
    An epoch lasts as long as its longest member's; the others sit out the remaining steps. The fits' models
    stay untouched until ``deliver``, so a stack that fails can be tried again.

    Attributes:
        stacked: The weights of all members.
        stopping: Each member's early stopping.
        epoch: The number of finished epochs, those of pretraining included.
        stage_ends: The value of ``epoch`` at which each stage of pretraining ends.
    """

    def __init__(self, fits: Sequence[Fit], setup: Setup) -> None:
        super().__init__()
        # The longest first, as batches have them, so that most steps need not pick members out.
        self.fits = sorted(fits, key=lambda fit: -len(fit.rows))
        self.shared = setup  # Lightning has a hook called ``setup``
        self.networks = [cast(Network, fit.model) for fit in self.fits]
        self.stacked = StackedWeights(self.networks)
        not_copied = {id(value): value for value in frozen_weights(self.networks[0]).values()}
        self._templates = [deepcopy(self.networks[0], not_copied)]  # in a list, so that it is not registered
        self.stage_ends = [] if fits[0].fitted else list(accumulate(self.template.pretraining))
        self.stopping = [Stopping.of(fit, setup) for fit in self.fits]
        self.epoch = 0
        self._snapshot_name = repr(["stack", *(fit.name for fit in self.fits)])
        self._snapshot = setup.load_snapshot(self._snapshot_name)
        if self._snapshot:
            self.epoch = self._snapshot["epoch"]
            self.stopping = [Stopping(**state) for state in self._snapshot["stopping"]]

    @property
    def template(self) -> Network:
        """A network with the members' architecture, whose code runs with their weights."""
        return self._templates[0]

    @property
    def running(self) -> list[int]:
        """The members that have not stopped."""
        return [member for member, stopping in enumerate(self.stopping) if not stopping.done]

    @property
    def supervised_epoch(self) -> int:
        """The number of finished epochs on labels. It is negative during pretraining."""
        return self.epoch - max(self.stage_ends, default=0)

    @property
    def epochs_left(self) -> int:
        """The most epochs that any member may still train."""
        finished = self.supervised_epoch
        return max((self.stopping[member].last - finished for member in self.running), default=0)

    @property
    def stage(self) -> int | None:
        """The unsupervised stage of this epoch; ``None`` once training is on labels."""
        for stage, end in enumerate(self.stage_ends):
            if self.epoch < end:
                return stage
        return None

    @cached_property
    def batches(self) -> Batches:
        """Made at first use, when Lightning has moved the weights to their device."""
        return make_batches(self.fits, self.shared, self.stacked.values.detach())

    def deliver(self) -> None:
        """Give each fit its weights and their epoch."""
        for fit, network, stopping in zip(self.fits, self.networks, self.stopping, strict=True):
            assign(network, stopping.kept)
            stopping.deliver(fit)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self.optimizer = RowOptimizer(self.stacked.values, self._make_optimizer)
        self.scheduler = self.shared.optimization.make_scheduler(self.optimizer.inner)
        self._decays = [group.get("weight_decay", 0.0) for group in self.optimizer.inner.param_groups]
        return self.optimizer

    def _make_optimizer(self, rows: Sequence[Tensor]) -> torch.optim.Optimizer:
        """Make an optimiser of each member's row of weights. Members with equal settings share a parameter group."""
        optimization = self.shared.optimization
        rows_by_settings = defaultdict(list)
        for row, fit, network in zip(rows, self.fits, self.networks, strict=True):
            settings = optimization.group_settings(network, Stopping.of(fit, self.shared).last)
            rows_by_settings[tuple(settings.items())].append(row)
        groups = [{"params": params, **dict(items)} for items, params in rows_by_settings.items()]
        return optimization.make_optimizer(self.template, groups, fused=self.device.type in ("cpu", "cuda"))

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        """Clip each member by itself, since a joint norm would tie them together."""
        gradient = self.stacked.values.grad
        if not gradient_clip_val or gradient is None:
            return
        if gradient_clip_algorithm == "value":
            gradient.clamp_(-gradient_clip_val, gradient_clip_val)
        else:
            norms = gradient.norm(dim=1, keepdim=True)
            gradient.mul_((gradient_clip_val / (norms + 1e-6)).clamp_max(1))

    def train_dataloader(self) -> Any:
        return _Epochs(self._epoch_batches)

    def _epoch_batches(self) -> Iterator[Batch]:
        return self.batches.training(self.running, self.epoch, self.global_rank, self.trainer.world_size)

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return batch  # it was made on the device

    def on_train_start(self) -> None:
        self.template.to(self.stacked.values)
        if hasattr(self.template, "use_kernel"):
            self.template.use_kernel = True  # type: ignore[assignment]
        if self._snapshot:
            self.stacked.load_state_dict(self._snapshot["members"])
            for part, state in zip(self._stateful_parts(), self._snapshot["states"], strict=True):
                part.load_state_dict(state)
            restore_random(self._snapshot, self.device)
        self._forward: Forward = partial(stacked_forward, self.template)
        if self.shared.optimization.compile:
            self._forward = compiled_stack(self._forward, len(self.fits), self.shared)

    def on_train_epoch_start(self) -> None:
        if self.epoch > 0 and self.epoch in self.stage_ends:
            self.optimizer.reset()  # or momentum would go on moving the layer that has just been frozen
        for group, decay in zip(self.optimizer.inner.param_groups, self._decays, strict=True):
            group["weight_decay"] = decay if self.stage is None else 0.0
        self._loss_sums = self.stacked.values.new_zeros(len(self.fits))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        stage = self.stage
        weights = self.stacked.weights(batch.members, batch.position)
        data = self.batches.read(batch, weights, augment=stage is None)
        if stage is None:
            losses, objective = training_losses(
                self.template, self._forward, weights, batch, data, self.batches, self.supervised_epoch
            )
        else:
            losses = self.template.pretraining_loss(weights, data[0], stage)
            objective = losses.sum()
            if batch.part:
                objective = objective * batch.part.loss_factor
        self.stacked.keep_statistics(weights, batch.members, batch.position)
        self.optimizer.active.update(batch.members)
        self._loss_sums.index_add_(0, batch.position, losses.detach().to(self._loss_sums))
        return objective

    def on_train_epoch_end(self) -> None:
        self.epoch += 1
        if self.supervised_epoch > 0:
            validation = self._validate()
            self._log(validation)
            self._update_stopping(self.supervised_epoch, validation)
            if self.scheduler:
                self.scheduler.step()
        else:
            self._log({})
        self._report_progress()
        if not self.running:
            self.trainer.should_stop = True
        if self.shared.snapshots and (self.running or self.trainer.received_sigterm):
            self.shared.snapshots.offer(self._snapshot_name, self._state, urgent=self.trainer.received_sigterm)

    def on_train_end(self) -> None:
        # Members are still running if one of the trainer's own limits, such as max_time, struck first.
        epoch = max(self.supervised_epoch, 1)
        for member in self.running:
            self.stopping[member].last = epoch
        self._update_stopping(epoch, {})
        if self.shared.snapshots:
            self.shared.snapshots.save(self._snapshot_name, self._state())

    def _validate(self) -> dict[int, dict[str, float]]:
        """Return the validation figures of each running member that has validation rows."""
        rows = {}
        for member in self.running:
            member_rows = self.fits[member].validation
            if member_rows is not None:
                rows[member] = member_rows
        if not rows:
            return {}
        batches = list(self.batches.validation(rows))
        losses = self.stacked.values.new_zeros(len(self.fits))
        metrics = ValidationMetrics()
        with evaluating(self.template):
            for batch in batches:
                weights = self.stacked.weights(batch.members, batch.position)
                x, y, weight = self.batches.read(batch, weights)
                logits = self.template.stacked_logits(weights, x)
                losses.index_add_(0, batch.position, (self.template.errors(logits, y) * weight).sum(dim=1))
                metrics.add(logits, y, weight)
        first = batches[0]  # it has all the members that validate
        figures = metrics.figures(losses[first.position])
        figures = self.trainer.strategy.broadcast(figures)  # ranks must agree on who stops
        return dict(zip(first.members, figures, strict=True))

    def _log(self, validation: dict[int, dict[str, float]]) -> None:
        """Send the running members' figures to the logger and, after pretraining, to their learning curves."""
        loss_sums = self._loss_sums.tolist()
        epoch = self.supervised_epoch
        labelled = {}
        for member in self.running:
            n_steps = min(self.batches.steps(member), self.trainer.num_training_batches)
            figures = {"train_loss": loss_sums[member] / n_steps, **validation.get(member, {})}
            if epoch > 0:
                self.stopping[member].record(epoch, figures)
            for name, value in figures.items():
                labelled[f"{name}/{self.fits[member].name}"] = value
        if self.logger is not None:
            self.logger.log_metrics(labelled, self.epoch)

    def _update_stopping(self, epoch: int, validation: dict[int, dict[str, float]]) -> None:
        """Stop the members that are done, and copy the weights of those whose best epoch this is."""
        improved = []
        for member in self.running:
            loss = validation[member]["val_loss"] if member in validation else None
            if self.stopping[member].update(epoch, loss):
                improved.append(member)
        if improved:
            for member, weights in zip(improved, self.stacked.copies_of(improved), strict=True):
                self.stopping[member].kept = weights

    def _report_progress(self) -> None:
        epochs_left = self.epochs_left
        fits_left = len(self.running) * epochs_left / (self.epoch + epochs_left)
        self.shared.report(len(self.fits) - fits_left)

    def _stateful_parts(self) -> list[Any]:
        parts = [self.optimizer.inner, self.trainer.precision_plugin]
        if self.scheduler:
            parts.append(self.scheduler)
        return parts

    def _state(self) -> dict[str, Any]:
        """Return the content of a snapshot. Once all members have stopped, ``stopping`` holds all that is needed."""
        state: dict[str, Any] = {"epoch": self.epoch, "stopping": [vars(stopping) for stopping in self.stopping]}
        if self.running:
            state["members"] = self.stacked.state_dict()
            state["states"] = [part.state_dict() for part in self._stateful_parts()]
            state.update(random_state(self.device))
        flush(self.logger)
        return state


class _Epochs:
    """Lightning's loader: an iterable that starts anew each epoch."""

    def __init__(self, batches: Callable[[], Iterator[Batch]]) -> None:
        self._batches = batches

    def __iter__(self) -> Iterator[Batch]:
        yield from self._batches()
