"""Open files through MNE, and make up for what its readers get wrong."""

import re
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import mne
import numpy as np

from emonet.data.channels.roles import kinds_of
from emonet.data.formats.cnt import open_neuroscan
from emonet.data.formats.edf_layout import decode
from emonet.data.formats.epochs import Row, end_to_end, from_epochs, source_onsets
from emonet.data.formats.hints import Hints
from emonet.data.formats.memory import LARGEST_ARRAY, check_file, recent
from emonet.data.formats.mne_io import from_file, from_raw, reading
from emonet.data.formats.sheets import as_text
from emonet.data.formats.text import column_key
from emonet.data.formats.units import channel_scales
from emonet.data.recording import Recording, file_identity
from emonet.errors import InputError
from emonet.notes import note

_CURRY = (".cdt", ".dap", ".rs3", ".cef", ".dpa")
_HOLDS_EPOCHS = re.compile("No raw data in|number of trials is")
_NOT_COLUMNS = ("event", "eventtype", "eventlatency", "eventduration", "eventurevent", "eventepoch")


def read_with_mne(path: Path, name: str, hints: Hints) -> Recording:
    """Open a continuous or epoched file with the MNE reader for its extension."""
    suffix = path.suffix.lower()
    if suffix == ".set":
        check_file(path, LARGEST_ARRAY)
    with reading(str(path)):
        try:
            raw = _open(path, hints.bits)
        except (TypeError, ValueError) as error:
            if not _HOLDS_EPOCHS.search(str(error)):
                raise
            raw = None
    recording = _epoched(path, name) if raw is None else _continuous(raw, path, name)
    hints.check_unused(path, recording)
    if suffix == ".vhdr":
        return _with_header_units(recording, raw, path, hints.unit)
    if hints.unit:
        note(f"{name} states its own unit, so unit={hints.unit} is not used.")
    return recording


def _open(path: Path, bits: int | None = None) -> mne.io.BaseRaw:
    suffix = path.suffix.lower()
    if suffix == ".cnt":
        with path.open("rb") as file:
            if file.read(4) not in (b"RIFF", b"RF64"):  # ANT Neuro uses the same extension
                return open_neuroscan(path, bits)
        _require(path, "antio", "ant")
        return mne.io.read_raw_ant(path, verbose="warning")
    if suffix in _CURRY or (suffix == ".dat" and path.with_suffix(".dap").is_file()):
        _require(path, "curryreader", "curry")
    if suffix == ".vhdr":
        return _open_brainvision(path)
    if suffix == ".set":
        try:
            return mne.io.read_raw_eeglab(path, verbose="warning")
        except TypeError as error:
            if "buffer is too small" not in str(error):
                raise
            return mne.io.read_raw_eeglab(path, uint16_codec="latin1", verbose="warning")  # accents from old MATLABs
    return mne.io.read_raw(path, verbose="warning")


def _open_brainvision(path: Path) -> mne.io.BaseRaw:
    overrides = _data_file_override(path)
    try:
        return mne.io.read_raw_brainvision(path, overrides=overrides, verbose="warning")
    except UnicodeDecodeError:  # MNE looks for a date in the markers without heeding their code page
        raw = mne.io.read_raw_brainvision(path, overrides=overrides | {"marker_fname": False}, verbose="warning")
    marker_name = _header_value(path, "MarkerFile")
    marker_file = path.with_suffix(".vmrk")
    if marker_name is not None and (path.parent / marker_name).is_file():
        marker_file = path.parent / marker_name
    markers = mne.read_annotations(marker_file, sfreq=raw.info["sfreq"])
    annotations = mne.Annotations(markers.onset, markers.duration, markers.description)
    return raw.set_annotations(annotations, verbose="warning")


def _header_value(path: Path, key: str) -> str | None:
    """Give the value of a line ``key=value`` in a BrainVision header."""
    match = re.search(rf"^{key}=(.*?)\s*$", decode(path.read_bytes()), re.MULTILINE)
    return match[1] if match else None


def _require(path: Path, package: str, extra: str) -> None:
    try:
        import_module(package)
    except ImportError as error:
        raise InputError(
            f"{path} needs the package {package}. In emonet's folder, run: pip install '.[{extra}]'"
        ) from error


def _data_file_override(path: Path) -> dict[str, Any]:
    """Point MNE at the samples of a BrainVision recording whose files were renamed, but not in its header."""
    data_name = _header_value(path, "DataFile")
    if data_name is None or (path.parent / data_name).exists():
        return {}
    beside = path.with_suffix(Path(data_name).suffix)
    if not beside.is_file():
        raise InputError(f"{path} keeps its samples in {data_name}, which is missing. Copy it into the same folder.")
    note(f"{path} names {data_name}, which is missing. {beside.name} is read in its place.")
    return {"data_fname": beside.name}


