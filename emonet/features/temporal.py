"""Statistics of the waveform itself."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from emonet.errors import InputError
from emonet.features.base import Features
from emonet.features.entropy import POWER_FLOOR


@dataclass
class TimeStatistics(Features):
    """Ten statistics of each channel, shape (windows, channels, 10), in µV and samples.

    They are power, mean, standard deviation; the mean absolute difference at lags of one and two samples, plain
    and over the standard deviation; and Hjorth's activity, mobility and complexity.
    """

    bands: Any = None
    band_axis = -1
    separable = False

    def __post_init__(self) -> None:
        self.bands = {}

    def __call__(self, windows: Tensor, sfreq: float) -> Tensor:
        if windows.shape[-1] < 4:
            raise InputError("Time-domain statistics need windows of four samples or more. Raise window.length.")
        slope = windows[..., 1:] - windows[..., :-1]
        bend = slope[..., 1:] - slope[..., :-1]
        activity, of_slope, of_bend = (
            x.var(dim=-1, correction=0).clamp_min(POWER_FLOOR) for x in (windows, slope, bend)
        )
        first, second = slope.abs().mean(dim=-1), (windows[..., 2:] - windows[..., :-2]).abs().mean(dim=-1)
        spread, mobility = activity.sqrt(), (of_slope / activity).sqrt()
        moments = [windows.square().mean(dim=-1), windows.mean(dim=-1), spread]
        hjorth = [activity, mobility, (of_bend / of_slope).sqrt() / mobility]
        return torch.stack([*moments, first, first / spread, second, second / spread, *hjorth], dim=-1)
