"""Minibatches for a recurrent network: sequences of a trial's consecutive windows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from emonet.data.recording import runs
from emonet.models.base import Network, Weights, Wrapped, balancing_weights
from emonet.models.networks.recurrent import Recurrent
from emonet.seeds import derive_seed
from emonet.training.batches import Batch, Batches, batch_order
from emonet.training.consecutive import ConsecutiveBatches
from emonet.training.fit import Fit
from emonet.training.setup import Setup
from emonet.training.viewings import Viewings


def sequence_length(network: Recurrent, setup: Setup) -> int:
    """Count the steps of a padded sequence. All fits have the same, so none depends on what it is stacked with."""
    trials = setup.trials_of(torch.arange(len(setup.y), device="cpu"))
    return min(network.memory, int(np.bincount(trials).max()))


@dataclass(frozen=True)
class Sequences:
    """Some rows, with each trial cut into sequences of equal length.

    Attributes:
        rows: Shape (sequences, steps). A sequence that is too short is padded by starting again.
        real: False where a row is padding, shape (sequences, steps). The others are the given rows, in their order.
        place: Each sequence's number within its trial, shape (sequences,).
    """

    rows: Tensor
    real: Tensor
    place: np.ndarray

    @classmethod
    def of(cls, rows: Tensor, network: Recurrent, setup: Setup) -> "Sequences":
        """Cut ``rows``, in which the windows of a trial are adjacent and in the order of time."""
        n_steps = sequence_length(network, setup)
        trial_starts, trial_lengths = runs(setup.trials_of(rows))
        step_in_trial = np.arange(len(rows)) - trial_starts.repeat(trial_lengths)
        starts = np.flatnonzero(step_in_trial % n_steps == 0)
        lengths = np.diff(starts, append=len(rows))[:, None]
        steps = np.arange(n_steps)
        positions = torch.from_numpy(starts[:, None] + steps % lengths)
        return cls(rows[positions], torch.from_numpy(steps < lengths), step_in_trial[starts] // n_steps)

    def __len__(self) -> int:
        return len(self.rows)

    def padded(self, weights: Tensor) -> Tensor:
        """Lay out the ``weights`` of the given rows as (sequences, steps), with zero for padding."""
        return weights.new_zeros(self.real.shape).masked_scatter(self.real, weights)


class SequenceBatches(Batches):
    """Batches of ``size`` sequences.

    The ``rows`` of a batch have shape (members, sequences, sources, steps). The first source is the sequence itself,
    and any others are mixed into it. They all come from the member's own training rows.
    """

    def __init__(self, fits: list[Fit], size: int, setup: Setup, like: Tensor) -> None:
        super().__init__(fits, size, setup, like)
        self.network = cast(Recurrent, fits[0].model)
        if self.augment:
            self.augment = replace(self.augment, mixup=0.0)  # it would join windows of different trials
        self.sequences = [Sequences.of(fit.rows, self.network, setup) for fit in fits]
        # Alignment compares subjects, and a mixture has none.
        most = self.network.viewings if setup.optimization.align == "none" else 1
        self.viewings = [Viewings(self._groups(member), most) for member in range(len(fits))]
        self.mixes = any(viewings.n_mixed.max() > 1 for viewings in self.viewings)

    def n_examples(self, member: int) -> int:
        return len(self.sequences[member])

    def validation(self, rows: Mapping[int, Tensor]) -> Iterator[Batch]:
        columns = {}
        for member, member_rows in rows.items():
            sequences = Sequences.of(member_rows, self.network, self.setup)
            weights = balancing_weights(self.setup.y[member_rows], self.setup.n_outputs) / len(member_rows)
            columns[member] = {"rows": sequences.rows[:, None], "weight": sequences.padded(weights)}
        return self._cut(columns, self.size)

    def read(self, batch: Batch, weights: Weights, *, augment: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """As ``Batches.read``, but the features have shape (members, sequences, steps, ...).

        The targets and weights have one axis for all windows, as the network's logits do.
        """
        x, y = self._windows(batch.rows[:, :, 0], weights)
        if batch.mixing is not None:
            x, y = self._mixed(x, y, batch, weights)
        y = y.flatten(1, 2)
        if augment:
            windows, y, _ = self._augmented(batch, x.flatten(1, 2), y)
            x = windows.view(x.shape)
        return x, y, batch.weight.flatten(1)

    def to_align(self, batch: Batch, features: Tensor) -> tuple[Tensor, Tensor]:
        """Take the last step of each sequence. The steps before it are no independent samples of a subject."""
        last_steps = batch._replace(rows=batch.rows[:, :, 0, -1])
        return super().to_align(last_steps, features[:, :, -1])

    def _epoch(self, member: int, epoch: int) -> dict[str, Tensor]:
        seed = self.fits[member].seed
        sequences = self.sequences[member]
        weights = sequences.padded(self.row_weights[member])
        columns = {"rows": sequences.rows[:, None], "weight": weights / weights.mean()}
        if self.mixes:
            sources = self.viewings[member].draw(derive_seed(seed, epoch, "viewings"))
            columns["rows"] = sequences.rows[torch.from_numpy(sources)]
            columns["mixing"] = torch.from_numpy(self.viewings[member].coefficients())
        order = batch_order(len(sequences), self.size, seed, epoch)
        return {name: values[order] for name, values in columns.items()}

    def _mixed(self, x: Tensor, y: Tensor, batch: Batch, weights: Weights) -> tuple[Tensor, Tensor]:
        """Mix the other sources into the sequences ``x`` and their targets ``y``. One at a time, to save memory."""
        mixing = cast(Tensor, batch.mixing)
        features = _Mixture(x, mixing)
        # Only viewings of one class are mixed. Ratings differ between viewers, so they are mixed as the features are.
        ratings = _Mixture(y, mixing) if y.is_floating_point() else None
        for source in range(1, batch.rows.shape[2]):
            other_x, other_y = self._windows(batch.rows[:, :, source], weights)
            features.add(other_x, source)
            if ratings:
                ratings.add(other_y, source)
        return features.total(), ratings.total() if ratings else y

    def _groups(self, member: int) -> np.ndarray:
        """Number a member's sequences, so that those of one part of one stimulus, with one class, are equal."""
        sequences = self.sequences[member]
        stimuli = shared_stimuli(sequences, self.setup)
        keys = [stimuli, sequences.place]
        if not self.setup.y.is_floating_point():
            keys.extend(self.setup.y[sequences.rows].cpu().numpy().T)
        _, groups = np.unique(np.column_stack(keys), axis=0, return_inverse=True)
        alone = len(sequences) + np.arange(len(sequences))
        return np.where(stimuli >= 0, groups.ravel(), alone)


