"""Maximum likelihood for a batch of GPFA models, each on its own trials."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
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


class Estimate(NamedTuple):
    """Parameters for each model, its log-likelihood for each time step, and whether it has converged."""

    parameters: Parameters
    log_likelihood: Tensor
    converged: Tensor


def fit_models(groups: Sequence[Tensor], n_latents: int, most: int, tol: float) -> Iterator[Estimate]:
    """Yield ever better estimates until all have converged.

    Args:
        groups: One tensor (models, trials, channels, times) for each length of trial.
        n_latents: Number of latents.
        most: Longest trial that is treated exactly.
        tol: Least gain worth another step, in nats for each time step.
    """
    n_steps = sum(y.shape[1] * y.shape[3] for y in groups)
    groups, centre, spread = _standardise(groups, n_steps)
    group_moments = [moments(y) for y in groups]
    coordinates = _Coordinates(_initial_parameters(groups, n_latents))

    def objective(x: Tensor) -> Tensor:
        parameters = coordinates(x)
        totals = []
        for y, known in zip(groups, group_moments, strict=True):
            totals.append(log_likelihood(parameters, y, most, known).sum(dim=1))
        return -torch.stack(totals).sum(dim=0) / n_steps

    for point in minimise(objective, coordinates.origin, tol):
        standardised = coordinates(point.x)
        in_data_units = Parameters(
            loadings=standardised.loadings * spread[..., None],
            mean=centre + standardised.mean * spread,
            noise=standardised.noise * spread**2,
            timescales=standardised.timescales,
        )
        log_jacobian = spread.log().sum(dim=1)
        yield Estimate(in_data_units, -point.value - log_jacobian, point.converged)
        if point.converged.all():
            return


def _standardise(groups: Sequence[Tensor], n_steps: int) -> tuple[list[Tensor], Tensor, Tensor]:
    """Return the standardised groups in float64, and the means and standard deviations (models, channels)."""
    sums = torch.stack([y.sum(dim=(1, 3), dtype=torch.float64) for y in groups]).sum(dim=0)
    centre = sums / n_steps
    centred = [y.double() - centre[:, None, :, None] for y in groups]
    squares = torch.stack([y.square().sum(dim=(1, 3)) for y in centred]).sum(dim=0)
    spread = (squares / n_steps).sqrt()
    # A constant channel has no scale of its own, so it borrows that of the largest.
    largest = spread.amax(dim=1, keepdim=True)
    largest = torch.where(largest > 0, largest, torch.ones_like(largest))
    spread = torch.where(spread > 1e-12 * (largest + centre.abs()), spread, largest)
    return [y.div_(spread[:, None, :, None]) for y in centred], centre, spread


def _initial_parameters(groups: Sequence[Tensor], n_latents: int) -> Parameters:
    """Start from factor analysis, rotated so that the latents' lagged covariance is diagonal."""
    loadings, unmixing, noise = _factor_analysis(_lagged_covariance(groups, 0), n_latents)
    latents = [unmixing[:, None] @ y for y in groups]
    n_lags = min(_LAGS, max(y.shape[-1] for y in groups) - 1)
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


def _lagged_covariance(groups: Sequence[Tensor], lag: int) -> Tensor:
    """Give the mean product of rows ``lag`` steps apart, shape (models, rows, rows)."""
    products = []
    n_pairs = 0
    for y in groups:
        n_times = y.shape[-1]
        if n_times > lag:
            later = y[..., lag:].transpose(1, 2).flatten(2)
            earlier = y[..., : n_times - lag].transpose(1, 2).flatten(2)
            products.append(later @ earlier.mT)
            n_pairs += later.shape[-1]
    return torch.stack(products).sum(dim=0) / n_pairs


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

    def __call__(self, x: Tensor) -> Parameters:
        start = self._start
        n_models, n_channels, n_latents = start.loadings.shape
        direct, mixing, log_noise, log_timescales = (x[:, first:last] for first, last in self._blocks)
        # A slow latent has fewer independent samples, so its coordinates take longer steps.
        slowness = start.timescales.clamp_min(1).sqrt()
        pair_slowness = torch.minimum(slowness[:, :, None], slowness[:, None]) / 2
        mixing_scale = torch.cat([pair_slowness, slowness[..., None]], 2)
        change = start.noise.sqrt()[..., None] * direct.reshape(n_models, n_channels, -1)
        change = change + start.loadings @ (mixing.reshape(n_models, n_latents, -1) * mixing_scale)
        return Parameters(
            loadings=start.loadings + change[..., :-1],
            mean=change[..., -1],
            noise=NOISE_FLOOR + (start.noise - NOISE_FLOOR) * (1.4 * log_noise).exp(),
            timescales=(start.timescales * (slowness * log_timescales / 2).exp()).clamp(*_TIMESCALES),
        )
