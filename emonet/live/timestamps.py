"""What timestamps tell as they arrive: where samples were lost, and whether the stated rate is true."""

import math

import numpy as np

from emonet.data.formats.clock import BURST
from emonet.errors import InputError
from emonet.notes import note

_MEMORY = 3.0  # seconds of timestamps that are kept; the rate is checked once there are as many
_CLOCK_RESET = 1.0  # seconds; a longer step back is no jitter
_DOUBTFUL_RATE = 0.02  # relative errors of the stated rate
_WRONG_RATE = 0.1


class TimestampChecker:
    """Follows the timestamps of one connection.

    Some devices stamp each sample by their own clock, and then a single lost sample shows. Others are stamped on
    arrival, with jitter, and only a loss of more than ``BURST`` seconds shows. Jitter makes some timestamps early,
    which a loss never does, and that tells the two kinds apart.
    """

    def __init__(self, name: str, sfreq: float) -> None:
        self._name = name
        self._sfreq = sfreq
        self._n_kept = max(math.ceil(_MEMORY * sfreq), 3)
        self._recent = np.zeros(0)
        self._is_rate_checked = False
        self._has_jitter = False

    def gaps(self, timestamps: np.ndarray) -> dict[int, int]:
        """Take the next timestamps in seconds, and give the number of samples lost before each index with a gap."""
        n_old = len(self._recent)
        times = np.concatenate([self._recent, timestamps])
        period = 1 / self._sfreq
        steps = np.diff(times, prepend=times[0] - period)[n_old:]
        is_reset = steps < -_CLOCK_RESET
        if np.any((steps < 0.9 * period) & ~is_reset):
            self._has_jitter = True
        if not self._is_rate_checked and len(times) >= self._n_kept:
            self._check_rate(times)

        gaps = dict.fromkeys(np.flatnonzero(is_reset).tolist(), 1)
        if self._is_rate_checked and not self._has_jitter:
            for index in np.flatnonzero(steps > 1.5 * period).tolist():
                gaps[index] = round(steps[index] / period) - 1
        else:
            # Samples that come in bursts are late again and again, but no later than before.
            delays = times - period * np.arange(len(times))
            for index in np.flatnonzero(steps > period + BURST).tolist():
                lost = delays[n_old + index] - delays[: n_old + index].max()
                if lost > BURST:
                    gaps[index] = max(round(lost / period), 1)

        if is_reset.any():
            times = times[n_old + np.flatnonzero(is_reset)[-1] :]
        self._recent = times[-self._n_kept :]
        return gaps

    def _check_rate(self, times: np.ndarray) -> None:
        """Measure the rate over many stretches. It is off only if nearly all agree, since a gap slows just some."""
        self._is_rate_checked = True
        lag = self._n_kept // 3
        rates = lag / np.maximum(times[lag:] - times[:-lag], 1e-6)
        slow, typical, fast = np.quantile(rates, [0.1, 0.5, 0.9])
        error = max(slow / self._sfreq - 1, 1 - fast / self._sfreq)
        finding = f"{self._name} is read at {self._sfreq:g} Hz, but its timestamps give {typical:.4g} Hz."
        if error > _WRONG_RATE:
            raise InputError(
                f"{finding} Any rows so far are wrong. Give the true rate with --sfreq, or check the link for losses."
            )
        if error > _DOUBTFUL_RATE:
            note(f"{finding} If that is the true rate, give it with --sfreq.")
