"""Common spatial patterns, the baseline of Yano and Suyama (2016)."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from emonet.errors import check_choice, check_count
from emonet.features.spd import matrix_power, transform
from emonet.models.base import Figures, Solved, one_hot
from emonet.models.classical.classifiers import LDA, ElasticNet, QuadraticDiscriminant
from emonet.models.classical.pieces import solve_on_host
from emonet.models.classical.svm import SVM
from emonet.models.covariance.spatial import Components, Spatial, sorted_components
from emonet.models.solved import SolvedTogether, TrainingRows, in_turn, pieces_with, side_by_side
from emonet.notes import note
from emonet.runtime.precision import full_precision

_POWER_FLOOR = 1e-10  # of the training mean
_BYTES_PER_ENTRY = 128  # of a contrast's matrices, which are held in many forms, in float64
_CLASSIFIERS: dict[str, Callable[[int, float], Solved]] = {
    "elasticnet": ElasticNet,
    "lda": lambda n_classes, C: LDA(n_classes),
    "qda": lambda n_classes, C: QuadraticDiscriminant(n_classes),
    "linear_svm": lambda n_classes, C: SVM(n_classes, "linear", C),
    "rbf_svm": lambda n_classes, C: SVM(n_classes, "rbf", C),
}


class CSP(Spatial, SolvedTogether):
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

    Examples:
        In these simulated windows, the second class is louder on channel 2. The strongest pattern finds that channel:

        >>> import emonet
        >>> import torch
        >>> from emonet.features import covariance
        >>> from emonet.models import CSP
        >>> _ = torch.manual_seed(0)
        >>> y = torch.arange(100) % 2
        >>> signals = torch.randn(100, 4, 128)
        >>> signals[y == 1, 2] *= 2
        >>> x = covariance(signals, sfreq=128)
        >>> model = emonet.fit(CSP(n_channels=4, n_classes=2, n_filters=2), x, y)
        >>> int(model.patterns[0].abs().argmax())
        2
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
        return _log_power(x[None], self.bank[None])[0]

    def forward(self, x: Tensor) -> Tensor:
        return self.classifier(self.log_power(x))

    @classmethod
    def solve_together(cls, models: Sequence[Self], data: Sequence[TrainingRows]) -> Iterator[Sequence[Figures]]:
        first = models[0]
        dtype = data[0].features.dtype
        class_mean, rest_mean = first._class_means(data)
        mean = (class_mean + rest_mean) / 2
        whitener = matrix_power(mean, -0.5)
        # Directions that hold no signal get the eigenvalue 0, in the middle, so they are chosen last.
        values, vectors = torch.linalg.eigh(transform((class_mean - rest_mean) / 2, whitener))
        chosen = first._alternating_ends(mean.device)
        banks = (whitener @ vectors.index_select(-1, chosen)).mT.to(dtype).contiguous()
        contrasts = values.index_select(-1, chosen)
        log_powers = torch.cat([_log_power(x, banks).cpu() for x in side_by_side(data)], dim=1)

        classifiers = []
        for index, (model, rows) in enumerate(zip(models, data, strict=True)):
            # Copies, since a view would keep the whole batch alive.
            model.bank = banks[index].clone()
            model.mean = mean[index].to(dtype, copy=True)
            model.contrast = contrasts[index].to(dtype, copy=True)
            classifiers.append(solve_on_host(model.classifier, log_powers[index, : len(rows.rows)], rows))
        yield from in_turn(classifiers)

    def memory_needed(self, n_windows: int, shape: Sequence[int]) -> int:
        n_powers = n_windows * self.n_bands * self.n_filters
        return len(self.contrasts) * (_BYTES_PER_ENTRY * math.prod(shape) + 8 * n_powers)

    def _class_means(self, data: Sequence[TrainingRows]) -> tuple[Tensor, Tensor]:
        """Give the weighted mean covariance of each class and of the rest, (fits, contrasts, bands, rows, columns)."""
        weights = [self._mean_weights(rows) for rows in data]
        sums: Any = 0
        for x, own_weights in pieces_with(data, weights):
            sums = sums + (own_weights.mT @ x.flatten(2)).double()
        means = sums.view(len(data), 2, -1, *data[0].features.shape[1:])
        return means[:, 0], means[:, 1]

    def _mean_weights(self, data: TrainingRows) -> Tensor:
        """Give each window's share in the mean of each class, and then in each rest: (windows, 2 × contrasts)."""
        in_class = one_hot(data.y, self.n_classes)[:, self.contrasts.start :]
        weights = torch.cat([in_class, ~in_class], dim=1) * data.weight[:, None]
        return (weights / weights.sum(dim=0).clamp_min(1e-12)).to(data.features.dtype)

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


def _log_power(x: Tensor, banks: Tensor) -> Tensor:
    """Pass each fit's covariances through its filters.

    Args:
        x: Shape (fits, windows, bands, channels, channels).
        banks: Shape (fits, contrasts, bands, filters, channels).

    Returns:
        Shape (fits, windows, contrasts, bands, filters).
    """
    _, n_contrasts, n_bands, n_filters, _ = banks.shape
    with full_precision(x):
        filters = banks.transpose(1, 2).flatten(2, 3).mT[:, None]  # (fits, 1, bands, channels, contrasts × filters)
        power = ((x @ filters) * filters).sum(dim=-2)
    power = power.view(len(x), -1, n_bands, n_contrasts, n_filters).transpose(2, 3)
    return power.clamp_min(_POWER_FLOOR).log()
