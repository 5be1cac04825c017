"""Common spatial patterns, the baseline of Yano and Suyama (2016)."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from emonet.errors import check_choice, check_count
from emonet.features.spd import matrix_power, transform
from emonet.models.base import Figures, Solved, TrainingSet, one_hot
from emonet.models.classical.classifiers import LDA, ElasticNet, QuadraticDiscriminant
from emonet.models.classical.svm import SVM
from emonet.models.covariance.spatial import Components, Spatial, ordered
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
    """Filters whose power differs most between classes, then a classifier of their log power.

    Filters come in turn from the two ends of the spectrum of generalised eigenvalues. More than two classes are
    each contrasted with the rest. A filter's weight runs from -1 to 1: the difference of the two sides' power over
    their sum.

    Args:
        n_channels: Number of channels.
        n_classes: Number of classes.
        n_bands: Number of bands.
        n_filters: Filters for each band and contrast.
        classifier: "elasticnet", "lda", "qda", "linear_svm" or "rbf_svm".
        C: Inverse regularisation of the elastic net and the SVMs.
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
        """Give shape (windows, contrasts, bands, filters)."""
        self.require_fitted()
        with full_precision(x):
            bank = self.bank.transpose(0, 1).flatten(1, 2)
            power = ((x @ bank.mT) * bank.mT).sum(dim=-2)
        return power.view(len(x), self.n_bands, -1, self.n_filters).transpose(1, 2).clamp_min(_POWER_FLOOR).log()

    def forward(self, x: Tensor) -> Tensor:
        return self.classifier(self.log_power(x))

    def solve(self, data: TrainingSet) -> Iterator[Figures]:
        x = data.x
        inside = one_hot(data.y, self.n_classes).T[self.contrasts.start :].to(x.dtype)
        sides = torch.stack([inside, 1 - inside]) * data.weight
        sides = sides / sides.sum(dim=-1, keepdim=True).clamp_min(1e-12)
        means = (sides @ x.flatten(1)).view(2, -1, *x.shape[1:]).double()
        own, rest = means[0], means[1]
        whitener = matrix_power((own + rest) / 2, -0.5)
        # Directions that hold no signal get the eigenvalue 0, in the middle, so they are chosen last.
        values, vectors = torch.linalg.eigh(transform((own - rest) / 2, whitener))
        turn = torch.arange(self.n_filters, device=x.device)
        ends = torch.where(turn % 2 == 0, self.n_channels - 1 - turn // 2, turn // 2)
        self.bank = (whitener @ vectors.index_select(-1, ends)).mT.to(x.dtype).contiguous()
        self.mean, self.contrast = ((own + rest) / 2).to(x.dtype), values.index_select(-1, ends).to(x.dtype)
        yield from self.classifier.solve(TrainingSet(self.log_power(x), data.y, data.weight))

    def components(self) -> Components:
        self.require_fitted()
        contrasts, bands, _ = torch.ones_like(self.contrast).nonzero(as_tuple=True)
        filters, patterns = self.bank.flatten(0, 2), (self.bank @ self.mean).flatten(0, 2)
        return ordered(filters, patterns, self.contrast.flatten(), bands, contrasts + self.contrasts.start)