def _continuous(raw: mne.io.BaseRaw, path: Path, name: str) -> Recording:
    recording = from_file(raw, path, name)
    if path.suffix.lower() != ".set":
        return recording

    # MNE keeps the samples of an EEGLAB file for as long as its Raw lives.
    def reopen() -> Recording:
        with reading(str(path)):
            return from_raw(_open(path), name)

    return replace(recording, read=lambda picks, start, stop: recent(reopen).read(picks, start, stop))


def _with_header_units(recording: Recording, raw: Any, path: Path, unit: str | None) -> Recording:
    """Restore the BrainVision channels that MNE types as "misc" only because it does not know their unit's spelling."""
    stated = _brainvision_units(path)[: len(recording.channels)]
    scales, non_voltages = channel_scales(recording.name, recording.channels, stated, unit)
    is_misc = np.array(raw.get_channel_types()) == "misc"
    # The other channels are in µV already, but for markers, whose codes are the stored values.
    ranges = [channel["range"] for channel in raw.info["chs"]]
    factors = np.where(is_misc, scales / ranges, 1.0)
    restored = {name for name, misc in zip(recording.channels, is_misc, strict=True) if misc}
    unchanged_kinds = {name: kind for name, kind in recording.kinds.items() if name not in restored}
    return replace(
        recording,
        read=lambda picks, start, stop: recording.read(picks, start, stop) * factors[list(picks), None],
        kinds=unchanged_kinds | kinds_of(sorted(restored)) | non_voltages,
        identity=f"{recording.identity} {unit}",
    )


def _brainvision_units(path: Path) -> list[str]:
    """Give the unit in each line ``Ch1=name,reference,resolution,unit`` of a header. The format's default is µV."""
    section = decode(path.read_bytes()).partition("[Channel Infos]")[2]
    units = []
    for line in re.findall(r"^Ch\d+=(.*?)\s*$", section, re.MULTILINE):
        fields = line.split(",")
        has_unit = len(fields) > 3 and fields[3]
        units.append(fields[3] if has_unit else "µV")
    return units


def _epoched(path: Path, name: str) -> Recording:
    eeglab = path.suffix.lower() == ".set"

    def open_file(preload: bool) -> mne.BaseEpochs:
        with reading(str(path), ignore=["At least one epoch has multiple events"]):
            if eeglab:
                return mne.read_epochs_eeglab(path, verbose="warning")
            return mne.read_epochs(path, preload=preload, verbose="warning")

    def load() -> np.ndarray:
        return open_file(True).get_data(copy=False, verbose="error")

    epochs = open_file(False)
    recording = from_epochs(epochs, name, lambda index: recent(load)[index])
    files = [path]
    if path.with_suffix(".fdt").is_file():
        files.append(path.with_suffix(".fdt"))
    recording = replace(recording, identity=file_identity(*files))
    if eeglab:
        return end_to_end(recording, len(epochs.times), _eeglab_rows(path, len(recording.annotations)))
    # The events of epochs that were made from an array only count them, and give no onsets.
    if (np.diff(epochs.events[:, 0]) == 1).all():
        return recording
    return replace(recording, cut_at=tuple(source_onsets(epochs).tolist()))


def _eeglab_rows(path: Path, count: int) -> Sequence[Row]:
    """Describe each epoch by the event that it is locked to. MNE would join the names of all its events."""
    import pymatreader

    with reading(str(path)):
        content = pymatreader.read_mat(path, variable_names=["EEG", "epoch"])
    fields = content.get("EEG", content).get("epoch")
    if not isinstance(fields, dict) or "eventtype" not in fields:
        return [{}] * count
    rows = []
    for index in range(count):
        events = {key: _per_event(values[index]) for key, values in fields.items() if len(values) == count}
        rows.append(_locking_event_row(events))
    return rows


def _locking_event_row(events: dict[str, list[Any]]) -> Row:
    """Give the fields of the event nearest to latency 0. ``events`` has each field's values for one epoch."""
    latencies = np.array(events.get("eventlatency") or [0], dtype=float)
    nearest = int(np.argmin(np.abs(latencies)))
    cells = {key: as_text(values[nearest]) for key, values in events.items() if len(values) > nearest}
    columns = {column_key(key.removeprefix("event")): cell for key, cell in cells.items() if key not in _NOT_COLUMNS}
    filled = {key: cell for key, cell in columns.items() if cell != "[]"}  # MATLAB's empty value
    return {"label": cells.get("eventtype", "")} | filled


def _per_event(value: Any) -> list[Any]:
    return value if isinstance(value, list) else list(np.atleast_1d(value))
