"""Band power over time, from the analytic signal."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import functional as F

from emonet.errors import InputError, as_list, check_choice, check_number
from emonet.features.bands import Bands, check_nyquist, harmonics, parse_bands
from emonet.features.base import Features
from emonet.features.entropy import POWER_FLOOR
from emonet.features.tensors import as_signal, in_chunks
from emonet.notes import note
from emonet.runtime.precision import full_precision

INTRACRANIAL_BANDS: Bands = {
    "delta": (2.0, 3.5),
    "theta": (4.0, 7.0),
    "alpha": (9.0, 11.0),
    "beta": (15.0, 30.0),
    "gamma": (30.0, 50.0),
    "high_gamma": (90.0, 110.0),
}
_SKIRT = 1.0  # Hz over which a gain falls to zero
_CONTEXT = 2.0  # seconds; such a skirt rings about this long
_HUM_REACH = 100.0  # Hz above the highest band, up to which a mirrored harmonic would splash into it

Band = tuple[float, float]
Gain = Callable[[Tensor, Band], Tensor]  # a band-pass filter's gain at some frequencies in Hz


def hilbert_power(x: Any, sfreq: float, bands: Any = tuple(INTRACRANIAL_BANDS), *, rate: float = 20.0) -> Tensor:
    """Give the power of each band's analytic signal, averaged over steps of about ``1 / rate`` seconds.

    This is the plain transform of an array, whose gain falls to zero over 1 Hz outside each band. A study's
    ``HilbertPower`` also reads around each window, has tighter skirts, and notches the mains.

    Args:
        x: Tensor or array of shape (..., channels, times), in µV. It is mirrored at both ends.
        sfreq: Sampling rate in Hz.
        bands: Names from ``INTRACRANIAL_BANDS``, or pairs of edges in Hz.
        rate: Steps a second.

    Returns:
        Shape (..., bands, channels, steps), in µV². A sine of amplitude a gives a² / 2.

    Examples:
        A sine of 10 µV at 40 Hz has a gamma power of 50 µV². These are the middle steps, away from the edges:

        >>> import torch
        >>> from emonet.features import hilbert_power
        >>> sine = 10 * torch.sin(2 * torch.pi * 40 * torch.arange(800) / 400)
        >>> power = hilbert_power(sine.reshape(1, -1), sfreq=400, bands="gamma", rate=4)
        >>> power.shape
        torch.Size([1, 1, 8])
        >>> power[0, 0, 2:6].round()
        tensor([50., 50., 50., 50.])
    """
    return _power(as_signal(x), sfreq, parse_bands(bands, INTRACRANIAL_BANDS), rate, margin=0, gain=_wide_gain)


def _power(x: Tensor, sfreq: float, bands: Bands, rate: float, margin: int, gain: Gain) -> Tensor:
    """Give the power of ``x`` without the ``margin`` samples at either end, which only feed the filters."""
    check_number("sfreq", sfreq)
    check_number("features.rate", rate, most=sfreq)
    check_nyquist(bands, sfreq)
    n_times = x.shape[-1] - 2 * margin
    n_steps = round(n_times * rate / sfreq)
    if n_steps < 2:
        raise InputError(f"{n_times / sfreq:g} s hold fewer than two steps. Raise window.length or features.rate.")
    # The transform spans a whole number of windows, so that it also spans a whole number of steps.
    n_windows = max(math.ceil(x.shape[-1] / n_times), 2)
    n_fft = n_windows * n_times

    def power_of(rows: Tensor) -> Tensor:
        rows = rows - rows.mean(dim=-1, keepdim=True)
        periodic = _faded(rows, margin, n_fft) if margin else _mirrored(rows)
        spectrum = torch.fft.rfft(periodic)
        by_band = [_band_power(spectrum, sfreq / n_fft, band, gain, n_steps, n_windows) for band in bands.values()]
        return torch.stack(by_band, dim=1)

    with full_precision(x):
        power = in_chunks(power_of, x.reshape(-1, x.shape[-1])) * (2 / n_fft**2)
    return power.reshape(*x.shape[:-1], len(bands), n_steps).transpose(-3, -2)


def _mirrored(rows: Tensor) -> Tensor:
    """Follow each row with its mirror image, so that it repeats without a jump."""
    return torch.cat([rows, rows.flip(-1)], dim=-1)


def _faded(rows: Tensor, margin: int, n_fft: int) -> Tensor:
    """Fade out the outer half of each margin, and pad the rows to ``n_fft`` samples that start with the window.

    The first margin moves to the end, which the FFT takes to come just before the start.
    """
    index = torch.arange(rows.shape[-1], dtype=rows.dtype, device=rows.device)
    distance_to_end = torch.minimum(index, index.flip(0))
    rows = rows * _ramp(distance_to_end / (margin / 2))
    padded = F.pad(rows[:, margin:], (0, n_fft - rows.shape[-1]))
    return torch.cat([padded, rows[:, :margin]], dim=-1)


def _band_power(spectrum: Tensor, spacing: float, band: Band, gain: Gain, n_steps: int, n_windows: int) -> Tensor:
    """Give the mean squared magnitude of one band's analytic signal in each step, shape (rows, n_steps).

    ``spectrum`` (rows, frequencies) has bins ``spacing`` Hz apart. It spans ``n_windows`` windows, and only the first
    is kept.
    """
    low, high = band
    first = max(int((low - _SKIRT) / spacing), 1)
    stop = min(int((high + _SKIRT) / spacing) + 2, spectrum.shape[-1])
    freqs = spacing * torch.arange(first, stop, dtype=spectrum.dtype.to_real(), device=spectrum.device)
    filtered = spectrum[:, first:stop] * gain(freqs, band)

    # Taking the band's bins alone shifts it down to 0 Hz. That keeps its envelope, and lets the inverse be short.
    total_steps = n_windows * n_steps
    samples_per_step = 2 * math.ceil(2 * (stop - first) / total_steps)
    analytic = torch.fft.ifft(filtered, total_steps * samples_per_step, norm="forward")
    power = torch.view_as_real(analytic)[:, : n_steps * samples_per_step + 1].square().sum(dim=-1)
    trapezoids = (power[:, 1:] + power[:, :-1]) / 2
    return trapezoids.reshape(len(power), n_steps, samples_per_step).mean(dim=-1)


def _ramp(x: Tensor) -> Tensor:
    """Rise smoothly from 0 to 1 as ``x`` does."""
    return x.clamp(0, 1).mul(torch.pi / 2).sin().square()


def _depth_in_band(freqs: Tensor, band: Band) -> Tensor:
    """Give the distance in Hz to the band's nearer edge, which is negative outside the band."""
    low, high = band
    return torch.minimum(freqs - low, high - freqs)


