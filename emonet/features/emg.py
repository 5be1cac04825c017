"""Power and amplitude of a muscle in short bins, from raw EMG or from its rectified envelope."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from emonet.errors import InputError, as_list, check_choice, check_number, listing
from emonet.features.bands import band_bins, harmonics
from emonet.features.base import Features
from emonet.features.entropy import POWER_FLOOR
from emonet.features.preprocess import Preprocess
from emonet.features.spectra import power_spectrum

_OVERLAP = 0.75  # of the segments of Welch's method within a bin
_MOST_NEGATIVE = 0.2  # share of an envelope's samples; offset correction leaves a few


@dataclass
class MuscleActivity(Features):
    """Features of shape (windows, muscles, 2, bins): the log of the power in µV², and of the mean amplitude in µV.

    Attributes:
        bands: The one band of raw EMG, in Hz.
        bin: The length of a bin, in seconds.
        before: Seconds ahead of the trial whose bins come first in each window, as its baseline.
        mains: Frequencies in Hz that are notched with their harmonics.
        bipolar: Subtract the second channel from the first, the fourth from the third, and so on.
        envelope: The signal is already rectified, so it is not filtered.
        muscles: The name of each channel, or of each bipolar pair. ``for_signal`` fills it in.
        baseline: What ``before`` lies ahead of: the "trial", or each "window".
        level: How a person's usual level is found: as the "median" of the bins, or their "mean".

    A study fills in ``baseline`` and ``level``. If they are None, as in the earliest checkpoints, they act as "window"
    and "mean".

    Examples:
        Two electrodes make one muscle. A baseline of 1 s and a window of 2 s give six bins:

        >>> import torch
        >>> from emonet.features import MuscleActivity
        >>> features = MuscleActivity(bin=0.5, before=1, bipolar=True).for_signal(["EXG5", "EXG6"], sfreq=512)
        >>> features.muscles
        ['EXG5-EXG6']
        >>> features(20 * torch.randn(8, 2, 3 * 512), sfreq=512).shape
        torch.Size([8, 1, 2, 6])
    """

    bands: Any = ((10.0, 250.0),)
    bin: float = 0.5
    before: float = 2.0
    mains: Any = (50.0, 60.0)
    bipolar: bool = False
    envelope: bool = False
    muscles: list[str] = field(default_factory=list)
    baseline: str | None = None
    level: str | None = None
    band_axis = -2
    separable = False
    timed = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("features.bin", self.bin, least=0.02)
        check_number("features.before", self.before, least=0)
        check_choice("features.bipolar", self.bipolar, (False, True))
        check_choice("features.baseline", self.baseline, ("trial", "window", None))
        check_choice("features.level", self.level, ("median", "mean", None))
        self.mains = [] if self.mains is None else as_list(self.mains)
        for frequency in self.mains:
            check_number("features.mains", frequency, least=10)
        if len(self.bands) != 1:
            raise InputError("EMG features take one band. Set features.bands to [low,high] in Hz.")

    @property
    def _band(self) -> tuple[float, float]:
        return next(iter(self.bands.values()))

    def for_whole_trials(self) -> Self:
        # With one window a trial, both baselines are the same in training. When predicting on a long recording,
        # a baseline for each window follows the drift of muscle tone.
        return replace(self, baseline=self.baseline or "window")

    def for_signal(self, channels: Sequence[str], sfreq: float) -> Self:
        if self.bipolar and (self.envelope or len(channels) % 2):
            got = f"envelopes of {listing(channels)}" if self.envelope else listing(channels)
            raise InputError(
                f"features.bipolar needs raw channels in pairs; got {got}. "
                "List each muscle's two electrodes in data.picks."
            )
        _, high = self._band
        if not self.envelope and high > sfreq / 2:
            raise InputError(
                f"raw EMG up to {high:g} Hz needs a rate of {2 * high:g} Hz, and this has {sfreq:g} "
                "Hz. If the signal is a rectified envelope, set data.envelope=true. If not, lower features.bands."
            )
        muscles = list(channels)
        if self.bipolar:
            muscles = [f"{first}-{second}" for first, second in zip(channels[::2], channels[1::2], strict=True)]
        bands = {"envelope": (0.0, 0.5 / self.bin)} if self.envelope else self.bands
        return replace(
            self, bands=bands, muscles=muscles, baseline=self.baseline or "trial", level=self.level or "median"
        )

    def preprocessing(self, settings: Preprocess, sfreq: float) -> Preprocess:
        if self.envelope:
            if settings.l_freq or settings.reference:
                raise InputError("An envelope must keep its level. Set preprocess.l_freq and .reference to null.")
            return settings
        low, high = self._band
        return replace(
            settings,
            l_freq=settings.l_freq or low or None,
            h_freq=settings.h_freq or high,
            notch=sorted({*settings.notch, *harmonics(self.mains, high)}),
        )

    def lead(self, sfreq: float) -> int:
        return self.facts(sfreq)["n_before"] * self._bin_size(sfreq)

    @property
    def shares_lead(self) -> bool:
        return self.baseline == "trial"

    def facts(self, sfreq: float) -> dict[str, Any]:
        rate = sfreq / self._bin_size(sfreq)  # bins a second
        return {
            "rate": rate,
            "n_before": round(self.before * rate),
            "n_muscles": len(self.muscles),
            "muscles": self.muscles,
        }

    def _bin_size(self, sfreq: float) -> int:
        """Give the samples in a bin."""
        return max(round(self.bin * sfreq), 2)

    def __call__(self, windows: Tensor, sfreq: float) -> Tensor:
        bin_size = self._bin_size(sfreq)
        if windows.shape[-1] - self.lead(sfreq) < bin_size:
            raise InputError(f"A window is shorter than features.bin={self.bin:g} s. Raise window.length.")
        signal = windows[:, ::2] - windows[:, 1::2] if self.bipolar else windows
        n_bins = signal.shape[-1] // bin_size
        bins = signal[..., : n_bins * bin_size].reshape(*signal.shape[:2], -1, bin_size)
        if self.envelope:
            _check_rectified(bins)
            power = bins.square().mean(dim=-1)
        else:
            power = self._band_power(bins, sfreq)
        amplitude = bins.abs().mean(dim=-1)
        return torch.stack([power.clamp_min(POWER_FLOOR), amplitude.clamp_min(POWER_FLOOR**0.5)], dim=2).log()

    def _band_power(self, bins: Tensor, sfreq: float) -> Tensor:
        """Give the power in µV² within the band, for each bin (..., samples), by Welch's method on half bins."""
        n_fft = max(self._bin_size(sfreq) // 2, 2)
        (band,) = band_bins(self.bands, sfreq, n_fft)
        density = power_spectrum(bins, sfreq, n_fft / sfreq, _OVERLAP)
        return density[..., band].sum(dim=-1) * (sfreq / n_fft)

    def centre(self, x: Tensor) -> Tensor:
        """Give the usual level over all windows and bins, shape (muscles, 2, 1)."""
        if self.level == "median":
            all_bins = x.movedim(0, -2).flatten(-2)
            return all_bins.quantile(0.5, dim=-1, keepdim=True)
        return x.mean(dim=(0, -1), keepdim=True)[0]


def _check_rectified(bins: Tensor) -> None:
    """Refuse an envelope (windows, muscles, bins, samples) in which any muscle is often negative."""
    negative_shares = (bins < 0).to(bins.dtype).mean(dim=(0, 2, 3))
    if negative_shares.max() > _MOST_NEGATIVE:
        raise InputError(
            "the signal is often negative, so it is no rectified envelope. Check data.picks and data.envelope."
        )
