"""Quadratic discriminant analysis over time, the baseline of Huang (2021)."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

from torch import Tensor

from emonet.models.base import Figures
from emonet.models.classical.classifiers import QuadraticDiscriminant
from emonet.models.gpfa.evidence import Evidence
from emonet.models.gpfa.steps import classifier_bytes, fit_classifiers, step_evidence
from emonet.models.solved import TrainingRows

_BYTES_PER_NUMBER = 32  # of a window that is being read: it is copied several times, in float64 too


class QDA(Evidence):
    """Quadratic discriminant analysis of each time step, with one Gaussian a class for all steps.

    Args:
        n_channels: Number of channels.
        n_classes: Number of classes.
        shrinkage: How far, from 0 to 1, each covariance is pulled towards a multiple of the identity.
        weights: The other settings of ``Evidence``.

    Examples:
        In these simulated trials, the second class has more power on the first channel:

        >>> import emonet
        >>> import torch
        >>> from emonet.models import QDA
        >>> _ = torch.manual_seed(0)
        >>> y = torch.arange(40) % 2
        >>> x = torch.randn(40, 1, 4, 20)  # trials, bands, channels, times
        >>> x[y == 1, :, 0] += 2
        >>> model = emonet.fit(QDA(n_channels=4, n_classes=2), x[:30], y[:30])
        >>> bool((model(x[30:]).argmax(dim=1) == y[30:]).float().mean() > 0.9)
        True
    """

    def __init__(self, n_channels: int, n_classes: int, shrinkage: float = 0.1, **weights: Any) -> None:
        super().__init__(n_channels, n_classes, **weights)
        self.classifier = QuadraticDiscriminant(n_classes, shrinkage)

    def evidence(self, z: Tensor) -> Tensor:
        return step_evidence(self.classifier, z)

    @classmethod
    def learn(cls, models: Sequence[Self], data: Sequence[TrainingRows]) -> Iterator[Sequence[Figures]]:
        fit_classifiers(models, cls.standardized, data)
        yield [{} for _ in models]

    def memory_needed(self, n_windows: int, shape: Sequence[int]) -> int:
        # The features are read in pieces, and the smallest piece has one window of each class.
        smallest_piece = _BYTES_PER_NUMBER * self.n_classes * math.prod(shape)
        return smallest_piece + classifier_bytes(self.n_classes, self.n_bands * self.n_channels)
