"""Find where a signal, as it was recorded, is missing or stuck. Filters would smear that, so this comes first."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# A gap is a stretch in which no channel changes. The fewer the channels, the longer that can happen by chance.
_MANY_CHANNELS = 4
_HELD_SAMPLES = 10
_HELD_SECONDS = 0.02
_HELD_SECONDS_OF_FEW = 0.5
_STUCK = 0.1  # share of a window that a channel spends at its extremes, or at one value without a break


class Gap(NamedTuple):
    """The samples ``start:stop`` hold no signal. If they are ``held``, the first may be the last real one."""

    start: int
    stop: int
    held: bool = False

    def touches(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Say which of some windows it spoils."""
        first_lost = self.start + 1 if self.held else self.start
        return (starts < self.stop) & (first_lost < stops)


def true_runs(mask: np.ndarray, shortest: int = 1) -> list[tuple[int, int]]:
    """Give the start and the stop of each run of ``shortest`` or more true values."""
    if not mask.any():
        return []
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    starts, stops = edges[::2], edges[1::2]
    is_long = stops - starts >= shortest
    return list(zip(starts[is_long].tolist(), stops[is_long].tolist(), strict=True))


def held_runs(repeats: np.ndarray, sfreq: float) -> list[tuple[int, int]]:
    """Find the stretches in which every channel keeps its value, such as the zeros that a recorder fills in.

    Args:
        repeats: Whether each sample equals the next, shape (channels, times - 1).
        sfreq: The sampling rate in Hz.
    """
    seconds = _HELD_SECONDS if len(repeats) >= _MANY_CHANNELS else _HELD_SECONDS_OF_FEW
    shortest = max(_HELD_SAMPLES, round(seconds * sfreq))
    is_held = np.logical_and.reduce(repeats, axis=0)
    return [(start, stop + 1) for start, stop in true_runs(is_held, shortest - 1)]


def bridge(samples: np.ndarray, is_missing: np.ndarray) -> None:
    """Draw a line, in place, through the missing samples of one channel, so that it can be filtered."""
    known = np.flatnonzero(~is_missing)
    if len(known):
        samples[is_missing] = np.interp(np.flatnonzero(is_missing), known, samples[known])
    else:
        samples[:] = 0


def stuck_channels(
    signal: np.ndarray, repeats: np.ndarray, starts: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find the channels that hold one value for part of a window, and those that are cut off at a limit.

    Args:
        signal: Shape (channels, times).
        repeats: Whether each sample equals the next, shape (channels, times - 1).
        starts: The first sample of each window.
        length: The samples in a window.

    Returns:
        Which are flat, and which are railed. Both have the shape (windows, channels).
    """
    flat = np.zeros((len(starts), len(signal)), bool)
    railed = np.zeros_like(flat)
    fewest = max(round(_STUCK * length), _HELD_SAMPLES)
    if length <= fewest:
        return flat, railed
    # Both faults give three equal samples in a row, which a sound channel seldom does. So count those first.
    is_triple = repeats[:, 1:] & repeats[:, :-1]
    triples = np.flatnonzero(is_triple)
    firsts = starts[:, None] + is_triple.shape[1] * np.arange(len(signal))
    counts = np.searchsorted(triples, firsts + length - 2) - np.searchsorted(triples, firsts)
    suspects = np.nonzero(counts >= fewest // 3)
    if not len(suspects[0]):
        return flat, railed

    rows, channels = suspects
    windows = sliding_window_view(signal, length, axis=1)[channels, starts[rows]]
    high = windows.max(axis=1, keepdims=True)
    low = windows.min(axis=1, keepdims=True)
    railed[suspects] = (((windows == high) | (windows == low)) & (high > low)).sum(axis=1) >= fewest

    is_held = np.zeros(windows.shape, bool)  # the last column stays false, so that no run spans two windows
    is_held[:, :-1] = windows[:, 1:] == windows[:, :-1]
    held = [start // length for start, _ in true_runs(is_held.ravel(), fewest - 1)]
    flat[rows[held], channels[held]] = True
    return flat & ~railed, railed
