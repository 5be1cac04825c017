"""Receive an LSL stream, and pick it up again after a stall or a restart."""

import math
import time
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from emonet.data.channels.montage import standard_name
from emonet.data.formats.hints import Hints, check_distinct, unstated
from emonet.data.formats.units import channel_scales
from emonet.errors import InputError
from emonet.live import lsl
from emonet.live.source import POLL, Chunk
from emonet.live.timestamps import TimestampChecker
from emonet.notes import note

_STALL = 2.0  # seconds without a sample
_CONNECT = 10.0  # seconds that a stream gets for each step of connecting
_BACKLOG = 60  # seconds of signal that LSL holds if decoding falls behind
_MOST_SAMPLES = 4096  # in one pull
_POWERS_OF_TEN = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}  # how mne-lsl's own outlets state a unit


class Inlet:
    """A ``Source`` that reads the stream with a name or source id. ``hints`` supply what the stream does not say."""

    def __init__(self, name: str, hints: Hints) -> None:
        self.name = f"The stream {name!r}"
        self.is_stalled = False
        self.has_ended = False
        self._wanted = name

        found = lsl.find_stream(name)
        if isinstance(found.dtype, str):
            raise InputError(f"{self.name} holds text, such as markers. Name the stream of the signal.")
        try:
            inlet, info = _connect(found)
        except (TimeoutError, RuntimeError) as error:
            raise InputError(f"{self.name} is visible, but does not connect. Check the firewall. {error}") from error
        self._layout = _layout(info)
        self.sfreq = self._rate(info, hints)
        names = self._names(info, hints)
        scales, no_voltages = channel_scales(self.name, names, _units(info), hints.unit)
        # An electrode whose unit is unknown counts as absent.
        self._picks = [index for index, each in enumerate(names) if not (each in no_voltages and standard_name(each))]
        self._scales = scales[self._picks, None]
        self.channels = [names[index] for index in self._picks]

        self._last_timestamp: float | None = None
        self._use(inlet, info)

    def _rate(self, info: Any, hints: Hints) -> float:
        if hints.sfreq is None and not info.sfreq:
            raise unstated(self.name, sfreq=None)
        if hints.sfreq and info.sfreq and hints.sfreq != info.sfreq:
            note(f"{self.name} states {info.sfreq:g} Hz, but is read at the {hints.sfreq:g} Hz of --sfreq.")
        return float(hints.sfreq or info.sfreq)

    def _names(self, info: Any, hints: Hints) -> list[str]:
        names = list(hints.channels or info.get_channel_names() or [])
        if hints.channels and len(names) != info.n_channels:
            raise InputError(
                f"{self.name} has {info.n_channels} channels, but --channels has {len(names)} names. Give one for each."
            )
        if len(names) != info.n_channels or not all(names):
            raise unstated(self.name, f", with {info.n_channels} channels,", channels=None)
        check_distinct(self.name, names)
        return names

    def _use(self, inlet: Any, info: Any) -> None:
        """Begin to read a new connection."""
        self._inlet = inlet
        self._uid = info.uid
        self._checker = TimestampChecker(self.name, self.sfreq)
        self._clock_offset = inlet.time_correction(0.0)
        self._last_arrival = time.monotonic()
        self._is_new = True

    def pull(self, n_awaited: int) -> list[Chunk]:
        if self._inlet is None:
            self._look_for_restart()
            return []
        # A power of two, because mne-lsl keeps a buffer for each size that it is ever asked for.
        size = min(2 ** math.floor(math.log2(n_awaited)), _MOST_SAMPLES)
        try:
            samples, timestamps = self._inlet.pull_chunk(POLL, size)
            with suppress(TimeoutError):  # the last offset is still good
                self._clock_offset = self._inlet.time_correction(0.0)
        except RuntimeError:  # how mne-lsl says that the outlet has gone
            self._inlet = None
            self._stall("has closed")
            return []

        if len(timestamps):
            self._last_arrival = time.monotonic()
            if self.is_stalled:
                note(f"{self.name} is back at {time.strftime('%X')}.")
                self.is_stalled = False
            return self._chunks(samples.T[self._picks] * self._scales, timestamps)
        if self.is_stalled:
            self._look_for_restart()  # a device that loses power never closes its connection
        elif time.monotonic() - self._last_arrival > _STALL:
            self._stall("has stalled")
        return []

    def _stall(self, what: str) -> None:
        self.is_stalled = True
        note(f"{self.name} {what} at {time.strftime('%X')}. Waiting for it.")

    def _chunks(self, samples: np.ndarray, timestamps: np.ndarray) -> list[Chunk]:
        """Split samples (channels, times) at their gaps, and bring their timestamps to this machine's clock."""
        gaps = self._checker.gaps(timestamps)  # first, since a new clock offset would look like jitter
        timestamps = timestamps + self._clock_offset
        if self._is_new and self._last_timestamp is not None:
            gaps[0] = max(round((timestamps[0] - self._last_timestamp) * self.sfreq) - 1, 1)
        self._is_new = False
        self._last_timestamp = timestamps[-1]
        edges = sorted({0, *gaps, len(timestamps)})
        return [
            Chunk(samples[:, start:stop], timestamps[start:stop], gaps.get(start, 0)) for start, stop in pairwise(edges)
        ]

    def _look_for_restart(self) -> None:
        matches = lsl.named(self._wanted, lsl.visible_streams())
        is_still_there = self._inlet is not None and any(info.uid == self._uid for info in matches)
        if is_still_there or not matches:
            return
        if len(matches) > 1:
            note(lsl.several_streams(self._wanted, matches))
            return
        try:
            inlet, info = _connect(matches[0])
        except (TimeoutError, RuntimeError):
            return  # it is tried again at the next pull
        if _layout(info) != self._layout:
            raise InputError(
                f"{self.name} came back with other channels, units or rate: {lsl.describe(info)}. Start again."
            )
        self._use(inlet, info)


def _connect(found: Any) -> tuple[Any, Any]:
    """Open a stream, and give its inlet and its full ``StreamInfo``."""
    # LSL's own recovery would hide a restart, and works only for streams with a source id.
    inlet = lsl.library().StreamInlet(found, max_buffered=_BACKLOG, recover=False)
    inlet.time_correction(_CONNECT)  # only the first estimate takes time
    inlet.open_stream(_CONNECT)
    return inlet, inlet.get_sinfo(_CONNECT)


def _layout(info: Any) -> tuple[Any, ...]:
    """Give what must be the same after a restart."""
    return info.sfreq, info.n_channels, info.dtype, info.get_channel_names(), info.get_channel_units()


def _units(info: Any) -> list[str]:
    """Give the unit that a stream states for each channel, or an empty text."""
    stated = info.get_channel_units() or []
    if len(stated) != info.n_channels:
        return [""] * info.n_channels
    return [_POWERS_OF_TEN.get(unit, unit or "") for unit in stated]