def make_batches(fits: list[Fit], setup: Setup, like: Tensor) -> Batches:
    """Make the kind of batches that the networks of ``fits`` train on."""
    network = cast(Network, fits[0].model)
    kind: type[Batches] = Batches
    if isinstance(network, Recurrent):
        kind = SequenceBatches
    elif isinstance(network, Wrapped) and network.recurrent:
        kind = ConsecutiveBatches
    return kind(fits, network.batch_size, setup, like)


def shared_stimuli(sequences: Sequences, setup: Setup) -> np.ndarray:
    """Give each sequence's stimulus, or -1 if it is unknown or no other trial among them has it."""
    if setup.stimuli is None:
        return np.full(len(sequences), -1)
    stimuli = setup.stimuli[sequences.rows[:, 0].numpy()]
    seen, n_trials = np.unique(stimuli[sequences.place == 0], return_counts=True)
    return np.where(np.isin(stimuli, seen[n_trials > 1]), stimuli, -1)


class _Mixture:
    """A sum of sources (members, sequences, steps, ...), with the factors of ``Viewings.coefficients``.

    It is made in the memory of the ``first`` source. Only the last two sources add their means over time.
    """

    def __init__(self, first: Tensor, coefficients: Tensor) -> None:
        broadcast = coefficients.view(*coefficients.shape, *[1] * (first.ndim - 2))
        self._factors = broadcast[:, :, 0]
        self._factors_of_means = broadcast[:, :, 1]
        self._sum = first.mul_(self._factors[:, :, 0])
        self._offset = torch.zeros_like(first[:, :, :1])

    def add(self, values: Tensor, source: int) -> None:
        self._sum.addcmul_(values, self._factors[:, :, source])
        if source >= self._factors.shape[2] - 2:
            self._offset.addcmul_(values.mean(dim=2, keepdim=True), self._factors_of_means[:, :, source])

    def total(self) -> Tensor:
        return self._sum + self._offset
