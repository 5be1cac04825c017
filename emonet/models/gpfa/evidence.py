"""Classifiers that weigh evidence from every time step of a trial."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from typing import Self

import numpy as np
import torch
from torch import Tensor

from emonet.display import Chart
from emonet.errors import InputError, as_list, check_choice, check_number
from emonet.features.spd import inverse
from emonet.models.base import Figures, Standardize, TrainingView, one_hot
from emonet.models.gpfa.batch import on_each, store, subset
from emonet.models.gpfa.charts import evidence_chart
from emonet.models.gpfa.steps import by_step, fit_scalers
from emonet.models.solved import SolvedTogether, TrainingRows, padded, pieces_with, side_by_side
from emonet.runtime.precision import full_precision

WEIGHTINGS = ("uniform", "rising", "events", "learned")
_LAGS = (0.0, 0.1, 0.2, 0.4)  # seconds by which the brain may follow the covariate
_RIDGE = 0.01
_MOST_CHARTED = 300  # windows
_FEWEST_TO_LEARN = 4  # windows of each class: two in each half
_LEAST_WEIGHT = 1e-6  # of any step, so that a trial with no event is weighed evenly


class Evidence(SolvedTogether):
    """Takes (windows, bands, channels, steps), and gives the weighted mean of each step's log-likelihoods.

    Logits are in units of ``spread``: how much the difference of two varies among training trials of one class.
    Steps of a narrow band are far from independent, so its logits would otherwise drown those of the other bands.

    Args:
        n_channels: Number of channels.
        n_classes: Number of classes.
        n_bands: Number of bands. Several are treated as more channels.
        rate: Steps a second.
        covariate: Whether a stimulus covariate follows the channels, as one more row.
        weighting: "uniform"; "rising" in proportion to time; "events", around ``events`` or wherever the covariate
            is not zero; or "learned", as a function of the covariate's recent past.
        events: Seconds from the start of each window.
        width: Standard deviation in seconds of the weight around an event.
    """

    response: Tensor
    spread: Tensor

    def __init__(
        self,
        n_channels: int,
        n_classes: int,
        n_bands: int = 1,
        rate: float = 20.0,
        covariate: bool = False,
        weighting: str = "uniform",
        events: Sequence[float] | None = None,
        width: float = 0.25,
    ) -> None:
        super().__init__()
        check_choice("model.weighting", weighting, WEIGHTINGS)
        check_number("model.width", width)
        self.events = [] if events is None else as_list(events)
        for time in self.events:
            check_number("model.events", time, least=0)
        if not covariate and (weighting == "learned" or (weighting == "events" and not self.events)):
            times = ", or list their times in model.events" if weighting == "events" else ""
            raise InputError(
                f"model.weighting={weighting} needs a covariate. "
                f"Name a channel or annotation in features.covariate{times}."
            )
        self.n_channels = n_channels
        self.n_classes = n_classes
        self.n_bands = n_bands
        self.rate = rate
        self.covariate = covariate
        self.weighting = weighting
        self.width = width
        self.scaler = Standardize()
        self.register_fitted("spread")
        if weighting == "learned":
            self.covariate_scaler = Standardize()
            self.register_fitted("response")

    def evidence(self, z: Tensor) -> Tensor:
        """Turn standardised trials (windows, rows, steps) into log-likelihoods (windows, steps, classes)."""
        raise NotImplementedError

    @classmethod
    def learn(cls, models: Sequence[Self], data: Sequence[TrainingRows]) -> Iterator[Sequence[Figures]]:
        """Fit the ``evidence`` of each model, whose scaler is fitted already. It yields as ``solve_together`` does."""
        raise NotImplementedError

    def check(self, x: Tensor) -> None:
        if x.ndim != 4 or x.shape[1:3] != (self.n_bands, self.n_channels + self.covariate):
            raise InputError(
                f"{type(self).__name__} was built for features of shape (windows, {self.n_bands} bands, "
                f"{self.n_channels + self.covariate} rows, steps); got {tuple(x.shape)}. Use features=hilbert."
            )
        if self.weighting == "events" and max(self.events, default=0) > x.shape[-1] / self.rate:
            raise InputError(
                f"model.events reach past the window's end at {x.shape[-1] / self.rate:g} s. Correct them."
            )

    def standardized(self, x: Tensor) -> Tensor:
        """Standardise each channel in each band, and drop the covariate: shape (windows, bands × channels, steps)."""
        rows = self._signal_rows(x)
        steps = self.scaler(by_step(rows))
        return steps.reshape(len(x), -1, rows.shape[1]).mT

    def forward(self, x: Tensor) -> Tensor:
        return self._mean_evidence(x) / self.spread

    def time_weights(self, x: Tensor) -> Tensor:
        """Give each step's weight, shape (windows, steps). Each row sums to one."""
        times = (torch.arange(x.shape[-1], dtype=x.dtype, device=x.device) + 0.5) / self.rate
        if self.weighting == "rising":
            weights = times
        elif self.weighting == "events":
            weights = self._event_weights(x, times)
        elif self.weighting == "learned":
            weights = self._regressors(x) @ self.response
        else:
            weights = torch.ones_like(times)
        weights = weights.clamp_min(_LEAST_WEIGHT).expand(len(x), -1)
        return weights / weights.sum(dim=1, keepdim=True)

    @classmethod
    def solve_together(cls, models: Sequence[Self], data: Sequence[TrainingRows]) -> Iterator[Sequence[Figures]]:
        first = models[0]
        fit_scalers([model.scaler for model in models], first._signal_rows, data)
        if first.weighting == "learned":
            yield from cls._learn_responses(models, data)
        yield from cls.learn(models, data)

        mean_evidence = on_each(models, cls._mean_evidence)
        logits = torch.cat([mean_evidence(x) for x in side_by_side(data)], dim=1)
        membership = padded([one_hot(each.y, first.n_classes) for each in data], data)
        store(models, "spread", torch.vmap(_spread_within_classes)(logits, membership.to(logits.dtype)))

    def sample(self, view: TrainingView) -> tuple[Tensor, np.ndarray, str]:
        """Give some training windows in the bands of this model, their labels, and the names of those bands."""
        windows = view.windows
        rows = np.random.default_rng(0).permutation(view.rows)[:_MOST_CHARTED]
        x = windows.x[rows][:, -self.n_bands :].to(self.spread)
        labels = windows.table["label"].to_numpy()[rows]
        bands = list(windows.frontend.features.bands)[-self.n_bands :]
        return x, labels, ", ".join(bands)

    def charts(self, view: TrainingView) -> Iterator[Chart]:
        x, labels, bands = self.sample(view)
        evidence = self.evidence(self.standardized(x)).cpu().numpy()
        weights = None if self.weighting == "uniform" else self.time_weights(x)
        yield evidence_chart(evidence, weights, labels, view.windows.study.classes, self.rate, bands)

    def _signal_rows(self, x: Tensor) -> Tensor:
        return x[:, :, : self.n_channels].flatten(1, 2)

    def _mean_evidence(self, x: Tensor) -> Tensor:
        """Average the evidence over time: shape (windows, classes)."""
        with full_precision(x):
            evidence = self.evidence(self.standardized(x))
            evidence = evidence - evidence.amax(dim=-1, keepdim=True)
            return (evidence * self.time_weights(x)[..., None]).sum(dim=1)

    def _event_weights(self, x: Tensor, times: Tensor) -> Tensor:
        """Put a Gaussian on each of ``events``. Without them, smooth the magnitude of the covariate with one."""
        if self.events:
            return torch.stack([self._gaussian(times - event) for event in self.events]).sum(dim=0)
        magnitude = _covariate_of(x).abs()
        magnitude = magnitude / magnitude.amax(dim=1, keepdim=True).clamp_min(1e-30)
        return magnitude @ self._gaussian(times[:, None] - times)

    def _gaussian(self, seconds: Tensor) -> Tensor:
        return (-0.5 * (seconds / self.width).square()).exp()

    def _regressors(self, x: Tensor) -> Tensor:
        """Give a constant and the covariate at each lag, shape (windows, steps, 1 + lags)."""
        covariate = self.covariate_scaler(_covariate_of(x).reshape(-1, 1)).reshape(len(x), -1)
        steps = torch.arange(x.shape[-1], device=x.device)
        columns = [torch.ones_like(covariate)]
        for lag in _LAGS:
            earlier_steps = (steps - round(lag * self.rate)).clamp_min(0)
            columns.append(covariate.index_select(1, earlier_steps))
        return torch.stack(columns, dim=-1)

    @classmethod
    def _learn_responses(cls, models: Sequence[Self], data: Sequence[TrainingRows]) -> Iterator[Sequence[Figures]]:
        """Fit ``response`` by ridge regression of each step's evidence for the true class on the lagged covariate.

        The evidence is cross-validated: that for each half of the windows comes from a fit to the other half.
        """
        fit_scalers([model.covariate_scaler for model in models], lambda x: _covariate_of(x)[:, None], data)
        n_classes = models[0].n_classes
        first_halves, second_halves = zip(*(_halves(each, n_classes) for each in data), strict=True)
        copies = deepcopy(models)
        sums = []
        for training, held_out in ((second_halves, first_halves), (first_halves, second_halves)):
            for _ in cls.learn(copies, training):
                yield [{} for _ in models]
            normal_equations = on_each(copies, cls._normal_equations)
            contrasts = [_contrasts(each.y, n_classes) for each in held_out]
            shares = [half.weight / len(whole.rows) for half, whole in zip(held_out, data, strict=True)]
            for x, contrast, share in pieces_with(held_out, contrasts, shares):
                sums.append(normal_equations(x, contrast.to(x.dtype), share.to(x.dtype)))

        total = torch.stack(sums).sum(dim=0)
        gram, target = total[..., :-1], total[..., -1:]
        ridge = _RIDGE * torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        store(models, "response", (inverse(gram + ridge) @ target)[..., 0])

    def _normal_equations(self, x: Tensor, contrast: Tensor, share: Tensor) -> Tensor:
        """Give what some windows add to XᵀX and, as one more column, to Xᵀy: shape (regressors, regressors + 1).

        Args:
            x: Features, shape (windows, ...).
            contrast: As ``_contrasts`` gives it, shape (windows, classes).
            share: Each window's part in the regression, shape (windows,).
        """
        margins = self.evidence(self.standardized(x)) @ contrast[..., None]
        regressors = self._regressors(x)
        weighted = (regressors * share[:, None, None]).flatten(0, 1)
        return weighted.T @ torch.cat([regressors, margins], dim=-1).flatten(0, 1) / x.shape[-1]


