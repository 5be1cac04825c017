"""FIR filtering and resampling, on any device.

MNE's and SciPy's run on the CPU alone, and cannot give a stretch of a signal the samples that the whole would get.
"""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from emonet.features.tensors import in_chunks, like

_HAMMING_WIDTH = 3.3  # transition width in Hz × filter length in seconds
_NOTCH_WIDTH = 1.0  # Hz, of the stop band and of each transition
_RESAMPLING_LOBES = 10  # of the sinc, on each side


def reflect(x: Tensor, before: int, after: int) -> Tensor:
    """Extend the last axis by ``before`` and ``after`` samples, mirroring it as often as that takes."""
    if not before and not after:
        return x
    n_times = x.shape[-1]
    period = max(2 * n_times - 2, 1)

    def mirrored(start: int, stop: int) -> Tensor:
        index = torch.arange(start, stop, device=x.device) % period
        return x.index_select(-1, torch.minimum(index, period - index))

    return torch.cat([mirrored(-before, 0), x, mirrored(n_times, n_times + after)], dim=-1)


def _windowed_sinc(cutoff: float, window: np.ndarray) -> np.ndarray:
    """Give a low-pass filter whose ``cutoff`` is a fraction of the Nyquist frequency.

    It equals that of ``scipy.signal.firwin``, whose import alone takes longer than a prediction.
    """
    lags = np.arange(len(window)) - len(window) // 2
    taps = np.sinc(cutoff * lags) * window
    return taps / taps.sum()


