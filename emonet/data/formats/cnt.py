"""Neuroscan CNT files, whose header often does not tell whether samples have 16 or 32 bits."""

import struct
from pathlib import Path

import mne
import numpy as np

from emonet.errors import InputError
from emonet.notes import note

_HEADER, _CHANNEL = 900, 75  # bytes
_FIELDS = struct.Struct("<370xH492xi18xi")  # the numbers of channels and samples, and the place of the events
_LARGE = 2 * 10**9  # bytes, above which the header's offsets overflow
_EXAMINED = 1 << 22  # bytes


def open_neuroscan(path: Path, bits: int | None) -> mne.io.BaseRaw:
    """``bits`` is the user's setting. Without it the samples decide, and then the header."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(_HEADER).ljust(_HEADER, b"\0")
        channels, declared, end = _FIELDS.unpack_from(header)
        start = _HEADER + _CHANNEL * channels
        end = size if size >= _LARGE else end
        if not channels or not start < end <= size:
            raise InputError(f"{path} is truncated, or is no Neuroscan file. Copy or download it again.")
        length = end - start
        file.seek(start + max(length - _EXAMINED, 0) // 2 // (4 * channels) * (4 * channels))
        seen = _width_of(file.read(min(length, _EXAMINED)), channels)
    stated = next((each for each in (16, 32) if declared * channels * each == 8 * length), None)
    width = bits or seen or stated
    if width is None:
        raise InputError(
            f"{path} does not tell whether its samples have 16 or 32 bits, and the wrong choice gives noise. "
            "Set data.bits or --bits."
        )
    if bits and seen and bits != seen:
        note(f"{path} is read with bits={bits}, but its samples look like {seen}-bit ones. Check the setting.")
    elif not bits and width != stated:
        note(f"{path}: its header does not tell, and its samples look like {width} bits. data.bits sets this.")
    # Some files keep other data between their samples and their events.
    trusted = size >= _LARGE or 0.9 <= declared * channels * width / (8 * length) <= 1
    return mne.io.read_raw_cnt(path, data_format=f"int{width}", recompute_n_samples=not trusted, verbose="warning")


def _width_of(content: bytes, channels: int) -> int | None:
    """The upper halves of 32-bit samples hardly move beside the lower. Among 16-bit samples, all move alike."""
    frames = len(content) // (4 * channels)
    if frames < 16:
        return None
    halves = np.frombuffer(content, "<i2", frames * channels * 2).reshape(frames, channels, 2)
    steps = np.abs(np.diff(halves.astype(np.int32), axis=0)).mean(axis=0)
    if not len(steps := steps[steps.any(axis=1)]):
        return None
    lower, upper = np.median(steps, axis=0)
    return 32 if lower > 8 * upper else 16 if lower < 3 * upper else None
