"""A continuous signal, read on demand from a file, an MNE object or an array."""

import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from emonet.errors import InputError, check_choice, check_number, listing

log = logging.getLogger(__name__)

MICROVOLTS_PER = {"V": 1e6, "mV": 1e3, "uV": 1.0, "µV": 1.0, "nV": 1e-3}


@dataclass(frozen=True, eq=False)
class Recording:
    """One continuous recording.

    ``read(picks, start, stop)`` gives the samples of the channels with the indices ``picks``, shape
    (channels, stop - start), in µV. ``channels`` are spelled as in the source. ``kinds`` holds MNE's type
    for each channel that is not EEG, and ``positions`` the head coordinates in metres that the source gives.
    ``identity`` changes whenever the samples could, and keys the feature cache; without one, nothing is cached.
    """

    name: str
    sfreq: float
    channels: tuple[str, ...]
    n_times: int
    read: Callable[[Sequence[int], int, int], np.ndarray]
    kinds: Mapping[str, str] = field(default_factory=dict)
    positions: Mapping[str, Sequence[float]] = field(default_factory=dict)
    identity: str = ""

    @property
    def duration(self) -> float:
        return self.n_times / self.sfreq


def read_recording(path: Path, name: str | None = None) -> Recording:
    """Open any file that MNE reads. Only the header is loaded."""
    if not path.exists():
        raise InputError(f"{path}: no such file. Check the path.")
    with _reading(str(path)):
        raw = mne.io.read_raw(path, verbose="warning")
    files = dict.fromkeys([path, *(Path(file) for file in raw.filenames if file)])
    return replace(from_raw(raw, name or str(path)), identity=file_identity(*files))


def file_identity(*paths: Path) -> str:
    """Describe files so that the text changes when any is rewritten, even with its modification time kept."""
    stats = ((path.resolve(), path.stat()) for path in paths)
    return repr([(str(path), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for path, stat in stats])


def from_raw(raw: mne.io.BaseRaw, name: str) -> Recording:
    info = raw.info
    scale = np.array([1e6 if channel["unit"] == FIFF.FIFF_UNIT_V else 1.0 for channel in info["chs"]])

    def read(picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        with _reading(name):
            return raw.get_data(list(picks), start, stop, verbose="warning") * scale[list(picks), None]

    if info["bads"]:
        log.warning(f"{name} marks {listing(info['bads'])} as bad. Leave channels out with data.picks.")
    kinds = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    places = {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}
    return Recording(
        name,
        float(info["sfreq"]),
        tuple(raw.ch_names),
        int(raw.n_times),
        read,
        kinds={channel: kind for channel, kind in kinds if kind != "eeg"},
        positions={key: xyz.tolist() for key, xyz in places.items() if np.isfinite(xyz).all() and xyz.any()},
    )


def from_array(
    signal: np.ndarray, sfreq: float | None, channels: Sequence[str] | None, unit: str | None, name: str
) -> Recording:
    """Wrap an array of shape (channels, times)."""
    if sfreq is None or channels is None or unit is None:
        raise InputError(f"{name} does not say its rate, channels or unit. Pass sfreq, ch_names and unit.")
    check_number("sfreq", sfreq)
    check_choice("unit", unit, MICROVOLTS_PER)
    if signal.ndim != 2 or len(signal) != len(channels):
        raise InputError(
            f"{name} has the shape {signal.shape}, but ch_names has {len(channels)} names. "
            f"Pass an array of shape ({len(channels)}, times)."
        )
    scale = MICROVOLTS_PER[unit]

    def read(picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        return signal[list(picks), start:stop] * scale

    return Recording(name, float(sfreq), tuple(channels), signal.shape[1], read)


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """Put the file's name on whatever MNE raises or warns of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        warnings.filterwarnings("ignore", ".*does not conform to MNE naming conventions")
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # MNE's readers fail on a damaged file in every way
            reason = str(error).strip().split("\n")[0] or type(error).__name__
            raise InputError(
                f"{name} cannot be read as a recording: {reason}\n"
                "Check that the file is whole and in a format that MNE reads, such as EDF, BDF or FIF."
            ) from error
    for warning in caught:
        if issubclass(warning.category, RuntimeWarning):
            log.warning(f"{name}: {warning.message}")
