"""Look through recordings for whatever would spoil a study."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from emonet.data.channels.matching import channel_names, default_channels, scalp_channels
from emonet.data.recording import Recording
from emonet.data.trial import Trial
from emonet.errors import InputError, listing
from emonet.notes import note

# µV, peak to peak in a second, for the median channel.
_PLAUSIBLE_ON_SCALP = (1.0, 1e4)
_PLAUSIBLE = (0.05, 5e4)
_MOST_SAMPLES = 10**8
_BLOCK = 1 << 22  # samples held at once
_FEWEST_SUBJECTS = 5  # to tell what is typical
_FAR = 4  # times the median subject's distance from the others

Span = tuple[Recording, float, float]  # onset and duration in seconds


@dataclass(frozen=True)
class Survey:
    """What was measured in the signals.

    ``amplitudes`` has each recording's typical peak-to-peak µV in a second. One span in ``stride`` was read.
    """

    amplitudes: list[float]
    stride: int


def signal_channels(recording: Recording) -> list[str]:
    """Give the channels that a study would use, or else all that are not known to be something else."""
    names = channel_names(recording, {})
    untyped = [name for name, source in zip(names, recording.channels, strict=True) if source not in recording.kinds]
    defaults, _ = default_channels([recording], {})
    return defaults or untyped


def survey_signals(spans: Sequence[Span]) -> Survey:
    """Measure amplitudes, and warn of wrong units and of flat or missing samples."""
    n_samples = sum(len(recording.channels) * recording.sfreq * duration for recording, _, duration in spans)
    stride = max(1, min(len(spans), math.ceil(n_samples / _MOST_SAMPLES)))
    by_recording = defaultdict(list)
    for recording, onset, duration in spans[::stride]:
        by_recording[recording].append((onset, duration))

    amplitudes = []
    implausible = []
    flat_in: dict[str, list[str]] = defaultdict(list)  # recordings, by channel
    for recording, times in by_recording.items():
        try:
            amplitude, flat_channels = _measure(recording, times)
        except InputError as error:
            note(str(error))
            continue
        for channel in flat_channels:
            flat_in[channel].append(recording.name)
        if amplitude is not None:
            amplitudes.append(amplitude)
            low, high = _PLAUSIBLE_ON_SCALP if scalp_channels(recording, {}) else _PLAUSIBLE
            if not low <= amplitude <= high:
                implausible.append(f"{recording.name} ({amplitude:.3g} µV)")
    if implausible:
        note(f"Implausible peak-to-peak amplitude in {listing(implausible, 5)}. Check the unit.")
    _report_flat(flat_in)
    return Survey(amplitudes, stride)


def _report_flat(flat_in: Mapping[str, Sequence[str]]) -> None:
    """Give one note for all the channels that are flat in the same recordings."""
    by_recordings = defaultdict(list)
    for channel, recordings in flat_in.items():
        by_recordings[listing(recordings, 3)].append(channel)
    for where, channels in by_recordings.items():
        note(f"Flat in {where}: {listing(channels, 30)}. Leave such channels out with data.picks.")


def report_channels(recordings: Sequence[Recording]) -> None:
    """Warn where the default channels are unknown, marked as bad, or not in every recording."""
    wanted, _ = default_channels(recordings, {})
    if not wanted:
        note(
            "No channel has a 10-05 name or a position. To train, give standard names with data.rename "
            "(for text and arrays, data.channels does too), or choose channels with data.picks."
        )
    for recording in recordings:
        names = channel_names(recording, {})
        missing = [name for name in wanted if name not in names]
        if missing:
            note(
                f"{recording.name} lacks {listing(missing)}. Training rebuilds a few scalp channels. "
                "For more, list shared channels in data.picks."
            )
        twice = [name for name in wanted if names.count(name) > 1]
        if twice:
            note(f"{recording.name} has several channels for {listing(twice)}. Set data.rename.")
        if recording.bads:
            note(f"{recording.name} marks {listing(recording.bads)} as bad. Training rebuilds or drops them.")


def report_overlaps(trials: Sequence[Trial]) -> None:
    """Warn of trials that share samples of a recording."""
    by_recording = defaultdict(list)
    for trial in sorted(trials, key=lambda trial: trial.onset):
        by_recording[trial.recording].append(trial)
    for recording, in_order in by_recording.items():
        half_sample = 0.5 / recording.sfreq
        overlaps = [
            (earlier, later)
            for earlier, later in pairwise(in_order)
            if earlier.onset + earlier.duration > later.onset + half_sample
        ]
        if overlaps:
            first, second = overlaps[0]
            note(
                f"{len(overlaps)} pair(s) of trials overlap in {recording.name}, first {first.origin} and "
                f"{second.origin}. A split cannot separate them: give each its own onset and duration."
            )


def report_outlying_subjects(trials: Sequence[Trial]) -> None:
    """Warn of subjects whose stored features lie far from the others', or are not finite."""
    means = _mean_features(trials)
    broken = [subject for subject, mean in means.items() if not np.isfinite(mean).all()]
    if broken:
        note(f"The stored features of subject(s) {listing(broken)} hold NaN or infinite values. Set data.subjects.")
    subjects = [subject for subject in means if subject not in broken]
    if len(subjects) < _FEWEST_SUBJECTS or len({means[subject].shape for subject in subjects}) > 1:
        return
    distances = _relative_distances(np.stack([means[subject] for subject in subjects]))
    far = [f"{subjects[i]} ({distances[i]:.1f} times)" for i in np.argsort(-distances) if distances[i] > _FAR]
    if far:
        note(
            f"The stored features of subject(s) {listing(far)} lie much further from the others' than is typical. "
            "Check for another unit or for artefacts, or leave them out with data.subjects."
        )


