"""Averages over the recent past of a trial: of features for ``context``, and of outputs for ``smooth``."""

import numpy as np
import torch
from torch import Tensor

_ROUNDING = 1e-6  # seconds


class TrailingMean:
    """Give each window the mean of those of its trial that started less than ``seconds`` before it, itself included.

    It remembers the recent windows from call to call, so a signal in pieces gives what the whole signal gives.
    """

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._past: tuple[Tensor, np.ndarray, np.ndarray] | None = None

    def __call__(self, values: Tensor, onsets: np.ndarray, trials: np.ndarray) -> Tensor:
        """Average ``values`` (windows, ...).

        Args:
            values: Features or outputs. The windows of a trial are adjacent, and in the order of time.
            onsets: Each window's start in seconds, shape (windows,).
            trials: Each window's trial as a number, shape (windows,).
        """
        n_new = len(values)
        if not self.seconds or not n_new:
            return values
        if self._past:
            past_values, past_onsets, past_trials = self._past
            values = torch.cat([past_values, values])
            onsets = np.concatenate([past_onsets, onsets])
            trials = np.concatenate([past_trials, trials])

        last = np.arange(len(values) - n_new, len(values))
        first = self._first_in_reach(onsets, trials)[last]
        oldest = first[-1]
        self._past = values[oldest:].clone(), onsets[oldest:], trials[oldest:]

        # A difference of running totals gives every sum at once. It needs the digits of float64.
        totals = values.double().cumsum(dim=0)
        totals = torch.cat([torch.zeros_like(totals[:1]), totals])
        start = torch.from_numpy(first).to(values.device)
        stop = torch.from_numpy(last + 1).to(values.device)
        counts = (stop - start).view(-1, *[1] * (values.ndim - 1))
        return ((totals[stop] - totals[start]) / counts).to(values.dtype)

    def _first_in_reach(self, onsets: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """Give, for each window, the index of the earliest one in its mean."""
        # On one line of time, with the trials so far apart that none can reach another.
        reach = min(self.seconds, np.ptp(onsets) + 1)
        trial_number = np.cumsum(np.diff(trials, prepend=trials[0]) != 0)
        times = onsets + trial_number * (np.ptp(onsets) + reach + 1)
        first = np.searchsorted(times, times - reach + _ROUNDING)
        return np.minimum(first, np.arange(len(times)))
