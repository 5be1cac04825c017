"""Frequency bands, by name or by their edges."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from emonet.errors import InputError, as_list, listing

Bands = dict[str, tuple[float, float]]

EEG_BANDS: Bands = {
    "delta": (1.0, 3.0),
    "theta": (4.0, 7.0),
    "alpha": (8.0, 13.0),
    "beta": (14.0, 30.0),
    "gamma": (31.0, 50.0),
}


def parse_bands(bands: Any, named: Bands = EEG_BANDS) -> Bands:
    """Read the setting ``features.bands``.

    Args:
        bands: A band's name, a pair of edges in Hz, a list of either, or a mapping of names to pairs.
        named: The bands that can be given by name.

    Returns:
        The edges in Hz of each band. One that was given by its edges has a name such as "8-13".
    """
    if isinstance(bands, Mapping):
        parsed = {str(name): _edges(pair, named) for name, pair in bands.items()}
    else:
        items = as_list(bands)
        if items and all(isinstance(item, int | float) for item in items):  # the edges of a single band
            items = [items]
        parsed = {}
        for item in items:
            low, high = _edges(item, named)
            name = item if isinstance(item, str) else f"{low:g}-{high:g}"
            parsed[name] = (low, high)
    if not parsed:
        raise InputError(f"features.bands is empty. List bands by name ({listing(named)}) or as [low,high].")
    return parsed


def _edges(band: Any, named: Bands) -> tuple[float, float]:
    match band:
        case str() if band in named:
            return named[band]
        case [int() | float() as low, int() | float() as high] if 0 <= low < high:
            return float(low), float(high)
    raise InputError(f"features.bands holds {band!r}. A band is one of {listing(named)}, or [low,high] in Hz.")


def check_nyquist(bands: Bands, sfreq: float) -> None:
    """Refuse a band that reaches above half the sampling rate."""
    for name, (low, high) in bands.items():
        if high > sfreq / 2:
            raise InputError(
                f"The band {name} ({low:g}-{high:g} Hz) reaches above {sfreq / 2:g} Hz, the Nyquist frequency of "
                f"a signal at {sfreq:g} Hz. Choose lower features.bands, or a rate of at least {2 * high:g} Hz."
            )


def band_bins(bands: Bands, sfreq: float, n_fft: int) -> list[slice]:
    """Give the bins of a one-sided ``n_fft``-point spectrum that lie in each band, both edges included."""
    check_nyquist(bands, sfreq)
    spacing = sfreq / n_fft
    bins = []
    for name, (low, high) in bands.items():
        # The tolerance keeps a bin that lies on an edge, however the division rounds.
        first = math.ceil(low / spacing - 1e-9)
        last = math.floor(high / spacing + 1e-9)
        if first > last:
            raise InputError(
                f"The band {name} ({low:g}-{high:g} Hz) holds no frequency that this window resolves: they are "
                f"{spacing:.3g} Hz apart. Raise window.length, or widen the band in features.bands."
            )
        bins.append(slice(first, last + 1))
    return bins


def harmonics(fundamentals: Iterable[float], highest: float) -> list[float]:
    """Give all multiples of the ``fundamentals`` up to ``highest``, in Hz and in ascending order."""
    multiples = set()
    for fundamental in fundamentals:
        for order in range(1, int(highest // fundamental) + 1):
            multiples.add(fundamental * order)
    return sorted(multiples)
