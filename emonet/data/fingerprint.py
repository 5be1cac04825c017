"""Hash a study's labels and samples, wherever its files lie and whatever is computed from them.

``fingerprint`` and ``digest`` are exact: they tell whether two runs had the same data. ``signal_hashes`` and
``was_seen`` survive renaming, rescaling and cutting: they tell whether a checkpoint was trained on a trial.
Checkpoints keep those hashes, so the constants below are part of the file format.
"""

import hashlib
import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from emonet.data.trial import Baseline, Supplied, Trial

_HASHED_AT_ONCE = 1 << 23  # samples
_FACTORS = np.array([pow(0x9E3779B97F4A7C15, power, 1 << 64) for power in range(1, 21)], np.uint64)
_KEPT = 8  # hashes of each trial and channel

# A landmark is a locally largest step between two samples. A symbol describes one landmark relative to the one before.
_TIE = 0.999  # steps this close are equal, so that rounding cannot move a landmark
_LEVELS_PER_LOG = 32  # the ratio of two landmarks is known to 3%
_RUN = 16  # symbols in a hash
_WORD = 4  # symbols that recur only in a repetitive signal
_MIN_DISTINCT_SYMBOLS = 10

# A shape is a few values, scaled to their range and rounded.
_SHAPE = 20  # values
_SHAPE_LEVELS = 3000 * math.pi  # irrational, so that whole numbers never fall between two levels
_MIN_DISTINCT_LEVELS = 10

# Checkpoints of format 2 keep the smallest hashes of the order of the steps after each locally steepest rise.
_V2_STEPS = 20
_V2_KEPT = 4
_V2_MIN_TURNS = 11  # in the patterns that match, all together; one pattern of white noise has 12
_V2_COMMON_TURNS = 2  # patterns with no more turns than this are shared by different people
_V2_PERIODIC = 0.9  # autocorrelation of the steps


def fingerprint(labels: pd.DataFrame, digests: Iterable[str]) -> str:
    """Hash a table of labels together with the ``digest`` of each trial."""
    return hashlib.sha256((labels.to_csv(index=False) + "".join(digests)).encode()).hexdigest()


def digest(span: Trial | Baseline) -> str:
    """Hash every sample of a trial or a baseline, or a trial's stored features, in single precision."""
    if isinstance(span, Trial) and span.supplied:
        return hashlib.sha256(np.ascontiguousarray(span.supplied.read(), np.float32).data).hexdigest()
    channels = range(len(span.recording.channels))
    first, last = _sample_range(span)
    chunk = _HASHED_AT_ONCE // len(channels)
    total = hashlib.sha256()
    for start in range(first, last, chunk):
        samples = span.recording.read(channels, start, min(start + chunk, last))
        total.update(np.ascontiguousarray(samples, np.float32).data)
    return total.hexdigest()


def signal_hashes(trial: Trial, rows: Sequence[int]) -> list[int]:
    """Give the few hashes by which a checkpoint recognises a trial that it was trained on.

    A hash covers a run of 17 landmarks, the locally largest steps of the signal: the distances between them and the
    ratios of their sizes. Neither depends on the unit, the offset or where the trial starts. A smooth signal has its
    landmarks further apart, so its hashes are as distinctive as those of a rough one. The hashes are spread over the
    trial, so that a cut holds one if it is longer than an eighth of the trial plus one run. Stored features are
    hashed a few windows at a time.

    Args:
        trial: A trial with a signal, or with stored features.
        rows: Indices of the recording's channels to hash.

    Returns:
        Up to 8 non-negative 64-bit integers for each channel, and none for a flat one. No signal can be told from them.
    """
    if trial.supplied:
        by_channel = [_evenly_spaced(hashes, _KEPT) for hashes in _feature_hashes(trial.supplied, rows)]
    else:
        by_channel = [_distinctive_hashes(steps) for steps in _read_steps(trial, rows)]
    return [value for hashes in by_channel for value in hashes.tolist()]


