"""Maximum likelihood for a batch of GPFA models, each on its own trials."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, islice, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from emonet.features.spd import eigh, inverse
from emonet.models.gpfa.lbfgs import minimise
from emonet.models.gpfa.likelihood import Parameters, log_likelihood, moments

NOISE_FLOOR = 1e-3  # of each channel's variance; a duplicated channel would have no noise at all
_TIMESCALES = (0.1, 1e4)  # steps
_LAGS = 12  # steps of autocovariance that the initial timescales are fitted to
_FACTOR_STEPS = 4  # iterations of the initial factor analysis
_LOOK_EVERY = 4  # evaluations between two looks at convergence, where a look makes the host wait for a device
_LOOK_EVERY_ON_A_CPU = 1


class Group(NamedTuple):
    """Each model's trials of one length.

    Attributes:
        y: Shape (models, trials, channels, times). A model with fewer trials than the others is padded.
        included: One for a trial and zero for padding, shape (models, trials), in float64.
    """

    y: Tensor
    included: Tensor

    @classmethod
    def unpadded(cls, y: Tensor) -> "Group":
        return cls(y, torch.ones(y.shape[:2], dtype=torch.float64, device=y.device))

    def total(self, values: Tensor) -> Tensor:
        """Sum values (models, trials, channels) over each model's own trials."""
        return (values * self.included[..., None]).sum(dim=1)


@dataclass(frozen=True)
class Estimate:
    """The state of a batch of fits after an evaluation of the likelihood.

    Attributes:
        log_likelihood: Of each model, for each time step.
        converged: Whether each model has converged.
    """

    log_likelihood: list[float]
    converged: list[bool]
    _objective: "_Objective"
    _x: Tensor

    @cached_property
    def parameters(self) -> Parameters:
        """Those of all the models, along a first axis."""
        return self._objective.in_data_units(self._x)


def indices_by_length(trials: Sequence[Tensor]) -> dict[int, list[int]]:
    """Say which of the trials (channels, times) have each length."""
    indices = defaultdict(list)
    for index, trial in enumerate(trials):
        indices[trial.shape[-1]].append(index)
    return indices


def grouped(trials_of_models: Sequence[Sequence[Tensor]]) -> list[Group]:
    """Stack each model's trials (channels, times) into one group for each length."""
    by_length = [indices_by_length(trials) for trials in trials_of_models]
    example = trials_of_models[0][0]
    groups = []
    for length in sorted(set().union(*by_length)):
        counts = [len(indices[length]) for indices in by_length]
        most = max(counts)
        padding = example.new_zeros(len(example), length)
        stacked = []
        for trials, indices in zip(trials_of_models, by_length, strict=True):
            stacked += [trials[index] for index in indices[length]]
            stacked += [padding] * (most - len(indices[length]))
        y = torch.stack(stacked).reshape(len(counts), most, *padding.shape)
        included = torch.arange(most, device="cpu") < torch.tensor(counts, device="cpu")[:, None]
        groups.append(Group(y, included.double().to(y.device)))
    return groups


def fit_models(groups: Sequence[Group], n_latents: int, most: int, tol: float, max_iter: int) -> Iterator[Estimate]:
    """Yield an estimate for each evaluation of the likelihood, until all models have converged.

    A model that has converged stays where it is, so each ends as it would alone.

    Args:
        groups: One for each length of trial.
        n_latents: Number of latents.
        most: Longest trial that is treated exactly.
        tol: Least gain worth another step, in nats for each time step.
        max_iter: Most evaluations.
    """
    objective = _Objective(groups, n_latents, most)
    points = islice(minimise(objective, objective.origin, tol), max_iter)
    look_every = _LOOK_EVERY_ON_A_CPU if objective.origin.is_cpu else _LOOK_EVERY
    for _ in range(0, max_iter, look_every):
        latest = list(islice(points, look_every))
        values = torch.stack([point.value for point in latest])
        flags = torch.stack([point.converged for point in latest])
        table = torch.stack([-values - objective.log_jacobian, flags.to(values.dtype)], dim=1).tolist()
        for point, (log_likelihoods, flags_of_point) in zip(latest, table, strict=True):
            converged = [bool(flag) for flag in flags_of_point]
            yield Estimate(log_likelihoods, converged, objective, point.x)
            if all(converged):
                return
        objective.leave_out(converged)


