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
_HEAD_RADIUS = 0.095  # metres
_NOSE_FIRST = ("CTF", "EEGLAB", "EEGLAB-HJ", "4DBti", "KitYokogawa")  # x points to the nose, and y to the left


def with_channel_table(recording: Recording, file: Path, sidecars: Sidecars) -> Recording:
    """Take types and bad channels from ``channels.tsv``. Its rows are matched by name, in any order."""
    table = sidecars.table(file, "channels.tsv")
    if table is None:
        return recording
    _, rows = read_rows(table, "name")
    spellings = _spellings(recording)
    kinds = dict(recording.kinds)
    bads = []
    unknown = []
    for row in rows.values():
        name = spellings.get(row["name"]) or spellings.get(_normalise(row["name"]))
        if name is None:
            unknown.append(row["name"])
            continue
        kind = row.get("type", "").upper()
        if kind not in ("", "EEG"):
            kinds[name] = _KINDS.get(kind, "misc")
            if kind not in (*_KINDS, "MISC", "REF") and standard_name(name):
                note(f"{table.name} gives {name} the type {row['type']}, so it is not taken for EEG.")
        if row.get("status", "").lower() == "bad":
            bads.append(name)
    if unknown:
        note(f"{table.name} lists {listing(unknown, 5)}, which {file.name} lacks. Those rows are not used.")
    return replace(recording, kinds=kinds, bads=tuple(dict.fromkeys([*recording.bads, *bads])))


def with_electrodes(recording: Recording, file: Path, sidecars: Sidecars) -> Recording:
    """Take positions on the scalp from ``electrodes.tsv``. Those of implants are not in the frame of the head."""
    if file.parent.name != "eeg":
        return replace(recording, positions={})
    for table in reversed(sidecars.applicable(file, "electrodes.tsv")):
        system = _find_coordinate_system(table, file, sidecars)
        if system is not None:
            positions = _positions(table, read_json(system), _spellings(recording))
            return replace(recording, positions=positions or recording.positions)
    return recording


def _find_coordinate_system(table: Path, file: Path, sidecars: Sidecars) -> Path | None:
    """Give the ``coordsystem.json`` named like the table, or else the most specific that applies to the recording."""
    namesake = table.with_name(table.name.replace("electrodes.tsv", "coordsystem.json"))
    for candidate in (namesake, *reversed(sidecars.applicable(file, "coordsystem.json"))):
        if candidate.is_file():
            return candidate
    return None


def _normalise(name: str) -> str:
    return standard_name(name) or name.casefold()


def _spellings(recording: Recording) -> dict[str, str]:
    """Map the exact and the normalised name of each channel to its name in the recording."""
    normalised = {_normalise(name): name for name in recording.channels}
    exact = {name: name for name in recording.channels}
    return normalised | exact


def _positions(table: Path, system: dict, spellings: dict[str, str]) -> dict[str, list[float]]:
    """Give each channel's position in metres, in MNE's head frame."""
    positions = _read_coordinates(table, spellings)
    if not positions:
        return {}
    scale = _METRES_PER.get(system.get("EEGCoordinateUnits", ""))
    if scale is None:  # only directions are known
        scale = _HEAD_RADIUS / float(np.median([np.linalg.norm(xyz) for xyz in positions.values()]))
    positions = {name: xyz * scale for name, xyz in positions.items()}

    frame = system.get("EEGCoordinateSystem")
    landmarks = system.get("AnatomicalLandmarkCoordinates")
    if frame in _NOSE_FIRST:
        positions = {name: np.array([-y, x, z]) for name, (x, y, z) in positions.items()}
    elif frame != "CapTrak" and isinstance(landmarks, dict) and {"NAS", "LPA", "RPA"} <= set(landmarks):
        landmark_scale = _METRES_PER.get(system.get("AnatomicalLandmarkCoordinateUnits", ""), scale)
        nasion, left, right = (np.array(landmarks[key]) * landmark_scale for key in ("NAS", "LPA", "RPA"))
        montage = mne.channels.make_dig_montage(positions, nasion, left, right)
        positions = mne.channels.transform_to_head(montage).get_positions()["ch_pos"]
    return {name: xyz.tolist() for name, xyz in positions.items()}


def _read_coordinates(table: Path, spellings: dict[str, str]) -> dict[str, np.ndarray]:
    """Give the x, y and z of the recording's channels, but for those that are blank or all zero."""
    sheet, rows = read_rows(table, "name")
    coordinates = {}
    for row in rows.values():
        if name := spellings.get(row["name"]):
            coordinates[name] = [sheet.number(row.get(axis, "")) for axis in "xyz"]
    return {name: np.array(xyz) for name, xyz in coordinates.items() if None not in xyz and any(xyz)}
