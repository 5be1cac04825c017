"""The loss of a batch of linear models."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from emonet.models.base import one_hot
from emonet.models.linear.design import Design
from emonet.models.linear.training_sets import TrainingSets
from emonet.models.scaling import Standardize

_POWER_ITERATIONS = 8


class LinearLoss:
    """For each fit, the weighted mean loss of ``weights · (z - mean) + bias``, plus ``ridge / 2 ‖weights‖²``.

    The loss is the cross-entropy for classes, and half the squared error for ratings. Weights have the shape
    (fits, outputs, features) and biases (fits, outputs). All is float64 but the products with the design.

    Args:
        sets: The training sets.
        design: Their rows z.
        n_classes: Number of classes or of ratings.
        n_outputs: Scores for a window. Two classes may have one: the second's logit against the first.
        ridges: For each fit, the weight of half the squared norm against the summed loss, as scikit-learn's 1 / C.
        ratings: For each fit of a regression, the scaling of its ratings, which is fitted here.

    Attributes:
        ridge: The weight of half the squared norm against the mean loss, shape (fits,).
    """

    def __init__(
        self,
        sets: TrainingSets,
        design: Design,
        n_classes: int,
        n_outputs: int,
        ridges: Sequence[float],
        ratings: Sequence[Standardize | None],
    ) -> None:
        self.sets = sets
        self.design = design
        self.n_outputs = n_outputs
        self.regression = ratings[0] is not None
        self.ridge = sets.setting(ridges) * sets.for_each_fit(sets.shares[:, 0])
        self._set_weights = sets.padded([each.weight.double() for each in sets.sets]) * sets.shares
        self._window_weights = sets.for_each_fit(self._set_weights)[:, None]

        y = sets.for_each_fit(sets.padded([each.y for each in sets.sets]))
        if self.regression:
            y = _standardized(y, sets, ratings)
        else:
            y = one_hot(y, n_classes)
        self._targets = y.mT.double().contiguous()  # with the classes before the windows, a softmax is vectorised
        self._weighted_targets = -self._targets * self._window_weights

    def origin(self) -> tuple[Tensor, Tensor]:
        """Give weights and biases of zero."""
        bias = self.ridge.new_zeros(len(self.ridge), self.n_outputs)
        return bias.new_zeros(*bias.shape, self.design.n_features), bias

    def __call__(self, weights: Tensor, bias: Tensor) -> Tensor:
        scores = self.design.scores(weights) + bias[..., None]
        if self.regression:
            errors = (scores - self._targets).square() * (self._window_weights / 2)
        else:
            errors = class_logits(scores, dim=1).log_softmax(dim=1) * self._weighted_targets
        return errors.sum(dim=(1, 2)) + half_squared_norm(weights, self.ridge)

    def gradient(self, weights: Tensor, bias: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Give the loss (fits,), and its gradients in the weights and in the bias."""
        weights = weights.detach().requires_grad_()
        bias = bias.detach().requires_grad_()
        with torch.enable_grad():
            values = self(weights, bias)
            weight_gradient, bias_gradient = torch.autograd.grad(values.sum(), (weights, bias))
        return values.detach(), weight_gradient, bias_gradient

    def uncentred_bias(self, weights: Tensor, bias: Tensor) -> Tensor:
        """Give the bias that goes with rows z whose mean has not been subtracted."""
        mean = self.sets.for_each_fit(self.design.mean)
        return bias - (weights * mean[:, None]).sum(dim=2)

    def slopes(self, weights: Tensor) -> Tensor:
        """Give the factor on each rating's weights that leaves the least squared error, shape (fits, ratings)."""
        scores = self.design.scores(weights).double()
        covariance = (scores * self._targets * self._window_weights).sum(dim=2)
        variance = (scores.square() * self._window_weights).sum(dim=2)
        return covariance / variance.clamp_min(1e-30)

    def curvature(self) -> Tensor:
        """Estimate the largest curvature in the weights (fits,), by power iteration on the features' covariance."""
        design = self.design
        window_weights = self._set_weights.to(design.dtype)[:, None]
        first_window = torch.zeros_like(window_weights)
        first_window[:, :, 0] = 1
        direction = design.weighted_sum(first_window).abs()
        direction = direction + direction.mean(dim=2, keepdim=True)
        for _ in range(_POWER_ITERATIONS):
            unit_direction = direction / direction.norm(dim=2, keepdim=True).clamp_min(1e-30)
            direction = design.weighted_sum(window_weights * design.times(unit_direction))
        largest_eigenvalue = self.sets.for_each_fit(direction.norm(dim=2)[:, 0].double())
        # The second derivative of the logistic loss is a quarter at most.
        factor = 1 if self.regression else 0.25
        return (largest_eigenvalue * factor + self.ridge).clamp_min(1e-12)


def solver_memory(n_windows: int, n_features: int, n_classes: int) -> int:
    """Estimate the bytes of one fit besides its design: its scores and its L-BFGS history, in float64."""
    return 8 * n_classes * (8 * n_windows + 48 * n_features)


def _standardized(y: Tensor, sets: TrainingSets, ratings: Sequence[Any]) -> Tensor:
    """Fit each fit's scaling to its ratings (fits, windows, ratings), and apply it."""
    standardized = []
    for index, scaling in enumerate(ratings):
        n_windows = len(sets.sets[index // sets.n_candidates].rows)
        scaling.fit(y[index, :n_windows])
        standardized.append(scaling(y[index]))
    return torch.stack(standardized)


def class_logits(scores: Tensor, dim: int) -> Tensor:
    """Give a logit for each class along ``dim``. Two classes have one score: the second's logit against the first."""
    if scores.shape[dim] == 1:
        return torch.cat([torch.zeros_like(scores), scores], dim=dim)
    return scores


def half_squared_norm(values: Tensor, factor: Tensor) -> Tensor:
    """Give ``factor / 2 ‖values‖²`` for each fit, from values (fits, ...) and a factor (fits,)."""
    return _HalfSquaredNorm.apply(values, factor)


class _HalfSquaredNorm(torch.autograd.Function):
    """Its gradient is ``factor × values``. Autograd would take twice the operators to find that, at every iteration."""

    @staticmethod
    def forward(context: Any, values: Tensor, factor: Tensor) -> Tensor:
        rows = values.flatten(1)
        context.gradient = factor[:, None] * rows
        context.shape = values.shape
        return (context.gradient[:, None] @ rows[..., None]).flatten() / 2

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, None]:
        return (outer[:, None] * context.gradient).reshape(context.shape), None