class _Objective:
    """Each model's negative log-likelihood for each step of its standardised trials, by its ``_Coordinates``."""

    def __init__(self, groups: Sequence[Group], n_latents: int, most: int) -> None:
        self._most = most
        self._n_steps = _n_pairs(groups, 0)
        self._groups, self._centre, self._spread = _standardise(groups, self._n_steps)
        self._moments = [moments(group.y) for group in self._groups]
        self._start = _initial_parameters(self._groups, n_latents)
        self._coordinates = _Coordinates(self._start)
        self.origin = self._coordinates.origin
        self.log_jacobian = self._spread.log().sum(dim=1)
        # The models that are still evaluated, as a list and on the device.
        self._running = list(range(len(self.origin)))
        self._running_index = torch.arange(len(self.origin), device=self.origin.device)

    def __call__(self, x: Tensor) -> Tensor:
        """Give the values (models,) at ``x`` (models, size). They are zero for models that were left out."""
        parameters = self._coordinates(x.index_select(0, self._running_index))
        totals = []
        for group, known in zip(self._groups, self._moments, strict=True):
            by_trial = log_likelihood(parameters, group.y, self._most, known)
            totals.append((by_trial * group.included).sum(dim=1))
        values = -torch.stack(totals).sum(dim=0) / self._n_steps
        return x.new_zeros(len(x)).index_add(0, self._running_index, values)

    def leave_out(self, converged: Sequence[bool]) -> None:
        """Spend no more arithmetic on the models that have converged."""
        places = [place for place, model in enumerate(self._running) if not converged[model]]
        if len(places) == len(self._running):
            return
        kept = torch.tensor(places, device=self.origin.device)
        self._running = [self._running[place] for place in places]
        self._running_index = self._running_index[kept]
        self._n_steps = self._n_steps[kept]
        self._groups = [Group(y.index_select(0, kept), included[kept]) for y, included in self._groups]
        self._moments = [(means[kept], squares[kept]) for means, squares in self._moments]
        self._coordinates = _Coordinates(Parameters(*(values[self._running_index] for values in self._start)))

    def in_data_units(self, x: Tensor) -> Parameters:
        """Give the parameters of all models at ``x`` (models, size), for their trials as they were given."""
        standardised = _Coordinates(self._start)(x)
        return Parameters(
            loadings=standardised.loadings * self._spread[..., None],
            mean=self._centre + standardised.mean * self._spread,
            noise=standardised.noise * self._spread**2,
            timescales=standardised.timescales,
        )


def _standardise(groups: Sequence[Group], n_steps: Tensor) -> tuple[list[Group], Tensor, Tensor]:
    """Return the standardised groups in float64, and the means and standard deviations (models, channels).

    Padding becomes zero.
    """
    sums = [group.total(group.y.sum(dim=-1, dtype=torch.float64)) for group in groups]
    centre = torch.stack(sums).sum(dim=0) / n_steps[:, None]
    centred = [Group(y - centre[:, None, :, None], included) for y, included in groups]
    squares = [group.total(group.y.square().sum(dim=-1)) for group in centred]
    spread = (torch.stack(squares).sum(dim=0) / n_steps[:, None]).sqrt()
    # A constant channel has no scale of its own, so it borrows that of the largest.
    largest = spread.amax(dim=1, keepdim=True)
    largest = torch.where(largest > 0, largest, torch.ones_like(largest))
    spread = torch.where(spread > 1e-12 * (largest + centre.abs()), spread, largest)
    for y, included in centred:
        y.mul_(included[:, :, None, None] / spread[:, None, :, None])
    return centred, centre, spread


def _initial_parameters(groups: Sequence[Group], n_latents: int) -> Parameters:
    """Start from factor analysis, rotated so that the latents' lagged covariance is diagonal."""
    loadings, unmixing, noise = _factor_analysis(_lagged_covariance(groups, 0), n_latents)
    latents = [Group(unmixing[:, None] @ y, included) for y, included in groups]
    n_lags = min(_LAGS, max(group.y.shape[-1] for group in groups) - 1)
    # White noise adds nothing at lags above zero.
    lagged = torch.stack([_lagged_covariance(latents, lag) for lag in range(1, n_lags + 1)], dim=1)
    _, eigenvectors = eigh((lagged + lagged.mT).mean(dim=1))
    rotation = eigenvectors.flip(-1)  # the slowest latent first
    autocovariance = ((lagged @ rotation[:, None]) * rotation[:, None]).sum(dim=-2)
    return Parameters(loadings @ rotation, torch.zeros_like(noise), noise, _fit_timescales(autocovariance))


