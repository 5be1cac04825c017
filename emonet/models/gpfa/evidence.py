"""Classifiers that weigh evidence from every time step of a trial."""

from collections.abc import Generator, Iterator, Sequence
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor

from emonet.display import Chart
from emonet.errors import InputError, as_list, check_choice, check_number
from emonet.models.base import Figures, Solved, Standardize, TrainingSet, TrainingView, one_hot
from emonet.models.gpfa.charts import evidence_chart
from emonet.runtime.precision import full_precision

WEIGHTINGS = ("uniform", "rising", "events", "learned")
_LAGS = (0.0, 0.1, 0.2, 0.4)  # seconds by which the brain may follow the covariate
_RIDGE = 0.01
_MOST_CHARTED = 300  # windows
_FEWEST_TO_LEARN = 4  # windows of each class: two in each half
_LEAST_WEIGHT = 1e-6  # of any step, so that a trial with no event is weighed evenly


class Evidence(Solved):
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

    def learn(self, z: Tensor, y: Tensor) -> Iterator[Figures]:
        """Fit ``evidence`` to standardised trials and their classes."""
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
        return self._mean_evidence(x, self.standardized(x)) / self.spread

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

    def solve(self, data: TrainingSet) -> Iterator[Figures]:
        self.scaler.fit(by_step(self._signal_rows(data.x)))
        z = self.standardized(data.x)
        if self.weighting == "learned":
            yield from self._learn_response(z, data)
        yield from self.learn(z, data.y)
        self.spread = _spread_within_classes(self._mean_evidence(data.x, z), data.y)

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

    def _mean_evidence(self, x: Tensor, z: Tensor) -> Tensor:
        """Average the evidence of the standardised trials ``z`` over time: shape (windows, classes)."""
        with full_precision(x):
            evidence = self.evidence(z)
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

    def _learn_response(self, z: Tensor, data: TrainingSet) -> Iterator[Figures]:
        """Fit ``response`` by ridge regression of each step's evidence for the true class on the lagged covariate."""
        self.covariate_scaler.fit(_covariate_of(data.x).reshape(-1, 1))
        margins = yield from self._cross_validated_margins(z, data.y)
        regressors = self._regressors(data.x)
        weighted = (regressors * data.weight[:, None, None]).flatten(0, 1)
        gram = weighted.T @ regressors.flatten(0, 1) / len(weighted)
        ridge = _RIDGE * torch.eye(len(gram), dtype=z.dtype, device=z.device)
        self.response = torch.linalg.solve(gram + ridge, weighted.T @ margins.flatten() / len(weighted))

    def _cross_validated_margins(self, z: Tensor, y: Tensor) -> Generator[Figures, None, Tensor]:
        """Return the true class's evidence less the mean class's, shape (windows, steps), from two folds."""
        membership = one_hot(y, self.n_classes).to(z.dtype)
        counts = membership.sum(dim=0)
        present = membership.amax(dim=0)
        if ((counts > 0) & (counts < _FEWEST_TO_LEARN)).any():
            raise InputError("model.weighting=learned needs four training windows of each class. Add trials.")
        rank_in_class = (membership.cumsum(dim=0) * membership).sum(dim=1)
        in_first_half = rank_in_class <= membership @ counts / 2
        margins = torch.zeros_like(z[:, 0])
        for held_out in (in_first_half, ~in_first_half):
            model = deepcopy(self)
            for _ in model.learn(z[~held_out], y[~held_out]):
                yield {}
            contrast = membership[held_out] - present / present.sum()
            margins[held_out] = (model.evidence(z[held_out]) @ contrast[..., None])[..., 0]
        return margins


def _covariate_of(x: Tensor) -> Tensor:
    """Return the covariate (windows, steps), which is the last row of every band."""
    return x[:, 0, -1]


def _spread_within_classes(logits: Tensor, y: Tensor) -> Tensor:
    """Give the pooled SD of a difference of logits, shape (1,). It is 1 where the trials cannot tell."""
    membership = one_hot(y, logits.shape[1]).to(logits.dtype)
    present = membership.amax(dim=0)
    mean_logit = (logits @ present)[:, None] / present.sum()
    contrasts = (logits - mean_logit) * present
    class_means = membership.T @ contrasts / membership.sum(dim=0).clamp_min(1)[:, None]
    residuals = contrasts - membership @ class_means
    degrees_of_freedom = (len(y) - present.sum()) * (present.sum() - 1)
    spread = (2 * residuals.square().sum() / degrees_of_freedom.clamp_min(1)).sqrt()[None]
    return torch.where(spread > 1e-6, spread, torch.ones_like(spread))


def by_step(trials: Tensor) -> Tensor:
    """Turn (trials, rows, steps) into (trials × steps, rows)."""
    return trials.mT.flatten(0, 1)


def fit_steps(classifier: Solved, trials: Tensor, y: Tensor) -> Iterator[Figures]:
    """Fit a classifier to every step of ``trials`` (trials, rows, steps), each labelled with its trial's class."""
    labels = y[:, None].expand(-1, trials.shape[-1]).flatten()
    return classifier.solve(TrainingSet(by_step(trials), labels, torch.ones_like(labels, dtype=trials.dtype)))


def step_evidence(classifier: Solved, trials: Tensor) -> Tensor:
    """Classify every step of ``trials`` (trials, rows, steps): logits of shape (trials, steps, classes)."""
    return classifier(by_step(trials)).reshape(len(trials), trials.shape[-1], -1)
