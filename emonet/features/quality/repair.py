"""Rebuild bad scalp channels from the good ones."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from emonet.features.quality.detection import Detector
from emonet.features.quality.measures import Fault, Verdict
from emonet.features.quality.splines import spline_kernel, spline_weights
from emonet.features.tensors import like
from emonet.runtime.precision import full_precision

_FEWEST_COMPARED = 4  # channels


class Repair:
    """Finds and rebuilds the bad channels in the windows of one unbroken signal, which come in their order.

    Args:
        directions: The scalp electrodes as unit vectors, shape (channels, 3).
        is_recorded: Whether each is there at all, and not marked as bad.
        most: How many may be rebuilt in a window. With 0, faults are only found.
        sfreq: The sampling rate in Hz.
        length: A window's length in seconds.
        step: The seconds from one window to the next.
    """

    def __init__(
        self, directions: np.ndarray, is_recorded: np.ndarray, most: int, sfreq: float, length: float, step: float
    ) -> None:
        self._directions = directions
        self._is_recorded = is_recorded
        self._most = most
        self._detector = None
        if is_recorded.sum() >= _FEWEST_COMPARED:
            self._detector = Detector(directions[is_recorded], sfreq, length, step)

    def judge(self, windows: Tensor, known: np.ndarray) -> Verdict:
        """Find the faults in windows (windows, channels, times), besides those ``known`` from the raw signal."""
        if self._detector is None:
            nothing = np.zeros(len(known))
            return Verdict(known, np.count_nonzero(known, axis=1) <= self._most, common=nothing, sudden=nothing > 0)
        if not self._is_recorded.all():
            windows = windows[:, np.flatnonzero(self._is_recorded).tolist()]
        found = self._detector(windows)
        gross = np.zeros_like(known)
        gross[:, self._is_recorded] = found.gross
        gross = np.where(known, known, gross)
        mild = np.zeros_like(known)
        mild[:, self._is_recorded] = found.mild
        both = np.where(gross, gross, mild)
        # Many mild faults at once, as from a clenched jaw, are no reason to give up a window.
        faults = np.where(np.count_nonzero(both, axis=1, keepdims=True) <= self._most, both, gross)
        sound = np.count_nonzero(faults, axis=1) <= self._most
        return Verdict(faults, sound, found.common, found.sudden, found.roughness)

    def rebuild(self, windows: Tensor, verdict: Verdict) -> Tensor:
        """Give a copy of (windows, channels, times) with the faulty channels rebuilt, or itself if there are none.

        In a window with too many faults, only the channels that have no signal at all are filled in.
        """
        is_rebuilt = np.where(verdict.sound[:, None], verdict.faults != Fault.NONE, ~self._is_recorded)
        damaged = np.flatnonzero(is_rebuilt.any(axis=1))
        if not len(damaged):
            return windows
        repaired = windows.clone()
        patterns, pattern_of = np.unique(is_rebuilt[damaged], axis=0, return_inverse=True)
        for index, is_bad in enumerate(patterns):
            rows = torch.from_numpy(damaged[pattern_of.ravel() == index]).to(windows.device)
            bad = torch.from_numpy(np.flatnonzero(is_bad)).to(windows.device)
            with full_precision(windows):
                spline, detail = (like(windows, self._weights(is_bad)) @ windows[rows]).chunk(2, dim=1)
            # A spline is a sum of other channels, so covariances would lose rank, and power would be too low. What a
            # neighbour has beyond its own spline makes up for both. Played backwards, it correlates with no channel.
            repaired[rows[:, None], bad] = spline + (detail - detail.mean(dim=-1, keepdim=True)).flip(-1)
        return repaired

    @cached_property
    def _kernel(self) -> np.ndarray:
        return spline_kernel(self._directions)

    def _weights(self, is_bad: np.ndarray) -> np.ndarray:
        """Give (2 × bad, channels): the spline of each bad channel, and then the detail of a neighbour of each."""
        good = np.flatnonzero(~is_bad)
        bad = np.flatnonzero(is_bad)
        rows = [spline_weights(self._kernel, good, bad)]
        unused = good
        for channel in bad:
            neighbour = unused[self._kernel[channel, unused].argmax()]
            unused = unused[unused != neighbour]
            detail = -spline_weights(self._kernel, good[good != neighbour], np.array([neighbour]))
            detail[0, neighbour] = 1
            rows.append(detail)
        return np.vstack(rows)
