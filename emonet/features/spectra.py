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
    """Estimate the power spectral density by Welch's method: the mean periodogram of Hann-tapered segments.

    Args:
        x: Shape (..., times), in µV. A signal that is shorter than a segment is padded with zeros.
        sfreq: The sampling rate in Hz.
        segment: The length of a segment, in seconds.
        overlap: The share of a segment that the next one overlaps.

    Returns:
        Shape (..., frequencies), in µV²/Hz, from 0 Hz up in steps of ``1 / segment``.

    Examples:
        The spectrum of a sine at 10 Hz peaks there. Its integral is the sine's power, 50 µV²:

        >>> import torch
        >>> from emonet.features import power_spectrum
        >>> sine = 10 * torch.sin(2 * torch.pi * 10 * torch.arange(800) / 200)
        >>> density = power_spectrum(sine, sfreq=200, segment=1.0)  # in steps of 1 Hz
        >>> int(density.argmax())
        10
        >>> round(density.sum().item(), 1)
        50.0
    """
    x = as_signal(x)
    n_fft = round(segment * sfreq)
    length = min(n_fft, x.shape[-1])
    hop = length - int(length * overlap)
    taper = torch.hann_window(length, dtype=x.dtype, device=x.device)
    # A bin counts twice, for its negative frequency too, unless it lies at 0 Hz or at the Nyquist frequency.
    index = torch.arange(n_fft // 2 + 1, device=x.device)
    counts_once = (index == 0) | (2 * index == n_fft)
    scale = (2 - counts_once.to(x.dtype)) / (sfreq * taper.square().sum())

    def density_of(rows: Tensor) -> Tensor:
        segments = rows.unfold(-1, length, hop)
        centred = segments - segments.mean(dim=-1, keepdim=True)
        spectra = torch.fft.rfft(centred * taper, n_fft)
        return torch.view_as_real(spectra).square().mean(dim=1).sum(dim=-1) * scale

    with full_precision(x):
        density = in_chunks(density_of, x.reshape(-1, x.shape[-1]))
    return density.reshape(*x.shape[:-1], -1)


def _pick_channels(x: Tensor, rows: Sequence[int]) -> Tensor:
    return torch.stack([x[:, row] for row in rows], dim=1)


@dataclass
class Spectrum(Features):
    """Power spectra in µV²/Hz, shape (windows, electrodes, frequencies).

    Attributes:
        bands: The ranges of frequencies that are kept.
        segment: The seconds in a segment of Welch's method.
        electrodes: The channels to use, or None for all.
        rows: Their indices among the channels. ``for_signal`` fills them in.

    Examples:
        >>> import torch
        >>> from emonet.features import Spectrum
        >>> features = Spectrum(bands=[(8, 12)], electrodes=["Cz"]).for_signal(["Fz", "Cz", "Pz"], sfreq=200)
        >>> features.frequencies(sfreq=200)
        [8.0, 9.0, 10.0, 11.0, 12.0]
        >>> features(20 * torch.randn(8, 3, 400), sfreq=200).shape
        torch.Size([8, 1, 5])
    """

    bands: Any = ((4.0, 45.0),)
    segment: float = 1.0
    electrodes: Any = None
    rows: list[int] = field(default_factory=list)
    band_axis = -1
    separable = False

    def for_signal(self, channels: Sequence[str], sfreq: float) -> Self:
        check_number("features.segment", self.segment, least=0.05)
        given = channels if self.electrodes is None else as_list(self.electrodes)
        names = []
        for name in map(str, given):
            if name not in channels:
                name = standard_name(name) or name
            names.append(name)
        if not names or set(names) - set(channels):
            raise InputError(
                f"features.electrodes is {self.electrodes}, but the channels in use are {listing(channels, 70)}. "
                "Name some of those, or set it to null for all."
            )
        return replace(self, electrodes=names, rows=[list(channels).index(name) for name in names])

    def frequencies(self, sfreq: float) -> list[float]:
        """Give the frequency in Hz of each entry along the features' last axis."""
        n_fft = round(self.segment * sfreq)
        frequencies = []
        for band in band_bins(self.bands, sfreq, n_fft):
            frequencies += [index * sfreq / n_fft for index in range(band.start, band.stop)]
        return frequencies

    def __call__(self, windows: Tensor, sfreq: float) -> Tensor:
        n_fft = round(self.segment * sfreq)
        spectra = power_spectrum(_pick_channels(windows, self.rows), sfreq, self.segment).clamp_min(POWER_FLOOR)
        return torch.cat([spectra[..., band] for band in band_bins(self.bands, sfreq, n_fft)], dim=-1)

    def centre(self, x: Tensor) -> Tensor:
        """Give the geometric mean of the spectra."""
        return x.log().mean(dim=0).exp()

    def recentre(self, x: Tensor, centre: Tensor) -> Tensor:
        """Divide, so that the spectra stay positive."""
        return x / centre


@dataclass
class BandPower(Features):
    """Power in µV², shape (windows, channels, bands).

    With ``asymmetry``, the rows are the mirror pairs of electrodes: left minus right for "difference" (DASM), and
    left over right for "ratio" (RASM). ``keep_power`` puts the channels' own rows before those.

    Examples:
        Frontal alpha asymmetry. Twice the amplitude on the left gives four times the power:

        >>> import torch
        >>> from emonet.features import BandPower
        >>> alpha = 10 * torch.sin(2 * torch.pi * 10 * torch.arange(400) / 200)
        >>> windows = torch.stack([2 * alpha, alpha]).unsqueeze(0)
        >>> features = BandPower(bands=["alpha"], asymmetry="ratio").for_signal(["F3", "F4"], sfreq=200)
        >>> features(windows, sfreq=200)
        tensor([[[4.]]])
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
        pairs = mirror_pairs(channels)
        if not pairs:
            raise InputError(f"Asymmetry needs mirror pairs such as F3 and F4, and {listing(channels)} hold none.")
        return replace(self, pairs=pairs)

    def __call__(self, windows: Tensor, sfreq: float) -> Tensor:
        n_fft = round(self.segment * sfreq)
        spectra = power_spectrum(windows, sfreq, self.segment)
        sums = [spectra[..., band].sum(dim=-1) for band in band_bins(self.bands, sfreq, n_fft)]
        bin_width = sfreq / n_fft
        power = (torch.stack(sums, dim=-1) * bin_width).clamp_min(POWER_FLOOR)
        if self.asymmetry is None:
            return power
        left_rows, right_rows = zip(*self.pairs, strict=True)
        left = _pick_channels(power, left_rows)
        right = _pick_channels(power, right_rows)
        asymmetry = left - right if self.asymmetry == "difference" else left / right
        if self.keep_power:
            return torch.cat([power, asymmetry], dim=1)
        return asymmetry


def mirror_pairs(channels: Sequence[str]) -> list[list[int]]:
    """Give the indices of each left electrode and its mirror image, whose number is one higher."""
    pairs = []
    for index, name in enumerate(channels):
        match = re.fullmatch(r"(\D+)(\d*[13579])(h?)", name)
        if not match or not standard_name(name):
            continue
        region, odd_number, suffix = match.groups()
        mirror = f"{region}{int(odd_number) + 1}{suffix}"
        if mirror in channels:
            pairs.append([index, list(channels).index(mirror)])
    return pairs
