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

    Examples:
        The power, the mean and the standard deviation of one short window:

        >>> import torch
        >>> from emonet.features import TimeStatistics
        >>> windows = torch.tensor([[[1.0, 5.0, 1.0, 5.0]]])
        >>> TimeStatistics()(windows, sfreq=200)[0, 0, :3]
        tensor([13.,  3.,  2.])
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
        curvature = slope[..., 1:] - slope[..., :-1]

        activity = _variance(windows)
        slope_variance = _variance(slope)
        mobility = (slope_variance / activity).sqrt()
        complexity = (_variance(curvature) / slope_variance).sqrt() / mobility

        power = windows.square().mean(dim=-1)
        mean = windows.mean(dim=-1)
        std = activity.sqrt()
        lag_one = slope.abs().mean(dim=-1)
        lag_two = (windows[..., 2:] - windows[..., :-2]).abs().mean(dim=-1)
        statistics = [power, mean, std, lag_one, lag_one / std, lag_two, lag_two / std, activity, mobility, complexity]
        return torch.stack(statistics, dim=-1)


def _variance(x: Tensor) -> Tensor:
    """Give the variance over time, kept above zero so that a flat channel can be divided by it."""
    return x.var(dim=-1, correction=0).clamp_min(POWER_FLOOR)
