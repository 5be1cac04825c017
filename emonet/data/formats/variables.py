"""Files of named arrays, MATLAB and NPZ: find the signal, and what the other variables say about it."""

import math
import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from emonet.data.formats.arrays import from_stored, label_columns
from emonet.data.formats.hints import Hints, make_hints, unit_named
from emonet.data.formats.matlab import MatFile
from emonet.data.formats.memory import LARGEST_ARRAY, check_size
from emonet.data.formats.pickles import read_npy_header
from emonet.data.formats.sheets import as_text
from emonet.data.recording import Recording, file_identity
from emonet.errors import InputError, listing

_RATES = ("sfreq", "fs", "srate", "samplingrate", "samplerate", "fsample", "samplingfrequency", "sr")
_UNITS = ("unit", "units", "chanunit")
_CHANNELS = ("channels", "chnames", "channelnames", "channames", "channellabels", "clab", "electrodes")
_LABELS = ("y", "label", "labels", "target", "targets", "class", "condition", "emotion", "trialinfo")
_SIGNALS = ("x", "data", "eeg", "signal", "signals", "trial", "trials", "epochs")
_OTHERS = ("time", "times", "t", "timestamps", "sampleinfo", "events", "event", "urevent", "chanlocs", "cfg")
_SMALL = 10**6  # values; larger arrays are loaded only when their samples are needed


