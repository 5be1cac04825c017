"""Find broken contacts: those whose spectrum is not the 1/f of brain tissue. No label is used."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from emonet.data.channels.matching import find_channels
from emonet.data.trial import Baseline, Trial
from emonet.errors import InputError, listing
from emonet.notes import note

_RANGE = (3.0, 110.0)  # Hz
_MAINS = (50, 60, 100)  # Hz; hum is notched later, and says nothing of the tissue
_MOST_SECONDS, _MOST_SPANS = 10.0, 60  # of each span and each subject
_FLATTEST = 0.4  # least exponent of 1/f
_MISFIT, _POWER = 3.0, 15.0  # dB; nothing within these is an outlier, however alike the other contacts are
_SPREADS = 5.0  # robust standard deviations


def screen_channels(trials: Sequence[Trial], channels: Sequence[str], rename: Mapping[str, str]) -> dict[str, str]:
    """Map each channel that is broken in any subject to the reason. Rest is used where every trial has some."""
    spans: dict[str, list[Trial | Baseline]] = defaultdict(list)
    resting = all(trial.baseline and trial.baseline.duration >= 1 for trial in trials)
    for trial in trials:
        spans[trial.subject].append(trial.baseline if resting and trial.baseline else trial)
    dropped: dict[str, str] = {}
    for subject, own in spans.items():
        faults = judge_spectra(*_spectra(own[:: -(-len(own) // _MOST_SPANS)], channels, rename))
        whose = f" in subject {subject}" if len(spans) > 1 else ""
        dropped |= {channels[index]: reason + whose for index, reason in faults.items()}
    reasons = "; ".join(f"{name}: {reason}" for name, reason in dropped.items())
    if len(dropped) == len(channels):
        raise InputError(f"No channel has a 1/f spectrum ({reasons}). Check the data, or set data.screen=false.")
    if dropped:
        note(f"Left out by the 1/f fit: {reasons}. data.screen=false keeps them.")
    return dropped


def judge_spectra(freqs: np.ndarray, power: np.ndarray) -> dict[int, str]:
    """Fit a line to each row of ``power`` (channels, frequencies) in log-log, and give the faulty rows' reasons."""
    faults = dict.fromkeys(np.flatnonzero(~(power > 0).all(axis=1)).tolist(), "flat, or not finite")
    live = np.flatnonzero((power > 0).all(axis=1))
    if not len(live):
        return faults
    x, level = 10 * np.log10(freqs), 10 * np.log10(power[live])
    slope, offset = np.polyfit(x, level.T, 1)
    misfit = (level - slope[:, None] * x - offset[:, None]).std(axis=1)
    loudness = level.mean(axis=1) - np.median(level.mean(axis=1))
    most_misfit = max(np.median(misfit) + _SPREADS * _spread(misfit), _MISFIT + np.median(misfit) / 2)
    for index, exponent, error, gain in zip(live.tolist(), -slope, misfit, loudness, strict=True):
        if exponent < _FLATTEST:
            faults[index] = f"no fall with frequency (exponent {exponent:.1f})"
        elif error > most_misfit:
            faults[index] = f"{error:.0f} dB off a 1/f line"
        elif abs(gain) > max(_POWER, _SPREADS * _spread(loudness)):
            faults[index] = f"{abs(gain):.0f} dB {'above' if gain > 0 else 'below'} the median contact"
    return dict(sorted(faults.items()))


def _spread(values: np.ndarray) -> float:
    return float(1.4826 * np.median(np.abs(values - np.median(values))))


def _spectra(
    spans: Sequence[Trial | Baseline], channels: Sequence[str], rename: Mapping[str, str]
) -> tuple[np.ndarray, np.ndarray]:
    """Give frequencies 1 Hz apart, and each channel's median spectrum over the spans."""
    from scipy.signal import welch  # slow to import

    top = min(_RANGE[1], 0.4 * min(span.recording.sfreq for span in spans))
    freqs = np.arange(_RANGE[0], top)
    freqs = freqs[np.abs(freqs[:, None] - _MAINS).min(axis=1) > 2]
    stretches = [span.recording.longest_stretch(span.onset, span.duration) for span in spans]
    if len(freqs) < 10 or min(duration for _, duration in stretches) < 0.25:
        raise InputError(
            f"{listing({span.recording.name: 0 for span in spans}, 3)}: too slow or too short for a 1/f fit. "
            "Set data.screen=false."
        )
    spectra = []
    for span, (onset, duration) in zip(spans, stretches, strict=True):
        recording, size = span.recording, round(span.recording.sfreq)
        first = round(onset * recording.sfreq)
        last = min(first + round(min(duration, _MOST_SECONDS) * recording.sfreq), recording.n_times)
        signal = np.nan_to_num(
            recording.read(find_channels(recording, channels, rename), first, last), posinf=0, neginf=0
        )
        power = welch(signal - signal[:, :1], recording.sfreq, nperseg=min(size, last - first), nfft=size)[1]
        spectra.append(power[:, freqs.astype(int)])
    return freqs, np.median(spectra, axis=0)
