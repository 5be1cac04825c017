"""Minibatches, for a stack whose members have different rows and different numbers of them, or for one network."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from emonet.models.base import Network, Weights, balancing_weights, one_hot
from emonet.models.networks.keyed_random import KeyedRandom, draw_keys
from emonet.seeds import derive_seed
from emonet.training.fit import Fit
from emonet.training.setup import Setup

_VALIDATION_BATCHES = 2  # training batches in one validation batch, which stores nothing for a backward pass


class Batch(NamedTuple):
    """The ``members`` that take a step, also as a tensor ``position``, with ``rows`` and ``weight`` (members, n).

    A training batch has the ``keys`` (members, 2) of its dice. Under DDP it is this rank's ``share`` of the whole:
    the ``part`` of its windows. The ``noise_keys`` are then the same for all ranks.
    """

    members: list[int]
    position: Tensor
    rows: Tensor
    weight: Tensor
    keys: Tensor | None = None
    share: float = 1.0
    noise_keys: Tensor | None = None
    part: slice = slice(None)


def batch_order(n_rows: int, batch_size: int, seed: int, epoch: int) -> Tensor:
    """Shuffle ``n_rows`` positions. The first ones come again at the end, to fill the last batch."""
    generator = torch.Generator().manual_seed(derive_seed(seed, epoch))
    order = torch.randperm(n_rows, generator=generator, device="cpu")
    return order[torch.arange(math.ceil(n_rows / batch_size) * batch_size, device="cpu") % n_rows]


class Batches:
    """Cuts and reads the batches of ``jobs``, for weights with the dtype and the device of ``like``."""

    def __init__(self, jobs: list[Fit], size: int, setup: Setup, like: Tensor) -> None:
        self.jobs, self.size, self.setup, self.like = jobs, size, setup, like
        self.noise = cast(Network, jobs[0].model).training_noise
        self.x, y = setup.features, setup.y
        self.y = y.to(self.x.device)
        self.subjects = None if setup.subjects is None else setup.subjects.to(self.x.device)
        self.weights = [balancing_weights(y[job.rows], setup.n_outputs) for job in jobs]

    def steps(self, member: int) -> int:
        return math.ceil(len(self.jobs[member].rows) / self.size)

    def training(self, members: list[int], epoch: int, rank: int = 0, ranks: int = 1) -> Iterator[Batch]:
        work, keys = {}, {}
        for member in members:
            job = self.jobs[member]
            order = batch_order(len(job.rows), self.size, job.seed, epoch)
            work[member] = job.rows[order], self.weights[member][order]
            drawn = (draw_keys(derive_seed(job.seed, epoch, use), self.steps(member)) for use in (rank, "noise"))
            keys[member] = torch.from_numpy(np.hstack([*drawn]) if self.noise else next(drawn))
        for step, batch in enumerate(self._cut(work, self.size)):
            if step == 0:
                table = pad_sequence([keys[member] for member in batch.members]).to(self.like.device)
            if ranks > 1:
                part = slice(rank, None, ranks)
                rows, weight = batch.rows[:, part], batch.weight[:, part]
                # DDP averages the ranks' gradients. Weighing each by its share makes that the whole batch's gradient.
                batch = batch._replace(rows=rows, weight=weight, share=ranks * rows.shape[1] / self.size, part=part)
            own = table[step, : len(batch.members)]
            yield batch._replace(keys=own[:, :2], noise_keys=own[:, 2:] if self.noise else None)

    def validation(self, held: Mapping[int, Tensor]) -> Iterator[Batch]:
        """Each member's weights sum to one, and all classes count alike."""
        y, n_outputs = self.setup.y, self.setup.n_outputs
        work = {member: (rows, balancing_weights(y[rows], n_outputs) / len(rows)) for member, rows in held.items()}
        return self._cut(work, _VALIDATION_BATCHES * self.size)

    def read(self, batch: Batch, weights: Weights, *, augment: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Give standardised features (members, n, ...), their classes or standardised ratings, and their weights.

        After mixup, classes are probabilities.
        """
        rows = batch.rows.to(self.x.device)  # DDP moves a batch to the GPU, even if the features stay on the host
        x = self.x.index_select(0, rows.flatten()) if isinstance(self.x, Tensor) else self.x[rows.flatten()]
        x, y = _scaled(x.view(*rows.shape, *x.shape[1:]), weights, "scaler"), self.y[rows].to(self.like.device)
        y = _scaled(y, weights, "ratings") if y.is_floating_point() else y
        if augment and batch.noise_keys is not None:
            x = x.add_(KeyedRandom(batch.noise_keys).normal(self.size, *x.shape[2:])[:, batch.part], alpha=self.noise)
        if not (augment and batch.keys is not None and (change := self.setup.optimization.augment)):
            return x, y, batch.weight
        target = y if y.is_floating_point() else one_hot(y, self.setup.n_outputs).to(x.dtype)
        x, target, weight = change(x, target, batch.weight, KeyedRandom(~batch.keys), self.setup.layout)
        return x, target if change.mixup else y, weight

    def subjects_of(self, batch: Batch) -> Tensor:
        return torch.as_tensor(self.subjects)[batch.rows.to(self.x.device)].to(self.like.device)

    def _cut(self, work: Mapping[int, tuple[Tensor, Tensor]], size: int) -> Iterator[Batch]:
        """Rows and weights go to their devices once for all batches. Padding weighs nothing."""
        members = sorted(work, key=lambda member: -len(work[member][0]))  # so that active members are a prefix
        lengths = [len(work[member][0]) for member in members]
        position = torch.tensor(members, device=self.like.device)
        rows = pad_sequence([work[member][0] for member in members], batch_first=True).to(self.x.device)
        weights = pad_sequence([work[member][1] for member in members], batch_first=True).to(self.like)
        for start in range(0, lengths[0], size):
            active = sum(length > start for length in lengths)
            part = (slice(active), slice(start, start + size))
            yield Batch(members[:active], position[:active], rows[part], weights[part])


def _scaled(values: Tensor, weights: Weights, name: str) -> Tensor:
    mean, gain = weights[f"{name}.mean"][:, None], weights[f"{name}.gain"][:, None]
    return (values.to(mean) - mean).mul_(gain)