class _Variables:
    """The arrays of a MATLAB or NPZ file. A struct's fields count as arrays, with names such as ``rec.data``.

    Attributes:
        shapes: The shape of every array.
        numeric: The names of those that hold numbers.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._mat = MatFile(path) if path.suffix.lower() == ".mat" else None
        self._small: dict[str, np.ndarray] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.numeric: list[str] = []
        if self._mat is None:
            self._index_npz()
            return
        self.shapes = {name: shape for name, shape in self._mat.shapes.items() if name not in self._mat.structs}
        self.numeric = list(self._mat.numeric)
        for struct in self._mat.structs:
            for name, values in _flatten(struct, self._mat.value(struct)).items():
                self._add(name, values.shape, values.dtype)
                if values.size <= _SMALL:
                    self._small[name] = values

    def get(self, name: str) -> np.ndarray:
        """Load an array."""
        if name in self._small:
            return self._small[name]
        if self._mat is None:
            check_size(f"{self.path}: {name}", 8 * math.prod(self.shapes[name]), LARGEST_ARRAY)
            try:
                with np.load(self.path, allow_pickle=False) as file:
                    return file[name]
            except (ValueError, zipfile.BadZipFile) as error:
                raise InputError(
                    f"{self.path}: {name} is damaged, or holds Python objects, which are never loaded. "
                    "Save it as an array of numbers or of str."
                ) from error
        if name in self._mat.numeric:
            return self._mat.array(name)
        top = name.partition(".")[0]
        return _flatten(top, self._mat.value(top)).get(name, np.zeros(0))

    def named(self, keys: Sequence[str], signal: str) -> list[str]:
        """Give the variables with one of these names: first the signal's neighbours, then the least nested."""
        matches = []
        for key in keys:
            matches += [name for name in self.shapes if _key(name) == key and name != signal]
        return sorted(matches, key=lambda name: (_parent(name) != _parent(signal), name.count(".")))

    def unpack_cell_arrays(self) -> None:
        """Count cell arrays of epochs as numeric. Until they are loaded, they have the shape of a vector."""
        cell_arrays = [name for name in self.shapes if _key(name) in _SIGNALS and name not in self.numeric]
        for name in cell_arrays:
            values = self.get(name)
            if values.dtype.kind in "fiu" and values.size:
                self._add(name, values.shape, values.dtype)

    def _add(self, name: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shapes[name] = shape
        if dtype.kind in "fiu":
            self.numeric.append(name)

    def _index_npz(self) -> None:
        try:
            with zipfile.ZipFile(self.path) as archive:
                for member in archive.namelist():
                    if not member.endswith(".npy"):
                        continue
                    with archive.open(member) as file:
                        shape, dtype = read_npy_header(file)
                    self._add(member.removesuffix(".npy"), shape, dtype)
        except (ValueError, zipfile.BadZipFile) as error:
            raise InputError(f"{self.path} cannot be read as an NPZ file: {error}. Check that it is whole.") from error


def read_variables(path: Path, name: str, hints: Hints, variable: str | None) -> Recording:
    """Read the file's one signal, or ``variable``. Other variables may state the rate, unit, names and labels."""
    file = _Variables(path)
    file.unpack_cell_arrays()
    if variable is None:
        variable = _only_signal(file, hints)
    elif variable not in file.numeric:
        raise InputError(f"{path} has no array {variable!r}. Name one of {listing(file.numeric)}.")
    shape = file.shapes[variable]
    check_size(f"{path}: {variable}", 8 * math.prod(shape), LARGEST_ARRAY)
    channel_variable = _channel_variable(file, variable)
    hints = _stated_hints(file, variable, channel_variable, hints)
    columns = _label_columns(file, variable, channel_variable)
    recording = from_stored(path, name, partial(file.get, variable), shape, hints, columns)
    return replace(recording, identity=f"{file_identity(path)} {variable} {hints} {recording.n_times}")


def _label_columns(file: _Variables, signal: str, channel_variable: str | None) -> dict[str, list[str]]:
    """Give the labels as columns of text. For epochs, add the signal's neighbours that are as long as an axis of it."""
    counterpart = re.sub("^x", "y", _key(signal))  # y_test goes with X_test
    candidates = file.named((counterpart, *_LABELS), signal)
    candidates = [name for name in candidates if name != channel_variable and "chanlocs" not in name]
    label_variable = candidates[0] if candidates else None
    columns = label_columns(file.get(label_variable), "label") if label_variable else {}

    signal_shape = file.shapes[signal]
    if len(signal_shape) != 3:
        return columns
    for name, shape in file.shapes.items():
        if _parent(name) != _parent(signal) or name in (signal, channel_variable, label_variable):
            continue
        if _key(name) not in (*_OTHERS, *_RATES, *_UNITS) and math.prod(shape) in signal_shape:
            field = name.rpartition(".")[2].lower()
            columns = label_columns(file.get(name), field) | columns
    return columns


def _key(name: str) -> str:
    """Spell a variable's last name as the lists above do: "rec.Ch_Names" gives "chnames"."""
    return name.rpartition(".")[2].lower().replace("_", "")


def _parent(name: str) -> str:
    """Give the struct that holds a variable, or "" at the top of the file."""
    return name.rpartition(".")[0]


def _flatten(name: str, value: Any) -> dict[str, np.ndarray]:
    """Give the arrays within a struct. Cells of one shape are stacked, and what fits no array is left out."""
    if isinstance(value, dict):
        arrays: dict[str, np.ndarray] = {}
        for field, item in value.items():
            arrays |= _flatten(f"{name}.{field}", item)
        return arrays
    try:
        values = np.asarray(value)
    except ValueError:
        return {}
    return {name: values} if values.size and values.dtype.kind in "fiubU" else {}


def _only_signal(file: _Variables, hints: Hints) -> str:
    """Find the signal by elimination. Each preference applies only if some candidate meets it."""
    candidates = [name for name in file.numeric if _could_be_signal(name, file.shapes[name])]

    matrices = [name for name in candidates if sum(length > 1 for length in file.shapes[name]) > 1]
    candidates = matrices or candidates
    if hints.channels:
        fitting_channels = [name for name in candidates if len(hints.channels) in file.shapes[name]]
        candidates = fitting_channels or candidates
    named_as_signals = [name for name in candidates if _key(name) in _SIGNALS]
    candidates = named_as_signals or candidates
    if len(candidates) != 1:
        contents = listing(f"{name} {shape}" for name, shape in file.shapes.items()) or "nothing"
        raise InputError(
            f"{file.path} holds {contents}. A signal is one matrix of channels and samples, or epochs of one length. "
            "If there are several, name one in data.variable, --variable, or a trial table's column 'variable'."
        )
    return candidates[0]


def _could_be_signal(name: str, shape: tuple[int, ...]) -> bool:
    """Rule out scalars, arrays of over three axes, and variables or structs whose names say they are something else."""
    if len(shape) > 3 or math.prod(shape) <= 1:
        return False
    not_signals = (*_LABELS, *_CHANNELS, *_RATES, *_OTHERS)
    return not any(_key(part) in not_signals for part in name.split("."))


def _channel_variable(file: _Variables, signal: str) -> str | None:
    """Find the variable with the channels' names."""
    for name in file.named(_CHANNELS, signal):
        if name not in file.numeric:
            return name
    # FieldTrip and EEGLAB use "label" and "labels", as others do for the classes. Channels' names never repeat.
    texts = [name for name in file.named(("label", "labels"), signal) if name not in file.numeric]
    for name in sorted(texts, key=lambda name: "chanlocs" not in name):
        values = file.get(name).ravel()
        if len(set(values)) == len(values) and len(values) in file.shapes[signal]:
            return name
    return None


def _stated_hints(file: _Variables, signal: str, channel_variable: str | None, hints: Hints) -> Hints:
    """Combine the user's rate, unit and channel names with those that the file's variables state."""
    rate = _stated_rate(file, signal)
    unit = _stated_unit(file, signal)
    channels: Sequence[str] | None = hints.channels
    if not channels and channel_variable:
        channels = [as_text(cell) for cell in file.get(channel_variable).ravel()]
    return make_hints(hints.rate(file.path, rate), hints.voltage(file.path, unit), channels)


def _stated_rate(file: _Variables, signal: str) -> float | None:
    for name in file.named(_RATES, signal):
        if name in file.numeric:
            rates = np.unique(file.get(name))
            if len(rates) == 1:
                return float(rates[0])
    return None


def _stated_unit(file: _Variables, signal: str) -> str | None:
    for name in file.named(_UNITS, signal):
        units = {unit_named(as_text(cell)) for cell in file.get(name).ravel()}
        if len(units) == 1:
            return units.pop()
    return None
