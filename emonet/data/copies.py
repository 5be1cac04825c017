"""Find trials that hold the same samples under two names: copies, second exports and overlapping cuts.

Each trial gets keys from the spacing of the steepest rises in two of its channels. Those depend neither on where the
trial starts nor on its unit, offset or rounding. Trials that share keys at one lag are then compared sample by sample.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from emonet.data.channels.matching import channel_names
from emonet.data.recording import Recording
from emonet.data.trial import Trial
from emonet.errors import InputError, listing
from emonet.files import cache_folder, write_text
from emonet.notes import note

_PEAK_RADIUS = 8  # samples on each side that a rise must top
_SPACINGS = 12  # consecutive spacings that are hashed into one key
_FEWEST_SAMPLES = 32  # samples that can show a copy
_COMPARED = 4096  # samples of a candidate pair that are compared
_TOLERANCE = 0.05  # of the steps between samples, for the rounding of a second export
_MOST_MISSES = 100  # candidate pairs that may prove different before the search stops
_LARGE = 5 * 10**8  # samples, from which only part of a study is checked
_WORTH_REMEMBERING = 10**7  # samples, from which the absence of copies is cached
_HASH_FACTORS = np.random.default_rng(0).integers(1, 2**63, 16, dtype=np.uint64)

ChannelRows = Mapping[Recording, Mapping[str, int]]  # the index of each channel that is compared


@dataclass(frozen=True)
class Copy:
    """Two trials that have ``seconds`` of signal in common."""

    first: Trial
    second: Trial
    seconds: float

    @property
    def substantial(self) -> bool:
        """Whether it is more than the margins of neighbouring epochs."""
        return self.seconds > min(2.0, self.first.duration / 2, self.second.duration / 2)


def check_copies(
    trials: Sequence[Trial], channels: Sequence[str], rename: Mapping[str, str], *, refuse: bool = True
) -> list[Copy]:
    """Check a study for trials that hold the same samples.

    Args:
        trials: The study's trials.
        channels: The channels to compare.
        rename: ``data.rename``.
        refuse: Whether a copy across subjects is an ``InputError``. If not, all copies are only noted.

    Returns:
        The copies within subjects, which a split must keep on one side. Without ``refuse``, none.
    """
    trials = _affordable(trials)
    marker = _no_copies_file(trials, channels)
    if marker and marker.exists():
        return []
    copies = find_copies(trials, channels, rename)
    if marker and not copies:
        with suppress(OSError):
            write_text(marker, "")
    across = [copy for copy in copies if copy.first.subject != copy.second.subject]
    if refuse and across:
        raise InputError(
            f"{describe_copies(across)} A model would be tested on what it was trained on. Leave one of each out, "
            "or give them the same subject. +data.copies=keep goes on regardless."
        )
    if copies:
        note(f"{describe_copies(copies)} They count twice, and must not be on two sides of a split.")
    return copies if refuse else []


def describe_copies(copies: Sequence[Copy]) -> str:
    """Say which files hold copies, and give the first pair of trials as an example."""
    file_pairs = dict.fromkeys((copy.first.recording.name, copy.second.recording.name) for copy in copies)
    files = [f"Parts of {first}" if first == second else f"{first} and {second}" for first, second in file_pairs]
    example = copies[0]
    return (
        f"{listing(files, 5)} hold the same samples, in {len(copies)} pair(s) of trials. "
        f"The first is {example.first.origin} (subject {example.first.subject}) and "
        f"{example.second.origin} (subject {example.second.subject}), for {example.seconds:.3g} s."
    )


def find_copies(trials: Sequence[Trial], channels: Sequence[str], rename: Mapping[str, str]) -> list[Copy]:
    """Find the pairs of trials that share samples in ``channels``, in time that is linear in the trials' length."""
    by_recording = defaultdict(list)
    for trial in trials:
        if trial.supplied is None:
            by_recording[trial.recording].append(trial)
    # In this order, each file is opened once.
    trials = [trial for group in by_recording.values() for trial in group]
    rows = {recording: _channel_rows(recording, channels, rename) for recording in by_recording}

    copies = {}
    n_misses = 0
    for first, second, lag in _candidates(trials, rows):
        if (first, second) in copies:
            continue
        seconds = _shared_seconds(trials[first], trials[second], lag, rows)
        if seconds:
            copies[first, second] = Copy(trials[first], trials[second], seconds)
        else:
            n_misses += 1
            if n_misses > _MOST_MISSES:
                break
    return [copies[pair] for pair in sorted(copies)]


