"""What the tangent-space and the low-rank model share. They differ in how they penalise Θ."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from emonet.errors import check_choice
from emonet.features.spd import eigh, matrix_log, matrix_power, transform
from emonet.features.tensors import in_chunks
from emonet.models.base import TrainingSet, balancing_weights
from emonet.models.covariance.matrix_loss import Loss, class_logits
from emonet.models.covariance.spatial import Components, Spatial, ordered
from emonet.models.scaling import Standardize
from emonet.models.weighing import fit_weights
from emonet.runtime.precision import full_precision

_LOG_FLOOR = 1e-5  # of the training mean; gives singular covariances a logarithm


class MatrixLinear(Spatial):
    """``bias + ⟨Θ, Σ⟩`` with a symmetric Θ, where Σ is a whitened covariance or, with ``log``, its logarithm.

    More than two classes have one Θ each, under a softmax. So has each rating, standardised, in a regression. A penalty
    would pull all ratings towards their mean, so there each Θ is finally scaled to fit them by least squares.

    Attributes:
        theta: Shape (1 or classes, bands, channels, channels), for whitened covariances.
        bias: Shape (1 or classes,).
        whitener: Shape (bands, channels, channels).
        calibrates: Whether ``temper`` needs outputs on validation data.
        tempering: If so, the factor on the logits, which is the inverse of the temperature, shape (1,).
    """

    theta: Tensor
    bias: Tensor
    whitener: Tensor
    tempering: Tensor | None

    def __init__(
        self,
        n_channels: int,
        n_classes: int,
        n_bands: int,
        log: bool,
        regression: bool,
        temperature_scaling: bool = False,
    ) -> None:
        super().__init__(n_channels, n_classes, n_bands)
        check_choice("model.temperature_scaling", temperature_scaling, (False, True))
        self.log, self.ratings = log, Standardize() if regression else None
        self.register_fitted("theta", "bias", "whitener")
        self.calibrates = temperature_scaling and not regression
        self.register_buffer("tempering", torch.ones(1) if self.calibrates else None)

    @property
    def contrasts(self) -> range:
        return range(self.n_classes) if self.ratings else super().contrasts

    def reference(self, x: Tensor) -> Tensor:
        """Give the mean of the training covariances that whitening turns into the identity."""
        return x.mean(dim=0)

    def whiten(self, x: Tensor) -> Tensor:
        """Give the matrices that Θ meets, in the shape of ``x``."""

        def of_chunk(chunk: Tensor) -> Tensor:
            white = transform(chunk, self.whitener)
            return matrix_log(white, _LOG_FLOOR) if self.log else white

        with full_precision(x):
            return in_chunks(of_chunk, x)

    def forward(self, x: Tensor) -> Tensor:
        return self.validation_logits(x, {})

    def validation_logits(self, x: Tensor, memo: dict[Any, Any]) -> Tensor:
        self.require_fitted()
        shared = self.shared(memo)
        if "held out" not in shared:
            shared["held out"] = self.whiten(x).flatten(1)
        with full_precision(x):
            scores = shared["held out"] @ self.theta.flatten(1).T + self.bias
        if self.ratings:
            return self.ratings.restore(scores)
        logits = class_logits(scores, dim=1)
        return logits if self.tempering is None else logits * self.tempering

    def temper(self, held_out: Sequence[tuple[Tensor, Tensor]], n_trials: int) -> None:
        """Fit the temperature (Guo et al. 2017). Without validation data, the logits stay as they are.

        Unlike a network's, the factor has no upper limit: a strong penalty leaves the logits many times too small.

        Args:
            held_out: For each validation split, the logits (windows, classes) and the true classes (windows,).
            n_trials: Number of trials in all the splits.
        """
        if self.tempering is None or not held_out:
            return
        logits = torch.cat([outputs for outputs, _ in held_out]).cpu()
        y = torch.cat([truth for _, truth in held_out]).cpu()
        factor = fit_weights(logits[:, None], y, balancing_weights(y, self.n_classes), n_trials)
        self.tempering = self.tempering * factor.to(self.tempering)

    def shared(self, memo: dict[Any, Any]) -> dict[str, Any]:
        """Give the part of a search's memo that belongs to candidates which meet the same matrices."""
        return memo.setdefault((type(self), self.log), {})

    def prepare(self, data: TrainingSet) -> Loss:
        """Fit the whitener and the ratings' scaling, and give the loss that is left to minimise."""
        shared = self.shared(data.memo)
        if self.tempering is not None:
            self.tempering = torch.ones_like(self.tempering)  # that of an earlier fit does not suit the new Θ
        if self.ratings:
            self.ratings.fit(data.y)
        if "loss" not in shared:
            self.whitener = shared["whitener"] = matrix_power(self.reference(data.x), -0.5)
            y = self.ratings(data.y) if self.ratings else data.y
            shared["loss"] = Loss(self.whiten(data.x), y, data.weight, self.n_classes)
        self.whitener = shared["whitener"]
        return shared["loss"]

    def adopt(self, loss: Loss, theta: Tensor, bias: Tensor) -> None:
        """Take a point of ``loss``, whose matrices are centred, as the model's weights."""
        if self.ratings:
            theta = theta * loss.slopes(theta)[:, None, None, None]
        self.theta = theta.to(self.whitener.dtype)
        self.bias = (bias - (theta * loss.mean).sum(dim=(1, 2, 3))).to(self.whitener.dtype)

    def components(self) -> Components:
        """Give the eigenvectors of each Θ as filters of unit mean power, and their eigenvalues as weights."""
        self.require_fitted()
        values, vectors = eigh(self.theta.double())
        contrast, bands, slot = torch.nonzero(values.abs() > 1e-6 * values.abs().max(), as_tuple=True)
        vectors = vectors.mT[contrast, bands, slot, :, None].to(self.theta)
        filters, patterns = self.whitener[bands] @ vectors, matrix_power(self.whitener, -1)[bands] @ vectors
        weights = values[contrast, bands, slot].to(self.theta)
        return ordered(filters[..., 0], patterns[..., 0], weights, bands, contrast + self.contrasts.start)
