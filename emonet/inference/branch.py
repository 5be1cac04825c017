"""A branch of a decoder: features, and a fitted model of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from emonet.features.adaptation import Adaptation, RunningAdaptation
from emonet.features.base import Features
from emonet.features.context import TrailingMean
from emonet.features.frontend.pipeline import Frontend
from emonet.models.base import Model
from emonet.models.ensemble import Ensemble
from emonet.models.spec import ModelSpec


@dataclass
class Branch:
    """A decoder has one branch for each model: one in all, or one for each band, or for each member of an ensemble.

    Attributes:
        frontend: Turns a signal into features. Those of a decoder's branches differ only in their features.
        model: The fitted model.
        spec: How to build that model again.
        adaptation: Expresses the features relative to a person, if the decoder was trained with ``adapt``.
        context: Seconds of the past over which the features are averaged.
        member: The name of its member in an ensemble. The branches of one member share all of the above but the model.
        band: Which of the features' bands it takes, if not all.
        shape: Of the member's input for one window. Checkpoints before format 3 have it only for an ensemble.
        magnitudes: Whether the features' absolute values are averaged over the context too.
    """

    frontend: Frontend
    model: Model
    spec: ModelSpec
    adaptation: Adaptation | None = None
    context: float = 0.0
    member: str = ""
    band: int | None = None
    shape: tuple[int, ...] = ()
    magnitudes: bool = False

    def own_band(self, x: Tensor) -> Tensor:
        """Cut what the model takes out of the member's features (windows, ...)."""
        if self.band is None:
            return x
        return x.narrow(self.frontend.features.band_axis, self.band, 1)


class ModelInput:
    """Turns one person's features into what a model takes: adapted, and then averaged over the context.

    It carries the past from call to call. Training and prediction both go through it.
    """

    def __init__(self, features: Features, adaptation: Adaptation | None, context: float, magnitudes: bool) -> None:
        self._adapt: Callable[..., Tensor] | None = None if adaptation is None else adaptation.begin(features)
        self._is_running = isinstance(adaptation, RunningAdaptation)
        self._magnitudes = magnitudes
        self._average = TrailingMean(context)
        self._average_weight = TrailingMean(context)

    def __call__(
        self, x: Tensor, onsets: np.ndarray, trials: np.ndarray, artefacts: np.ndarray | None = None
    ) -> Tensor:
        """Take the next windows in the order of recording, with their ``onsets`` in seconds and their ``trials``.

        Windows for which ``artefacts`` is true enter neither a running adaptation nor the context of others.
        """
        is_artefact = None
        if artefacts is not None and (self._is_running or self._average.seconds):
            is_artefact = torch.from_numpy(artefacts).to(x.device)
        if self._adapt:
            x = self._adapt(x, is_artefact) if self._is_running else self._adapt(x)
        if self._magnitudes:
            x = with_magnitudes(x)
        if is_artefact is None or not self._average.seconds:
            return self._average(x, onsets, trials)
        weights = (~is_artefact).to(x.dtype).view(-1, *[1] * (x.ndim - 1))
        share = self._average_weight(weights, onsets, trials)
        return torch.where(share > 0, self._average(x * weights, onsets, trials) / share, x)


def with_magnitudes(x: Tensor) -> Tensor:
    """Follow features (windows, n, ...) with their absolute values, which gives (windows, 2 n, ...).

    The mean of those over time says how far a feature strays from the person's mean, in either direction.
    """
    return torch.cat([x, x.abs()], dim=1)


def combiner_of(branches: Sequence[Branch], regression: bool) -> Model:
    """Give the one model that the branches form. A single branch needs no combiner."""
    if len(branches) == 1 and branches[0].band is None:
        return branches[0].model
    leaders = [branch for branch in branches if branch.band in (None, 0)]
    return Ensemble(
        [branch.model for branch in branches],
        [branch.member for branch in branches],
        [branch.shape for branch in leaders],
        regression,
        [None if branch.band is None else branch.frontend.features.band_axis for branch in leaders],
    )
