"""Classifiers that weigh evidence from every time step of a trial."""

from collections.abc import Iterator, Sequence
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor

from emonet.display import Chart, Line, Panel, Rule
from emonet.errors import InputError, as_list, check_choice, check_number
from emonet.models.base import Figures, Solved, Standardize, TrainingSet, TrainingView, one_hot
from emonet.runtime.precision import full_precision

WEIGHTINGS = ("uniform", "rising", "events", "learned")
_LAGS = (0.0, 0.1, 0.2, 0.4)  # seconds by which the brain may follow the covariate
_RIDGE = 0.01
_MOST_CHARTED = 300  # windows
_LEAST = 1e-6  # weight of any step, so that a trial with no event is weighed evenly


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
        self.n_channels, self.n_classes, self.n_bands, self.rate = n_channels, n_classes, n_bands, rate
        self.covariate, self.weighting, self.width = covariate, weighting, width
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
        """Give shape (windows, bands × channels, steps)."""
        rows = x[:, :, : self.n_channels].flatten(1, 2)
        return self.scaler(by_step(rows)).reshape(len(x), -1, rows.shape[1]).mT

    def forward(self, x: Tensor) -> Tensor:
        return self._mean_evidence(x, self.standardized(x)) / self.spread

    def time_weights(self, x: Tensor) -> Tensor:
        """Give each step's weight, shape (windows, steps). Each row sums to one."""
        times = (torch.arange(x.shape[-1], dtype=x.dtype, device=x.device) + 0.5) / self.rate
        weights = times if self.weighting == "rising" else torch.ones_like(times)
        if self.weighting == "events" and self.events:
            weights = torch.stack([self._near(times - event) for event in self.events]).sum(dim=0)
        elif self.weighting == "events":
            marks = x[:, 0, -1].abs()
            weights = marks / marks.amax(dim=1, keepdim=True).clamp_min(1e-30) @ self._near(times[:, None] - times)
        elif self.weighting == "learned":
            weights = self._regressors(x) @ self.response
        weights = weights.clamp_min(_LEAST).expand(len(x), -1)
        return weights / weights.sum(dim=1, keepdim=True)

    def solve(self, data: TrainingSet) -> Iterator[Figures]:
        self.scaler.fit(by_step(data.x[:, :, : self.n_channels].flatten(1, 2)))
        z = self.standardized(data.x)
        if self.weighting == "learned":
            yield from self._learn_response(z, data)
        yield from self.learn(z, data.y)
        self.spread = _spread_within_classes(self._mean_evidence(data.x, z), data.y)

    def sample(self, view: TrainingView) -> tuple[Tensor, np.ndarray, str]:
        """Give some training windows in the bands of this model, their labels, and the names of those bands."""
        rows, windows = np.random.default_rng(0).permutation(view.rows)[:_MOST_CHARTED], view.windows
        bands = ", ".join(list(windows.frontend.features.bands)[-self.n_bands :])
        return windows.x[rows][:, -self.n_bands :].to(self.spread), windows.table["label"].to_numpy()[rows], bands

    def charts(self, view: TrainingView) -> Iterator[Chart]:
        x, labels, bands = self.sample(view)
        evidence, times = self.evidence(self.standardized(x)).cpu().numpy(), (np.arange(x.shape[-1]) + 0.5) / self.rate
        lines = [
            Line(times, (evidence[..., k] - evidence.mean(axis=-1))[labels == name].mean(axis=0), name, k)
            for k, name in enumerate(view.windows.study.classes)
            if name in labels
        ]
        rows = [[Panel([*lines, Rule(0)], "seconds", "nats above the mean class")]]
        caption = (
            "How much each step favours a trial's own class. The model was fitted to these trials, so their evidence "
            "lies above zero even without an effect."
        )
        if self.weighting != "uniform":
            weights = Line(times, self.time_weights(x).mean(dim=0).cpu().numpy() * len(times))
            rows.append([Panel([weights, Rule(0)], "seconds", "mean weight")])
            caption += " Below is the weight that each step gets, where 1 is even."
        title = f"Evidence for the true class in training trials ({bands})"
        yield Chart("evidence", title, rows, (6.5, 2.3), caption=caption)

    def _mean_evidence(self, x: Tensor, z: Tensor) -> Tensor:
        with full_precision(x):
            evidence = self.evidence(z)
            evidence = evidence - evidence.amax(dim=-1, keepdim=True)
            return (evidence * self.time_weights(x)[..., None]).sum(dim=1)

    def _near(self, seconds: Tensor) -> Tensor:
        return (-0.5 * (seconds / self.width).square()).exp()

    def _regressors(self, x: Tensor) -> Tensor:
        """Give a constant and the covariate at each lag, shape (windows, steps, 1 + lags)."""
        covariate = self.covariate_scaler(x[:, 0, -1].reshape(-1, 1)).reshape(len(x), -1)
        steps = torch.arange(x.shape[-1], device=x.device)
        lagged = [covariate.index_select(1, (steps - round(lag * self.rate)).clamp_min(0)) for lag in _LAGS]
        return torch.stack([torch.ones_like(covariate), *lagged], dim=-1)

    def _learn_response(self, z: Tensor, data: TrainingSet) -> Iterator[Figures]:
        """Regress each step's evidence for the true class on the covariate. Evidence comes from held-out halves."""
        self.covariate_scaler.fit(data.x[:, 0, -1].reshape(-1, 1))
        own = one_hot(data.y, self.n_classes).to(z.dtype)
        present = own.amax(dim=0)
        if (own.sum(dim=0) + 4 * (1 - present)).min() < 4:
            raise InputError("model.weighting=learned needs four training windows of each class. Add trials.")
        early = (own.cumsum(dim=0) * own).sum(dim=1) <= own @ own.sum(dim=0) / 2
        margins = torch.zeros_like(z[:, 0])
        for held in (early, ~early):
            half = deepcopy(self)
            yield from ({} for _ in half.learn(z[~held], data.y[~held]))
            contrast = own[held] - present / present.sum()
            margins[held] = (half.evidence(z[held]) @ contrast[..., None])[..., 0]
        design = (self._regressors(data.x) * data.weight[:, None, None]).flatten(0, 1)
        gram = design.T @ self._regressors(data.x).flatten(0, 1) / len(design)
        ridge = _RIDGE * torch.eye(len(gram), dtype=z.dtype, device=z.device)
        self.response = torch.linalg.solve(gram + ridge, design.T @ margins.flatten() / len(design))


