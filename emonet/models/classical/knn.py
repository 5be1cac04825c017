"""Nearest neighbours."""

from collections.abc import Iterator

from torch import Tensor

from emonet.errors import InputError, check_count
from emonet.models.base import Figures, Solved, Standardize, TrainingSet, one_hot
from emonet.models.classical.distances import by_rows, squared_distances

_NO_VOTE = 1e-6  # keeps logits finite


class KNN(Solved):
    """A vote of the ``k`` nearest training windows, by Euclidean distance between standardised features.

    Votes of rare classes weigh more. Ratings are averaged. The model holds the features of all its training windows.

    Args:
        n_classes: Number of classes, or of ratings.
        k: Number of neighbours.
        regression: Predict ratings.
    """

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

    def solve(self, data: TrainingSet) -> Iterator[Figures]:
        x, y = data.x, data.y
        if len(x) < self.k:
            raise InputError(f"model.k is {self.k}, but there are only {len(x)} training windows. Lower it.")
        self.scaler.fit(x)
        self.examples = self.scaler(x).flatten(1)
        if self.regression:
            self.votes = y.to(x)
        else:
            self.votes = one_hot(y, self.n_classes) * data.weight[:, None]
        yield {"examples": len(x)}

    def forward(self, x: Tensor) -> Tensor:
        return by_rows(self._logits, self.scaler(x).flatten(1), len(self.examples))

    def _logits(self, z: Tensor) -> Tensor:
        distances = squared_distances(z, self.examples.double())
        nearest = distances.topk(self.k, largest=False).indices
        votes = self.votes[nearest]  # (windows, k, classes)
        if self.regression:
            return votes.mean(dim=1)
        return votes.sum(dim=1).clamp_min(_NO_VOTE).log()
