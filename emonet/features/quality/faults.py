"""Put the bad channels of a recording into words."""

from collections.abc import Sequence

import numpy as np

from emonet.data.channels.matching import most_rebuilt
from emonet.errors import InputError, listing
from emonet.features.quality.measures import Fault, Quality

_SHORTEST_REFUSED = 3.0  # seconds. In less, one artefact can spoil most windows.


def describe_faults(quality: Quality, channels: Sequence[str]) -> list[str]:
    """Name each faulty channel with its commonest fault, the channel with the most windows first."""
    faults = quality.faults
    counts = np.count_nonzero(faults, axis=0)
    described = []
    for index in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
        commonest = Fault(int(np.bincount(faults[:, index])[1:].argmax()) + 1)
        described.append(f"{channels[index]} ({commonest.word}, {counts[index]} window(s))")
    return described


def channel_complaints(quality: Quality, channels: Sequence[str]) -> dict[str, str]:
    """Say which channels of a recording were rebuilt, and which were bad and stayed so."""
    found = {}
    rebuilt = describe_faults(quality[quality.sound], channels)
    if rebuilt:
        found["repaired"] = f"rebuilt {listing(rebuilt)} from the other channels. Check those electrodes."
    left = describe_faults(quality[~quality.sound], channels)
    if left:
        found["bad"] = f"could not rebuild {listing(left)}. Predictions there may be wrong. Check those electrodes."
    return found


def check_repairable(name: str, quality: Quality, channels: Sequence[str], seconds: float) -> None:
    """Refuse a recording, of which ``seconds`` were read, if most of its windows have too many bad channels."""
    if seconds >= _SHORTEST_REFUSED and quality.sound.mean() < 0.5:
        raise InputError(
            f"{name} has too many bad channels in {np.count_nonzero(~quality.sound)} of {len(quality)} windows: "
            f"{listing(describe_faults(quality, channels), 20)}. At most {most_rebuilt(len(channels))} of "
            f"{len(channels)} can be rebuilt. Leave the recording out, or train without those channels (data.picks) "
            "or with preprocess.repair=false."
        )
