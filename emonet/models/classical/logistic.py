"""Regularised logistic regression on any features, and ridge regression for ratings."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from emonet.errors import check_choice, check_count, check_number
from emonet.features.spd import matrix_power
from emonet.models.base import Figures, Solved, TrainingSet, one_hot, temperature
from emonet.models.lbfgs import minimise
from emonet.models.scaling import Standardize
from emonet.notes import note
from emonet.runtime.precision import full_precision

_ITERATIONS = 10  # of L-BFGS in a step
_MOST_WHITENED = 1024  # features; with more, their eigenvectors cost more than they save
_SAMPLED_WINDOWS = 8192  # enough for a covariance that only speeds the solver up


class Logistic(Solved):
    """A linear model of standardised features of any shape, with an L2 penalty.

    The fit minimises ``C Σ w loss(W z + b, y) + ½ ‖W‖²``, where z is a window's features, and w balances the classes.
    The loss is the cross-entropy or, for ratings, half the squared error. That is scikit-learn's multinomial
    ``LogisticRegression(C=C)``, or its ``Ridge(1 / C)``.

    Args:
        n_classes: Number of classes, or of ratings.
        C: Inverse strength of the penalty.
        clip: Standard deviations beyond which a feature is cut off, so that an artefact has a bounded effect.
        max_iter: Most steps of the solver.
        tol: Gradient, relative to that at zero, at which it stops.
        regression: Fit ratings, standardised, by their squared error.
        temperature_scaling: Scale the logits by the factor that calibrates them on validation data. No class changes.

    Attributes:
        weight: Shape (classes, features), for the standardised features.
        bias: Shape (classes,).
    """

    weight: Tensor
    bias: Tensor
    tempering: Tensor | None

    def __init__(
        self,
        n_classes: int,
        C: float = 0.001,
        clip: float | None = 4.0,
        max_iter: int = 100,
        tol: float = 1e-3,
        regression: bool = False,
        temperature_scaling: bool = True,
    ) -> None:
        super().__init__()
        check_number("model.C", C)
        if clip is not None:
            check_number("model.clip", clip)
        check_count("model.max_iter", max_iter)
        check_number("model.tol", tol)
        check_choice("model.temperature_scaling", temperature_scaling, (False, True))
        self.n_classes = n_classes
        self.C = C
        self.clip = clip
        self.max_iter = max_iter
        self.tol = tol
        self.calibrates = temperature_scaling and not regression
        self.scaler = Standardize()
        self.ratings = Standardize() if regression else None
        self.register_fitted("weight", "bias")
        self.register_buffer("tempering", torch.ones(1) if self.calibrates else None)

    def forward(self, x: Tensor) -> Tensor:
        self.require_fitted()
        with full_precision(x):
            scores = self._standardized(x) @ self.weight.T + self.bias
        if self.ratings:
            return self.ratings.restore(scores)
        return scores if self.tempering is None else scores * self.tempering

    def temper(self, held_out: Sequence[tuple[Tensor, Tensor]], n_trials: int) -> None:
        if self.tempering is not None:
            self.tempering = self.tempering * temperature(held_out, n_trials).to(self.tempering)

    def solve(self, data: TrainingSet) -> Iterator[Figures]:
        if self.tempering is not None:
            self.tempering = torch.ones_like(self.tempering)  # that of an earlier fit does not suit the new weights
        self.scaler.fit(data.x)
        z = self._standardized(data.x)
        if self.ratings:
            self.ratings.fit(data.y)
            target = self.ratings(data.y)
        else:
            target = one_hot(data.y, self.n_classes)
        loss = _Loss(z, target.double(), data.weight.double(), self.C, regression=bool(self.ratings))

        origin = [loss.target.new_zeros(self.n_classes, z.shape[1]), loss.target.new_zeros(self.n_classes)]
        norm_at_zero = loss.gradient_norm(*origin).clamp_min(1e-4)
        weight, bias = data.memo.get((Logistic, self.clip), origin)  # a search starts from the last solution
        for _ in range(self.max_iter):
            weight, bias = loss.descend(weight, bias)
            data.memo[Logistic, self.clip] = (weight, bias)
            self.weight = weight.to(z.dtype)
            self.bias = bias.to(z.dtype)
            residual = loss.gradient_norm(weight, bias) / norm_at_zero
            yield {"objective": loss(weight, bias), "stationarity": residual}
            if residual <= self.tol:
                return
        note(
            f"Logistic regression did not converge in {self.max_iter} steps at C={self.C:g}. Its residual is "
            f"{float(residual):.2g}, against {self.tol:g}. Raise model.max_iter, or lower model.C."
        )

    def _standardized(self, x: Tensor) -> Tensor:
        z = self.scaler(x).flatten(1)
        return z if self.clip is None else z.clamp(-self.clip, self.clip)


class _Loss:
    """The objective, divided by ``C`` and by the number of windows. Only the product with ``z`` is not float64."""

    def __init__(self, z: Tensor, target: Tensor, window_weights: Tensor, C: float, regression: bool) -> None:
        self.z = z
        self.target = target.T.contiguous()  # with the classes first, a softmax over them is vectorised
        self.window_weights = window_weights / len(z)
        self.penalty = 1 / (C * len(z))
        self.regression = regression
        self._curvature = 1.0 if regression else 1 / len(self.target)  # of the loss in a score, near the origin
        self._whitener = self._inverse_root_of_hessian() if z.shape[1] <= _MOST_WHITENED else None

    def _inverse_root_of_hessian(self) -> Tensor:
        sample = self.z[:: math.ceil(len(self.z) / _SAMPLED_WINDOWS)].double()
        identity = torch.eye(sample.shape[1], dtype=sample.dtype, device=sample.device)
        hessian = self._curvature * sample.T @ sample / len(sample) + self.penalty * identity
        return matrix_power(hessian, -0.5)

    def descend(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """Take a few L-BFGS iterations, in coordinates where correlated features do not slow them."""

        def moved(weight_step: Tensor, bias_step: Tensor) -> tuple[Tensor, Tensor]:
            if self._whitener is None:
                return weight + weight_step, bias + bias_step
            return weight + weight_step @ self._whitener, bias + bias_step / self._curvature**0.5

        no_step = [torch.zeros_like(weight), torch.zeros_like(bias)]
        return moved(*minimise(lambda *step: self(*moved(*step)), no_step, _ITERATIONS))

    def __call__(self, weight: Tensor, bias: Tensor) -> Tensor:
        scores = (weight.to(self.z.dtype) @ self.z.T).double() + bias[:, None]
        if self.regression:
            errors = (scores - self.target).square() / 2
        else:
            errors = -scores.log_softmax(dim=0) * self.target
        return (errors.sum(dim=0) * self.window_weights).sum() + self.penalty / 2 * weight.square().sum()

    def gradient_norm(self, *point: Any) -> Tensor:
        point = tuple(tensor.detach().requires_grad_() for tensor in point)
        with torch.enable_grad():
            gradients = torch.autograd.grad(self(*point), point)
        return torch.cat([gradient.flatten() for gradient in gradients]).norm()
