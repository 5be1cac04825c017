"""What a BIDS data set says of a recording's channels: their types, their state and their places."""

from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from emonet.data.channels.montage import standard_name
from emonet.data.formats.sidecars import Sidecars, read_json, read_rows
from emonet.data.recording import Recording
from emonet.errors import listing
from emonet.notes import note

_KINDS = {kind.upper(): kind for kind in ("ecog", "seeg", "dbs", "emg", "eog", "ecg", "resp", "gsr")}
_KINDS |= {"VEOG": "eog", "HEOG": "eog", "TRIG": "stim"}
_METRES_PER = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_NOSE_FIRST = ("CTF", "EEGLAB", "EEGLAB-HJ", "4DBti", "KitYokogawa")  # x points to the nose, and y to the left


def with_channel_table(recording: Recording, file: Path, sidecars: Sidecars) -> Recording:
    """Take types and bad channels from ``channels.tsv``. Its rows are matched by name, in any order."""
    table = sidecars.table(file, "channels.tsv")
    if table is None:
        return recording
    rows, own = list(read_rows(table, "name")[1].values()), _by_name(recording)
    kinds, bads, unknown = dict(recording.kinds), [], []
    for row in rows:
        if (name := own.get(row["name"]) or own.get(_plain(row["name"]))) is None:
            unknown.append(row["name"])
            continue
        if (kind := row.get("type", "").upper()) not in ("", "EEG"):
            kinds[name] = _KINDS.get(kind, "misc")
            if kind not in (*_KINDS, "MISC", "REF") and standard_name(name):
                note(f"{table.name} gives {name} the type {row['type']}, so it is not taken for EEG.")
        bads += [name] * (row.get("status", "").lower() == "bad")
    if unknown:
        note(f"{table.name} lists {listing(unknown, 5)}, which {file.name} lacks. Those rows are not used.")
    return replace(recording, kinds=kinds, bads=tuple(dict.fromkeys([*recording.bads, *bads])))


def with_electrodes(recording: Recording, file: Path, sidecars: Sidecars) -> Recording:
    """Take positions on the scalp from ``electrodes.tsv``. Those of implants are not in the frame of the head."""
    if file.parent.name != "eeg":
        return replace(recording, positions={})
    for table in sidecars.applicable(file, "electrodes.tsv")[::-1]:
        systems = [table.with_name(table.name.replace("electrodes.tsv", "coordsystem.json"))]
        system = next(filter(Path.is_file, systems + sidecars.applicable(file, "coordsystem.json")[::-1]), None)
        if system is not None:
            positions = _positions(table, read_json(system), _by_name(recording))
            return replace(recording, positions=positions or recording.positions)
    return recording


def _plain(name: str) -> str:
    return standard_name(name) or name.casefold()


def _by_name(recording: Recording) -> dict[str, str]:
    return {_plain(name): name for name in recording.channels} | {name: name for name in recording.channels}


def _positions(table: Path, system: dict, own: dict[str, str]) -> dict[str, list[float]]:
    """Give metres in MNE's head frame."""
    sheet, rows = read_rows(table, "name")
    cells = {own.get(row["name"]): [sheet.number(row.get(axis, "")) for axis in "xyz"] for row in rows.values()}
    places = {name: np.array(xyz) for name, xyz in cells.items() if name and None not in xyz and any(xyz)}
    if not places:
        return {}
    # Without a unit, only directions are known, and a head's radius is about 9.5 cm.
    scale = _METRES_PER.get(system.get("EEGCoordinateUnits", "")) or 0.095 / np.median(
        [np.linalg.norm(xyz) for xyz in places.values()]
    )
    places = {name: xyz * scale for name, xyz in places.items()}
    frame, marks = system.get("EEGCoordinateSystem"), system.get("AnatomicalLandmarkCoordinates")
    if frame in _NOSE_FIRST:
        places = {name: np.array([-y, x, z]) for name, (x, y, z) in places.items()}
    elif frame != "CapTrak" and isinstance(marks, dict) and {"NAS", "LPA", "RPA"} <= set(marks):
        metres = _METRES_PER.get(system.get("AnatomicalLandmarkCoordinateUnits", ""), scale)
        montage = mne.channels.make_dig_montage(
            places, *(np.array(marks[key]) * metres for key in ("NAS", "LPA", "RPA"))
        )
        places = mne.channels.transform_to_head(montage).get_positions()["ch_pos"]
    return {name: xyz.tolist() for name, xyz in places.items()}
