"""Quadratic discriminant analysis over time, the baseline of Huang (2021)."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from emonet.models.base import Figures
from emonet.models.classical.classifiers import QuadraticDiscriminant
from emonet.models.gpfa.evidence import Evidence, fit_steps, step_evidence


class QDA(Evidence):
    """Quadratic discriminant analysis of each time step, with one Gaussian a class for all steps.

    Args:
        n_channels: Number of channels.
        n_classes: Number of classes.
        shrinkage: How far, from 0 to 1, each covariance is pulled towards a multiple of the identity.
        weights: The other settings of ``Evidence``.
    """

    def __init__(self, n_channels: int, n_classes: int, shrinkage: float = 0.1, **weights: Any) -> None:
        super().__init__(n_channels, n_classes, **weights)
        self.classifier = QuadraticDiscriminant(n_classes, shrinkage)

    def evidence(self, z: Tensor) -> Tensor:
        return step_evidence(self.classifier, z)

    def learn(self, z: Tensor, y: Tensor) -> Iterator[Figures]:
        return fit_steps(self.classifier, z, y)
