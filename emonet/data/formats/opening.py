"""Choose the reader for a file."""

from collections.abc import Sequence
from pathlib import Path

from emonet.data.formats.arrays import read_npy
from emonet.data.formats.edf import read_edf
from emonet.data.formats.hints import Hints, make_hints
from emonet.data.formats.memory import check_file
from emonet.data.formats.mne_files import read_with_mne
from emonet.data.formats.sidecars import Sidecars
from emonet.data.formats.text_signal import read_text_signal
from emonet.data.formats.variables import read_variables
from emonet.data.formats.xdf import read_xdf
from emonet.data.recording import Recording
from emonet.errors import InputError
from emonet.notes import note

TEXT = (".csv", ".tsv", ".txt")
ARRAYS = (".npy", ".npz", ".mat")
# What counts as a recording in a folder. A file that is named can be in any format that MNE reads.
SIGNALS = (".edf", ".bdf", ".gdf", ".vhdr", ".set", ".fif", ".fif.gz", ".cnt", ".cdt", ".mff", ".xdf", *ARRAYS, *TEXT)
FOLDERS = (".mff", ".mefd", ".ds")  # formats in which a folder is one recording
WITH_VARIABLES = (".mat", ".npz", ".xdf")  # formats in which a file can hold several signals
_HEADERS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}


def read_recording(
    path: Path,
    name: str | None = None,
    *,
    sfreq: float | None = None,
    unit: str | None = None,
    channels: Sequence[str] | None = None,
    variable: str | None = None,
    bits: int | None = None,
) -> Recording:
    """Open a file in any of the formats that docs/formats.md lists.

    Args:
        path: The file.
        name: What messages call it. By default, its path.
        sfreq: The sampling rate in Hz, for a file that does not state it.
        unit: "V", "mV", "uV" or "nV", for a file that does not state it.
        channels: The channels' names, for a file that does not state them.
        variable: Which array of a MATLAB or NPZ file, or which stream of an XDF file, is the signal.
        bits: 16 or 32, the width of the samples in a Neuroscan file.

    Returns:
        A recording that reads its samples on demand, in µV.
    """
    return open_recording(path, name or str(path), make_hints(sfreq, unit, channels, bits), variable)


def open_recording(
    path: Path, name: str, hints: Hints, variable: str | None = None, sidecars: Sidecars | None = None
) -> Recording:
    """As ``read_recording``. A reader of many files shares its ``sidecars`` among them."""
    suffix = path.suffix.lower()
    if variable is not None:
        variable = str(variable)  # Hydra gives a stream's number as an int
    if not path.is_dir():
        check_file(path)
    elif suffix not in FOLDERS:
        raise InputError(f"{path} is a folder. Name one recording in it.")
    if variable is not None and suffix not in WITH_VARIABLES:
        note(f"A {suffix} file holds one signal, so variable is not used.")
    if hints.bits and suffix != ".cnt":
        note(f"bits is for Neuroscan CNT files, and is not used for {suffix} files.")
    if suffix in TEXT:
        return read_text_signal(path, name, hints)
    if suffix == ".npy":
        return read_npy(path, name, hints)
    if suffix in ARRAYS:
        return read_variables(path, name, hints, variable)
    if suffix == ".xdf":
        return read_xdf(path, name, hints, variable)
    if suffix in (".edf", ".bdf"):
        return read_edf(path, name, hints, (sidecars or Sidecars()).units(path))
    if suffix in _HEADERS and path.with_suffix(_HEADERS[suffix]).is_file():
        path = path.with_suffix(_HEADERS[suffix])
    return read_with_mne(path, name, hints)
