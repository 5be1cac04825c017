"""Find bad scalp channels by comparing each with the others, in the spirit of PREP (Bigdely-Shamlo et al. 2015).

PREP judges a whole recording. Here each window is judged by itself and by the seconds before it. So an electrode that
comes loose is found from then on, memory is bounded, and a stream finds what a file does. The thresholds are ratios
between channels, so the gain does not matter.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from emonet.features.quality.measures import Fault, first_fault, is_far, roughness_of, thinned
from emonet.runtime.precision import full_precision

_NEIGHBOURS = 6
_MEMORY = 10.0  # seconds
_LEAST_EVIDENCE = 2.0  # seconds, before a mild fault is believed
_RECENT_WINDOWS = 30  # whose median amplitude shows a sudden artefact
_SHORTEST = 0.5  # seconds; a shorter window alone shows no gross fault

# Gross faults show in a single window. These are multiples of the median channel.
_FLAT = 0.1
_LOUD = 5.0
_VERY_ROUGH = 10.0
_FAINTEST_EEG = 3.0  # µV, root mean square; it only tells which side is bad when many channels are
# A blink is loud too, but a neighbour follows it, with this correlation and this share of its amplitude.
_SHARED = 0.7
_SHARED_AMPLITUDE = 0.3
_CHANCE = 0.4  # correlation of unrelated channels in one window

# Mild faults must last.
_ROUGH = 3.0  # times the median channel
_UNCORRELATED = 0.2  # with every neighbour. PREP has 0.4, which sound channels miss under an average reference.
_CORRELATED = 0.5  # the median channel must reach this, or correlations say nothing
_REMOTE = 1.3  # times the usual distance to the nearest electrode; such a channel need not follow any


class Detection(NamedTuple):
    """The gross and the mild ``Fault`` of each channel, (windows, channels), and some measures of ``Quality``."""

    gross: np.ndarray
    mild: np.ndarray
    common: np.ndarray
    sudden: np.ndarray
    roughness: np.ndarray


class Detector:
    """Judges the windows of one unbroken signal in their order, and remembers the last seconds from call to call.

    Args:
        directions: The electrodes as unit vectors, shape (channels, 3).
        sfreq: The sampling rate in Hz.
        length: A window's length in seconds.
        step: The seconds from one window to the next.
    """

    def __init__(self, directions: np.ndarray, sfreq: float, length: float, step: float) -> None:
        self._neighbours, self._has_near_neighbour = _neighbourhood(tuple(directions.flat))
        self._sfreq = sfreq
        self._length = length
        self._step = step
        self._past: np.ndarray | None = None
        self._past_amplitudes = np.full(_RECENT_WINDOWS - 1, np.nan)

    def __call__(self, windows: Tensor) -> Detection:
        """Judge (windows, channels, times)."""
        amplitude, roughness, correlations, common = self._measure(windows)
        gross = np.zeros(amplitude.shape, np.uint8)
        if self._length >= _SHORTEST:
            gross = self._gross_faults(amplitude, roughness, np.abs(correlations))
        mild = self._mild_faults(amplitude, roughness, correlations)
        sudden = self._is_sudden(_median(amplitude)[:, 0])
        return Detection(gross, mild, common, sudden, _median(roughness)[:, 0])

    def _is_sudden(self, amplitude: np.ndarray) -> np.ndarray:
        """Compare each window's amplitude with the median of the recent ones, itself included."""
        amplitudes = np.concatenate([self._past_amplitudes, amplitude])
        self._past_amplitudes = amplitudes[1 - _RECENT_WINDOWS :].copy()
        recent = np.sort(sliding_window_view(amplitudes, _RECENT_WINDOWS), axis=1)  # NaN comes last
        middle = (np.isfinite(recent).sum(axis=1) - 1) // 2
        return is_far(amplitude, recent[np.arange(len(recent)), middle])

    def _measure(self, windows: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Give each channel's amplitude and roughness, its correlations with its neighbours, and ``Quality.common``."""
        samples = thinned(windows, self._sfreq)
        samples = samples - samples.mean(dim=-1, keepdim=True)
        own = np.arange(samples.shape[1])[:, None]
        partners = torch.from_numpy(np.hstack([own, self._neighbours])).to(samples.device)
        with full_precision(samples):
            products = samples @ samples.mT
            with_partners = products.gather(2, partners.expand(len(samples), -1, -1))
            measured = torch.dstack([roughness_of(samples), products.mean(dim=-1), with_partners]).cpu().numpy()
        roughness = measured[..., 0].clip(1e-12)
        measured[..., 1:] /= samples.shape[-1]
        power = measured[..., 2].clip(1e-24)
        amplitude = np.sqrt(power)
        correlations = measured[..., 3:] / (amplitude[..., None] * amplitude[:, self._neighbours])
        common = np.sqrt(measured[..., 1].sum(axis=1).clip(0) / power.sum(axis=1))
        return amplitude, roughness, correlations, common

    def _gross_faults(self, amplitude: np.ndarray, roughness: np.ndarray, correlations: np.ndarray) -> np.ndarray:
        low_amplitude, median_amplitude, high_amplitude = _quartiles(amplitude)
        low_roughness, median_roughness, _ = _quartiles(roughness)
        is_comparable = amplitude[:, self._neighbours] > _SHARED_AMPLITUDE * amplitude[..., None]
        is_shared = _largest(correlations * is_comparable) > _SHARED
        is_noisy = ((amplitude > _LOUD * median_amplitude) & ~is_shared) | (roughness > _VERY_ROUGH * median_roughness)
        is_flat = amplitude < _FLAT * median_amplitude

        # If half of the channels are bad, so is the median. A quartile is still good.
        is_alone = _largest(correlations) < _CHANCE
        is_flat |= is_alone & (amplitude < _FLAT * high_amplitude)
        is_noisy |= is_alone & (roughness > _VERY_ROUGH * low_roughness) & ~is_flat.any(axis=1, keepdims=True)
        # Many faint channels that still have the amplitude of EEG are the good ones, among very loud ones.
        is_reversed = (low_amplitude < _FLAT * median_amplitude) & (low_amplitude > _FAINTEST_EEG)
        is_noisy = np.where(is_reversed, ~is_flat, is_noisy)
        return first_fault({Fault.FLAT: is_flat & ~is_reversed, Fault.NOISY: is_noisy})

    def _mild_faults(self, amplitude: np.ndarray, roughness: np.ndarray, correlations: np.ndarray) -> np.ndarray:
        log_ratios = [np.log(measure / _median(measure)) for measure in (amplitude, roughness)]
        means, seconds = self._recent_means(np.dstack([*log_ratios, correlations]))
        # Signs are kept in the mean, so that correlations by chance cancel.
        best = _largest(np.abs(means[..., 2:]))
        is_uncorrelated = (best < _UNCORRELATED) & (_median(best) > _CORRELATED)
        is_flat = means[..., 0] < math.log(_FLAT)
        is_noisy = means[..., 1] > math.log(_ROUGH)
        is_uncorrelated &= self._has_near_neighbour
        faults = first_fault({Fault.FLAT: is_flat, Fault.NOISY: is_noisy, Fault.UNCORRELATED: is_uncorrelated})
        faults[seconds < _LEAST_EVIDENCE] = Fault.NONE
        return faults

    def _recent_means(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Average each window's ``values`` with those just before it. Also give the seconds that each mean covers."""
        n_new = len(values)
        most = math.ceil(_MEMORY / self._step)
        if self._past is not None:
            values = np.concatenate([self._past, values])
        self._past = values[-most:].copy()
        totals = values.cumsum(axis=0, dtype=np.float64)
        totals[most:] -= totals[:-most].copy()
        counts = np.minimum(np.arange(1, len(values) + 1), most)[-n_new:]
        seconds = self._length + (counts - 1) * min(self._step, self._length)
        return totals[-n_new:] / counts[:, None, None], seconds


@lru_cache(maxsize=8)
def _neighbourhood(coordinates: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Give each electrode's nearest ones, shape (channels, neighbours), and whether the first of them is near."""
    directions = np.reshape(coordinates, (-1, 3))
    distances = np.linalg.norm(directions[:, None] - directions, axis=-1)
    np.fill_diagonal(distances, np.inf)
    neighbours = distances.argsort(axis=1)[:, : min(_NEIGHBOURS, len(directions) - 1)]
    nearest = distances.min(axis=1)
    return neighbours, nearest <= _REMOTE * np.median(nearest)


def _quartiles(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the three quartiles of each row of (windows, channels), as columns."""
    ordered = np.sort(values, axis=1)
    last = values.shape[1] - 1
    median = (ordered[:, last // 2, None] + ordered[:, (last + 1) // 2, None]) / 2
    return ordered[:, last // 4, None], median, ordered[:, last - last // 4, None]


def _median(values: np.ndarray) -> np.ndarray:
    _, median, _ = _quartiles(values)
    return median


def _largest(values: np.ndarray) -> np.ndarray:
    """Give the maximum over the neighbours. NumPy is slow to reduce so short a last axis, so it comes first."""
    return np.ascontiguousarray(np.moveaxis(values, -1, 0)).max(axis=0)