def was_seen(known: Collection[int], trial: Trial, rows: Sequence[int]) -> bool:
    """Say whether a checkpoint was trained on a trial's samples, even renamed, rescaled or cut.

    Args:
        known: The set of the ``signal_hashes`` of all training trials. Any of them may be hashes of format 2.
        trial: The trial to look for.
        rows: Indices of the channels that were hashed in training, in this trial's recording.
    """
    if trial.supplied:
        return any(_any_known(hashes, known) for hashes in _feature_hashes(trial.supplied, rows))
    channels = _read_steps(trial, rows)
    for steps in channels:
        if _any_known(_hash_runs(_symbols(steps), _RUN), known) or _any_known(_whole_trial_hash(steps), known):
            return True
    return _was_seen_by_format_2(known, channels)


def marks(trial: Trial, rows: Sequence[int], most: int | None = None) -> list[int]:
    """Give a trial's hashes of format 2: the ``most`` smallest of each channel. Different people can share some."""
    return [value for steps in _read_steps(trial, rows) for value in _format_2_hashes(steps)[0][:most].tolist()]


def _sample_range(span: Trial | Baseline) -> tuple[int, int]:
    recording = span.recording
    first = round(span.onset * recording.sfreq)
    return first, min(first + round(span.duration * recording.sfreq), recording.n_times)


def _read_steps(trial: Trial, rows: Sequence[int]) -> np.ndarray:
    """Give the differences between successive samples, shape (channels, times - 1)."""
    return np.diff(trial.recording.read(rows, *_sample_range(trial)))


def _symbols(steps: np.ndarray) -> np.ndarray:
    """Give an integer for each landmark but the first, from its distance to the one before and their ratio."""
    sizes = np.abs(steps)
    neighbours = np.maximum(np.maximum(sizes[:-4], sizes[1:-3]), np.maximum(sizes[3:-1], sizes[4:]))
    landmarks = 2 + np.flatnonzero((sizes[2:-2] > _TIE * neighbours) & np.isfinite(sizes[2:-2]))
    ratios = np.rint(_LEVELS_PER_LOG * np.diff(np.log(sizes[landmarks]))).astype(np.int64)
    return (np.diff(landmarks) << 20) + ratios


def _distinctive_hashes(steps: np.ndarray) -> np.ndarray:
    """Choose the hashes to keep of one channel, passing over runs that another recording could have too."""
    symbols = _symbols(steps)
    if len(symbols) < _RUN:
        return _whole_trial_hash(steps)

    # Mains hum and other periodic signals repeat themselves, within a recording and between recordings.
    words = _hash_runs(symbols, _WORD)
    in_order = np.sort(words)
    recurs = np.isin(words, in_order[1:][in_order[1:] == in_order[:-1]])
    starts = np.flatnonzero(np.convolve(recurs, np.ones(_RUN - _WORD + 1), "valid") == 0)

    # A signal that barely leaves the steps of its converter has few symbols.
    runs = symbols[_evenly_spaced(starts, 8 * _KEPT)[:, None] + np.arange(_RUN)]
    runs = runs[_count_distinct(runs) >= _MIN_DISTINCT_SYMBOLS]
    if not len(runs):
        return _whole_trial_hash(steps)
    return _hash_rows(_evenly_spaced(runs, _KEPT))


def _whole_trial_hash(steps: np.ndarray) -> np.ndarray:
    """Give one hash or none, for a channel too short or too regular for landmarks. It does not survive a cut."""
    return _hash_shapes(_evenly_spaced(steps, _SHAPE)[None])


def _feature_hashes(supplied: Supplied, rows: Sequence[int]) -> list[np.ndarray]:
    """Hash, for each channel, the stored values that follow the start of each window."""
    features = supplied.read()
    n_bands = features.shape[-1]
    hashes = []
    for row in rows:
        values = features[:, row].astype(np.float64).ravel()
        shapes = sliding_window_view(values, min(_SHAPE, len(values)))[::n_bands]
        hashes.append(_hash_shapes(shapes))
    return hashes


def _hash_shapes(shapes: np.ndarray) -> np.ndarray:
    """Hash each row of (shapes, values) whatever its scale and offset. Rows that are nearly flat are left out."""
    if shapes.shape[1] < _MIN_DISTINCT_LEVELS:
        return np.empty(0, np.uint64)
    shapes = shapes[np.isfinite(shapes).all(axis=1)]
    shapes = shapes - shapes.min(axis=1, keepdims=True)
    ranges = shapes.max(axis=1, keepdims=True)
    levels = np.rint(_SHAPE_LEVELS * shapes / np.where(ranges > 0, ranges, 1)).astype(np.int64)
    return _hash_rows(levels[_count_distinct(levels) >= _MIN_DISTINCT_LEVELS])


