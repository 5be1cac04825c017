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

    Examples:
        Two channels carry one sine of 50 µV², with opposite signs:

        >>> import torch
        >>> from emonet.features import covariance
        >>> sine = 10 * torch.sin(2 * torch.pi * 20 * torch.arange(200) / 200)
        >>> covariance(torch.stack([sine, -sine]), sfreq=200, bands="beta", shrinkage=0).round()
        tensor([[[ 50., -50.],
                 [-50.,  50.]]])
    """
    check_number("sfreq", sfreq)
    if shrinkage != "auto":
        check_number("features.shrinkage (or auto)", shrinkage, least=0, most=1)
    x = as_signal(x)
    n_channels, n_times = x.shape[-2:]
    bins = band_bins(parse_bands(bands), sfreq, n_times)
    n_bins = max(band.stop for band in bins)
    taper = _tukey_taper(x)

    def window_covariances(windows: Tensor) -> Tensor:
        tapered = (windows - windows.mean(dim=-1, keepdim=True)).mul_(taper)
        spectrum = fourier(tapered, n_times, n_bins)
        matrices = []
        for band in bins:
            # The real and the imaginary part of each bin count as two samples.
            samples = spectrum[:, :, band].flatten(2)
            matrices.append(_shrink(samples @ samples.mT, samples.shape[-1], shrinkage))
        return torch.stack(matrices, dim=1)

    with full_precision(x):
        result = in_chunks(window_covariances, x.reshape(-1, n_channels, n_times))
    return result.reshape(*x.shape[:-2], *result.shape[1:])


def _tukey_taper(x: Tensor) -> Tensor:
    """Give a taper for the last axis of ``x``, scaled so that the one-sided power spectrum sums to the variance."""
    n_times = x.shape[-1]
    position = (torch.arange(n_times, dtype=x.dtype, device=x.device) + 0.5) / n_times
    distance_to_edge = torch.minimum(position, 1 - position)
    ramp = (distance_to_edge * 2 / _TAPERED).clamp_max(1)
    taper = torch.sin(ramp * (math.pi / 2)).square()
    return taper * (2 / (n_times * taper.square().sum())).sqrt()


def _shrink(matrices: Tensor, n_samples: int, shrinkage: float | str) -> Tensor:
    """Pull covariances (windows, channels, channels) towards the identity times their mean variance."""
    mean_variance = matrices.diagonal(dim1=-2, dim2=-1).mean(dim=-1)[:, None, None]
    amount: Any = shrinkage
    if shrinkage == "auto":
        amount = _oas_shrinkage(matrices, mean_variance, n_samples)
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    return (1 - amount) * matrices + amount * mean_variance * identity


def _oas_shrinkage(matrices: Tensor, mean_variance: Tensor, n_samples: int) -> Tensor:
    """Give the oracle approximating shrinkage of each covariance, as scikit-learn does, shape (windows, 1, 1)."""
    n_channels = matrices.shape[-1]
    # Normalised first, so that the squares of covariances in V² do not underflow.
    normalised = matrices / mean_variance.clamp_min(torch.finfo(matrices.dtype).tiny)
    mean_square = normalised.square().mean(dim=(-2, -1), keepdim=True)
    excess_over_identity = (mean_square - 1 / n_channels).clamp_min(1e-12)
    return ((mean_square + 1) / ((n_samples + 1) * excess_over_identity)).clamp_max(1)


@dataclass
class Covariance(Features):
    """Features of shape (windows, bands, channels, channels); see ``covariance``.

    Examples:
        >>> import torch
        >>> from emonet.features import Covariance
        >>> windows = 20 * torch.randn(8, 4, 200)
        >>> Covariance(bands=["alpha", "beta"], shrinkage=0.1)(windows, sfreq=200).shape
        torch.Size([8, 2, 4, 4])
    """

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
