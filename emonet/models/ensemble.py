"""The combiner of a decoder that has several branches."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from emonet.models.base import Model
from emonet.models.weighing import fit_weights, floored


class Ensemble(Model):
    """Several models as one. A run builds it, for ``model=ensemble`` and for ``per_band=true``.

    The models of one member, one for each band, are averaged. The members then form a weighted sum of
    log-probabilities, or a weighted mean of ratings.

    Args:
        members: The models, with those of one member adjacent.
        names: For each model, the name of its member.
        shapes: For each member, the shape of one window's features. ``forward`` takes them flat and side by side.
        regression: Whether the outputs are ratings.
        band_axes: For each member, the axis along which its models share the features, or ``None`` if it has one.

    Attributes:
        weights: Shape (members,), if there are several. For classes, their scale calibrates the probabilities.

    Examples:
        A study weighs the members on its validation data:

        >>> import emonet
        >>> from emonet.data import simulate_eeg
        >>> data = simulate_eeg(n_subjects=3, n_sessions=1, n_trials=6, duration=2, effect=3)
        >>> members = ["logistic", "knn"]
        >>> result = emonet.evaluate(data, "ensemble", "cross_subject", model__members=members, new_stimuli=False)
        >>> ensemble = result.decoder.model
        >>> ensemble.names, ensemble.weights.shape
        (['logistic', 'knn'], torch.Size([2]))
    """

    weights: Tensor

    def __init__(
        self,
        members: Sequence[Model],
        names: Sequence[str],
        shapes: Sequence[Sequence[int]],
        regression: bool,
        band_axes: Sequence[int | None] | None = None,
    ) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)
        self.names = list(dict.fromkeys(names))
        self.shapes = shapes
        self.regression = regression
        self.saveable = all(member.saveable for member in members)
        self._band_axes = band_axes or [None] * len(self.names)
        self._n_models = [list(names).count(name) for name in self.names]
        n_members = len(self.names)
        self.register_buffer(
            "weights", torch.full((n_members,), 1 / n_members, device="cpu") if n_members > 1 else None
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.combine(self.by_member(self.band_logits(x)))

    def part_outputs(self, x: Tensor) -> Tensor:
        """Give the outputs of each member or, if there is one member, of each band: (windows, parts, outputs)."""
        outputs = self.band_logits(x)
        return outputs if len(self.names) == 1 else self.by_member(outputs)

    def band_logits(self, x: Tensor) -> Tensor:
        """Give each model's log-probabilities or ratings, shape (windows, models, outputs)."""
        outputs = [model(features) for model, features in zip(self.members, self._shared_out(x), strict=True)]
        return self.normalised(torch.stack(outputs, dim=1))

    def normalised(self, outputs: Tensor) -> Tensor:
        """Turn logits into log-probabilities. Ratings stay as they are."""
        return outputs if self.regression else outputs.log_softmax(dim=-1)

    def by_member(self, outputs: Tensor) -> Tensor:
        """Average the bands of each member, from (windows, models, outputs) to (windows, members, outputs)."""
        means, first = [], 0
        for count in self._n_models:
            means.append(outputs[:, first : first + count].mean(dim=1))
            first += count
        return self.normalised(torch.stack(means, dim=1))

    def combine(self, outputs: Tensor) -> Tensor:
        """Weigh the members' outputs (windows, members, outputs)."""
        if len(self.names) == 1:
            return outputs[:, 0]
        if not self.regression:
            outputs = floored(outputs)
        return (outputs * self.weights[:, None].to(outputs)).sum(dim=1)

    def weigh(self, outputs: Tensor, y: Tensor, weight: Tensor, n_trials: int) -> None:
        """Fit ``weights`` to the members' held-out outputs; see ``fit_weights``."""
        self.weights = fit_weights(outputs, y, weight, n_trials).to(self.weights)

    def _shared_out(self, x: Tensor) -> list[Tensor]:
        """Cut the features of all members into those of each model."""
        of_members, first = [x], 0
        if len(self.names) > 1:
            of_members = []
            for shape in self.shapes:
                of_members.append(x[:, first : first + math.prod(shape)].reshape(-1, *shape))
                first += math.prod(shape)
        of_models = []
        for features, axis, count in zip(of_members, self._band_axes, self._n_models, strict=True):
            of_models += [features if axis is None else features.narrow(axis, band, 1) for band in range(count)]
        return of_models
