"""Shrunk spatial covariances in frequency bands."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from emonet.errors import check_number
from emonet.features.bands import band_bins, parse_bands
from emonet.features.base import Features
from emonet.features.spd import matrix_function, matrix_power, midpoint_mean, transform
from emonet.features.tensors import as_signal, fourier, in_chunks
from emonet.runtime.precision import full_precision

_BROAD = ((4.0, 47.0),)
_TAPERED = 0.25  # share of the window that fades in or out


def covariance(x: Any, sfreq: float, bands: Any = _BROAD, *, shrinkage: float | str = "auto") -> Tensor:
    """Give the covariance of each window's channels within each band.

    The last axis is one window. Its cross-spectrum is summed over the band, which by Parseval's theorem is the
    covariance of the band-passed signal, at a fraction of the cost. A Tukey taper keeps slow waves from leaking in.

    Args:
        x: Tensor or array of shape (..., channels, times), in µV.
        sfreq: Sampling rate in Hz.
        bands: Names, or pairs of edges in Hz. Both edges belong to the band.
        shrinkage: How far, from 0 to 1, to pull each matrix towards a multiple of the identity. "auto" takes the
            oracle approximating estimate (Chen et al. 2010), with the band's degrees of freedom as its samples.

    Returns:
        Shape (..., bands, channels, channels), in µV², on the device of ``x``.
    """
    check_number("sfreq", sfreq)
    if shrinkage != "auto":
        check_number("features.shrinkage (or auto)", shrinkage, least=0, most=1)
    x = as_signal(x)
    n_channels, n_times = x.shape[-2:]
    bins = band_bins(parse_bands(bands), sfreq, n_times)
    phase = (torch.arange(n_times, dtype=x.dtype, device=x.device) + 0.5) / n_times
    taper = (torch.minimum(phase, 1 - phase) * 2 / _TAPERED).clamp_max(1).mul(math.pi / 2).sin().square()
    taper = taper * (2 / (n_times * taper.square().sum())).sqrt()

    def of_windows(windows: Tensor) -> Tensor:
        spectrum = fourier(
            (windows - windows.mean(dim=-1, keepdim=True)).mul_(taper), n_times, max(b.stop for b in bins)
        )
        parts = [spectrum[:, :, band].flatten(2) for band in bins]
        return torch.stack([_shrink(part @ part.mT, part.shape[-1], shrinkage) for part in parts], dim=1)

    with full_precision(x):
        result = in_chunks(of_windows, x.reshape(-1, n_channels, n_times))
    return result.reshape(*x.shape[:-2], *result.shape[1:])


def _shrink(matrices: Tensor, n_samples: int, shrinkage: float | str) -> Tensor:
    size = matrices.shape[-1]
    level = matrices.diagonal(dim1=-2, dim2=-1).mean(dim=-1)[:, None, None]
    amount: Any = shrinkage
    if shrinkage == "auto":
        # Relative to the level, so that volts do not underflow.
        spread = (matrices / level.clamp_min(torch.finfo(level.dtype).tiny)).square().mean(dim=(-2, -1), keepdim=True)
        amount = ((spread + 1) / ((n_samples + 1) * (spread - 1 / size).clamp_min(1e-12))).clamp_max(1)
    return (1 - amount) * matrices + amount * level * torch.eye(size, dtype=level.dtype, device=level.device)


@dataclass
class Covariance(Features):
    """Features of shape (windows, bands, channels, channels); see ``covariance``."""

    bands: Any = _BROAD
    shrinkage: float | str = "auto"
    band_axis = -3
    exportable = True

    def __call__(self, windows: Tensor, sfreq: float) -> Tensor:
        return covariance(windows, sfreq, self.bands, shrinkage=self.shrinkage)

    def centre(self, x: Tensor) -> Tensor:
        return midpoint_mean(x)

    def centre_terms(self, x: Tensor) -> Tensor:
        """Give logarithms. Their mean is the log-Euclidean one, which a few loud windows do not rule."""
        return matrix_function(x.double(), lambda values: values.clamp_min(1e-6 * values[..., -1:] + 1e-30).log())

    def centre_from_terms(self, means: Tensor) -> Tensor:
        return matrix_function(means, torch.exp)

    def recentre(self, x: Tensor, centre: Tensor) -> Tensor:
        return self.recentring(centre)(x)

    def recentring(self, centre: Tensor) -> Callable[[Tensor], Tensor]:
        """Whiten, so that the centre becomes the identity."""
        whitener = matrix_power(centre, -0.5)

        def whiten(x: Tensor) -> Tensor:
            with full_precision(x):
                return transform(x, whitener)

        return whiten
