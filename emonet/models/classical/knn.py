"""Nearest neighbours."""

from collections.abc import Iterator

import torch
from torch import Tensor

from emonet.errors import InputError, check_count
from emonet.models.base import Figures, Standardize, one_hot
from emonet.models.classical.distances import StoresExamples, blocks_of, chunks_of, squared_distances
from emonet.models.classical.pieces import fit_scaler, on_host
from emonet.models.solved import TrainingRows

_NO_VOTE = 1e-6  # keeps logits finite


class KNN(StoresExamples):
    """A vote of the ``k`` nearest training windows, by Euclidean distance between standardised features.

    Votes of rare classes weigh more. Ratings are averaged. The model holds the features of all its training windows.

    Args:
        n_classes: Number of classes, or of ratings.
        k: Number of neighbours.
        regression: Predict ratings.

    Examples:
        The second class has larger features on the first channel. Train on 150 simulated windows, and test on 50:

        >>> import emonet
        >>> import torch
        >>> from emonet.models import KNN
        >>> _ = torch.manual_seed(0)
        >>> y = torch.arange(200) % 2
        >>> x = torch.randn(200, 4, 5)  # windows, channels, bands
        >>> x[y == 1, 0] += 3
        >>> model = emonet.fit(KNN(n_classes=2, k=5), x[:150], y[:150])
        >>> bool((model(x[150:]).argmax(dim=1) == y[150:]).float().mean() > 0.9)
        True
    """

    stored = "examples"
    examples: Tensor
    votes: Tensor

    def __init__(self, n_classes: int, k: int = 5, regression: bool = False) -> None:
        super().__init__()
        check_count("model.k", k)
        self.n_classes = n_classes
        self.k = k
        self.regression = regression
        self.scaler = Standardize()
        self.register_fitted("examples", "votes")

    def solve_rows(self, data: TrainingRows) -> Iterator[Figures]:
        n_windows = len(data.rows)
        if n_windows < self.k:
            raise InputError(f"model.k is {self.k}, but there are only {n_windows} training windows. Lower it.")
        fit_scaler(self.scaler, data)
        examples = on_host(map(self.scaler, data.pieces()), n_windows).flatten(1)
        self.store(examples, data.device)
        votes = data.y if self.regression else one_hot(data.y, self.n_classes) * data.weight[:, None]
        self.votes = votes.to(examples.dtype).to(data.device)
        yield {"examples": n_windows}

    def forward(self, x: Tensor) -> Tensor:
        z = self.scaler(x).flatten(1)
        votes = self.votes[self._nearest(z)]  # (windows, k, classes)
        if self.regression:
            return votes.mean(dim=1).to(z.dtype)
        return votes.sum(dim=1).clamp_min(_NO_VOTE).log().to(z.dtype)

    def _nearest(self, z: Tensor) -> Tensor:
        """Give the indices (windows, k) of the nearest examples: the nearest of those that each block puts forward."""
        distances = []
        indices = []
        for place, block in blocks_of(self.examples, z.device):
            k = min(self.k, len(block))
            found = [squared_distances(chunk, block).topk(k, largest=False) for chunk in chunks_of(z, block)]
            distances.append(torch.cat([each.values for each in found]))
            indices.append(torch.cat([each.indices for each in found]) + place.start)
        if len(indices) == 1:
            return indices[0]
        best = torch.cat(distances, dim=1).topk(self.k, largest=False).indices
        return torch.cat(indices, dim=1).gather(1, best)