def _halves(data: TrainingRows, n_classes: int) -> tuple[TrainingRows, TrainingRows]:
    """Split the windows into the first and the second half of each class."""
    membership = one_hot(data.y, n_classes)
    counts = membership.sum(dim=0)
    if ((counts > 0) & (counts < _FEWEST_TO_LEARN)).any():
        raise InputError("model.weighting=learned needs four training windows of each class. Add trials.")
    rank_in_class = (membership.cumsum(dim=0) * membership).sum(dim=1)
    in_first_half = rank_in_class <= counts[data.y] / 2
    return subset(data, in_first_half), subset(data, ~in_first_half)


def _contrasts(y: Tensor, n_classes: int) -> Tensor:
    """Give weights (windows, classes) that take the true class's evidence less the mean class's."""
    membership = one_hot(y, n_classes).double()
    present = membership.amax(dim=0)
    return membership - present / present.sum()


def _covariate_of(x: Tensor) -> Tensor:
    """Return the covariate (windows, steps), which is the last row of every band."""
    return x[:, 0, -1]


def _spread_within_classes(logits: Tensor, membership: Tensor) -> Tensor:
    """Give the pooled SD of a difference of logits, shape (1,). It is 1 where the trials cannot tell.

    ``membership`` (windows, classes) is one for a window's class. A row of zeros marks padding.
    """
    present = membership.amax(dim=0)
    mean_logit = (logits @ present)[:, None] / present.sum()
    contrasts = (logits - mean_logit) * present
    class_means = membership.T @ contrasts / membership.sum(dim=0).clamp_min(1)[:, None]
    residuals = contrasts * membership.sum(dim=1, keepdim=True) - membership @ class_means
    degrees_of_freedom = (membership.sum() - present.sum()) * (present.sum() - 1)
    spread = (2 * residuals.square().sum() / degrees_of_freedom.clamp_min(1)).sqrt()[None]
    return torch.where(spread > 1e-6, spread, torch.ones_like(spread))
