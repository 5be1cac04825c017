"""Many networks trained as one batched module, each exactly as it would be trained alone."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from itertools import accumulate
from typing import Any, NamedTuple, cast

import lightning
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from emonet.errors import InputError
from emonet.models.base import Network, balancing_weights
from emonet.training.job import Job, derive_seed
from emonet.training.members import Members

_VALIDATION_BATCHES = 2  # training batches in one validation batch, which stores nothing for a backward pass


class Batch(NamedTuple):
    """The ``members`` that take a step, also as a tensor ``position``, with ``rows`` and class ``weight`` (members, n)."""

    members: list[int]
    position: Tensor
    rows: Tensor
    weight: Tensor


class Stack(lightning.LightningModule):
    """Members share nothing: each has its own rows, scaling, batch order, optimiser state and last epoch.

    An epoch lasts as long as its longest member's. The others sit out the remaining steps.
    """

    def __init__(
        self, jobs: Sequence[Job], x: Tensor, y: Tensor, epochs: int, advance: Callable[[float], None]
    ):
        super().__init__()
        self.jobs, self.x, self.y, self.advance = list(jobs), x, y, advance
        self.networks = [cast(Network, job.model) for job in jobs]
        self.members = Members(self.networks)
        self._templates = [deepcopy(self.networks[0])]  # in a list, so that its weights are not registered
        self.stage_ends = list(accumulate(() if jobs[0].fitted else self.template.pretraining))
        self.pretraining_epochs = self.stage_ends[-1] if self.stage_ends else 0
        self.last_epochs = [job.epochs or epochs for job in jobs]
        self.first_epochs = [
            0 if job.fitted else network.min_steps / math.ceil(len(job.rows) / network.batch_size)
            for job, network in zip(jobs, self.networks, strict=True)
        ]
        self.best_losses = [math.inf] * len(jobs)
        self.running = list(range(len(jobs)))
        self.labels = y.to(x.device)
        self.n_classes = int(y.max()) + 1

    @property
    def template(self) -> Network:
        return self._templates[0]

    @property
    def max_epochs(self) -> int:
        return self.pretraining_epochs + max(self.last_epochs)

    @property
    def stage(self) -> int | None:
        """The unsupervised stage of this epoch; ``None`` once training is on labels."""
        return next((i for i, end in enumerate(self.stage_ends) if self.current_epoch < end), None)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        alike = defaultdict(list)
        for vector, network in zip(self.members.vectors, self.networks, strict=True):
            alike[network.lr, network.weight_decay].append(vector)
        groups = [{"params": vectors, "lr": lr, "decay": decay} for (lr, decay), vectors in alike.items()]
        kind = torch.optim.AdamW if self.template.optimizer == "adam" else torch.optim.SGD
        # Lightning cannot clip for a fused optimiser under mixed precision.
        fused = self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
        return kind(groups, fused=fused)

    def configure_gradient_clipping(
        self,
        optimizer: Any,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """Clip each member by itself, since a joint norm would tie them together."""
        clip = (
            torch.nn.utils.clip_grad_value_
            if gradient_clip_algorithm == "value"
            else torch.nn.utils.clip_grad_norm_
        )
        for vector in self.members.vectors if gradient_clip_val else ():
            if vector.grad is not None:
                clip(vector, cast(float, gradient_clip_val))

    def train_dataloader(self) -> Any:
        return _Epochs(self._batches)

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return batch  # made there

    def on_fit_start(self) -> None:
        self.template.to(self.device)

    def on_train_epoch_start(self) -> None:
        optimizer = self.trainer.optimizers[0]
        if self.current_epoch in self.stage_ends:
            optimizer.state.clear()  # or momentum would go on moving the layer that has just been frozen
        for group in optimizer.param_groups:
            group["weight_decay"] = group["decay"] if self.stage is None else 0.0
        self.template.train()

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        weights = self.members.weights(batch.members, batch.position)
        x, y = self._gather(batch, weights)
        if self.stage is None:
            losses = (self.template.errors(self.template.stacked_logits(weights, x), y) * batch.weight).mean(
                dim=1
            )
        else:
            losses = self.template.pretraining_loss(weights, x, self.stage)
        self.members.keep_statistics(weights, batch.position)
        return losses.sum()

    def on_train_epoch_end(self) -> None:
        epoch = self.current_epoch + 1 - self.pretraining_epochs
        if epoch > 0:
            for member, loss in self._validate(epoch).items():
                if loss < self.best_losses[member]:
                    self.best_losses[member] = loss
                    self._keep(member, epoch)
            for member in [member for member in self.running if self._is_done(member, epoch)]:
                self._finish(member, epoch)
        self.advance(len(self.jobs) - len(self.running) * (1 - (self.current_epoch + 1) / self.max_epochs))
        self.trainer.should_stop |= not self.running

    def on_train_end(self) -> None:
        for member in list(self.running):  # left over if one of the trainer's own limits struck first
            self._finish(member, max(self.current_epoch - self.pretraining_epochs, 1))

    def _is_done(self, member: int, epoch: int) -> bool:
        job, patience = self.jobs[member], self.networks[member].patience
        stalled = self.best_losses[member] < math.inf and 0 < patience <= epoch - (job.epochs or 0)
        return stalled or epoch >= self.last_epochs[member]

    def _keep(self, member: int, epoch: int) -> None:
        self.members.export(member, self.networks[member])
        self.jobs[member].epochs = epoch

    def _finish(self, member: int, epoch: int) -> None:
        self.running.remove(member)
        if self.best_losses[member] == math.inf:
            self._keep(member, epoch)
        if not all(parameter.isfinite().all() for parameter in self.networks[member].parameters()):
            raise InputError(
                f"Training diverged: the weights are not finite at model.lr={self.networks[member].lr:g}. Lower it."
            )

    def _batches(self) -> Iterator[Batch]:
        size = self.template.batch_size
        rows, weights = [], []
        for job in (self.jobs[member] for member in self.running):
            order = batch_order(len(job.rows), size, job.seed, self.current_epoch)
            rows.append(job.rows[order])
            weights.append(balancing_weights(self.y[job.rows], self.n_classes)[order])
        return self._cut(self.running, rows, weights, size)

    def _cut(
        self, members: list[int], rows: list[Tensor], weights: list[Tensor], size: int
    ) -> Iterator[Batch]:
        """Yield batches of ``size`` rows a member, for as long as any has rows left. Padding weighs nothing."""
        order = sorted(
            range(len(members)), key=lambda i: -len(rows[i])
        )  # so that active members are a prefix
        members, lengths = [members[i] for i in order], [len(rows[i]) for i in order]
        position = torch.tensor(members, device=self.device)
        all_rows = pad_sequence([rows[i] for i in order], batch_first=True).to(self.x.device)
        all_weights = pad_sequence([weights[i] for i in order], batch_first=True).to(self.members.vectors[0])
        for start in range(0, lengths[0], size):
            active = sum(length > start for length in lengths)
            cut = (slice(active), slice(start, start + size))
            yield Batch(members[:active], position[:active], all_rows[cut], all_weights[cut])

    def _gather(self, batch: Batch, weights: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        mean, gain = weights["scaler.mean"][:, None], weights["scaler.gain"][:, None]
        x = self.x.index_select(0, batch.rows.flatten()).view(*batch.rows.shape, *self.x.shape[1:])
        return (x.to(mean) - mean) * gain, self.labels[batch.rows].to(self.device)

    @torch.no_grad()
    def _validate(self, epoch: int) -> dict[int, float]:
        """Give the class-balanced validation loss of each running member that is ready to be judged."""
        due = [member for member in self.running if epoch >= self.first_epochs[member]]
        held = {member: rows for member in due if (rows := self.jobs[member].validation) is not None}
        if not held:
            return {}
        shares = [balancing_weights(self.y[rows], self.n_classes) / len(rows) for rows in held.values()]
        totals = self.members.vectors[0].new_zeros(len(self.jobs))
        self.template.eval()
        for batch in self._cut(
            list(held), list(held.values()), shares, _VALIDATION_BATCHES * self.template.batch_size
        ):
            weights = self.members.weights(batch.members, batch.position)
            x, y = self._gather(batch, weights)
            errors = self.template.errors(self.template.stacked_logits(weights, x), y)
            totals.index_add_(0, batch.position, (errors * batch.weight).sum(dim=1))
        losses = totals.tolist()
        return {member: losses[member] for member in held}


class _Epochs:
    """Lightning's loader: an iterable that starts anew each epoch."""

    def __init__(self, batches: Callable[[], Iterator[Batch]]) -> None:
        self._batches = batches

    def __iter__(self) -> Iterator[Batch]:
        yield from self._batches()


def batch_order(n_rows: int, batch_size: int, seed: int, epoch: int) -> Tensor:
    """Shuffle ``n_rows`` positions. The first ones come again at the end, to fill the last batch."""
    generator = torch.Generator().manual_seed(derive_seed(seed, epoch))
    order = torch.randperm(n_rows, generator=generator, device="cpu")
    return order[torch.arange(math.ceil(n_rows / batch_size) * batch_size, device="cpu") % n_rows]
