"""Recordings from MNE's objects, and its errors in plain words."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from emonet.data.formats.clock import with_marked_joins
from emonet.data.formats.memory import recent
from emonet.data.formats.roles import kind_of, role_of
from emonet.data.recording import Event, Recording, file_identity
from emonet.errors import InputError
from emonet.notes import note

_FORMATS = "Check that the file is whole and in a format that MNE reads, such as EDF, BDF or FIF."


def describe(info: mne.Info, name: str) -> tuple[Recording, np.ndarray]:
    """Give a recording with these channels and no samples yet, and each channel's factor to µV."""
    types = dict(zip(info.ch_names, info.get_channel_types(), strict=True))
    # MNE gives marker channels the unit V too.
    volts = [each["unit"] == FIFF.FIFF_UNIT_V and types[each["ch_name"]] != "stim" for each in info["chs"]]
    # Many formats call every channel EEG, and some give EOG a position.
    kinds = {key: kind_of(role_of(key)) if kind == "eeg" else kind for key, kind in types.items()}
    places = {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}
    recording = Recording(
        name,
        float(info["sfreq"]),
        tuple(info.ch_names),
        0,
        lambda picks, start, stop: np.zeros((len(picks), 0)),
        kinds={key: kind for key, kind in kinds.items() if kind != "eeg"},
        positions={key: xyz.tolist() for key, xyz in places.items() if np.isfinite(xyz).all() and xyz.any()},
        bads=tuple(info["bads"]),
    )
    return recording, np.where(volts, 1e6, 1.0)


def from_raw(raw: mne.io.BaseRaw, name: str) -> Recording:
    recording, scale = describe(raw.info, name)
    layout = {} if raw.preload else raw._raw_extras[0] or {}
    # MNE's slices are wrong where channels differ in rate, and can fail across the blocks of a Neuroscan file.
    mixed = "n_samps" in layout and len(set(np.asarray(layout["n_samps"])[layout["sel"]])) > 1
    block = int(layout.get("channel_offset", 1))

    def load() -> np.ndarray:
        return raw.get_data(verbose="warning")

    def read(picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        first, last = start - start % block, min(stop + -stop % block, raw.n_times)
        with reading(name):
            if mixed:
                return recent(load)[list(picks), start:stop] * scale[list(picks), None]
            signal = raw.get_data(list(picks), first, last, verbose="warning")
        return signal[:, start - first : stop - first] * scale[list(picks), None]

    marks = zip(raw.annotations.onset, raw.annotations.duration, raw.annotations.description, strict=True)
    events = tuple(Event(float(at - raw.first_time), float(span), str(text)) for at, span, text in marks)
    return with_marked_joins(replace(recording, n_times=int(raw.n_times), read=read, annotations=events), events)


def from_file(raw: mne.io.BaseRaw, path: Path, name: str) -> Recording:
    """Wrap a Raw that was opened from ``path``, having checked that its last sample is there."""
    data = [Path(file) for file in raw.filenames if file]
    parts = sorted(part for part in path.rglob("*") if part.is_file()) if path.is_dir() else []
    recording = replace(from_raw(raw, name), identity=file_identity(*dict.fromkeys([path, *data, *parts])))
    if not any(file.suffix == ".set" for file in data):
        try:
            recording.read([0], recording.n_times - 1, recording.n_times)
        except InputError as error:
            raise InputError(f"{path} is truncated: its last sample cannot be read. Copy it again.") from error
    if path.suffix.lower() == ".vhdr" and b"DataFormat=BINARY" in path.read_bytes():
        # The header gives no length, so a sample cut in two is the only sign.
        frame = len(raw.ch_names) * (2 if raw.orig_format == "short" else 4)
        if data[0].stat().st_size % frame:
            raise InputError(f"{data[0]} is truncated, or does not belong to {path.name}. Copy it again.")
    return recording


@contextmanager
def reading(name: str, remedy: str = _FORMATS, *, ignore: Sequence[str] = ()) -> Iterator[None]:
    """Put the file's name on whatever MNE raises or warns of, but for warnings that match ``ignore``."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        for pattern in ("does not conform to MNE naming conventions", *ignore):
            warnings.filterwarnings("ignore", f"(?s).*{pattern}")
        try:
            yield
        except (InputError, MemoryError):
            raise
        except ImportError as error:  # an optional reader; the message says how to install it
            raise InputError(f"{name} cannot be read: {' '.join(str(error).split())}") from error
        except Exception as error:  # MNE's readers fail on a damaged file in every way
            lines = str(error).strip().split("\n")
            reason = " ".join(filter(None, lines if "install" in str(error) else lines[:1])) or type(error).__name__
            raise InputError(f"{name} cannot be read as a recording: {reason}\n{remedy}") from error
    for warning in caught:
        if issubclass(warning.category, RuntimeWarning):
            note(f"{name}: {warning.message}")
