"""Frequency bands, by name or by their edges."""

from collections.abc import Mapping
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
    """Read a band's name, a pair of edges in Hz, a list of either, or a mapping of names to pairs."""
    if isinstance(bands, Mapping):
        parsed = {str(name): _edges(pair, named) for name, pair in bands.items()}
    else:
        items = as_list(bands)
        if items and all(isinstance(item, int | float) for item in items):
            items = [items]
        parsed = {}
        for item in items:
            low, high = _edges(item, named)
            parsed[item if isinstance(item, str) else f"{low:g}-{high:g}"] = (low, high)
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
    for name, (low, high) in bands.items():
        if high > sfreq / 2:
            raise InputError(
                f"The band {name} ({low:g}-{high:g} Hz) reaches above {sfreq / 2:g} Hz, the Nyquist frequency of "
                f"a signal at {sfreq:g} Hz. Choose lower features.bands, or a rate of at least {2 * high:g} Hz."
            )


def band_bins(bands: Bands, sfreq: float, n_fft: int) -> list[slice]:
    """Give the bins of a one-sided spectrum that lie in each band, both edges included."""
    check_nyquist(bands, sfreq)
    spacing = sfreq / n_fft
    bins = []
    for name, (low, high) in bands.items():
        first, last = -int((1e-9 - low / spacing) // 1), int(high / spacing + 1e-9)
        if first > last:
            raise InputError(
                f"The band {name} ({low:g}-{high:g} Hz) holds no frequency that this window resolves: they are "
                f"{spacing:.3g} Hz apart. Raise window.length, or widen the band in features.bands."
            )
        bins.append(slice(first, last + 1))
    return bins
