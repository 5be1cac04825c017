"""What the tangent-space and the low-rank model share. They differ in how they penalise Θ."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from emonet.errors import check_choice
from emonet.features.spd import eigh, expecting_logs, matrix_log, matrix_power, transform
from emonet.features.tensors import in_chunks
from emonet.models.base import TrainingSet, temperature
from emonet.models.covariance.matrix_loss import Loss, class_logits
from emonet.models.covariance.spatial import Components, Spatial, sorted_components
from emonet.models.scaling import Standardize
from emonet.runtime.precision import full_precision

_LOG_FLOOR = 1e-5  # of the training mean; gives singular covariances a logarithm


class MatrixLinear(Spatial):
    """``bias + ⟨Θ, Σ⟩`` with a symmetric Θ, where Σ is a whitened covariance or, with ``log``, its logarithm.

    More than two classes have one Θ each, under a softmax. A regression has one Θ for each standardised rating. The
    penalty pulls the predicted ratings towards their mean, so each of these is then rescaled by least squares.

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
        self.log = log
        self.ratings = Standardize() if regression else None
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
        """Whiten covariances (windows, bands, channels, channels) and, with ``log``, take their logarithms."""

        def whiten_chunk(chunk: Tensor) -> Tensor:
            whitened = transform(chunk, self.whitener)
            return matrix_log(whitened, _LOG_FLOOR) if self.log else whitened

        with full_precision(x), expecting_logs(x.numel()):
            return in_chunks(whiten_chunk, x)

    def forward(self, x: Tensor) -> Tensor:
        return self.validation_logits(x, {})

    def validation_logits(self, x: Tensor, memo: dict[Any, Any]) -> Tensor:
        self.require_fitted()
        cache = self.search_cache(memo)
        if "validation" not in cache:
            cache["validation"] = self.whiten(x).flatten(1)
        with full_precision(x):
            scores = cache["validation"] @ self.theta.flatten(1).T + self.bias
        if self.ratings:
            return self.ratings.restore(scores)
        logits = class_logits(scores, dim=1)
        return logits if self.tempering is None else logits * self.tempering

    def temper(self, held_out: Sequence[tuple[Tensor, Tensor]], n_trials: int) -> None:
        """Unlike a network's, the factor has no upper limit: a strong penalty leaves logits many times too small."""
        if self.tempering is not None:
            self.tempering = self.tempering * temperature(held_out, n_trials).to(self.tempering)

    def search_cache(self, memo: dict[Any, Any]) -> dict[str, Any]:
        """Give the part of a search's memo that is shared by the candidates which whiten as this one does."""
        return memo.setdefault((type(self), self.log), {})

    def prepare(self, data: TrainingSet) -> Loss:
        """Fit the whitener and the ratings' scaling, and give the loss that is left to minimise."""
        if self.tempering is not None:
            self.tempering = torch.ones_like(self.tempering)  # that of an earlier fit does not suit the new Θ
        if self.ratings:
            self.ratings.fit(data.y)
        cache = self.search_cache(data.memo)
        if "loss" in cache:
            self.whitener = cache["whitener"]
            return cache["loss"]
        self.whitener = matrix_power(self.reference(data.x), -0.5)
        y = self.ratings(data.y) if self.ratings else data.y
        loss = Loss(self.whiten(data.x), y, data.weight, self.n_classes)
        cache.update(whitener=self.whitener, loss=loss)
        return loss

    def set_weights(self, loss: Loss, theta: Tensor, bias: Tensor) -> None:
        """Store a solver's Θ and bias. ``loss`` centres its matrices, so their mean goes into the bias."""
        if self.ratings:
            theta = theta * loss.slopes(theta)[:, None, None, None]
        mean_score = (theta * loss.mean).sum(dim=(1, 2, 3))
        self.theta = theta.to(self.whitener.dtype)
        self.bias = (bias - mean_score).to(self.whitener.dtype)

    def components(self) -> Components:
        """Give the eigenvectors of each Θ as filters of unit mean power, and their eigenvalues as weights."""
        self.require_fitted()
        values, vectors = eigh(self.theta.double())
        nonzero = values.abs() > 1e-6 * values.abs().max()
        contrasts, bands, indices = torch.nonzero(nonzero, as_tuple=True)
        weights = values[contrasts, bands, indices].to(self.theta)
        columns = vectors.mT[contrasts, bands, indices, :, None].to(self.theta)  # (components, channels, 1)
        filters = (self.whitener[bands] @ columns)[..., 0]
        patterns = (matrix_power(self.whitener, -1)[bands] @ columns)[..., 0]
        return sorted_components(filters, patterns, weights, bands, contrasts + self.contrasts.start)
