"""Find broken contacts: those whose spectrum is not the 1/f of brain tissue. No label is used."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from emonet.data.channels.matching import find_channels
from emonet.data.trial import Baseline, Trial
from emonet.errors import InputError, listing
from emonet.notes import note

_LOWEST_HZ = 3.0
_HIGHEST_HZ = 110.0
_MAINS = (50, 60, 100)  # Hz; hum is notched later, and says nothing of the tissue
_MOST_SECONDS = 10.0  # of each span
_MOST_SPANS = 60  # of each subject
_LEAST_EXPONENT = 0.4  # of 1/f
_OUTLIER_DEVIATIONS = 5.0  # robust standard deviations
# dB. Nothing within these is an outlier, however alike the other contacts are.
_TOLERATED_MISFIT = 3.0
_TOLERATED_GAIN = 15.0


def screen_channels(trials: Sequence[Trial], channels: Sequence[str], rename: Mapping[str, str]) -> dict[str, str]:
    """Map each channel that is broken in any subject to the reason. Rest is used where every trial has some."""
    spans: dict[str, list[Trial | Baseline]] = defaultdict(list)
    resting = all(trial.baseline and trial.baseline.duration >= 1 for trial in trials)
    for trial in trials:
        spans[trial.subject].append(trial.baseline if resting and trial.baseline else trial)
    dropped: dict[str, str] = {}
    for subject, subject_spans in spans.items():
        stride = math.ceil(len(subject_spans) / _MOST_SPANS)
        freqs, power = _spectra(subject_spans[::stride], channels, rename)
        faults = judge_spectra(freqs, power)
        whose = f" in subject {subject}" if len(spans) > 1 else ""
        dropped |= {channels[index]: reason + whose for index, reason in faults.items()}
    reasons = "; ".join(f"{name}: {reason}" for name, reason in dropped.items())
    if len(dropped) == len(channels):
        raise InputError(f"No channel has a 1/f spectrum ({reasons}). Check the data, or set data.screen=false.")
    if dropped:
        note(f"Left out by the 1/f fit: {reasons}. data.screen=false keeps them.")
    return dropped


def judge_spectra(freqs: np.ndarray, power: np.ndarray) -> dict[int, str]:
    """Find the channels whose spectrum is too flat, too far from a power law, or too strong or weak.

    Each channel gets a least-squares fit of ``10 log10 P(f) = offset - exponent * 10 log10 f``. Its residual and its
    mean level are compared with those of the other channels.

    Args:
        freqs: Frequencies in Hz, shape (frequencies,).
        power: Power spectral density, shape (channels, frequencies).

    Returns:
        The index of each faulty channel, with the reason.
    """
    has_power = (power > 0).all(axis=1)
    faults = dict.fromkeys(np.flatnonzero(~has_power).tolist(), "flat, or not finite")
    live = np.flatnonzero(has_power)
    if not len(live):
        return faults
    log_freqs = 10 * np.log10(freqs)
    decibels = 10 * np.log10(power[live])
    slopes, offsets = np.polyfit(log_freqs, decibels.T, 1)
    misfits = (decibels - slopes[:, None] * log_freqs - offsets[:, None]).std(axis=1)
    gains = decibels.mean(axis=1) - np.median(decibels.mean(axis=1))

    median_misfit = np.median(misfits)
    most_misfit = max(median_misfit + _OUTLIER_DEVIATIONS * _robust_std(misfits), _TOLERATED_MISFIT + median_misfit / 2)
    most_gain = max(_TOLERATED_GAIN, _OUTLIER_DEVIATIONS * _robust_std(gains))
    for index, exponent, misfit, gain in zip(live.tolist(), -slopes, misfits, gains, strict=True):
        if exponent < _LEAST_EXPONENT:
            faults[index] = f"no fall with frequency (exponent {exponent:.1f})"
        elif misfit > most_misfit:
            faults[index] = f"{misfit:.0f} dB off a 1/f line"
        elif abs(gain) > most_gain:
            side = "above" if gain > 0 else "below"
            faults[index] = f"{abs(gain):.0f} dB {side} the median contact"
    return dict(sorted(faults.items()))


def _robust_std(values: np.ndarray) -> float:
    """Give the median absolute deviation, scaled to equal the standard deviation of a normal distribution."""
    return float(1.4826 * np.median(np.abs(values - np.median(values))))


def _spectra(
    spans: Sequence[Trial | Baseline], channels: Sequence[str], rename: Mapping[str, str]
) -> tuple[np.ndarray, np.ndarray]:
    """Give frequencies 1 Hz apart, and each channel's median spectrum over the spans."""
    from scipy.signal import welch  # slow to import

    highest = min(_HIGHEST_HZ, 0.4 * min(span.recording.sfreq for span in spans))
    freqs = np.arange(_LOWEST_HZ, highest)
    distance_to_mains = np.abs(freqs[:, None] - _MAINS).min(axis=1)
    freqs = freqs[distance_to_mains > 2]
    stretches = [span.recording.longest_stretch(span.onset, span.duration) for span in spans]
    if len(freqs) < 10 or min(duration for _, duration in stretches) < 0.25:
        names = dict.fromkeys(span.recording.name for span in spans)
        raise InputError(f"{listing(names, 3)}: too slow or too short for a 1/f fit. Set data.screen=false.")
    spectra = []
    for span, (onset, duration) in zip(spans, stretches, strict=True):
        recording = span.recording
        n_fft = round(recording.sfreq)  # one second, so that bin k is at k Hz
        first = round(onset * recording.sfreq)
        last = min(first + round(min(duration, _MOST_SECONDS) * recording.sfreq), recording.n_times)
        signal = recording.read(find_channels(recording, channels, rename), first, last)
        signal = np.nan_to_num(signal, posinf=0, neginf=0)
        _, power = welch(signal - signal[:, :1], recording.sfreq, nperseg=min(n_fft, last - first), nfft=n_fft)
        spectra.append(power[:, freqs.astype(int)])
    return freqs, np.median(spectra, axis=0)
