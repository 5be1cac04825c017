"""What models of covariances have in common: spatial filters that people can look at."""

from collections.abc import Iterable
from dataclasses import dataclass

from torch import Tensor

from emonet.display import Chart
from emonet.models.base import Solved, TrainingView, check_shape
from emonet.models.covariance.filter_charts import cluster_chart, filter_chart


@dataclass(frozen=True)
class Components:
    """Spatial filters, one a row.

    Attributes:
        filters: Weights that turn channels into a component's signal, shape (components, channels).
        patterns: How each component shows on the channels, shape (components, channels).
        weights: Signed importance, shape (components,). Positive means more power in the class ``classes``.
        bands: Index of each component's band, shape (components,).
        classes: Index of the class that each component speaks for or against, shape (components,).
    """

    filters: Tensor
    patterns: Tensor
    weights: Tensor
    bands: Tensor
    classes: Tensor


class Spatial(Solved):
    """A model of covariances, shape (windows, bands, channels, channels), that learns spatial filters."""

    def __init__(self, n_channels: int, n_classes: int, n_bands: int) -> None:
        super().__init__()
        self.n_channels = n_channels
        self.n_classes = n_classes
        self.n_bands = n_bands

    @property
    def contrasts(self) -> range:
        """The classes that have filters of their own. With two classes, only the second has."""
        return range(1 if self.n_classes == 2 else 0, self.n_classes)

    def check(self, x: Tensor) -> None:
        check_shape(self, x, "covariance", bands=self.n_bands, rows=self.n_channels, columns=self.n_channels)

    def components(self) -> Components:
        """Give the fitted filters, the most important first."""
        raise NotImplementedError

    def charts(self, view: TrainingView) -> Iterable[Chart]:
        return filter_chart(view)

    def charts_across(self, views: Iterable[TrainingView], over: str) -> Iterable[Chart]:
        return cluster_chart(views, over)

    @property
    def filters(self) -> Tensor:
        """The spatial filters, the most important first, shape (components, channels)."""
        return self.components().filters

    @property
    def patterns(self) -> Tensor:
        """How each component shows on the channels, shape (components, channels)."""
        return self.components().patterns

    @property
    def weights(self) -> Tensor:
        """The signed importance of each component, shape (components,)."""
        return self.components().weights


def sorted_components(filters: Tensor, patterns: Tensor, weights: Tensor, bands: Tensor, classes: Tensor) -> Components:
    """Sort by importance, and fix each arbitrary sign so that the pattern's largest entry is positive."""
    order = weights.abs().argsort(descending=True, stable=True)
    peak_channel = patterns.abs().argmax(dim=1, keepdim=True)
    sign = patterns.gather(1, peak_channel).sign()
    return Components(
        filters=(filters * sign)[order],
        patterns=(patterns * sign)[order],
        weights=weights[order],
        bands=bands[order],
        classes=classes[order],
    )
