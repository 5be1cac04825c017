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
from emonet.training.losses import Run, evaluating, run_stacked, training_losses
from emonet.training.setup import Setup
from emonet.training.snapshots import random_state, restore_random
from emonet.training.stacked_weights import RowOptimizer, StackedWeights, assign
from emonet.training.stopping import Stopping


class Stack(lightning.LightningModule):
    """StackedWeights share nothing: each has its own rows, scaling, batch order, dice, optimiser state and last epoch.

    An epoch lasts as long as its longest member's; the others sit out the remaining steps. The jobs' models
    stay untouched until ``deliver``, so a stack that fails can be tried again.
    """

    def __init__(self, jobs: Sequence[Fit], setup: Setup) -> None:
        super().__init__()
        # The longest first, as batches have them, so that most steps need not pick members out.
        self.jobs, self.shared = sorted(jobs, key=lambda job: -len(job.rows)), setup
        self.networks = [cast(Network, job.model) for job in self.jobs]
        self.members = StackedWeights(self.networks)
        self._templates = [deepcopy(self.networks[0])]  # in a list, so that its weights are not registered
        self.stage_ends = [0, *accumulate(() if jobs[0].fitted else self.template.pretraining)]
        self.stopping = [Stopping.of(job, setup.options["max_epochs"]) for job in self.jobs]
        self.epoch = 0  # finished so far, pretraining included
        self._name = repr(["stack", *(job.name for job in self.jobs)])
        self._resumed = setup.snapshots.load(self._name) if setup.snapshots else None
        if self._resumed:
            self.epoch, self.stopping = self._resumed["epoch"], [Stopping(**each) for each in self._resumed["stopping"]]

    @property
    def template(self) -> Network:
        return self._templates[0]

    @property
    def running(self) -> list[int]:
        return [member for member, each in enumerate(self.stopping) if not each.done]

    @property
    def epochs_left(self) -> int:
        return max((self.stage_ends[-1] + self.stopping[m].last - self.epoch for m in self.running), default=0)

    @property
    def stage(self) -> int | None:
        """The unsupervised stage of this epoch; ``None`` once training is on labels."""
        return next((stage for stage, end in enumerate(self.stage_ends[1:]) if self.epoch < end), None)

    def deliver(self) -> None:
        """Give each job its weights and their epoch."""
        for job, network, each in zip(self.jobs, self.networks, self.stopping, strict=True):
            assign(network, each.kept)
            each.deliver(job)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimization = self.shared.optimization

        def make(rows: Sequence[Tensor]) -> torch.optim.Optimizer:
            alike = defaultdict(list)
            for row, network in zip(rows, self.networks, strict=True):
                alike[tuple(optimization.group(network).items())].append(row)
            groups = [{"params": own, **dict(settings)} for settings, own in alike.items()]
            return optimization.make_optimizer(self.template, groups, fused=self.device.type in ("cpu", "cuda"))

        self.optimizer = RowOptimizer(self.members.values, make)
        self.schedule = optimization.make_scheduler(self.optimizer.inner)
        self._decays = [group.get("weight_decay", 0.0) for group in self.optimizer.inner.param_groups]
        return self.optimizer

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        """Clip each member by itself, since a joint norm would tie them together."""
        if (limit := gradient_clip_val) and (grad := self.members.values.grad) is not None:
            if gradient_clip_algorithm == "value":
                grad.clamp_(-limit, limit)
            else:
                grad.mul_((limit / (grad.norm(dim=1, keepdim=True) + 1e-6)).clamp_max(1))

    def train_dataloader(self) -> Any:
        return _Epochs(
            lambda: self.batches.training(self.running, self.epoch, self.global_rank, self.trainer.world_size)
        )

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return batch  # made there

    def on_train_start(self) -> None:
        self.template.to(self.members.values)
        if hasattr(self.template, "use_kernel"):
            self.template.use_kernel = True  # type: ignore[assignment]
        if self._resumed:
            self.members.load_state_dict(self._resumed["members"])
            for part, state in zip(self._stateful(), self._resumed["states"], strict=True):
                part.load_state_dict(state)
            restore_random(self._resumed, self.device)
        self._run: Run = partial(run_stacked, self.template)
        if self.shared.optimization.compile:
            self._run = compiled_stack(self._run, len(self.jobs), self.shared)

    @cached_property
    def batches(self) -> Batches:
        return Batches(self.jobs, self.template.batch_size, self.shared, self.members.values.detach())

    def on_train_epoch_start(self) -> None:
        optimizer = self.optimizer.inner
        if self.epoch and self.epoch in self.stage_ends:
            optimizer.state.clear()  # or momentum would go on moving the layer that has just been frozen
        for group, decay in zip(optimizer.param_groups, self._decays, strict=True):
            group["weight_decay"] = decay if self.stage is None else 0.0
        self._losses = self.members.values.new_zeros(len(self.jobs))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        weights, network = self.members.weights(batch.members, batch.position), self.template
        data = self.batches.read(batch, weights, augment=self.stage is None)
        if self.stage is None:
            epoch = self.epoch - self.stage_ends[-1]
            losses, total = training_losses(network, self._run, weights, batch, data, self.batches, epoch)
        else:
            losses = network.pretraining_loss(weights, data[0], self.stage)
            total = losses.sum() * batch.share
        self.members.keep_statistics(weights, batch.members, batch.position)
        self.optimizer.active.update(batch.members)
        self._losses.index_add_(0, batch.position, losses.detach().to(self._losses))
        return total

    def on_train_epoch_end(self) -> None:
        self.epoch += 1
        epoch, running = self.epoch - self.stage_ends[-1], self.running
        losses = self._validate(running) if epoch > 0 else {}
        self._log(running, losses)
        if epoch > 0:
            self._judge(epoch, losses)
            if self.schedule:
                self.schedule.step()
        self.shared.report(len(self.jobs) - len(self.running) * self.epochs_left / (self.epoch + self.epochs_left))
        if not self.running:
            self.trainer.should_stop = True
        if self.shared.snapshots and (self.running or self.trainer.received_sigterm):
            self.shared.snapshots.offer(self._name, self._state, urgent=self.trainer.received_sigterm)

    def on_train_end(self) -> None:
        epoch = max(self.epoch - self.stage_ends[-1], 1)
        for member in self.running:  # left over if one of the trainer's own limits struck first
            self.stopping[member].last = epoch
        self._judge(epoch, {})
        if self.shared.snapshots:
            self.shared.snapshots.save(self._name, self._state())

    def _judge(self, epoch: int, losses: dict[int, float]) -> None:
        for member in self.running:
            if self.stopping[member].update(epoch, losses.get(member)):
                self.stopping[member].kept = self.members.copy_of(member)

    def _stateful(self) -> list[Any]:
        return [self.optimizer.inner, self.trainer.precision_plugin, *filter(None, [self.schedule])]

    def _state(self) -> dict[str, Any]:
        state: dict[str, Any] = {"epoch": self.epoch, "stopping": [vars(each) for each in self.stopping]}
        if self.running:
            state |= {"members": self.members.state_dict(), **random_state(self.device)}
            state["states"] = [part.state_dict() for part in self._stateful()]
        flush(self.logger)
        return state

    def _log(self, running: list[int], validation: dict[int, float]) -> None:
        totals, named = self._losses.tolist(), dict[str, float]()
        for member in running:
            figures = {"train_loss": totals[member] / self.batches.steps(member)}
            figures |= {"val_loss": validation[member]} if member in validation else {}
            if (epoch := self.epoch - self.stage_ends[-1]) > 0:
                self.stopping[member].record(epoch, figures)
            named |= {f"{name}/{self.jobs[member].name}": value for name, value in figures.items()}
        if self.logger is not None:
            self.logger.log_metrics(named, self.epoch)

    def _validate(self, members: list[int]) -> dict[int, float]:
        """Give the class-balanced validation loss of those members that have validation rows."""
        if not (held := {member: rows for member in members if (rows := self.jobs[member].validation) is not None}):
            return {}
        totals = self.members.values.new_zeros(len(self.jobs))
        with evaluating(self.template):
            for batch in self.batches.validation(held):
                weights = self.members.weights(batch.members, batch.position)
                x, y, weight = self.batches.read(batch, weights)
                errors = self.template.errors(self.template.stacked_logits(weights, x), y)
                totals.index_add_(0, batch.position, (errors * weight).sum(dim=1))
        losses = self.trainer.strategy.broadcast(totals.tolist())  # ranks must agree on who stops
        return {member: losses[member] for member in held}


class _Epochs:
    """Lightning's loader: an iterable that starts anew each epoch."""

    def __init__(self, batches: Callable[[], Iterator[Batch]]) -> None:
        self._batches = batches

    def __iter__(self) -> Iterator[Batch]:
        yield from self._batches()
