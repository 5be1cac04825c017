"""The preprocessed signal itself."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from emonet.features.base import Features
from emonet.features.spd import matrix_power
from emonet.features.tensors import in_chunks
from emonet.runtime.precision import full_precision


@dataclass
class Raw(Features):
    """The signal in µV, shape (windows, channels, times).

    Adaptation whitens it by a person's mean covariance, which is the Euclidean alignment of He and Wu (2020).

    Examples:
        After Euclidean alignment, a person's mean covariance is the identity:

        >>> import torch
        >>> from emonet.features import Raw
        >>> features = Raw()
        >>> x = features(20 * torch.randn(8, 4, 200), sfreq=200)
        >>> aligned = features.recentre(x, features.centre(x))
        >>> torch.allclose(features.centre(aligned), torch.eye(4), atol=1e-3)
        True
    """

    separable = False
    timed = True
    stationary = True
    exportable = True

    def __call__(self, windows: Tensor, sfreq: float) -> Tensor:
        return windows.contiguous()

    def centre(self, x: Tensor) -> Tensor:
        """Give the mean of the windows' covariances in µV², shape (channels, channels)."""

        def covariances(windows: Tensor) -> Tensor:
            centred = windows - windows.mean(dim=-1, keepdim=True)
            return centred @ centred.mT / windows.shape[-1]

        with full_precision(x):
            return in_chunks(covariances, x).mean(dim=0)

    def average(self, centres: Tensor) -> Tensor:
        return centres.mean(dim=0)

    def recentre(self, x: Tensor, centre: Tensor) -> Tensor:
        return self.recentring(centre)(x)

    def recentring(self, centre: Tensor) -> Callable[[Tensor], Tensor]:
        """Give a function that multiplies windows by the inverse square root of the covariance ``centre``."""
        whitener = matrix_power(centre, -0.5)

        def whiten(x: Tensor) -> Tensor:
            with full_precision(x):
                return whitener @ x

        return whiten
