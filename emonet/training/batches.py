"""Minibatches, for a stack whose members have different rows and different numbers of them, or for one network."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from emonet.models.base import Network, Weights, balancing_weights, one_hot
from emonet.models.keyed_random import KeyedRandom, draw_keys
from emonet.models.split_batch import Part, working_on
from emonet.seeds import derive_seed
from emonet.training.fit import Fit
from emonet.training.setup import Setup

_VALIDATION_BATCHES = 2  # training batches in one validation batch, which stores nothing for a backward pass

# For each member, the fields of ``Batch`` that have an entry for each example, by name.
Columns = Mapping[int, Mapping[str, Tensor]]


class Batch(NamedTuple):
    """The windows of one step, for each member that takes part in it.

    Attributes:
        members: The indices of those members.
        position: The same indices, as a tensor on the device.
        rows: Rows of the features, shape (members, windows).
        weight: Each window's weight in the loss, shape (members, windows). Padding has zero.
        keys: In training, the keys of the members' ``KeyedRandom``, shape (members, 2).
        noise_keys: The keys of the input noise, if there is any.
        part: Under DDP, the windows of the whole batch that this rank has.
        mixing: For sequences, the factors by which their sources are mixed, as ``Viewings`` gives them.
    """

    members: list[int]
    position: Tensor
    rows: Tensor
    weight: Tensor
    keys: Tensor | None = None
    noise_keys: Tensor | None = None
    part: Part | None = None
    mixing: Tensor | None = None


def batch_order(n_rows: int, batch_size: int, seed: int, epoch: int) -> Tensor:
    """Shuffle ``n_rows`` positions. The first ones come again at the end, to fill the last batch."""
    generator = torch.Generator().manual_seed(derive_seed(seed, epoch))
    order = torch.randperm(n_rows, generator=generator, device="cpu")
    n_padded = math.ceil(n_rows / batch_size) * batch_size
    return order[torch.arange(n_padded, device="cpu") % n_rows]


class Batches:
    """Cuts the rows of ``fits`` into batches of ``size`` windows, and reads their features.

    Each fit is one member. What is read has the dtype and the device of ``like``.
    """

    def __init__(self, fits: list[Fit], size: int, setup: Setup, like: Tensor) -> None:
        self.fits = fits
        self.size = size
        self.setup = setup
        self.augment = setup.optimization.augment
        self.layout = setup.layout
        self.like = like
        self.noise = cast(Network, fits[0].model).training_noise
        self.x = setup.features
        self.y = setup.y.to(self.x.device)
        self.subjects = None if setup.subjects is None else setup.subjects.to(self.x.device)
        self.row_weights = [balancing_weights(setup.y[fit.rows], setup.n_outputs) for fit in fits]

    def n_examples(self, member: int) -> int:
        """Count what a member's batches are drawn from."""
        return len(self.fits[member].rows)

    def steps(self, member: int) -> int:
        """Count the batches in one epoch of a member."""
        return math.ceil(self.n_examples(member) / self.size)

    def training(self, members: list[int], epoch: int, rank: int = 0, n_ranks: int = 1) -> Iterator[Batch]:
        """Yield an epoch's shuffled batches. Under DDP, yield this rank's part of each."""
        columns = {member: self._epoch(member, epoch) for member in members}
        keys = [self._draw_keys(member, epoch) for member in _longest_first(columns)]
        keys_by_step = pad_sequence(keys).to(self.like.device)  # (steps, members, 2 or 4)
        for step, batch in enumerate(self._cut(columns, self.size)):
            if n_ranks > 1:
                batch = _part_of(batch, Part(rank, n_ranks, self.size))
            step_keys = keys_by_step[step, : len(batch.members)]
            noise_keys = step_keys[:, 2:] if self.noise else None
            yield batch._replace(keys=step_keys[:, :2], noise_keys=noise_keys)

    def validation(self, rows: Mapping[int, Tensor]) -> Iterator[Batch]:
        """Yield batches of each member's ``rows``, in order. A member's weights sum to one, and balance its classes."""
        columns = {}
        for member, member_rows in rows.items():
            weights = balancing_weights(self.setup.y[member_rows], self.setup.n_outputs) / len(member_rows)
            columns[member] = {"rows": member_rows, "weight": weights}
        return self._cut(columns, _VALIDATION_BATCHES * self.size)

    def read(self, batch: Batch, weights: Weights, *, augment: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Read a batch, and standardise it with the scaling in the members' ``weights``.

        Returns:
            The features, shape (members, windows, ...); their class indices, standardised ratings or, after mixup,
            class probabilities; and each window's weight in the loss.
        """
        x, y = self._windows(batch.rows, weights)
        if augment:
            return self._augmented(batch, x, y)
        return x, y, batch.weight

    def to_align(self, batch: Batch, features: Tensor) -> tuple[Tensor, Tensor]:
        """Return the learned features (members, windows, width) that alignment compares, and the subject of each."""
        subjects = torch.as_tensor(self.subjects)[batch.rows.to(self.x.device)]
        return features, subjects.to(self.like.device)

    def _epoch(self, member: int, epoch: int) -> dict[str, Tensor]:
        """Return a member's shuffled examples, as the fields of ``Batch`` that have an entry for each."""
        fit = self.fits[member]
        order = batch_order(len(fit.rows), self.size, fit.seed, epoch)
        return {"rows": fit.rows[order], "weight": self.row_weights[member][order]}

    def _windows(self, rows: Tensor, weights: Weights) -> tuple[Tensor, Tensor]:
        """Return the standardised features and the targets of ``rows`` (members, ...)."""
        rows = rows.to(self.x.device)  # DDP moves a batch to the GPU, even if the features stay on the host
        x = self.x.index_select(0, rows.flatten()) if isinstance(self.x, Tensor) else self.x[rows.flatten()]
        x = _standardised(x.view(len(rows), -1, *x.shape[1:]), weights, "scaler")
        y = self.y[rows.flatten(1)].to(self.like.device)
        if y.is_floating_point():
            y = _standardised(y, weights, "ratings")
        return x.unflatten(1, rows.shape[1:]), y.unflatten(1, rows.shape[1:])

    def _augmented(self, batch: Batch, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if batch.noise_keys is not None:
            with working_on(batch.part):
                noise = KeyedRandom(batch.noise_keys).normal(*x.shape[1:])
            x = x.add_(noise, alpha=self.noise)
        augment = self.augment
        if augment is None or batch.keys is None:
            return x, y, batch.weight
        target = y if y.is_floating_point() else one_hot(y, self.setup.n_outputs).to(x.dtype)
        random = KeyedRandom(~batch.keys)  # inverted, so that these draws differ from dropout's
        with working_on(batch.part):
            x, target, weight = augment(x, target, batch.weight, random, self.layout)
        if augment.mixup:
            return x, target, weight
        return x, y, weight

    def _draw_keys(self, member: int, epoch: int) -> Tensor:
        """Draw a member's keys for an epoch, shape (steps, 2). With input noise, two more columns hold its keys."""
        seed = self.fits[member].seed
        keys = draw_keys(derive_seed(seed, epoch, 0), self.steps(member))
        if self.noise:
            noise_keys = draw_keys(derive_seed(seed, epoch, "noise"), self.steps(member))
            keys = np.hstack([keys, noise_keys])
        return torch.from_numpy(keys)

    def _cut(self, columns: Columns, size: int) -> Iterator[Batch]:
        """Cut each member's examples into batches. They go to their devices once, for all batches."""
        members = _longest_first(columns)
        lengths = [len(columns[member]["rows"]) for member in members]
        position = torch.tensor(members, device=self.like.device)
        padded = {}
        for name in columns[members[0]]:
            values = pad_sequence([columns[member][name] for member in members], batch_first=True)
            padded[name] = values.to(self.x.device) if name == "rows" else values.to(self.like)
        for start in range(0, lengths[0], size):
            n_active = sum(length > start for length in lengths)
            block: dict[str, Any] = {name: values[:n_active, start : start + size] for name, values in padded.items()}
            yield Batch(members[:n_active], position[:n_active], **block)


def _part_of(batch: Batch, part: Part) -> Batch:
    rows = batch.rows[:, part.examples]
    weight = batch.weight[:, part.examples]
    mixing = None if batch.mixing is None else batch.mixing[:, part.examples]
    return batch._replace(rows=rows, weight=weight, mixing=mixing, part=part)


def _longest_first(columns: Columns) -> list[int]:
    """Order the members so that, at any step, those with rows left come first."""
    return sorted(columns, key=lambda member: -len(columns[member]["rows"]))


def _standardised(values: Tensor, weights: Weights, scaler: str) -> Tensor:
    """Standardise a batch's own copy of its ``values`` in place."""
    mean = weights[f"{scaler}.mean"][:, None]
    gain = weights[f"{scaler}.gain"][:, None]
    return values.to(mean).sub_(mean).mul_(gain)
