"""``model.extras``: what a user's LightningModule gets besides ``x`` and ``y``, for domain adaptation."""

from collections.abc import Callable, Iterator
from copy import copy
from itertools import count

import torch
from torch import Tensor

from emonet.seeds import derive_seed
from emonet.training.batches import Batch, batch_order
from emonet.training.fit import Fit
from emonet.training.setup import Setup


class Extras:
    """Makes the third part of one fit's batches.

    Args:
        names: Any of "subject", "stimulus" and "unlabelled".
        fit: The unlabelled windows are its ``unlabelled`` rows or, if it has none, its own.
        setup: Knows each row's subject and stimulus.
        read: Gives a batch's features as the module takes them.
    """

    def __init__(self, names: list[str], fit: Fit, setup: Setup, read: Callable[[Batch], Tensor]) -> None:
        indices = {"subject": setup.subjects, "stimulus": setup.stimuli}
        device = setup.features.device
        self._indices = {name: torch.as_tensor(indices[name]).to(device) for name in names if name in indices}
        self._with_unlabelled = "unlabelled" in names
        self._pool = fit.rows if fit.unlabelled is None else fit.unlabelled
        self._seed = fit.seed
        self._device = device
        self._read = read
        self.start_epoch(0, 0)

    def start_epoch(self, epoch: int, rank: int) -> None:
        """Shuffle anew. The order depends on the epoch alone, so that a resumed fit goes on as it would have."""
        self._shuffles = self._shuffled(derive_seed(self._seed, "unlabelled", epoch, rank))
        self._waiting = self._pool[:0].to(self._device)

    def of(self, batch: Batch) -> dict[str, Tensor]:
        rows = batch.rows[0].to(self._device)
        extras = {name: indices[rows] for name, indices in self._indices.items()}
        if self._with_unlabelled:
            extras["unlabelled"] = self._read(batch._replace(rows=self._draw(len(rows))[None]))
        return extras

    def _draw(self, n_rows: int) -> Tensor:
        while len(self._waiting) < n_rows:
            self._waiting = torch.cat([self._waiting, next(self._shuffles)])
        drawn = self._waiting[:n_rows]
        self._waiting = self._waiting[n_rows:]
        return drawn

    def _shuffled(self, seed: int) -> Iterator[Tensor]:
        """Yield the unlabelled rows in ever new orders, since the order of recording would tell of their labels."""
        for number in count():
            yield self._pool[batch_order(len(self._pool), 1, seed, number)].to(self._device)


def without_other_labels(setup: Setup, fit: Fit) -> Setup:
    """Copy a setup, with the labels and the stimuli of the fit's own rows alone.

    A module can reach its loader through its Trainer, and the setup through that.
    """
    is_own = torch.zeros(len(setup.y), dtype=torch.bool, device="cpu")
    is_own[fit.rows] = True
    if fit.validation is not None:
        is_own[fit.validation] = True
    blinded = copy(setup)
    blinded.features = setup.features  # or each fit would move them to the device again
    blinded.columns = None
    blinded.y = setup.y.clone()
    blinded.y[~is_own] = 0
    if setup.stimuli is not None:
        blinded.stimuli = setup.stimuli.copy()
        blinded.stimuli[~is_own.numpy()] = -1
    return blinded