@lru_cache(maxsize=32)
def design_filter(sfreq: float, low: float | None, high: float | None, notches: tuple[float, ...]) -> np.ndarray:
    """Design a linear-phase FIR filter with a Hamming window.

    Transition bands lie outside the pass band, and are no wider than MNE's defaults.

    Args:
        sfreq: The sampling rate in Hz.
        low: The lower edge of the pass band in Hz, or None for none.
        high: Its upper edge, likewise.
        notches: Frequencies in Hz to cut out of the pass band.

    Returns:
        The taps, odd in number. A single tap means that there is nothing to filter.
    """
    nyquist = sfreq / 2
    if high and high >= nyquist:
        high = None
    notches = tuple(notch for notch in notches if (low or 0) <= notch <= (high or nyquist))
    if not low and not high and not notches:
        return np.ones(1)
    width = _transition_width(nyquist, low, high, notches)
    n_taps = math.ceil(_HAMMING_WIDTH * sfreq / width)
    if n_taps % 2 == 0:
        n_taps += 1

    def lowpass(cutoff: float) -> np.ndarray:
        if 0 < cutoff < nyquist:
            return _windowed_sinc(cutoff / nyquist, np.hamming(n_taps))
        taps = np.zeros(n_taps)
        if cutoff >= nyquist:  # everything passes
            taps[n_taps // 2] = 1
        return taps

    # Each pass band between notches is a difference of low-pass filters. That has a gain of exactly zero at 0 Hz,
    # which amplifiers' offsets need.
    start = low - width / 2 if low else 0.0
    stop = high + width / 2 if high else nyquist
    taps = np.zeros(n_taps)
    for notch in sorted(notches):
        if notch - _NOTCH_WIDTH > start:
            taps += lowpass(notch - _NOTCH_WIDTH) - lowpass(start)
        start = notch + _NOTCH_WIDTH
    if stop > start:
        taps = taps + lowpass(stop) - lowpass(start)
    return taps


def _transition_width(nyquist: float, low: float | None, high: float | None, notches: tuple[float, ...]) -> float:
    """Give the narrowest transition band in Hz that any edge needs.

    As in MNE, that of a pass band is a quarter of its edge's frequency, and at least 2 Hz where there is room.
    """
    widths = []
    if notches:
        widths.append(_NOTCH_WIDTH)
    if low:
        widths.append(min(max(low / 4, 2.0), low))
    if high:
        room = max(nyquist - high, 0.5)
        widths.append(min(max(high / 4, 2.0), room))
    return min(widths)


@lru_cache(maxsize=32)
def design_causal_filter(sfreq: float, low: float | None, high: float | None, notches: tuple[float, ...]) -> np.ndarray:
    """Give the filter with the gains of ``design_filter`` that delays least: its minimum-phase form."""
    taps = design_filter(sfreq, low, high, notches)
    n_fft = 2 * next_fast_len(32 * len(taps))  # zeros on the unit circle make the cepstrum long
    gains = np.abs(np.fft.rfft(taps, n_fft)).clip(1e-6)
    cepstrum = np.fft.irfft(np.log(gains))
    # Folding the cepstrum onto its causal half keeps the gains, and makes the phase minimal.
    cepstrum[1 : n_fft // 2] *= 2
    cepstrum[n_fft // 2 + 1 :] = 0
    causal = np.fft.irfft(np.exp(np.fft.rfft(cepstrum)))[: len(taps)]
    return causal + (taps.sum() - causal.sum()) / len(taps)  # the gain at 0 Hz must be exact


def convolve(x: Tensor, taps: np.ndarray) -> Tensor:
    """Filter (channels, times), keeping only the ``times - len(taps) + 1`` samples that need no padding."""
    if len(taps) == 1:
        return x
    n_times = x.shape[-1]
    n_fft = next_fast_len(n_times, real=True)
    response = torch.fft.rfft(like(x, taps), n_fft)

    def circular_convolution(rows: Tensor) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(rows, n_fft) * response, n_fft)

    return in_chunks(circular_convolution, x)[..., len(taps) - 1 : n_times]


class Resampler:
    """Polyphase resampling from ``sfreq`` to ``target`` Hz, in frames.

    Attributes:
        down: The samples of a frame that go in.
        up: The samples of a frame that come out.
        margin: The further input samples that the filter reads at either end.
    """

    def __init__(self, sfreq: float, target: float) -> None:
        ratio = Fraction(target / sfreq).limit_denominator(2000)
        self.up = ratio.numerator
        self.down = ratio.denominator
        self.margin = 0 if ratio == 1 else math.ceil(_RESAMPLING_LOBES * max(self.up, self.down) / self.up)

    def __call__(self, x: Tensor) -> Tensor:
        """Turn (channels, frames × down + 2 × margin) into (channels, frames × up)."""
        if self.up == self.down:
            return x
        n_frames = (x.shape[-1] - 2 * self.margin) // self.down
        # Frames go in groups about as long as the filter. One by one, each sample would be copied twenty times.
        group_size = max(1, 2 * self.margin // self.down)
        n_missing_frames = -n_frames % group_size  # to fill the last group
        kernel = like(x, _polyphase_kernel(self.up, self.down, self.margin, group_size))

        def resample(rows: Tensor) -> Tensor:
            padded = torch.nn.functional.pad(rows, (0, n_missing_frames * self.down))
            groups = padded.unfold(-1, len(kernel), group_size * self.down).contiguous()
            return (groups @ kernel).flatten(-2)

        return in_chunks(resample, x)[..., : n_frames * self.up]


@lru_cache(maxsize=32)
def _polyphase_kernel(up: int, down: int, margin: int, frames: int) -> np.ndarray:
    """Give the filter of ``scipy.signal.resample_poly``, as a matrix (frames × down + 2 × margin, frames × up)."""
    radius = _RESAMPLING_LOBES * max(up, down)
    taps = _windowed_sinc(1 / max(up, down), np.kaiser(2 * radius + 1, 5.0))
    # Times count samples at ``up`` times the input's rate, where both the input and the output lie on the grid.
    input_times = np.arange(-margin, frames * down + margin) * up
    output_times = np.arange(frames * up) * down
    lags = output_times - input_times[:, None]
    kernel = np.where(np.abs(lags) <= radius, taps[np.clip(lags + radius, 0, 2 * radius)], 0.0)
    return kernel / kernel.sum(axis=0)  # unequal gains would turn an offset into a tone
