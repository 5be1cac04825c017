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
_RATES = (20.0, 20_000.0)
_SECONDS_PER = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_JOIN = re.compile(r"((bad|edge)[ _])?boundary|new segment(/.*)?", re.IGNORECASE)
_MOST_LISTED = 20

Gaps = dict[int, float]  # the seconds lost before a sample; infinite if that is unknown


def in_seconds(stamps: np.ndarray, column: str) -> np.ndarray | None:
    """Convert timestamps (times,), or give None if they do not tell their unit or do not advance."""
    if len(stamps) < 3 or not np.isfinite(stamps).all() or stamps.max() <= stamps[0]:
        return None
    steps = np.diff(stamps)
    last_word = re.findall(r"[a-z]+", column.lower().replace("µ", "u"))[-1]
    if last_word in _SECONDS_PER:
        return stamps * _SECONDS_PER[last_word]
    if np.median(steps) == 1:  # milliseconds, or just the samples' numbers
        return None
    usual = _rough_step(stamps)
    for scale in (1.0, 1e-3, 1e-6, 1e-9):
        if 1 / _RATES[1] < usual * scale <= 1 / _RATES[0]:
            return stamps * scale
    return None


def timing(seconds: np.ndarray, joins: Sequence[int] = ()) -> tuple[float | None, Gaps]:
    """Give the rate in Hz, from a fit to all timestamps between gaps, and the gaps that are not among ``joins``.

    A rate within 0.5% of a whole number is that number.
    """
    step, gaps = _rough_step(seconds) if len(seconds) > 2 else 0.0, Gaps()
    # Whether a delay lasts can be told only once the rate is known well.
    for lasting in (False, True):
        if step > 0:
            gaps = _gaps(seconds, step, lasting)
            step = _slope(seconds, sorted({*gaps, *joins}))
    if not step > 0:
        return None, {}
    rate = float(round(1 / step)) if abs(1 / step - round(1 / step)) <= 0.005 / step else round(1 / step, 3)
    return rate, {sample: gaps[sample] for sample in sorted(gaps.keys() - set(joins))}


def fitted(seconds: np.ndarray, joins: Sequence[int]) -> np.ndarray:
    """Replace jittered timestamps by a straight line between each two joins."""
    step = _slope(seconds, joins)
    return np.concatenate([part.mean() + step * _centred(len(part)) for part in np.split(seconds, joins)])


def nearest(times: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """Give the index among ``times`` that is nearest to each of ``stamps``."""
    order = np.argsort(times, kind="stable")
    return order[np.searchsorted((times[order][1:] + times[order][:-1]) / 2, stamps)]


def compare_rates(source: object, sfreq: float, measured: float | None) -> None:
    if measured and abs(measured - sfreq) > 0.02 * sfreq:
        note(f"{source} is read at {sfreq:g} Hz, but its timestamps give {measured:g} Hz. Check the rate.")


def with_gaps(recording: Recording, gaps: Mapping[int, float], where: str) -> Recording:
    """Add joins to a recording, and say where they are."""
    gaps = {sample: gaps[sample] for sample in sorted(gaps) if 0 < sample < recording.n_times}
    if not gaps:
        return recording
    places = (
        f"{f'{lost:.3g} s' if math.isfinite(lost) else 'a break'} at {sample / recording.sfreq:.2f} s"
        for sample, lost in gaps.items()
    )
    note(
        f"{recording.name} has {len(gaps)} gap(s) {where}: {listing(places, _MOST_LISTED)}. No window or filter "
        "spans one. Onsets count recorded time, without the gaps."
    )
    return recording.with_joins(gaps)


def with_marked_joins(recording: Recording, events: Iterable[Event]) -> Recording:
    """Add the joins that EEGLAB, MNE and BrainVision mark with events. EEGLAB's lie between two samples."""
    gaps = {
        math.floor(event.onset * recording.sfreq + 0.55): event.duration
        if event.duration * recording.sfreq > 1.5
        else math.inf
        for event in events
        if _JOIN.fullmatch(event.label)
    }
    return with_gaps(recording, {k: v for k, v in gaps.items() if k not in recording.joins}, "marked by events")


def lost_samples(source: object, counter: np.ndarray, sfreq: float, joins: Sequence[int]) -> Gaps:
    """Find where a counter, which may wrap around, skips."""
    if len(counter) < 3 or not np.isfinite(counter).all():
        return {}
    steps = np.diff(counter)
    usual = np.quantile(steps, 0.75, method="lower")
    steps = np.where(steps < 0, steps + np.ptp(counter) + usual, steps)
    skips = np.setdiff1d(np.flatnonzero(steps > usual) + 1, joins).astype(int)
    if usual <= 0 or not len(skips):
        return {}
    # A counter that skips all the time, or always from one value to another, does not count samples plainly.
    regular = len(skips) > 3 and len(set(zip(counter[skips - 1], counter[skips], strict=True))) <= 2
    if regular or len(skips) > 0.05 * len(counter):
        note(f"{source}: its sample counter skips {len(skips)} times, too regularly to mark losses. Check it.")
        return {}
    note(f"{source}: its sample counter skips {len(skips)} time(s), first at {skips[0] / sfreq:.2f} s.")
    return {int(sample): float(steps[sample - 1] / usual - 1) / sfreq for sample in skips}


def _rough_step(stamps: np.ndarray) -> float:
    steps = np.diff(stamps)
    short, usual = np.quantile(steps, [0.1, 0.5], method="lower")
    if short > usual / 2.5 > 0:  # a steady clock, rounded or not
        return float(steps[(steps > 0) & (steps < 2.5 * usual)].mean())
    lag = max(min(len(stamps) // 3, 2048), 1)
    return float(np.median(stamps[lag:] - stamps[:-lag]) / lag)


def _centred(count: int) -> np.ndarray:
    return np.arange(count) - (count - 1) / 2


def _slope(seconds: np.ndarray, joins: Sequence[int]) -> float:
    """Fit one slope to all stretches, each with an intercept of its own."""
    parts = [(_centred(len(part)), part - part[0]) for part in np.split(seconds, joins)]
    return float(sum(x @ y for x, y in parts) / max(sum(x @ x for x, _ in parts), 1e-12))


def _gaps(seconds: np.ndarray, step: float, lasting: bool) -> Gaps:
    """Jitter moves stamps both ways, and a loss only makes them later. So the early ones show how much is jitter."""
    excess = np.diff(seconds) - step
    back = excess < -step - BURST
    hurried = (excess < -step / 4) & ~back
    starts = runs(hurried)[0]
    gains = -np.add.reduceat(excess, starts)[hurried[starts]]
    gains = gains if len(gains) >= 10 else gains[gains <= BURST]
    least = step / 2 + (1.5 * np.quantile(gains, 0.95) if len(gains) else 0.0)
    delay, gaps = seconds - seconds[0] - step * np.arange(len(seconds)), Gaps()
    for sample in np.flatnonzero(excess > least) + 1:
        # Samples that were only held up arrive in a rush, and the delay is gone again.
        reach = round(max(0.5, 1.5 * excess[sample - 1]) / step) + 1
        ahead = delay[sample : sample + reach]
        ahead = ahead[: np.argmax(np.r_[back[sample : sample + len(ahead) - 1], True]) + 1]
        if not lasting or ahead.min() - delay[sample - 1] > excess[sample - 1] / 2:
            gaps[int(sample)] = float(excess[sample - 1])
    return gaps | dict.fromkeys((np.flatnonzero(back) + 1).tolist(), math.inf)
