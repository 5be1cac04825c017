"""Neuroscan CNT files, whose header often does not tell whether samples have 16 or 32 bits."""

import struct
from pathlib import Path

import mne
import numpy as np

from emonet.errors import InputError
from emonet.notes import note

_HEADER = 900  # bytes
_CHANNEL = 75  # bytes of header for each channel
_FIELDS = struct.Struct("<370xH492xi18xi")  # the numbers of channels and samples, and the place of the events
_LARGE = 2 * 10**9  # bytes, above which the header's offsets overflow
_EXAMINED = 1 << 22  # bytes


def open_neuroscan(path: Path, bits: int | None) -> mne.io.BaseRaw:
    """Open a Neuroscan file with 16-bit or 32-bit samples.

    The user's ``bits`` decides the width. Without it the samples themselves do, and failing that the header.
    """
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(_HEADER).ljust(_HEADER, b"\0")
        n_channels, n_times, end = _FIELDS.unpack_from(header)
        start = _HEADER + _CHANNEL * n_channels
        if size >= _LARGE:
            end = size
        if not n_channels or not start < end <= size:
            raise InputError(f"{path} is truncated, or is no Neuroscan file. Copy or download it again.")
        length = end - start
        # Examine the middle of the signal, from the start of a frame of either width.
        frame_size = 4 * n_channels
        margin = max(length - _EXAMINED, 0) // 2
        file.seek(start + margin - margin % frame_size)
        apparent = _width_of(file.read(min(length, _EXAMINED)), n_channels)
    stated = None
    for candidate in (16, 32):
        if n_times * n_channels * candidate == 8 * length:
            stated = candidate
    width = bits or apparent or stated
    if width is None:
        raise InputError(
            f"{path} does not tell whether its samples have 16 or 32 bits, and the wrong choice gives noise. "
            "Set data.bits or --bits."
        )
    if bits and apparent and bits != apparent:
        note(f"{path} is read with bits={bits}, but its samples look like {apparent}-bit ones. Check the setting.")
    elif not bits and width != stated:
        note(f"{path}: its header does not tell, and its samples look like {width} bits. data.bits sets this.")
    # Some files keep other data between their samples and their events.
    trusted = size >= _LARGE or 0.9 <= n_times * n_channels * width / (8 * length) <= 1
    return mne.io.read_raw_cnt(path, data_format=f"int{width}", recompute_n_samples=not trusted, verbose="warning")


def _width_of(content: bytes, n_channels: int) -> int | None:
    """Infer the bits per sample from raw bytes, or give None if they leave it open.

    The upper halves of 32-bit samples change far less than the lower halves. Among 16-bit samples, all change alike.
    """
    n_frames = len(content) // (4 * n_channels)
    if n_frames < 16:
        return None
    halves = np.frombuffer(content, "<i2", n_frames * n_channels * 2).reshape(n_frames, n_channels, 2)
    steps = np.abs(np.diff(halves.astype(np.int32), axis=0)).mean(axis=0)
    steps = steps[steps.any(axis=1)]  # flat channels tell nothing
    if not len(steps):
        return None
    lower, upper = np.median(steps, axis=0)
    if lower > 8 * upper:
        return 32
    if lower < 3 * upper:
        return 16
    return None