def _mean_features(trials: Sequence[Trial]) -> dict[str, np.ndarray]:
    """Average each subject's stored features over its trials, shape (channels, bands). Power is taken in logarithms."""
    trial_means = defaultdict(list)
    for trial in trials:
        if trial.supplied is None:
            continue
        features = trial.supplied.read()
        picks = _signal_rows(trial.recording)
        if picks:
            features = features[:, picks]
        with np.errstate(invalid="ignore"):
            mean = features.mean(axis=0, dtype=np.float64)
        if trial.supplied.name.startswith("psd") and (mean >= 0).all():
            mean = np.log(np.maximum(mean, np.finfo(np.float32).tiny))
        trial_means[trial.subject].append(mean)
    return {subject: np.mean(means, axis=0) for subject, means in trial_means.items()}


def _relative_distances(features: np.ndarray) -> np.ndarray:
    """Give each subject's distance from the median features, as a multiple of the median distance.

    ``features`` has the shape (subjects, channels, bands). Each band is scaled by its median absolute deviation.
    """
    deviations = features - np.median(features, axis=0)
    spread = np.median(np.abs(deviations), axis=(0, 1))
    distances = np.linalg.norm(deviations / np.where(spread > 0, spread, 1), axis=(1, 2))
    typical = np.median(distances)
    return distances / typical if typical else np.zeros(len(distances))


def _signal_rows(recording: Recording) -> list[int]:
    wanted = set(signal_channels(recording))
    return [index for index, name in enumerate(channel_names(recording, {})) if name in wanted]


def _measure(recording: Recording, spans: Sequence[tuple[float, float]]) -> tuple[float | None, list[str]]:
    """Give the typical amplitude, and the channels that are flat throughout any span."""
    picks = _signal_rows(recording)
    if not picks:
        return None, []
    names = np.array(channel_names(recording, {}))[picks]
    by_span = [np.concatenate(list(_peak_to_peak(recording, picks, *span)), axis=1) for span in spans]
    is_flat = np.any([(amplitudes == 0).all(axis=1) for amplitudes in by_span], axis=0)
    amplitudes = np.concatenate(by_span, axis=1)  # (channels, seconds)
    broken = ~np.isfinite(amplitudes)
    if broken.any():
        note(
            f"{recording.name}: NaN or infinite samples in {listing(names[broken.any(axis=1)])}, within "
            f"{broken.any(axis=0).sum()} second(s). Those channels are rebuilt there, or the windows left out."
        )
    live = amplitudes[~broken & (amplitudes > 0)]
    typical = float(np.median(live)) if live.size else None
    return typical, names[is_flat].tolist()


def _peak_to_peak(recording: Recording, picks: Sequence[int], onset: float, duration: float) -> Iterator[np.ndarray]:
    """Give the peak-to-peak amplitude of each second, in blocks of shape (channels, seconds)."""
    second = max(2, round(recording.sfreq))  # in samples
    first = min(round(onset * recording.sfreq), recording.n_times - 1)
    last = min(first + max(1, round(duration * recording.sfreq)), recording.n_times)
    step = second * max(1, _BLOCK // (second * len(picks)))
    for start in range(first, last, step):
        signal = recording.read(picks, start, min(start + step, last))
        edges = np.arange(0, signal.shape[1], second)
        with np.errstate(invalid="ignore"):
            ranges = np.maximum.reduceat(signal, edges, axis=1) - np.minimum.reduceat(signal, edges, axis=1)
        yield ranges