def _was_seen_by_format_2(known: Collection[int], channels: np.ndarray) -> bool:
    """Look for the steps (channels, times) among hashes of format 2, where one match proves nothing.

    The steps of a smooth or periodic signal come in few orders, which different people share. So either every hash
    that a whole copy would have kept must match, or several rare patterns must. A pattern is the rarer, the more often
    its steps turn between rising and falling. A cut copy of a smooth signal is therefore missed.
    """
    all_kept_match = True
    kept_turns = 0
    rare_patterns: list[int] = []  # the turns of each, beyond the common number
    for steps in channels:
        hashes, patterns = _format_2_hashes(steps)
        matches = np.array([value in known for value in hashes.tolist()], bool)
        if not matches.any():
            all_kept_match &= not len(matches)
            continue
        turns = _count_turns(patterns)
        all_kept_match &= bool(matches[:_V2_KEPT].all())
        kept_turns += turns[:_V2_KEPT].sum()
        if not _is_periodic(steps):
            rare_patterns += (turns[matches & (turns > _V2_COMMON_TURNS)] - _V2_COMMON_TURNS).tolist()
        elif matches[_V2_KEPT:].any():
            all_kept_match = False  # even hashes that a copy would not have kept match, so any trial would
    if all_kept_match and kept_turns >= _V2_MIN_TURNS:
        return True
    return len(rare_patterns) > 1 and sum(rare_patterns) >= _V2_MIN_TURNS


def _is_periodic(steps: np.ndarray) -> bool:
    """Say whether the steps of one pattern foretell those of the next, as under mains hum."""
    steps = np.nan_to_num(steps)
    for lag in range(_V2_STEPS, min(2 * _V2_STEPS, len(steps) // 2)):
        earlier, later = steps[:-lag], steps[lag:]
        if abs(earlier @ later) > _V2_PERIODIC * np.linalg.norm(earlier) * np.linalg.norm(later):
            return True
    return False


def _format_2_hashes(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give one channel's distinct hashes in ascending order, and the steps behind each, shape (hashes, 20)."""
    from scipy.ndimage import maximum_filter1d

    is_steepest = steps == maximum_filter1d(steps, 2 * _V2_STEPS + 1)
    starts = np.flatnonzero(is_steepest[:-_V2_STEPS])
    patterns = steps[starts[:, None] + np.arange(_V2_STEPS)]
    patterns = patterns[_count_distinct(patterns) > 0.7 * _V2_STEPS]
    orders = np.argsort(patterns.astype(np.float32), axis=1, kind="stable")
    hashes, first = np.unique(_hash_rows(orders), return_index=True)
    return hashes, patterns[first]


def _count_turns(rows: np.ndarray) -> np.ndarray:
    rising = np.diff(rows, axis=1) > 0
    return (rising[:, 1:] != rising[:, :-1]).sum(axis=1)


def _count_distinct(rows: np.ndarray) -> np.ndarray:
    return 1 + (np.diff(np.sort(rows), axis=1) > 0).sum(axis=1)


def _hash_runs(symbols: np.ndarray, length: int) -> np.ndarray:
    """Hash every run of ``length`` successive symbols."""
    if len(symbols) < length:
        return np.empty(0, np.uint64)
    return _hash_rows(sliding_window_view(symbols, length))


def _hash_rows(rows: np.ndarray) -> np.ndarray:
    """Give a polynomial hash of 63 bits for each row of integers."""
    unsigned = rows.astype(np.int64, copy=False).view(np.uint64)
    return (unsigned @ _FACTORS[: rows.shape[1]]) >> np.uint64(1)


def _evenly_spaced(items: np.ndarray, count: int) -> np.ndarray:
    """Give the middle item of each of ``count`` equal parts, or all items if there are no more."""
    if len(items) <= count:
        return items
    return items[(2 * np.arange(count) + 1) * len(items) // (2 * count)]


def _any_known(hashes: np.ndarray, known: Collection[int]) -> bool:
    return any(map(known.__contains__, hashes.tolist()))
