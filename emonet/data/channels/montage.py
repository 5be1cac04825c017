"""Standard electrode names and where they lie on the head."""

import re
from functools import cache

import mne
import numpy as np

# The 62-channel cap of SEED, seen from above with the nose up. "." is an empty cell.
CAP_LAYOUT = tuple(
    tuple(row.split())
    for row in (
        ".   .   .   Fp1 Fpz Fp2 .   .   .",
        ".   .   .   AF3 .   AF4 .   .   .",
        "F7  F5  F3  F1  Fz  F2  F4  F6  F8",
        "FT7 FC5 FC3 FC1 FCz FC2 FC4 FC6 FT8",
        "T7  C5  C3  C1  Cz  C2  C4  C6  T8",
        "TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8",
        "P7  P5  P3  P1  Pz  P2  P4  P6  P8",
        ".   PO7 PO5 PO3 POz PO4 PO6 PO8 .",
        ".   .   CB1 O1  Oz  O2  CB2 .   .",
    )
)
CAP_CHANNELS = tuple(name for row in CAP_LAYOUT for name in row if name != ".")
HEAD_CENTRE = (0.0, 0.015, 0.045)  # metres, in MNE's head frame
EARS = frozenset({"A1", "A2", "M1", "M2"})

_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_PREFIX = re.compile(r"^EEG[\s._:-]*", re.IGNORECASE)
_REFERENCE = re.compile(r"\s*[-_:/ ]\s*(REF\d?|LE|RE|AR|AVG?|CAR|[AM][12]|A1\+?A2|M1\+?M2)$", re.IGNORECASE)


@cache
def standard_positions() -> dict[str, np.ndarray]:
    """Map each 10-05 name to its position, shape (3,), in metres in MNE's head frame."""
    montage = mne.channels.transform_to_head(mne.channels.make_standard_montage("colin27_1005"))
    positions = {name: xyz for name, xyz in montage.get_positions()["ch_pos"].items() if name not in _OLD_NAMES}
    # SEED's two cerebellar electrodes are in no standard; its own layout file puts them about here.
    return positions | {"CB1": positions["POO7"], "CB2": positions["POO8"]}


@cache
def _spellings() -> dict[str, str]:
    return {name.upper(): name for name in standard_positions()} | _OLD_NAMES


@cache
def standard_name(name: str) -> str | None:
    """Give the 10-05 name behind an amplifier's label ("EEG Fp1", "Fc5.", "FP1-REF", "T3"), if any."""
    bare = _PREFIX.sub("", name.strip()).strip(". ")
    bare = _REFERENCE.sub("", bare)
    return _spellings().get(bare.upper())
