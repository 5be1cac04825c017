"""The distinct training sets of a batch of fits."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from emonet.models.solved import TrainingRows, padded, side_by_side


class TrainingSets:
    """The training sets side by side, each padded to the longest. The candidates of a search share one.

    Fit number ``s * n_candidates + k`` is candidate k on set s.

    Attributes:
        sets: The distinct sets.
        n_candidates: The number of fits on each.
        shares: One over a set's number of windows, and zero for padding, shape (sets, windows).
    """

    def __init__(self, data: Sequence[TrainingRows]) -> None:
        self.sets = list(dict.fromkeys(data))
        self.n_candidates = len(data) // len(self.sets)
        in_order = [each for each in self.sets for _ in range(self.n_candidates)]
        if in_order != list(data):
            self.sets = list(data)
            self.n_candidates = 1
        self.device = data[0].device
        self.dtype = data[0].features.dtype
        ones = [torch.ones(len(each.rows), dtype=torch.float64, device="cpu") for each in self.sets]
        self.shares = self.padded([each / len(each) for each in ones])

    def padded(self, values: Sequence[Tensor]) -> Tensor:
        """Stack CPU values (windows, ...), one for each set, into shape (sets, windows, ...) on the device."""
        return padded(values, self.sets)

    def pieces(self) -> Iterator[Tensor]:
        """Yield the features on the device, in pieces of shape (sets, some windows, ...)."""
        return side_by_side(self.sets)

    def mean_of(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Average a function over each set's windows, to shape (sets, ...).

        The function gets the windows first, (some windows, sets, ...), so that it can broadcast against such means.
        """
        total = self.shares.new_zeros(())
        start = 0
        for piece in self.pieces():
            values = function(piece.transpose(0, 1))
            shares = self.shares[:, start : start + len(values)].T.to(values.dtype)
            shares = shares.reshape(*shares.shape, *[1] * (values.ndim - 2))
            total = total + (values * shares).sum(dim=0).double()
            start += len(values)
        return total

    def for_each_fit(self, values: Tensor) -> Tensor:
        """Repeat values (sets, ...) for the candidates, to shape (fits, ...)."""
        return values[:, None].expand(-1, self.n_candidates, *values.shape[1:]).flatten(0, 1)

    def setting(self, values: Sequence[float]) -> Tensor:
        """Put a number for each fit on the device, shape (fits,)."""
        return torch.tensor(values, dtype=torch.float64, device="cpu").to(self.device)
