"""What the tangent-space and the low-rank model share. They differ in how they penalise Θ."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from emonet.errors import check_choice
from emonet.features.spd import MeanOf, eigh, expecting_logs, matrix_log, matrix_power, transform
from emonet.features.tensors import in_chunks
from emonet.models.base import temperature
from emonet.models.covariance.matrix_loss import MatrixLoss, Triangles
from emonet.models.covariance.spatial import Components, Spatial, sorted_components
from emonet.models.linear.convergence import Iterate
from emonet.models.linear.design import Design
from emonet.models.linear.loss import LinearLoss, class_logits, solver_memory
from emonet.models.linear.training_sets import TrainingSets
from emonet.models.scaling import Standardize
from emonet.models.solved import SolvedTogether, TrainingRows
from emonet.runtime.precision import full_precision

_LOG_FLOOR = 1e-5  # of the training mean; gives singular covariances a logarithm


class MatrixLinear(Spatial, SolvedTogether):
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
        return self._reference_by(lambda function: function(x).mean(dim=0).double()).to(x.dtype)

    def _reference_by(self, mean_of: MeanOf) -> Tensor:
        """Give ``reference`` of covariances that are not at hand."""
        return mean_of(lambda matrices: matrices)

    def whiten(self, x: Tensor) -> Tensor:
        """Whiten covariances (windows, bands, channels, channels) and, with ``log``, take their logarithms."""
        with full_precision(x), expecting_logs(x.numel()):
            return in_chunks(lambda chunk: self._whitened(chunk, self.whitener), x)

    def _whitened(self, x: Tensor, whitener: Tensor) -> Tensor:
        whitened = transform(x, whitener)
        return matrix_log(whitened, _LOG_FLOOR) if self.log else whitened

    def forward(self, x: Tensor) -> Tensor:
        return self.validation_logits(x, {})

    def validation_logits(self, x: Tensor, memo: dict[Any, Any]) -> Tensor:
        self.require_fitted()
        key = (type(self), self.log)  # the candidates that whiten as this one does
        if key not in memo:
            memo[key] = self.whiten(x).flatten(1)
        with full_precision(x):
            scores = memo[key] @ self.theta.flatten(1).T + self.bias
        if self.ratings:
            return self.ratings.restore(scores)
        logits = class_logits(scores, dim=1)
        return logits if self.tempering is None else logits * self.tempering

    def temper(self, held_out: Sequence[tuple[Tensor, Tensor]], n_trials: int) -> None:
        """Unlike a network's, the factor has no upper limit: a strong penalty leaves logits many times too small."""
        if self.tempering is not None:
            self.tempering = self.tempering * temperature(held_out, n_trials).to(self.tempering)

    def memory_needed(self, n_windows: int, shape: Sequence[int]) -> int:
        return 4 * n_windows * self._n_entries

    def memory_of_candidate(self, n_windows: int, shape: Sequence[int]) -> int:
        return solver_memory(n_windows, self._n_entries, self.n_classes)

    @property
    def _n_entries(self) -> int:
        """The number of entries on and above the diagonals of a window's covariances."""
        return self.n_bands * self.n_channels * (self.n_channels + 1) // 2

    @classmethod
    def prepare(cls, models: Sequence[Self], data: Sequence[TrainingRows], ridges: Sequence[float]) -> MatrixLoss:
        """Fit each model's whitener and the scaling of its ratings, and give the loss that is left to minimise."""
        first = models[0]
        sets = TrainingSets(data)
        if cls.reference is MatrixLinear.reference:
            references = first._reference_by(sets.mean_of)
        else:  # a subclass's own takes one whole set
            references = torch.stack([first.reference(each.whole().x) for each in sets.sets])
        whiteners = matrix_power(references, -0.5).to(sets.dtype)
        for index, model in enumerate(models):
            model.whitener = whiteners[index // sets.n_candidates].clone()
            if model.tempering is not None:
                model.tempering = torch.ones_like(model.tempering)  # that of an earlier fit does not suit the new Θ

        triangles = Triangles(first.n_bands, first.n_channels, sets.device)

        def tangent_vectors(x: Tensor) -> Tensor:
            if cls.whiten is MatrixLinear.whiten:
                return triangles.vectors(first._whitened(x, whiteners[:, None]))
            one_of_each_set = models[:: sets.n_candidates]
            whitened = [model.whiten(x[index]) for index, model in enumerate(one_of_each_set)]
            return triangles.vectors(torch.stack(whitened))

        with expecting_logs(data[0].features.shape.numel()):
            design = Design(sets, tangent_vectors, triangles.size)
        ratings = [model.ratings for model in models]
        return MatrixLoss(LinearLoss(sets, design, first.n_classes, len(first.contrasts), ridges, ratings), triangles)

    @classmethod
    def store(cls, models: Sequence[Self], loss: MatrixLoss, iterate: Iterate, indices: list[int]) -> None:
        """Give the models at ``indices`` their Θ and bias. A regression's Θ is first rescaled by least squares."""
        weights = iterate.weights
        if loss.linear.regression:
            weights = weights * loss.linear.slopes(weights)[..., None]
        theta = loss.triangles.matrices(weights)
        bias = loss.linear.uncentred_bias(weights, iterate.bias)
        for index in indices:
            model = models[index]
            model.theta = theta[index].to(model.whitener.dtype, copy=True)
            model.bias = bias[index].to(model.whitener.dtype, copy=True)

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
