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

_REACH = 8  # samples on each side that a rise must top
_SPACINGS = 12  # that make a key
_FEWEST = 32  # samples that can show a copy
_COMPARED = 4096  # samples
_TOLERANCE = 0.05  # of the steps between samples, for the rounding of a second export
_MOST_MISSES = 100
_LARGE = 5 * 10**8  # samples
_WORTH_REMEMBERING = 10**7  # samples
_FACTORS = np.random.default_rng(0).integers(1, 2**63, 16, dtype=np.uint64)

Rows = Mapping[Recording, Mapping[str, int]]  # the index of each channel that is compared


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
    """Refuse samples that two subjects share. Give the copies within subjects, which some splits keep together."""
    trials = _affordable(trials)
    verdict = _verdict_file(trials, channels)
    if verdict and verdict.exists():
        return []
    copies = find_copies(trials, channels, rename)
    if verdict and not copies:
        with suppress(OSError):
            write_text(verdict, "")
    if refuse and (across := [copy for copy in copies if copy.first.subject != copy.second.subject]):
        raise InputError(
            f"{describe_copies(across)} A model would be tested on what it was trained on. Leave one of each out, "
            "or give them the same subject. +data.copies=keep goes on regardless."
        )
    if copies:
        note(f"{describe_copies(copies)} They count twice, and must not be on two sides of a split.")
    return copies if refuse else []


def describe_copies(copies: Sequence[Copy]) -> str:
    files = Counter((copy.first.recording.name, copy.second.recording.name) for copy in copies)
    first = copies[0]
    return (
        f"{listing((f'{a} and {b}' if a != b else f'Parts of {a}' for a, b in files), 5)} hold the same samples, in "
        f"{len(copies)} pair(s) of trials. The first is {first.first.origin} (subject {first.first.subject}) and "
        f"{first.second.origin} (subject {first.second.subject}), for {first.seconds:.3g} s."
    )


def find_copies(trials: Sequence[Trial], channels: Sequence[str], rename: Mapping[str, str]) -> list[Copy]:
    """Compare ``channels`` by content, in time that is linear in the length of the trials."""
    groups = defaultdict(list)
    for trial in trials:
        groups[trial.recording].append(trial)
    trials = [trial for own in groups.values() for trial in own if trial.supplied is None]  # each file is opened once
    everywhere = {each: {name: i for i, name in enumerate(channel_names(each, rename))} for each in groups}
    rows = {each: {name: own[name] for name in channels if name in own} for each, own in everywhere.items()}
    copies, misses = {}, 0
    for a, b, lag in _candidates(trials, rows):
        if (a, b) in copies:
            continue
        if seconds := _shared(trials[a], trials[b], lag, rows):
            copies[a, b] = Copy(trials[a], trials[b], seconds)
        elif (misses := misses + 1) > _MOST_MISSES:
            break
    return [copies[pair] for pair in sorted(copies)]


def _size(trials: Sequence[Trial]) -> float:
    return sum(trial.duration * trial.recording.sfreq * len(trial.recording.channels) for trial in trials)


def _verdict_file(trials: Sequence[Trial], channels: Sequence[str]) -> Path | None:
    """An empty file that says that these very trials had no copy, so that a second run need not read them."""
    if _size(trials) < _WORTH_REMEMBERING or not all(trial.recording.identity for trial in trials):
        return None
    key = repr((channels, [(trial.recording.identity, trial.onset, trial.duration) for trial in trials]))
    return cache_folder() / "copies" / hashlib.sha256(key.encode()).hexdigest()[:32]


def _affordable(trials: Sequence[Trial]) -> Sequence[Trial]:
    """Data sets such as SEED unpack a whole array for each trial. One trial of each session shows a copied file."""
    if _size(trials) < _LARGE:
        return trials
    firsts, counts = dict[tuple[str, str], Trial](), Counter(trial.recording for trial in trials)
    for trial in trials:
        firsts.setdefault((trial.subject, trial.session), trial)
    kept = [t for t in trials if counts[t.recording] > 1 or t.supplied or firsts[t.subject, t.session] is t]
    if len(kept) < len(trials):
        note(
            "The study is large, so only the first trial of each session was checked for copies. "
            "emonet inspect checks them all."
        )
    return kept


def _samples(trial: Trial) -> tuple[int, int]:
    first = round(trial.onset * trial.recording.sfreq)
    return first, min(first + round(trial.duration * trial.recording.sfreq), trial.recording.n_times)


def _steps(recording: Recording, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.diff(recording.read(picks, start, stop)), posinf=0, neginf=0)