def _spread_within_classes(logits: Tensor, y: Tensor) -> Tensor:
    """Give the pooled SD of a difference of logits, shape (1,). It is 1 where the trials cannot tell."""
    own = one_hot(y, logits.shape[1]).to(logits.dtype)
    present = own.amax(dim=0)
    contrasts = (logits - (logits @ present)[:, None] / present.sum()) * present
    errors = contrasts - own @ (own.T @ contrasts / own.sum(dim=0).clamp_min(1)[:, None])
    freedom = (len(y) - present.sum()) * (present.sum() - 1)
    spread = (2 * errors.square().sum() / freedom.clamp_min(1)).sqrt()[None]
    return torch.where(spread > 1e-6, spread, torch.ones_like(spread))


def by_step(trials: Tensor) -> Tensor:
    """Turn (trials, rows, steps) into (trials × steps, rows)."""
    return trials.mT.flatten(0, 1)


def fit_steps(classifier: Solved, trials: Tensor, y: Tensor) -> Iterator[Figures]:
    labels = y[:, None].expand(-1, trials.shape[-1]).flatten()
    return classifier.solve(TrainingSet(by_step(trials), labels, torch.ones_like(labels, dtype=trials.dtype)))


def step_evidence(classifier: Solved, trials: Tensor) -> Tensor:
    return classifier(by_step(trials)).reshape(len(trials), trials.shape[-1], -1)
