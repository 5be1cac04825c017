"""What timestamps and sample counters tell: the rate, and where samples were lost."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from emonet.data.recording import Event, Recording, runs
from emonet.errors import listing
from emonet.notes import note

BURST = 0.1  # seconds by which a wireless link's stamps may be off without any loss
# Hz. The range spans a factor of 1000, so only one of s, ms, µs and ns can put a rate in it.
_LOWEST_RATE = 20.0
_HIGHEST_RATE = 20_000.0
_SECONDS_PER = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_JOIN = re.compile(r"((bad|edge)[ _])?boundary|new segment(/.*)?", re.IGNORECASE)
_MOST_LISTED = 20

Gaps = dict[int, float]  # the seconds lost before a sample; infinite if that is unknown


def in_seconds(stamps: np.ndarray, column: str) -> np.ndarray | None:
    """Convert timestamps (times,) to seconds. Give None if their unit is unknown or they do not advance.

    The unit is the last word of the name ``column``, or else the one that gives a plausible sampling rate.
    """
    if len(stamps) < 3 or not np.isfinite(stamps).all() or stamps.max() <= stamps[0]:
        return None
    steps = np.diff(stamps)
    last_word = re.findall(r"[a-z]+", column.lower().replace("µ", "u"))[-1]
    if last_word in _SECONDS_PER:
        return stamps * _SECONDS_PER[last_word]
    if np.median(steps) == 1:  # milliseconds, or just the samples' numbers
        return None
    step = _typical_step(stamps)
    for scale in (1.0, 1e-3, 1e-6, 1e-9):
        if 1 / _HIGHEST_RATE < step * scale <= 1 / _LOWEST_RATE:
            return stamps * scale
    return None


def timing(seconds: np.ndarray, joins: Sequence[int] = ()) -> tuple[float | None, Gaps]:
    """Estimate the sampling rate from timestamps, and find the gaps in them.

    Args:
        seconds: The time of each sample, shape (times,).
        joins: Samples that are already known not to follow the one before.

    Returns:
        The rate in Hz from a least-squares fit between the gaps, or None if the timestamps give none, and the
        gaps that are not among ``joins``. A rate within 0.5% of a whole number is rounded to it.
    """
    step = _typical_step(seconds) if len(seconds) > 2 else 0.0
    gaps: Gaps = {}
    # Two passes: whether a delay lasts can be told only once the rate is known well.
    for only_lasting in (False, True):
        if step > 0:
            gaps = _find_gaps(seconds, step, only_lasting)
            step = _fitted_step(seconds, sorted({*gaps, *joins}))
    if not step > 0:
        return None, {}
    rate = 1 / step
    is_whole = abs(rate - round(rate)) <= 0.005 / step
    rate = float(round(rate)) if is_whole else round(rate, 3)
    new_samples = sorted(gaps.keys() - set(joins))
    return rate, {sample: gaps[sample] for sample in new_samples}


def fitted(seconds: np.ndarray, joins: Sequence[int]) -> np.ndarray:
    """Replace jittered timestamps by a straight line between each two joins."""
    step = _fitted_step(seconds, joins)
    return np.concatenate([part.mean() + step * _centred(len(part)) for part in np.split(seconds, joins)])


def nearest(times: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """Give the index among ``times`` that is nearest to each of ``stamps``."""
    order = np.argsort(times, kind="stable")
    ascending = times[order]
    midpoints = (ascending[1:] + ascending[:-1]) / 2
    return order[np.searchsorted(midpoints, stamps)]


def compare_rates(source: object, sfreq: float, measured: float | None) -> None:
    """Warn if the rate that the timestamps give is more than 2% off ``sfreq``."""
    if measured and abs(measured - sfreq) > 0.02 * sfreq:
        note(f"{source} is read at {sfreq:g} Hz, but its timestamps give {measured:g} Hz. Check the rate.")


def with_gaps(recording: Recording, gaps: Mapping[int, float], where: str) -> Recording:
    """Add a join at each gap, and tell the user. ``where`` says how they were found, such as "in its counter"."""
    gaps = {sample: gaps[sample] for sample in sorted(gaps) if 0 < sample < recording.n_times}
    if not gaps:
        return recording
    places = []
    for sample, lost in gaps.items():
        length = f"{lost:.3g} s" if math.isfinite(lost) else "a break"
        places.append(f"{length} at {sample / recording.sfreq:.2f} s")
    note(
        f"{recording.name} has {len(gaps)} gap(s) {where}: {listing(places, _MOST_LISTED)}. No window or filter "
        "spans one. Onsets count recorded time, without the gaps."
    )
    return recording.with_joins(gaps)


def with_marked_joins(recording: Recording, events: Iterable[Event]) -> Recording:
    """Add the joins that EEGLAB, MNE and BrainVision mark with events."""
    gaps: Gaps = {}
    for event in events:
        if not _JOIN.fullmatch(event.label):
            continue
        # EEGLAB's boundaries lie halfway between two samples, and must round up to the later one.
        sample = math.floor(event.onset * recording.sfreq + 0.55)
        states_length = event.duration * recording.sfreq > 1.5
        if sample not in recording.joins:
            gaps[sample] = event.duration if states_length else math.inf
    return with_gaps(recording, gaps, "marked by events")


def lost_samples(source: object, counter: np.ndarray, sfreq: float, joins: Sequence[int]) -> Gaps:
    """Find the gaps, other than ``joins``, at which a sample counter (times,) skips. The counter may wrap around."""
    if len(counter) < 3 or not np.isfinite(counter).all():
        return {}
    steps = np.diff(counter)
    increment = np.quantile(steps, 0.75, method="lower")
    steps = np.where(steps < 0, steps + np.ptp(counter) + increment, steps)
    skips = np.setdiff1d(np.flatnonzero(steps > increment) + 1, joins).astype(int)
    if increment <= 0 or not len(skips):
        return {}
    # A counter that skips all the time, or always from one value to another, does not count samples plainly.
    distinct_jumps = set(zip(counter[skips - 1], counter[skips], strict=True))
    regular = len(skips) > 3 and len(distinct_jumps) <= 2
    if regular or len(skips) > 0.05 * len(counter):
        note(f"{source}: its sample counter skips {len(skips)} times, too regularly to mark losses. Check it.")
        return {}
    note(f"{source}: its sample counter skips {len(skips)} time(s), first at {skips[0] / sfreq:.2f} s.")
    return {int(sample): float(steps[sample - 1] / increment - 1) / sfreq for sample in skips}


def _typical_step(stamps: np.ndarray) -> float:
    """Estimate the time between samples in a way that gaps do not disturb."""
    steps = np.diff(stamps)
    short, usual = np.quantile(steps, [0.1, 0.5], method="lower")
    if short > usual / 2.5 > 0:  # a steady clock, rounded or not
        return float(steps[(steps > 0) & (steps < 2.5 * usual)].mean())
    # Samples arrive in bursts, so average over many of them.
    lag = max(min(len(stamps) // 3, 2048), 1)
    return float(np.median(stamps[lag:] - stamps[:-lag]) / lag)


def _centred(count: int) -> np.ndarray:
    return np.arange(count) - (count - 1) / 2


def _fitted_step(seconds: np.ndarray, joins: Sequence[int]) -> float:
    """Regress time on sample number, with one slope and an intercept for each stretch between joins."""
    covariance = 0.0
    variance = 0.0
    for stretch in np.split(seconds, joins):
        samples = _centred(len(stretch))
        covariance += samples @ (stretch - stretch[0])
        variance += samples @ samples
    return float(covariance / max(variance, 1e-12))


def _find_gaps(seconds: np.ndarray, step: float, only_lasting: bool) -> Gaps:
    """Find the samples that come later than jitter explains, and those at which the clock jumps back.

    With ``only_lasting``, a delay is no gap if the next samples make up for half of it.
    """
    excess = np.diff(seconds) - step
    jumps_back = excess < -step - BURST
    threshold = step / 2 + _jitter(excess, step, jumps_back)
    delay = seconds - seconds[0] - step * np.arange(len(seconds))
    gaps: Gaps = {}
    for sample in np.flatnonzero(excess > threshold) + 1:
        lost = excess[sample - 1]
        if only_lasting:
            # Samples that were only held up arrive in a rush, and the delay is gone again.
            n_ahead = round(max(0.5, 1.5 * lost) / step) + 1
            ahead = delay[sample : sample + n_ahead]
            resets = np.flatnonzero(jumps_back[sample : sample + len(ahead) - 1])
            if len(resets):
                ahead = ahead[: resets[0] + 1]
            remaining = ahead.min() - delay[sample - 1]
            if not remaining > lost / 2:
                continue
        gaps[int(sample)] = float(lost)
    for sample in np.flatnonzero(jumps_back) + 1:
        gaps[int(sample)] = math.inf
    return gaps


def _jitter(excess: np.ndarray, step: float, jumps_back: np.ndarray) -> float:
    """Give the seconds by which a timestamp can be late without any loss.

    Jitter moves timestamps both ways, and a loss only makes them later. So the early ones measure the jitter.
    """
    early = (excess < -step / 4) & ~jumps_back
    starts, _ = runs(early)
    gained = -np.add.reduceat(excess, starts)[early[starts]]  # seconds, in each run of early samples
    if len(gained) < 10:
        gained = gained[gained <= BURST]
    if not len(gained):
        return 0.0
    return 1.5 * np.quantile(gained, 0.95)
