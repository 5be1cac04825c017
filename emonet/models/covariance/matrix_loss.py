"""The loss of a model that is linear in symmetric matrices."""

from copy import copy
from typing import Self

import torch
from torch import Tensor

from emonet.models.base import one_hot

_POWER_ITERATIONS = 8


class Loss:
    """Weighted mean loss of ``bias + ⟨Θ, Σ - mean⟩``, for matrices Σ (windows, bands, channels, channels).

    It is logistic for class indices ``y``, and half the squared error for ratings (windows, targets). Θ has the shape
    (contrasts, bands, channels, channels). Only the upper triangles are kept, and only the two passes over them run
    in the data's precision.

    Args:
        matrices: The training windows' Σ.
        y: Class indices (windows,), or standardised ratings (windows, targets).
        weight: Weights of the windows, shape (windows,), with a mean of one.
        n_classes: Number of classes or of ratings.

    Attributes:
        mean: The mean of Σ, shape (bands, channels, channels).
        origin: A Θ and a bias of zeros, from which a solver can start.
        ridge: The weight of half the squared norm of Θ, which is added.
        max_penalty: The largest absolute eigenvalue of the gradient at zero. A nuclear norm with this weight or more
            keeps Θ at zero.
    """

    def __init__(self, matrices: Tensor, y: Tensor, weight: Tensor, n_classes: int) -> None:
        _, n_bands, n_channels, _ = matrices.shape
        upper = torch.triu_indices(n_channels, n_channels, device="cpu").to(matrices.device)
        rows, columns = upper[0], upper[1]
        self._upper_indices = rows * n_channels + columns
        self._multiplicity = 2.0 - (rows == columns).double()  # an entry off the diagonal occurs twice in Σ

        self.mean = matrices.mean(dim=0)
        centred = self._upper_triangles(matrices).sub_(self._upper_triangles(self.mean[None]))
        self._features = centred.flatten(1)
        self._weights = weight.double() / len(y)
        self._regression = y.is_floating_point()
        targets = y if self._regression else one_hot(y, n_classes)
        self._targets = targets.T.double().contiguous()

        n_contrasts = 1 if n_classes == 2 and not self._regression else n_classes
        theta = self._weights.new_zeros(n_contrasts, n_bands, n_channels, n_channels)
        bias = self._weights.new_zeros(n_contrasts)
        self.origin = (theta, bias)
        self.ridge = 0.0
        theta_gradient, _ = self.gradient(theta, bias)
        self.max_penalty = torch.linalg.eigvalsh(theta_gradient).abs().max().clamp_min(1e-12)

    def with_ridge(self, ridge: float) -> Self:
        """Give a copy that shares the data and has a ridge penalty. ``ridge`` is relative to the summed loss."""
        penalised = copy(self)
        penalised.ridge = ridge / len(self._features)
        return penalised

    def _upper_triangles(self, matrices: Tensor) -> Tensor:
        """Turn (n, bands, channels, channels) into (n, bands, entries on and above the diagonal)."""
        rows = matrices.flatten(2).flatten(0, 1)  # with a third axis, torch takes ten times as long
        return rows.index_select(1, self._upper_indices).reshape(*matrices.shape[:2], -1)

    def scores(self, theta: Tensor) -> Tensor:
        """Give ⟨Θ, Σ - mean⟩, shape (contrasts, windows)."""
        coefficients = (self._upper_triangles(theta) * self._multiplicity).flatten(1)
        return (coefficients.to(self._features.dtype) @ self._features.T).double()

    def __call__(self, theta: Tensor, bias: Tensor) -> Tensor:
        scores = self.scores(theta) + bias[:, None]
        if self._regression:
            errors = (scores - self._targets).square() / 2
        else:
            errors = -class_logits(scores, dim=0).log_softmax(dim=0) * self._targets
        total = (errors.sum(dim=0) * self._weights).sum()
        if self.ridge:
            total = total + self.ridge / 2 * theta.square().sum()
        return total

    def gradient(self, theta: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """Give the gradients in Θ, made symmetric, and in the bias."""
        theta = theta.detach().requires_grad_()
        bias = bias.detach().requires_grad_()
        with torch.enable_grad():
            theta_gradient, bias_gradient = torch.autograd.grad(self(theta, bias), (theta, bias))
        return symmetric(theta_gradient), bias_gradient

    def slopes(self, theta: Tensor) -> Tensor:
        """Give the factor on each rating's Θ that leaves the least squared error, shape (targets,)."""
        scores = self.scores(theta)
        covariance = (scores * self._targets) @ self._weights
        variance = scores.square() @ self._weights
        return covariance / variance.clamp_min(1e-30)

    def curvature(self) -> Tensor:
        """Estimate the largest curvature in Θ, by power iteration on the covariance of the features."""
        features = self._features
        weights = self._weights.to(features.dtype)
        direction = features[0].abs() + features.abs().mean()
        for _ in range(_POWER_ITERATIONS):
            unit_direction = direction / direction.norm().clamp_min(1e-30)
            direction = (weights * (features @ unit_direction)) @ features
        largest_eigenvalue = direction.norm().double()
        # Off-diagonal entries count twice, and the second derivative of the logistic loss is a quarter at most.
        factor = 2 if self._regression else 0.5
        return (largest_eigenvalue * factor + self.ridge).clamp_min(1e-12)


def class_logits(scores: Tensor, dim: int) -> Tensor:
    """Give a logit for each class along ``dim``. Two classes have one score: the second's logit against the first."""
    if scores.shape[dim] == 1:
        return torch.cat([torch.zeros_like(scores), scores], dim=dim)
    return scores


def symmetric(matrices: Tensor) -> Tensor:
    """Give the symmetric part, (M + Mᵀ) / 2."""
    return (matrices + matrices.mT) / 2
