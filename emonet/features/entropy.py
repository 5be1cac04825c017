"""Differential entropy of frequency bands."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from emonet.display import Chart
from emonet.errors import InputError, check_count, check_number
from emonet.features.bands import EEG_BANDS, band_bins, parse_bands
from emonet.features.base import Features
from emonet.features.class_maps import entropy_charts
from emonet.features.tensors import as_signal, fourier, in_chunks, like
from emonet.runtime.precision import exporting, full_precision

POWER_FLOOR = 1e-12  # µV²; keeps a flat channel finite


def differential_entropy(x: Any, sfreq: float, bands: Any = tuple(EEG_BANDS), *, n_fft: int | None = None) -> Tensor:
    """Give ½ ln(2πe σ²) for each band, with σ² its power in µV².

    The last axis is one window. It loses its mean and is tapered with a Hann window; the spectrum is scaled so
    that all bins sum to the signal's variance.

    Args:
        x: Tensor or array of shape (..., channels, times), in µV.
        sfreq: Sampling rate in Hz.
        bands: Names, or pairs of edges in Hz. Both edges belong to the band.
        n_fft: Length of the FFT. By default the first power of two that holds the window.

    Returns:
        Shape (..., channels, bands), in nats, on the device of ``x``.

    Examples:
        A sine of 10 µV at 10 Hz has a power of 50 µV², all in alpha, and ½ ln(2πe × 50) is 3.37:

        >>> import torch
        >>> from emonet.features import differential_entropy
        >>> times = torch.arange(200) / 200
        >>> windows = 10 * torch.sin(2 * torch.pi * 10 * times).reshape(1, 1, -1)
        >>> round(differential_entropy(windows, sfreq=200, bands="alpha").item(), 2)
        3.37
    """
    check_number("sfreq", sfreq)
    x = as_signal(x)
    n_times = x.shape[-1]
    fft_size = n_fft or _next_power_of_two(n_times)
    if not 2 <= n_times <= fft_size:
        raise InputError(
            f"A window of {n_times} samples does not suit an FFT of {fft_size} points. "
            "Use a longer window.length, or set features.n_fft to null."
        )
    edges = tuple(parse_bands(bands).items())
    taper, weights = (like(x, each) for each in _taper_and_weights(edges, sfreq, n_times, fft_size))
    n_bins = weights.shape[1] // 2  # up to the highest band's edge
    padded = x.new_zeros(0, fft_size)

    def band_power(rows: Tensor) -> Tensor:
        """Turn windows (rows, times) into their power (rows, bands)."""
        nonlocal padded
        if exporting() or rows.requires_grad:  # neither can follow work in place
            tapered = (rows - rows.mean(dim=-1, keepdim=True)) * taper
            return fourier(tapered, fft_size, n_bins).flatten(1).square() @ weights.T
        if len(padded) != len(rows):  # chunks share one buffer, so that the zero padding is written once
            padded = rows.new_zeros(len(rows), fft_size)
        torch.sub(rows, rows.mean(dim=-1, keepdim=True), out=padded[:, :n_times]).mul_(taper)
        squares = fourier(padded, fft_size, n_bins).flatten(1).square_()
        return (weights @ squares.T).T

    with full_precision(x):
        variance = in_chunks(band_power, x.reshape(-1, n_times))
    entropy = 0.5 * torch.log(2 * math.pi * math.e * variance.clamp_min(POWER_FLOOR))
    return entropy.reshape(*x.shape[:-1], len(edges))


def _next_power_of_two(n: int) -> int:
    """Give the smallest power of two that is at least ``n``."""
    return 1 << (n - 1).bit_length()


@lru_cache(maxsize=32)
def _taper_and_weights(
    edges: tuple[Any, ...], sfreq: float, n_times: int, fft_size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give the periodic Hann window (times,), and the weights (bands, 2 × bins) that turn a spectrum into band power.

    The weights multiply the squared real and imaginary part of each bin, which lie side by side.
    """
    taper = np.hanning(n_times + 1)[:-1].copy()
    bands = band_bins(dict(edges), sfreq, fft_size)
    n_bins = max(band.stop for band in bands)
    bin_index = np.arange(n_bins).repeat(2)
    in_band = np.stack([(bin_index >= band.start) & (bin_index < band.stop) for band in bands])
    # In a one-sided spectrum a bin also stands for its negative frequency, except at 0 Hz and at the Nyquist frequency.
    unpaired = (bin_index == 0) | (2 * bin_index == fft_size)
    multiplicity = np.where(unpaired, 1, 2)
    return taper, in_band * multiplicity / (fft_size * np.square(taper).sum())


@dataclass
class DifferentialEntropy(Features):
    """Features of shape (windows, channels, bands); see ``differential_entropy``.

    Examples:
        >>> import torch
        >>> from emonet.features import DifferentialEntropy
        >>> windows = 20 * torch.randn(8, 4, 200)
        >>> DifferentialEntropy(bands=["alpha", "beta", (31, 45)])(windows, sfreq=200).shape
        torch.Size([8, 4, 3])
    """

    bands: Any = tuple(EEG_BANDS)
    n_fft: int | None = None
    exportable = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n_fft is not None:
            check_count("features.n_fft", self.n_fft, least=2)

    def __call__(self, windows: Tensor, sfreq: float) -> Tensor:
        return differential_entropy(windows, sfreq, self.bands, n_fft=self.n_fft)

    def charts(self, x: Tensor, table: pd.DataFrame, classes: list[str]) -> Iterable[Chart]:
        return entropy_charts(x[:].numpy(), table, classes, list(self.bands))
