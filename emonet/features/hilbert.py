"""Band power over time, from the analytic signal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import functional as F

from emonet.errors import InputError, as_list, check_choice, check_number
from emonet.features.bands import Bands, check_nyquist, parse_bands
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
Gain = Callable[[Tensor, Band], Tensor]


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
    """
    return _power(as_signal(x), sfreq, parse_bands(bands, INTRACRANIAL_BANDS), rate, 0, _wide_gain)


def _power(x: Tensor, sfreq: float, bands: Bands, rate: float, margin: int, gain: Gain) -> Tensor:
    """Give the power of ``x`` without the ``margin`` samples at either end, which only feed the filters."""
    check_number("sfreq", sfreq)
    check_number("features.rate", rate, most=sfreq)
    check_nyquist(bands, sfreq)
    n_times = x.shape[-1] - 2 * margin
    n_steps = round(n_times * rate / sfreq)
    if n_steps < 2:
        raise InputError(f"{n_times / sfreq:g} s hold fewer than two steps. Raise window.length or features.rate.")
    # A period of whole windows is one of whole steps too.
    periods = max(-(-x.shape[-1] // n_times), 2)
    size = periods * n_times

    def of_rows(rows: Tensor) -> Tensor:
        rows = rows - rows.mean(dim=-1, keepdim=True)
        spectrum = torch.fft.rfft(_faded(rows, margin, size) if margin else torch.cat([rows, rows.flip(-1)], dim=-1))
        return torch.stack([_band(spectrum, sfreq / size, band, gain, n_steps, periods) for band in bands.values()], 1)

    with full_precision(x):
        power = in_chunks(of_rows, x.reshape(-1, x.shape[-1])) * (2 / size**2)
    return power.reshape(*x.shape[:-1], len(bands), n_steps).transpose(-3, -2)


def _faded(rows: Tensor, margin: int, size: int) -> Tensor:
    """Fade out the outer half of each margin, and lay the rows on a circle of ``size`` that starts with the window."""
    index = torch.arange(rows.shape[-1], dtype=rows.dtype, device=rows.device)
    rows = rows * _ramp(torch.minimum(index, index.flip(0)) / (margin / 2))
    return torch.cat([F.pad(rows[:, margin:], (0, size - rows.shape[-1])), rows[:, :margin]], dim=-1)


def _band(spectrum: Tensor, spacing: float, band: Band, gain: Gain, n_steps: int, periods: int) -> Tensor:
    """Shifting a band down to 0 Hz keeps its envelope, and lets the inverse transform be short."""
    first = max(int((band[0] - _SKIRT) / spacing), 1)
    stop = min(int((band[1] + _SKIRT) / spacing) + 2, spectrum.shape[-1])
    freqs = spacing * torch.arange(first, stop, dtype=spectrum.dtype.to_real(), device=spectrum.device)
    each = 2 * -(-2 * (stop - first) // (periods * n_steps))  # samples in a step
    analytic = torch.fft.ifft(spectrum[:, first:stop] * gain(freqs, band), periods * n_steps * each, norm="forward")
    power = torch.view_as_real(analytic)[:, : n_steps * each + 1].square().sum(dim=-1)
    return ((power[:, 1:] + power[:, :-1]) / 2).reshape(len(power), n_steps, each).mean(dim=-1)


def _ramp(x: Tensor) -> Tensor:
    """Rise smoothly from 0 to 1 as ``x`` does."""
    return x.clamp(0, 1).mul(torch.pi / 2).sin().square()


def _wide_gain(freqs: Tensor, band: Band) -> Tensor:
    return _ramp(torch.minimum(freqs - band[0], band[1] - freqs) / _SKIRT + 1)


def _tight_gain(freqs: Tensor, band: Band, hum: Sequence[float]) -> Tensor:
    """Each skirt is centred on its edge, and ends before the next of ``INTRACRANIAL_BANDS`` that does not abut."""
    gain = _ramp(torch.minimum(freqs - band[0], band[1] - freqs) / min(_SKIRT, band[1] - band[0]) + 0.5)
    for tone in hum:
        if band[0] - 2 * _SKIRT < tone < band[1] + 2 * _SKIRT:
            gain = gain * _ramp((freqs - tone).abs() / _SKIRT - 0.5)
    return gain


@dataclass
class HilbertPower(Features):
    """Features of shape (windows, bands, channels, steps); see ``hilbert_power``.

    Without ``bands``, all of ``INTRACRANIAL_BANDS`` below the Nyquist frequency are used. A ``covariate`` names a
    channel or an annotation, whose mean in each step follows the channels as one more row.

    Attributes:
        mains: Frequencies in Hz whose harmonics are cut out of the bands.
        context: Seconds at either end of a window that the filters read. A study settles it. Left open, as in the
            earliest checkpoints, the features are those of ``hilbert_power``, and ``mains`` is not used.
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
        self.covariate = None if self.covariate is None else str(self.covariate)
        self.mains = [] if self.mains is None else as_list(self.mains)
        for frequency in self.mains:
            check_number("features.mains", frequency, least=1)
        if self.context is not None:
            check_number("features.context", self.context, least=0)

    def for_signal(self, channels: Sequence[str], sfreq: float) -> Self:
        below = {name: band for name, band in self.bands.items() if band[1] <= sfreq / 2}
        settled = replace(self, context=_CONTEXT if self.context is None else self.context)
        if not self._automatic or not below:
            return settled
        if len(below) < len(self.bands):
            note(f"At {sfreq:g} Hz, only the bands up to {list(below)[-1]} are below the Nyquist frequency.")
        return replace(settled, bands=below)

    def margin(self, sfreq: float) -> int:
        return round((self.context or 0) * sfreq)

    def hum(self) -> list[float]:
        top = max(high for _, high in self.bands.values()) + _HUM_REACH
        mains = () if self.context is None else self.mains
        return sorted({base * k for base in mains for k in range(1, int(top // base) + 1)})

    @property
    def companion(self) -> str | None:
        return self.covariate

    def facts(self, sfreq: float) -> dict[str, Any]:
        return {"rate": self.rate, "covariate": self.covariate is not None}

    def __call__(self, windows: Tensor, sfreq: float) -> Tensor:
        margin, signal = self.margin(sfreq), as_signal(windows[:, :-1] if self.covariate else windows)
        gain = _wide_gain if self.context is None else partial(_tight_gain, hum=self.hum())
        power = _power(signal, sfreq, self.bands, self.rate, margin, gain)
        power = power.clamp_min(POWER_FLOOR).log() if self.log else power
        if not self.covariate:
            return power
        row = F.adaptive_avg_pool1d(windows[:, -1:, margin : windows.shape[-1] - margin], power.shape[-1])
        return torch.cat([power, row[:, None].expand(-1, power.shape[1], -1, -1)], dim=2)

    def centre(self, x: Tensor) -> Tensor:
        centre = x.mean(dim=(0, -1), keepdim=True)[0]
        return torch.cat([centre[:, :-1], 0 * centre[:, -1:]], dim=1) if self.covariate else centre
