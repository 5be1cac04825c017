"""Common spatial patterns, the baseline of Yano and Suyama (2016)."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from emonet.errors import check_choice, check_count
from emonet.features.spd import matrix_power, transform
from emonet.models.base import Figures, Solved, TrainingSet, one_hot
from emonet.models.classical.classifiers import LDA, ElasticNet, QuadraticDiscriminant
from emonet.models.classical.svm import SVM
from emonet.models.covariance.spatial import Components, Spatial, sorted_components
from emonet.notes import note
from emonet.runtime.precision import full_precision

_POWER_FLOOR = 1e-10  # of the training mean
_CLASSIFIERS: dict[str, Callable[[int, float], Solved]] = {
    "elasticnet": ElasticNet,
    "lda": lambda n_classes, C: LDA(n_classes),
    "qda": lambda n_classes, C: QuadraticDiscriminant(n_classes),
    "linear_svm": lambda n_classes, C: SVM(n_classes, "linear", C),
    "rbf_svm": lambda n_classes, C: SVM(n_classes, "rbf", C),
}


class CSP(Spatial):
    """Common spatial patterns: filters whose power differs most between classes, then a classifier of log power.

    With A and B the mean covariances of a class and of the rest, the filters w solve (A - B) w = λ (A + B) w. They
    are taken in turn from the largest and the smallest λ. A filter's weight is its λ, which runs from -1 to 1.

    Args:
        n_channels: Number of channels.
        n_classes: Number of classes.
        n_bands: Number of bands.
        n_filters: Filters for each band and contrast.
        classifier: "elasticnet", "lda", "qda", "linear_svm" or "rbf_svm".
        C: Inverse regularisation of the elastic net and the SVMs.

    Attributes:
        bank: The filters, shape (contrasts, bands, filters, channels).
        mean: (A + B) / 2, shape (contrasts, bands, channels, channels).
        contrast: Each filter's λ, shape (contrasts, bands, filters).
    """

    bank: Tensor
    mean: Tensor
    contrast: Tensor

    def __init__(
        self,
        n_channels: int,
        n_classes: int,
        n_bands: int = 1,
        n_filters: int = 6,
        classifier: str = "elasticnet",
        C: float = 1.0,
    ) -> None:
        super().__init__(n_channels, n_classes, n_bands)
        check_count("model.n_filters", n_filters)
        check_choice("model.classifier", classifier, _CLASSIFIERS)
        if n_filters > n_channels:
            note(f"model.n_filters is {n_filters}, but {n_channels} channels give only {n_channels} filters.")
        self.n_filters = min(n_filters, n_channels)
        self.classifier = _CLASSIFIERS[classifier](n_classes, C)
        self.register_fitted("bank", "mean", "contrast")

    def log_power(self, x: Tensor) -> Tensor:
        """Give the log power that each filter passes, shape (windows, contrasts, bands, filters)."""
        self.require_fitted()
        with full_precision(x):
            filters = self.bank.transpose(0, 1).flatten(1, 2).mT  # (bands, channels, contrasts × filters)
            power = ((x @ filters) * filters).sum(dim=-2)
        power = power.view(len(x), self.n_bands, -1, self.n_filters).transpose(1, 2)
        return power.clamp_min(_POWER_FLOOR).log()

    def forward(self, x: Tensor) -> Tensor:
        return self.classifier(self.log_power(x))

    def solve(self, data: TrainingSet) -> Iterator[Figures]:
        x = data.x
        class_mean, rest_mean = self._class_means(data)
        mean = (class_mean + rest_mean) / 2
        whitener = matrix_power(mean, -0.5)
        # Directions that hold no signal get the eigenvalue 0, in the middle, so they are chosen last.
        values, vectors = torch.linalg.eigh(transform((class_mean - rest_mean) / 2, whitener))
        chosen = self._alternating_ends(x.device)
        self.bank = (whitener @ vectors.index_select(-1, chosen)).mT.to(x.dtype).contiguous()
        self.mean = mean.to(x.dtype)
        self.contrast = values.index_select(-1, chosen).to(x.dtype)
        yield from self.classifier.solve(TrainingSet(self.log_power(x), data.y, data.weight))

    def _class_means(self, data: TrainingSet) -> tuple[Tensor, Tensor]:
        """Give the weighted mean covariance of each class and of the rest, (contrasts, bands, channels, channels)."""
        x = data.x
        in_class = one_hot(data.y, self.n_classes).T[self.contrasts.start :].to(x.dtype)
        weights = torch.stack([in_class, 1 - in_class]) * data.weight
        weights = weights / weights.sum(dim=-1, keepdim=True).clamp_min(1e-12)
        means = (weights @ x.flatten(1)).view(2, -1, *x.shape[1:]).double()
        return means[0], means[1]

    def _alternating_ends(self, device: torch.device) -> Tensor:
        """Give ``n_filters`` indices of eigenvalues: the last, the first, the second last, the second, and so on."""
        position = torch.arange(self.n_filters, device=device)
        from_start = position // 2
        from_end = self.n_channels - 1 - from_start
        return torch.where(position % 2 == 0, from_end, from_start)

    def components(self) -> Components:
        self.require_fitted()
        contrasts, bands, _ = torch.ones_like(self.contrast).nonzero(as_tuple=True)  # the indices of every filter
        filters = self.bank.flatten(0, 2)
        patterns = (self.bank @ self.mean).flatten(0, 2)
        return sorted_components(filters, patterns, self.contrast.flatten(), bands, contrasts + self.contrasts.start)
