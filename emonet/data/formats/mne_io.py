"""Recordings from MNE's objects, and its errors in plain words."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from emonet.data.channels.roles import kind_of, role_of
from emonet.data.formats.clock import with_marked_joins
from emonet.data.formats.memory import recent
from emonet.data.recording import Event, Recording, file_identity
from emonet.errors import InputError
from emonet.notes import note

_FORMATS = "Check that the file is whole and in a format that MNE reads, such as EDF, BDF or FIF."


def describe(info: mne.Info, name: str) -> tuple[Recording, np.ndarray]:
    """Give a recording with these channels and no samples yet, and each channel's factor to µV."""
    kinds = {}
    positions = {}
    scales = []
    for channel, mne_kind in zip(info["chs"], info.get_channel_types(), strict=True):
        channel_name = channel["ch_name"]
        # Many formats call every channel EEG, so the name has to tell.
        kind = kind_of(role_of(channel_name)) if mne_kind == "eeg" else mne_kind
        if kind != "eeg":
            kinds[channel_name] = kind
        xyz = channel["loc"][:3]
        if np.isfinite(xyz).all() and xyz.any():
            positions[channel_name] = xyz.tolist()
        # MNE gives marker channels the unit V too.
        in_volts = channel["unit"] == FIFF.FIFF_UNIT_V and mne_kind != "stim"
        scales.append(1e6 if in_volts else 1.0)
    recording = Recording(
        name,
        sfreq=float(info["sfreq"]),
        channels=tuple(info.ch_names),
        n_times=0,
        read=lambda picks, start, stop: np.zeros((len(picks), 0)),
        kinds=kinds,
        positions=positions,
        bads=tuple(info["bads"]),
    )
    return recording, np.array(scales)


def from_raw(raw: mne.io.BaseRaw, name: str) -> Recording:
    """Wrap an ``mne.io.Raw`` as a recording in µV, with its annotations and joins. ``name`` is used in messages."""
    recording, scales = describe(raw.info, name)
    layout: dict[str, Any] = {}
    if not raw.preload:
        layout = raw._raw_extras[0] or {}
    # MNE's slices are wrong where channels differ in rate, and can fail across the blocks of a Neuroscan file.
    has_mixed_rates = "n_samps" in layout and len(set(np.asarray(layout["n_samps"])[layout["sel"]])) > 1
    block = int(layout.get("channel_offset", 1))

    def load() -> np.ndarray:
        return raw.get_data(verbose="warning")

    def read(picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        first = start - start % block
        last = min(math.ceil(stop / block) * block, raw.n_times)
        with reading(name):
            if has_mixed_rates:
                return recent(load)[list(picks), start:stop] * scales[list(picks), None]
            signal = raw.get_data(list(picks), first, last, verbose="warning")
        return signal[:, start - first : stop - first] * scales[list(picks), None]

    annotations = raw.annotations
    events = []
    for onset, duration, text in zip(annotations.onset, annotations.duration, annotations.description, strict=True):
        events.append(Event(float(onset - raw.first_time), float(duration), str(text)))
    recording = replace(recording, n_times=int(raw.n_times), read=read, annotations=tuple(events))
    return with_marked_joins(recording, events)


def from_file(raw: mne.io.BaseRaw, path: Path, name: str) -> Recording:
    """Wrap a Raw that was opened from ``path``, having checked that its last sample is there."""
    data_files = [Path(file) for file in raw.filenames if file]
    folder_contents = sorted(part for part in path.rglob("*") if part.is_file()) if path.is_dir() else []
    files = dict.fromkeys([path, *data_files, *folder_contents])
    recording = replace(from_raw(raw, name), identity=file_identity(*files))
    if not any(file.suffix == ".set" for file in data_files):
        try:
            recording.read([0], recording.n_times - 1, recording.n_times)
        except InputError as error:
            raise InputError(f"{path} is truncated: its last sample cannot be read. Copy it again.") from error
    if path.suffix.lower() == ".vhdr" and b"DataFormat=BINARY" in path.read_bytes():
        # The header gives no length, so a sample cut in two is the only sign.
        frame_size = len(raw.ch_names) * (2 if raw.orig_format == "short" else 4)
        if data_files[0].stat().st_size % frame_size:
            raise InputError(f"{data_files[0]} is truncated, or does not belong to {path.name}. Copy it again.")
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
            raise InputError(f"{name} cannot be read as a recording: {_reason(error)}\n{remedy}") from error
    for warning in caught:
        if issubclass(warning.category, RuntimeWarning):
            note(f"{name}: {warning.message}")


def _reason(error: Exception) -> str:
    """Give the first line of an error's message, or all of it if it says what to install."""
    lines = str(error).strip().split("\n")
    if "install" not in str(error):
        lines = lines[:1]
    return " ".join(line for line in lines if line) or type(error).__name__
