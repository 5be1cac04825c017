"""Power spectra by Welch's method, and the band features that are read off them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from emonet.data.channels.montage import standard_name
from emonet.errors import InputError, as_list, check_choice, check_number, listing
from emonet.features.bands import band_bins
from emonet.features.base import Features
from emonet.features.entropy import POWER_FLOOR
from emonet.features.tensors import as_signal, in_chunks
from emonet.runtime.precision import full_precision

_THESIS_BANDS = {"theta": (4, 8), "slow_alpha": (8, 10), "alpha": (8, 12), "beta": (12, 30), "gamma": (30, 45)}


def power_spectrum(x: Any, sfreq: float, segment: float, overlap: float = 0.5) -> Tensor:
    """Average the periodograms of Hann segments of ``segment`` seconds that overlap by the share ``overlap``.

    Args:
        x: Shape (..., times), in µV. A shorter signal is one segment, padded with zeros.

    Returns:
        Shape (..., frequencies), in µV²/Hz, from 0 Hz up in steps of ``1 / segment``.
    """
    x, size = as_signal(x), round(segment * sfreq)
    length = min(size, x.shape[-1])
    taper = torch.hann_window(length, dtype=x.dtype, device=x.device)
    index = torch.arange(size // 2 + 1, device=x.device)
    scale = (2 - ((index == 0) | (2 * index == size)).to(x.dtype)) / (sfreq * taper.square().sum())

    def of_rows(rows: Tensor) -> Tensor:
        segments = rows.unfold(-1, length, length - int(length * overlap))
        spectra = torch.fft.rfft((segments - segments.mean(dim=-1, keepdim=True)) * taper, size)
        return torch.view_as_real(spectra).square().mean(dim=1).sum(dim=-1) * scale

    with full_precision(x):
        return in_chunks(of_rows, x.reshape(-1, x.shape[-1])).reshape(*x.shape[:-1], -1)


def _rows(x: Tensor, rows: Sequence[int]) -> Tensor:
    return torch.stack([x[:, row] for row in rows], dim=1)


@dataclass
class Spectrum(Features):
    """Power spectra of shape (windows, electrodes, frequencies), over ``bands``. No ``electrodes`` means all."""

    bands: Any = ((4.0, 45.0),)
    segment: float = 1.0
    electrodes: Any = None
    rows: list[int] = field(default_factory=list)
    band_axis = -1
    separable = False

    def for_signal(self, channels: Sequence[str], sfreq: float) -> Self:
        check_number("features.segment", self.segment, least=0.05)
        given = channels if self.electrodes is None else as_list(self.electrodes)
        names = [name if name in channels else standard_name(name) or name for name in map(str, given)]
        if not names or set(names) - set(channels):
            raise InputError(
                f"features.electrodes is {self.electrodes}, but the channels in use are {listing(channels, 70)}. "
                "Name some of those, or set it to null for all."
            )
        return replace(self, electrodes=names, rows=[list(channels).index(name) for name in names])

    def frequencies(self, sfreq: float) -> list[float]:
        size = round(self.segment * sfreq)
        return [k * sfreq / size for band in band_bins(self.bands, sfreq, size) for k in range(band.start, band.stop)]

    def __call__(self, windows: Tensor, sfreq: float) -> Tensor:
        spectra = power_spectrum(_rows(windows, self.rows), sfreq, self.segment).clamp_min(POWER_FLOOR)
        return torch.cat([spectra[..., band] for band in band_bins(self.bands, sfreq, round(self.segment * sfreq))], -1)

    def centre(self, x: Tensor) -> Tensor:
        return x.log().mean(dim=0).exp()

    def recentre(self, x: Tensor, centre: Tensor) -> Tensor:
        """Divide, so that the spectra stay positive."""
        return x / centre


@dataclass
class BandPower(Features):
    """Power in µV², shape (windows, channels, bands).

    With ``asymmetry``, the rows are the mirror pairs of electrodes: left minus right for "difference" (DASM), and
    left over right for "ratio" (RASM). ``keep_power`` puts the channels' own rows before those.
    """

    bands: Any = field(default_factory=_THESIS_BANDS.copy)
    segment: float = 2.0
    asymmetry: str | None = None
    pairs: list[list[int]] = field(default_factory=list)
    keep_power: bool = False
    band_axis = -1

    def for_signal(self, channels: Sequence[str], sfreq: float) -> Self:
        check_number("features.segment", self.segment, least=0.05)
        check_choice("features.asymmetry", self.asymmetry, (None, "difference", "ratio"))
        check_choice("features.keep_power", self.keep_power, (False, True))
        if self.asymmetry is None:
            return self
        if not (pairs := mirror_pairs(channels)):
            raise InputError(f"Asymmetry needs mirror pairs such as F3 and F4, and {listing(channels)} hold none.")
        return replace(self, pairs=pairs)

    def __call__(self, windows: Tensor, sfreq: float) -> Tensor:
        size, spectra = round(self.segment * sfreq), power_spectrum(windows, sfreq, self.segment)
        sums = [spectra[..., band].sum(dim=-1) for band in band_bins(self.bands, sfreq, size)]
        power = (torch.stack(sums, dim=-1) * (sfreq / size)).clamp_min(POWER_FLOOR)
        if self.asymmetry is None:
            return power
        left, right = (_rows(power, side) for side in zip(*self.pairs, strict=True))
        asymmetry = left - right if self.asymmetry == "difference" else left / right
        return torch.cat([power, asymmetry], dim=1) if self.keep_power else asymmetry


def mirror_pairs(channels: Sequence[str]) -> list[list[int]]:
    """Give the indices of each left electrode and its mirror image, whose number is one higher."""
    pairs = []
    for index, name in enumerate(channels):
        match = re.fullmatch(r"(\D+)(\d*[13579])(h?)", name)
        if match and standard_name(name) and (mirror := f"{match[1]}{int(match[2]) + 1}{match[3]}") in channels:
            pairs.append([index, list(channels).index(mirror)])
    return pairs
