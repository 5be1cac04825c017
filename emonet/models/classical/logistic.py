"""Regularised logistic regression on any features, and ridge regression for ratings."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Self

import torch
from torch import Tensor

from emonet.errors import check_choice, check_count, check_number
from emonet.models.base import Figures, temperature
from emonet.models.linear.convergence import Iterate, until_converged
from emonet.models.linear.design import Design
from emonet.models.linear.loss import LinearLoss, solver_memory
from emonet.models.linear.ridge import solve_ridge
from emonet.models.linear.training_sets import TrainingSets
from emonet.models.scaling import Standardize, gain_of
from emonet.models.solved import SolvedTogether, TrainingRows
from emonet.notes import note
from emonet.runtime.precision import full_precision

_ITERATIONS = 10  # of L-BFGS in a step
_MOST_WHITENED = 1024  # features; with more, factorising their covariance costs more than it saves


class Logistic(SolvedTogether):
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

    Examples:
        The second class has larger features on the first channel. Train on 150 simulated windows, and test on 50:

        >>> import emonet
        >>> import torch
        >>> from emonet.models import Logistic
        >>> _ = torch.manual_seed(0)
        >>> y = torch.arange(200) % 2
        >>> x = torch.randn(200, 4, 5)  # windows, channels, bands
        >>> x[y == 1, 0] += 3
        >>> model = emonet.fit(Logistic(n_classes=2, C=0.1), x[:150], y[:150])
        >>> bool((model(x[150:]).argmax(dim=1) == y[150:]).float().mean() > 0.9)
        True
    """

    may_differ = ("C", "max_iter", "tol")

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
            scores = self._clipped(self.scaler(x)).flatten(1) @ self.weight.T + self.bias
        if self.ratings:
            return self.ratings.restore(scores)
        return scores if self.tempering is None else scores * self.tempering

    def temper(self, held_out: Sequence[tuple[Tensor, Tensor]], n_trials: int) -> None:
        if self.tempering is not None:
            self.tempering = self.tempering * temperature(held_out, n_trials).to(self.tempering)

    def memory_of_candidate(self, n_windows: int, shape: Sequence[int]) -> int:
        n_features = math.prod(shape)
        needed = solver_memory(n_windows, n_features, self.n_classes)
        if n_features <= _MOST_WHITENED:
            needed += 32 * n_features**2  # the whitener, and what it is made from
        return needed

    @classmethod
    def solve_together(cls, models: Sequence[Self], data: Sequence[TrainingRows]) -> Iterator[Sequence[Figures]]:
        first = models[0]
        sets = TrainingSets(data)
        mean = sets.mean_of(lambda x: x).to(sets.dtype)
        variance = sets.mean_of(lambda x: (x - mean).square()).to(sets.dtype)
        gain = gain_of(mean, variance)
        for index, model in enumerate(models):
            model.scaler.mean = mean[index // sets.n_candidates].clone()
            model.scaler.gain = gain[index // sets.n_candidates].clone()
            if model.tempering is not None:
                model.tempering = torch.ones_like(model.tempering)  # that of an earlier fit does not suit new weights

        def standardize(x: Tensor) -> Tensor:
            return first._clipped((x - mean[:, None]) * gain[:, None]).reshape(*x.shape[:2], -1)

        n_features = mean[0].numel()
        design = Design(sets, standardize, n_features)
        ridges = [1 / model.C for model in models]
        loss = LinearLoss(sets, design, first.n_classes, first.n_classes, ridges, [model.ratings for model in models])

        def store(iterate: Iterate, indices: list[int]) -> None:
            bias = loss.uncentred_bias(iterate.weights, iterate.bias)
            for index in indices:
                models[index].weight = iterate.weights[index].to(sets.dtype, copy=True)
                models[index].bias = bias[index].to(sets.dtype, copy=True)

        iterates = solve_ridge(loss, _ITERATIONS, whiten=n_features <= _MOST_WHITENED)
        yield from until_converged(models, iterates, store)

    def note_not_converged(self, residuals: Mapping[str, float]) -> None:
        note(
            f"Logistic regression did not converge in {self.max_iter} steps at C={self.C:g}. Its residual is "
            f"{residuals['stationarity']:.2g}, against {self.tol:g}. Raise model.max_iter, or lower model.C."
        )

    def _clipped(self, z: Tensor) -> Tensor:
        return z if self.clip is None else z.clamp(-self.clip, self.clip)