def _wide_gain(freqs: Tensor, band: Band) -> Tensor:
    """Give a gain of 1 throughout the band, with skirts that lie wholly outside it."""
    return _ramp(_depth_in_band(freqs, band) / _SKIRT + 1)


def _tight_gain(freqs: Tensor, band: Band, hum: Sequence[float]) -> Tensor:
    """Give a gain whose skirts are centred on the band's edges, with a notch at each frequency of ``hum``.

    A skirt then ends before the next of ``INTRACRANIAL_BANDS``, unless the two bands abut.
    """
    low, high = band
    skirt = min(_SKIRT, high - low)
    gain = _ramp(_depth_in_band(freqs, band) / skirt + 0.5)
    for tone in hum:
        if low - 2 * _SKIRT < tone < high + 2 * _SKIRT:
            gain = gain * _ramp((freqs - tone).abs() / _SKIRT - 0.5)
    return gain


@dataclass
class HilbertPower(Features):
    """Features of shape (windows, bands, channels, steps); see ``hilbert_power``.

    Without ``bands``, all of ``INTRACRANIAL_BANDS`` below the Nyquist frequency are used. A ``covariate`` names a
    channel or an annotation, whose mean in each step follows the channels as one more row.

    Attributes:
        rate: Steps a second.
        log: Whether to give the natural log of the power in µV².
        mains: Frequencies in Hz whose harmonics are cut out of the bands.
        context: Seconds at either end of a window that the filters read. A study fills it in. If it is None, as in
            the earliest checkpoints, the features are those of ``hilbert_power``, and ``mains`` is not used.

    Examples:
        Windows of 2 s give 40 steps:

        >>> import torch
        >>> from emonet.features import HilbertPower
        >>> windows = 20 * torch.randn(8, 4, 800)
        >>> HilbertPower(bands=["gamma", "high_gamma"], rate=20)(windows, sfreq=400).shape
        torch.Size([8, 2, 4, 40])
    """

    bands: Any = None
    rate: float = 20.0
    log: bool = True
    covariate: str | None = None
    mains: Any = (50.0, 60.0)
    context: float | None = None
    band_axis = -3
    timed = True

    def __post_init__(self) -> None:
        self._automatic = self.bands is None
        self.bands = parse_bands(INTRACRANIAL_BANDS if self._automatic else self.bands, INTRACRANIAL_BANDS)
        check_number("features.rate", self.rate)
        check_choice("features.log", self.log, (False, True))
        if self.covariate is not None:
            self.covariate = str(self.covariate)
        self.mains = [] if self.mains is None else as_list(self.mains)
        for frequency in self.mains:
            check_number("features.mains", frequency, least=1)
        if self.context is not None:
            check_number("features.context", self.context, least=0)

    def for_signal(self, channels: Sequence[str], sfreq: float) -> Self:
        settled = replace(self, context=_CONTEXT if self.context is None else self.context)
        below_nyquist = {name: (low, high) for name, (low, high) in self.bands.items() if high <= sfreq / 2}
        if not self._automatic or not below_nyquist:
            return settled
        if len(below_nyquist) < len(self.bands):
            note(f"At {sfreq:g} Hz, only the bands up to {list(below_nyquist)[-1]} are below the Nyquist frequency.")
        return replace(settled, bands=below_nyquist)

    def margin(self, sfreq: float) -> int:
        return round((self.context or 0) * sfreq)

    def hum(self) -> list[float]:
        if self.context is None:
            return []
        highest_edge = max(high for _, high in self.bands.values())
        return harmonics(self.mains, highest_edge + _HUM_REACH)

    @property
    def companion(self) -> str | None:
        return self.covariate

    def facts(self, sfreq: float) -> dict[str, Any]:
        return {"rate": self.rate, "covariate": self.covariate is not None}

    def __call__(self, windows: Tensor, sfreq: float) -> Tensor:
        margin = self.margin(sfreq)
        signal = as_signal(windows[:, :-1] if self.covariate else windows)
        gain = _wide_gain if self.context is None else partial(_tight_gain, hum=self.hum())
        power = _power(signal, sfreq, self.bands, self.rate, margin, gain)
        if self.log:
            power = power.clamp_min(POWER_FLOOR).log()
        if not self.covariate:
            return power
        _, n_bands, _, n_steps = power.shape
        covariate = F.adaptive_avg_pool1d(windows[:, -1:, margin : windows.shape[-1] - margin], n_steps)
        return torch.cat([power, covariate[:, None].expand(-1, n_bands, -1, -1)], dim=2)

    def centre(self, x: Tensor) -> Tensor:
        """Give the mean over windows and steps, shape (bands, channels, 1). A covariate is not recentred."""
        centre = x.mean(dim=(0, -1), keepdim=True)[0]
        if not self.covariate:
            return centre
        return torch.cat([centre[:, :-1], 0 * centre[:, -1:]], dim=1)
