"""The user's own cleaning: a function from ``mne.io.Raw`` to ``Raw``, which runs before emonet's preprocessing."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import mne
import numpy as np

from emonet.data.formats.memory import recent
from emonet.data.formats.mne_io import from_raw
from emonet.data.recording import Recording
from emonet.errors import InputError
from emonet.own_code import name_of


@dataclass(frozen=True, repr=False)
class Cleaning:
    """Calls ``function(raw, **settings)`` on a whole recording."""

    function: Callable[..., Any]
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return name_of(self.function)

    def __repr__(self) -> str:
        return f"Cleaning({self.name}, {self.settings})"  # part of the cache's key, so it holds no address

    def __call__(self, recording: Recording) -> Recording:
        """Give the cleaned recording. The last two are remembered, so a file's trials share one call."""
        return recent(_Call(self, recording))


@dataclass(frozen=True)
class _Call:
    """The cleaning of one recording, as a function that can be looked up in a cache."""

    cleaning: Cleaning = field(hash=False)
    recording: Recording

    def __call__(self) -> Recording:
        recording = self.recording
        name = self.cleaning.name
        with mne.use_log_level("warning"):  # MNE logs to standard output, where predictions may go
            raw = self.cleaning.function(_as_raw(recording), **self.cleaning.settings)
        if not isinstance(raw, mne.io.BaseRaw):
            raise InputError(f"{recording.name}: {name} gave {type(raw).__name__}. It must return the cleaned Raw.")
        cleaned = from_raw(raw, recording.name)
        if abs(cleaned.duration - recording.duration) > 1 / min(cleaned.sfreq, recording.sfreq):
            raise InputError(
                f"{recording.name}: {name} turned {recording.duration:g} s into {cleaned.duration:g} s, which would "
                "move the trials. Keep the length. To leave out a stretch, fill it with NaN."
            )
        joins = tuple(round(join * cleaned.sfreq / recording.sfreq) for join in recording.joins)
        return replace(
            recording,
            sfreq=cleaned.sfreq,
            channels=cleaned.channels,
            n_times=cleaned.n_times,
            read=cleaned.read,
            kinds=cleaned.kinds,
            bads=cleaned.bads,
            joins=joins,
            identity="",
        )


def _as_raw(recording: Recording) -> mne.io.RawArray:
    """Load a recording with its channels' types, positions and bad marks, and with its annotations."""
    known_kinds = mne.io.get_channel_type_constants()
    kinds = [recording.kinds.get(name, "eeg") for name in recording.channels]
    kinds = [kind if kind in known_kinds else "misc" for kind in kinds]
    info = mne.create_info(list(recording.channels), recording.sfreq, kinds)
    info["bads"] = list(recording.bads)
    signal = np.array(recording.read(range(len(kinds)), 0, recording.n_times), dtype=np.float64)
    for row, channel in enumerate(info["chs"]):
        if channel["unit"] == mne.io.constants.FIFF.FIFF_UNIT_V and kinds[row] != "stim":
            signal[row] *= 1e-6
        if channel["ch_name"] in recording.positions:
            channel["loc"][:3] = recording.positions[channel["ch_name"]]

    raw = mne.io.RawArray(signal, info)
    for event in recording.annotations:
        if event.onset >= 0:
            raw.annotations.append(event.onset, event.duration, event.label)
    for join in recording.joins:
        raw.annotations.append(join / recording.sfreq, 0.0, "EDGE boundary")  # MNE's filters stop at these
    return raw
