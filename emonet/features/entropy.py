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
    """
    check_number("sfreq", sfreq)
    x = as_signal(x)
    n_times = x.shape[-1]
    size = n_fft or 1 << (n_times - 1).bit_length()
    if not 2 <= n_times <= size:
        raise InputError(
            f"A window of {n_times} samples does not suit an FFT of {size} points. "
            "Use a longer window.length, or set features.n_fft to null."
        )
    edges = tuple(parse_bands(bands).items())
    taper, weights = (like(x, each) for each in _taper_and_weights(edges, sfreq, n_times, size))
    used = weights.shape[1] // 2
    buffer = x.new_zeros(0, size)

    def power(rows: Tensor) -> Tensor:
        nonlocal buffer
        if exporting() or rows.requires_grad:
            return fourier((rows - rows.mean(dim=-1, keepdim=True)) * taper, size, used).flatten(1).square() @ weights.T
        if len(buffer) != len(rows):  # reused, so that the zero padding is written once
            buffer = rows.new_zeros(len(rows), size)
        torch.sub(rows, rows.mean(dim=-1, keepdim=True), out=buffer[:, :n_times]).mul_(taper)
        return (weights @ fourier(buffer, size, used).flatten(1).square_().T).T

    with full_precision(x):
        variance = in_chunks(power, x.reshape(-1, n_times))
    variance = variance.clamp_min(POWER_FLOOR)
    return (0.5 * torch.log(2 * math.pi * math.e * variance)).reshape(*x.shape[:-1], len(edges))


@lru_cache(maxsize=32)
def _taper_and_weights(edges: tuple[Any, ...], sfreq: float, n_times: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The weights (bands, 2 × bins) sum the squared real and imaginary parts of every band in one product."""
    bins, taper = band_bins(dict(edges), sfreq, size), np.hanning(n_times + 1)[:-1].copy()
    index = np.arange(2 * max(band.stop for band in bins)) // 2
    sides = 2 - ((index == 0) | (2 * index == size))
    inside = np.stack([(index >= band.start) & (index < band.stop) for band in bins])
    return taper, inside * sides / (size * np.square(taper).sum())


@dataclass
class DifferentialEntropy(Features):
    """Features of shape (windows, channels, bands); see ``differential_entropy``."""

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