def _factor_analysis(covariance: Tensor, n_latents: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the loadings, the matrix that estimates latents from channels, and the noise variances."""
    ridge = NOISE_FLOOR * torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    noise = 1 / inverse(covariance + ridge).diagonal(dim1=-2, dim2=-1)
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    for _ in range(_FACTOR_STEPS):
        noise_sd = noise.sqrt()[..., None]
        eigenvalues, eigenvectors = eigh(covariance / noise_sd / noise_sd.mT)
        directions = eigenvectors[..., -n_latents:]
        gains = (eigenvalues[..., None, -n_latents:] - 1).clamp_min(0.01).sqrt()
        loadings = noise_sd * directions * gains
        unmixing = (directions / gains / noise_sd).mT
        noise = (variances - loadings.square().sum(dim=-1)).clamp_min(2 * NOISE_FLOOR)
    return loadings, unmixing, noise


def _fit_timescales(autocovariance: Tensor) -> Tensor:
    """Search a grid for the timescales (models, latents) whose kernels fit (models, lags from 1, latents) best."""
    dtype, device = autocovariance.dtype, autocovariance.device
    candidates = torch.logspace(-0.5, 2, 80, dtype=dtype, device=device)
    lags = torch.arange(1, autocovariance.shape[1] + 1, dtype=dtype, device=device)
    kernels = (-0.5 * (lags[:, None, None] / candidates).square()).exp()
    errors = (autocovariance[..., None] - kernels).square().sum(dim=1)
    return candidates[errors.argmin(dim=-1)]


def _lagged_covariance(groups: Sequence[Group], lag: int) -> Tensor:
    """Give the mean product of rows ``lag`` steps apart, shape (models, rows, rows). Padding must be zero."""
    products = []
    for y, _ in groups:
        n_times = y.shape[-1]
        if n_times > lag:
            later = y[..., lag:].transpose(1, 2).flatten(2)
            earlier = y[..., : n_times - lag].transpose(1, 2).flatten(2) if lag else later
            products.append(later @ earlier.mT)
    return torch.stack(products).sum(dim=0) / _n_pairs(groups, lag).clamp_min(1)[:, None, None]


def _n_pairs(groups: Sequence[Group], lag: int) -> Tensor:
    """Count each model's pairs of steps that are ``lag`` apart, shape (models,). At lag zero, those are its steps."""
    by_trial = [included * max(y.shape[-1] - lag, 0) for y, included in groups]
    return torch.cat(by_trial, dim=1).sum(dim=1)


class _Coordinates:
    """Maps vectors to parameters near ``start``, so that the curvature is about one in every direction.

    Mixing, scaling or shifting the latents changes the likelihood far less than moving one loading does. Those
    moves get redundant coordinates of their own; without them, L-BFGS takes several times as many steps.
    """

    def __init__(self, start: Parameters) -> None:
        self._start = start
        n_models, n_channels, n_latents = start.loadings.shape
        # The four blocks of a vector: changes to [C d], to the latents' mixing and shift, to log R, and to log τ.
        sizes = [n_channels * (n_latents + 1), n_latents * (n_latents + 1), n_channels, n_latents]
        self._blocks = list(pairwise(accumulate(sizes, initial=0)))
        self.origin = start.loadings.new_zeros(n_models, sum(sizes))
        # A slow latent has fewer independent samples, so its coordinates take longer steps.
        slowness = start.timescales.clamp_min(1).sqrt()
        pair_slowness = torch.minimum(slowness[:, :, None], slowness[:, None]) / 2
        self._mixing_scale = torch.cat([pair_slowness, slowness[..., None]], 2)
        self._timescale_scale = slowness / 2
        self._noise_sd = start.noise.sqrt()[..., None]
        self._noise_above_floor = start.noise - NOISE_FLOOR

    def __call__(self, x: Tensor) -> Parameters:
        start = self._start
        n_models, n_channels, n_latents = start.loadings.shape
        direct, mixing, log_noise, log_timescales = (x[:, first:last] for first, last in self._blocks)
        change = self._noise_sd * direct.reshape(n_models, n_channels, -1)
        change = change + start.loadings @ (mixing.reshape(n_models, n_latents, -1) * self._mixing_scale)
        return Parameters(
            loadings=start.loadings + change[..., :-1],
            mean=change[..., -1],
            noise=NOISE_FLOOR + self._noise_above_floor * (1.4 * log_noise).exp(),
            timescales=(start.timescales * (self._timescale_scale * log_timescales).exp()).clamp(*_TIMESCALES),
        )
