"""Bring channels to µV when their file states a unit for each, in whatever spelling."""

from collections.abc import Sequence

import numpy as np

from emonet.data.channels.montage import standard_name
from emonet.data.channels.roles import NOT_VOLTAGES, role_of
from emonet.data.formats.hints import unit_named, unstated
from emonet.data.recording import MICROVOLTS_PER
from emonet.errors import listing
from emonet.notes import note


def channel_scales(
    source: object, channels: Sequence[str], stated: Sequence[str], unit: str | None
) -> tuple[np.ndarray, dict[str, str]]:
    """Interpret the unit that a file states for each channel.

    Args:
        source: What messages call the file.
        channels: The channels' names.
        stated: The unit of each, as the file spells it.
        unit: The user's unit. It applies to signals whose stated unit is blank or unknown.

    Returns:
        Each channel's factor to µV, shape (channels,), and the kind "misc" for each signal that is no known voltage.
    """
    signals = [index for index, name in enumerate(channels) if role_of(name) not in NOT_VOLTAGES]
    known = {}
    for index in signals:
        if recognised := unit_named(stated[index]):
            known[index] = recognised
    eeg = [index for index in signals if standard_name(channels[index])]
    if not eeg:
        eeg = [index for index in signals if role_of(channels[index]) == "eeg"]
    none_known = not any(index in known for index in eeg or signals)
    unknown = [index for index in signals if index not in known]
    # Beside EEG with a known unit, another channel's odd unit, such as % or °C, is what it says.
    doubtful = [index for index in unknown if none_known or index in eeg or not stated[index]]
    units = listing(dict.fromkeys(repr(stated[i]) for i in doubtful), 3)
    if doubtful and unit is not None:
        known |= dict.fromkeys(doubtful, unit)
    elif doubtful and none_known:
        raise unstated(source, f", whose unit is {units},", unit=None)
    elif doubtful:
        names = listing(channels[i] for i in doubtful)
        note(f"{source}: the unit of {names} is {units}, so they count as no signal. unit gives them one.")
    elif unit is not None:
        note(f"{source} states its own unit, so unit={unit} is not used.")
    scales = np.array([MICROVOLTS_PER[known[i]] if i in known else 1.0 for i in range(len(channels))])
    return scales, {channels[i]: "misc" for i in signals if i not in known}