def _keys(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the keys of one channel, and the sample of each."""
    from scipy.ndimage import maximum_filter1d

    # The order of the first steps serves trials that are too short for any other key.
    head = steps[:128][:: min(len(steps), 128) // 16][:16]
    opening = np.argsort(head, kind="stable").astype(np.uint64)[None][: int(len(np.unique(head)) > 8)] @ _FACTORS
    rises = np.flatnonzero((steps == maximum_filter1d(steps, 2 * _REACH + 1)) & (steps > 0))
    if len(rises) <= _SPACINGS:
        return opening, np.zeros(len(opening), int)
    spacings = np.lib.stride_tricks.sliding_window_view(np.diff(rises).astype(np.uint64), _SPACINGS)
    keys, at, counts = np.unique(spacings @ _FACTORS[:_SPACINGS], return_index=True, return_counts=True)
    # Mains hum and plain tones space their rises alike in any recording.
    own = spacings[at]
    telling = (counts == 1) & (own.max(axis=1) > own.min(axis=1) + 2)
    return np.r_[opening, keys[telling]], np.r_[np.zeros(len(opening), int), rises[at[telling]]]


def _candidates(trials: Sequence[Trial], rows: Rows) -> Iterator[tuple[int, int, int]]:
    """Give two trials, and by how many samples the second's keys come later. The most likely come first."""
    found = []
    for index, trial in enumerate(trials):
        (start, stop), own = _samples(trial), list(rows[trial.recording].values())
        if own and stop - start >= _FEWEST:
            with suppress(InputError):  # whatever reads the trial next reports it
                for steps in _steps(trial.recording, sorted({own[0], own[len(own) // 2]}), start, stop):
                    keys, at = _keys(steps)
                    found.append((keys, np.full(len(keys), index, np.int32), at.astype(np.int32)))
    if not found:
        return
    keys, owners, places = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(keys, kind="stable")
    # Only neighbours in this order are paired, so that many copies of one file make a chain and not a square.
    same = np.flatnonzero(np.diff(keys[order]) == 0)
    a, b = order[same], order[same + 1]
    pairs, votes = np.unique(np.c_[owners[a], owners[b], places[b] - places[a]], axis=0, return_counts=True)
    # Chance gives single votes. The likely pairs go in the order of their files, which are opened a few at a time.
    for first, second, lag in pairs[np.argsort(-np.minimum(votes, 3), kind="stable")].tolist():
        one, other = trials[first], trials[second]
        if one.recording is not other.recording or _samples(one)[0] != _samples(other)[0] + lag:
            yield first, second, lag


def _shared(first: Trial, second: Trial, lag: int, rows: Rows) -> float:
    """Give the seconds that two trials share at a lag, or 0."""
    (a, a_stop), (b, b_stop) = _samples(first), _samples(second)
    a, b = a + max(-lag, 0), b + max(lag, 0)
    length = min(a_stop - a, b_stop - b)
    names = [name for name in rows[first.recording] if name in rows[second.recording]]
    if length < _FEWEST or not names:
        return 0.0
    count = min(length, _COMPARED)
    x, y = (
        _steps(trial.recording, [rows[trial.recording][name] for name in names], start, start + count)
        for trial, start in ((first, a + (length - count) // 2), (second, b + (length - count) // 2))
    )
    sizes = np.linalg.norm(x - x.mean(axis=1, keepdims=True), axis=1)
    live = sizes > 1e-3 * np.linalg.norm(x, axis=1)  # neither flat nor a ramp
    alike = live & (np.linalg.norm(x - y, axis=1) <= _TOLERANCE * sizes)
    if alike.sum() <= 0.75 * live.sum() or _is_periodic(x[alike][0]):
        return 0.0
    return length / first.recording.sfreq


def _is_periodic(steps: np.ndarray) -> bool:
    """Test tones and calibration pulses are alike everywhere. They repeat, or are the sum of a few sines."""
    centred, half = steps - steps.mean(), len(steps) // 2
    start = centred[:half]
    energies = np.convolve(centred**2, np.ones(half), "valid")
    errors = start @ start + energies - 2 * np.correlate(centred, start)
    if errors[1:].min() < _TOLERANCE**2 * (start @ start) and errors[1:].argmin() > 0:
        return True
    past = np.lib.stride_tricks.sliding_window_view(steps, 13)
    residual = past[:, -1] - past[:, :-1] @ np.linalg.lstsq(past[:, :-1], past[:, -1])[0]
    return bool(residual.std() < 1e-9 * steps.std())
