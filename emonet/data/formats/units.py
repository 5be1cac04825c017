"""Bring channels to µV when their file states a unit for each, in whatever spelling."""

from collections.abc import Sequence

import numpy as np

from emonet.data.channels.montage import standard_name
from emonet.data.formats.hints import unit_named, unstated
from emonet.data.formats.roles import NOT_VOLTAGES, role_of
from emonet.data.recording import MICROVOLTS_PER
from emonet.errors import listing
from emonet.notes import note


def channel_scales(
    source: object, channels: Sequence[str], stated: Sequence[str], unit: str | None
) -> tuple[np.ndarray, dict[str, str]]:
    """Give each channel's factor to µV, and the kind "misc" for those that hold no known voltage.

    The user's ``unit`` stands in where a signal's own is blank or unknown.
    """
    signals = [i for i, name in enumerate(channels) if role_of(name) not in NOT_VOLTAGES]
    known = {i: found for i in signals if (found := unit_named(stated[i]))}
    main = [i for i in signals if standard_name(channels[i])] or [i for i in signals if role_of(channels[i]) == "eeg"]
    lost = not any(i in known for i in main or signals)
    # Beside signals with a known unit, an odd one such as % or °C is what it says.
    doubtful = [i for i in signals if i not in known and (lost or i in main or not stated[i])]
    units = listing(dict.fromkeys(repr(stated[i]) for i in doubtful), 3)
    if doubtful and unit is not None:
        known |= dict.fromkeys(doubtful, unit)
    elif doubtful and lost:
        raise unstated(source, f", whose unit is {units},", unit=None)
    elif doubtful:
        names = listing(channels[i] for i in doubtful)
        note(f"{source}: the unit of {names} is {units}, so they count as no signal. unit gives them one.")
    elif unit is not None:
        note(f"{source} states its own unit, so unit={unit} is not used.")
    scales = np.array([MICROVOLTS_PER[known[i]] if i in known else 1.0 for i in range(len(channels))])
    return scales, {channels[i]: "misc" for i in signals if i not in known}