def _channel_rows(recording: Recording, channels: Sequence[str], rename: Mapping[str, str]) -> dict[str, int]:
    """Map those of ``channels`` that a recording has to their indices in it."""
    indices = {name: index for index, name in enumerate(channel_names(recording, rename))}
    return {name: indices[name] for name in channels if name in indices}


def _n_samples(trials: Sequence[Trial]) -> float:
    return sum(trial.duration * trial.recording.sfreq * len(trial.recording.channels) for trial in trials)


def _no_copies_file(trials: Sequence[Trial], channels: Sequence[str]) -> Path | None:
    """Give the path of an empty file whose presence says that these trials have no copies, or None if not cached."""
    if _n_samples(trials) < _WORTH_REMEMBERING or not all(trial.recording.identity for trial in trials):
        return None
    key = repr((channels, [(trial.recording.identity, trial.onset, trial.duration) for trial in trials]))
    return cache_folder() / "copies" / hashlib.sha256(key.encode()).hexdigest()[:32]


def _affordable(trials: Sequence[Trial]) -> Sequence[Trial]:
    """Thin out a large study whose trials each have a recording of their own.

    Data sets such as SEED unpack a whole array for each trial. One trial a session is enough to show a copied file.
    """
    if _n_samples(trials) < _LARGE:
        return trials
    trials_per_recording = Counter(trial.recording for trial in trials)
    seen_sessions = set()
    kept = []
    for trial in trials:
        session = (trial.subject, trial.session)
        if session not in seen_sessions or trials_per_recording[trial.recording] > 1 or trial.supplied:
            kept.append(trial)
        seen_sessions.add(session)
    if len(kept) < len(trials):
        note(
            "The study is large, so only the first trial of each session was checked for copies. "
            "emonet inspect checks them all."
        )
    return kept


def _sample_range(trial: Trial) -> tuple[int, int]:
    first = round(trial.onset * trial.recording.sfreq)
    return first, min(first + round(trial.duration * trial.recording.sfreq), trial.recording.n_times)


def _steps(recording: Recording, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
    """Give the differences between successive samples, shape (picks, times - 1), with 0 where they are not finite."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.diff(recording.read(picks, start, stop)), posinf=0, neginf=0)


def _fingerprints(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Hash one channel's steps (times,) into keys. Give the keys, and the sample at which each starts."""
    from scipy.ndimage import maximum_filter1d

    opening_keys = _opening_key(steps)
    opening_samples = np.zeros(len(opening_keys), int)
    is_peak = steps == maximum_filter1d(steps, 2 * _PEAK_RADIUS + 1)
    rises = np.flatnonzero(is_peak & (steps > 0))
    if len(rises) <= _SPACINGS:
        return opening_keys, opening_samples
    spacings = np.lib.stride_tricks.sliding_window_view(np.diff(rises).astype(np.uint64), _SPACINGS)
    keys, first_rises, counts = np.unique(spacings @ _HASH_FACTORS[:_SPACINGS], return_index=True, return_counts=True)
    # Mains hum and plain tones space their rises alike in any recording.
    key_spacings = spacings[first_rises]
    irregular = key_spacings.max(axis=1) > key_spacings.min(axis=1) + 2
    distinctive = (counts == 1) & irregular
    return np.r_[opening_keys, keys[distinctive]], np.r_[opening_samples, rises[first_rises[distinctive]]]


def _opening_key(steps: np.ndarray) -> np.ndarray:
    """Hash the rank order of 16 early steps, for trials too short for any other key. Mostly tied steps give no key."""
    opening = steps[:128]
    sampled = opening[:: len(opening) // 16][:16]
    if len(np.unique(sampled)) <= 8:
        return np.zeros(0, np.uint64)
    order = np.argsort(sampled, kind="stable").astype(np.uint64)
    return order[None] @ _HASH_FACTORS


def _candidates(trials: Sequence[Trial], rows: ChannelRows) -> Iterator[tuple[int, int, int]]:
    """Give the indices of two trials that share a key, and by how many samples it comes later in the second.

    The pairs with the most shared keys come first.
    """
    keys, owners, samples = _all_fingerprints(trials, rows)
    if not len(keys):
        return
    order = np.argsort(keys, kind="stable")
    # Only neighbours in this order are paired, so that n copies of one file make n - 1 pairs and not n².
    matches = np.flatnonzero(np.diff(keys[order]) == 0)
    earlier = order[matches]
    later = order[matches + 1]
    lags = samples[later] - samples[earlier]
    pairs, votes = np.unique(np.c_[owners[earlier], owners[later], lags], axis=0, return_counts=True)
    # Chance gives single votes. With votes capped, the likely pairs stay in the order of their files, which are
    # opened a few at a time.
    ranking = np.argsort(-np.minimum(votes, 3), kind="stable")
    for first, second, lag in pairs[ranking].tolist():
        if not _is_same_place(trials[first], trials[second], lag):
            yield first, second, lag


def _all_fingerprints(trials: Sequence[Trial], rows: ChannelRows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the keys of each trial's first and middle channel, with each key's trial and its sample in that trial."""
    keys = [np.zeros(0, np.uint64)]
    owners = [np.zeros(0, np.int32)]
    samples = [np.zeros(0, np.int32)]
    for index, trial in enumerate(trials):
        start, stop = _sample_range(trial)
        channels = list(rows[trial.recording].values())
        if not channels or stop - start < _FEWEST_SAMPLES:
            continue
        picks = sorted({channels[0], channels[len(channels) // 2]})
        with suppress(InputError):  # whatever reads the trial next reports it
            for steps in _steps(trial.recording, picks, start, stop):
                channel_keys, channel_samples = _fingerprints(steps)
                keys.append(channel_keys)
                owners.append(np.full(len(channel_keys), index, np.int32))
                samples.append(channel_samples.astype(np.int32))
    return np.concatenate(keys), np.concatenate(owners), np.concatenate(samples)


def _is_same_place(first: Trial, second: Trial, lag: int) -> bool:
    """Tell whether a lag only aligns one recording with itself, as it does for trials that overlap in it."""
    if first.recording is not second.recording:
        return False
    first_start, _ = _sample_range(first)
    second_start, _ = _sample_range(second)
    return first_start == second_start + lag


def _shared_seconds(first: Trial, second: Trial, lag: int, rows: ChannelRows) -> float:
    """Give the seconds that two trials share at a lag, or 0."""
    first_start, first_stop = _sample_range(first)
    second_start, second_stop = _sample_range(second)
    first_start += max(-lag, 0)
    second_start += max(lag, 0)
    length = min(first_stop - first_start, second_stop - second_start)
    names = [name for name in rows[first.recording] if name in rows[second.recording]]
    if length < _FEWEST_SAMPLES or not names:
        return 0.0
    n_compared = min(length, _COMPARED)

    def middle_steps(trial: Trial, overlap_start: int) -> np.ndarray:
        picks = [rows[trial.recording][name] for name in names]
        start = overlap_start + (length - n_compared) // 2
        return _steps(trial.recording, picks, start, start + n_compared)

    first_steps = middle_steps(first, first_start)
    second_steps = middle_steps(second, second_start)
    variation = np.linalg.norm(first_steps - first_steps.mean(axis=1, keepdims=True), axis=1)
    live = variation > 1e-3 * np.linalg.norm(first_steps, axis=1)  # neither flat nor a ramp
    difference = np.linalg.norm(first_steps - second_steps, axis=1)
    matching = live & (difference <= _TOLERANCE * variation)
    if matching.sum() <= 0.75 * live.sum() or _is_periodic(first_steps[matching][0]):
        return 0.0
    return length / first.recording.sfreq


def _is_periodic(steps: np.ndarray) -> bool:
    """Recognise test tones and calibration pulses, which are alike in recordings that are no copies."""
    return _repeats(steps) or _is_sum_of_sines(steps)


def _repeats(steps: np.ndarray) -> bool:
    """Tell whether the first half comes again at a lag of two samples or more."""
    centred = steps - steps.mean()
    half = len(steps) // 2
    template = centred[:half]
    template_energy = template @ template
    window_energies = np.convolve(centred**2, np.ones(half), "valid")
    # The squared distance from the template to the window at each lag, from lag 1 on.
    distances = (template_energy + window_energies - 2 * np.correlate(centred, template))[1:]
    return bool(distances.min() < _TOLERANCE**2 * template_energy and distances.argmin() > 0)


def _is_sum_of_sines(steps: np.ndarray) -> bool:
    """Tell whether an autoregression of order 12 predicts the signal exactly, as it does for up to six sines."""
    windows = np.lib.stride_tricks.sliding_window_view(steps, 13)
    past = windows[:, :-1]
    present = windows[:, -1]
    coefficients = np.linalg.lstsq(past, present)[0]
    residual = present - past @ coefficients
    return bool(residual.std() < 1e-9 * steps.std())
