"""Signals that are bare arrays, continuous or in epochs."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from emonet.data.formats.epochs import end_to_end, epoch_reader
from emonet.data.formats.hints import Hints, make_hints, unstated
from emonet.data.formats.memory import LARGEST_TABLE, recent
from emonet.data.formats.roles import NOT_VOLTAGES, kinds_of, role_of
from emonet.data.formats.sheets import as_text
from emonet.data.formats.text import clean, read_text
from emonet.data.recording import MICROVOLTS_PER, Event, Recording, array_reader, file_identity, runs
from emonet.errors import InputError
from emonet.notes import note

Columns = Mapping[str, Sequence[str]]

# The axes of epochs and of times, by the axis of channels: as in MNE, in EEGLAB and in Keras.
_AXES = {1: (0, 2), 0: (2, 1), 2: (0, 1)}


def from_array(
    signal: np.ndarray, sfreq: float | None, channels: Sequence[str] | None, unit: str | None, name: str
) -> Recording:
    """Wrap an array of shape (channels, times)."""
    if sfreq is None or channels is None or unit is None:
        raise InputError(f"{name} does not say its rate, channels or unit. Pass sfreq, ch_names and unit.")
    hints = make_hints(sfreq, unit, channels)
    if signal.ndim != 2 or len(signal) != len(channels):
        raise InputError(
            f"{name} has the shape {signal.shape}, but ch_names has {len(channels)} names. "
            f"Pass an array of shape ({len(channels)}, times)."
        )
    _check_real(name, signal)
    recording, scales = _described(name, name, hints)
    return replace(recording, n_times=signal.shape[1], read=array_reader(lambda: signal, scales))


def read_npy(path: Path, name: str, hints: Hints) -> Recording:
    signal, columns = _map(path), {}
    _check_real(path, signal)
    if signal.ndim == 3 and (labels := label_file(path)):
        note(f"{name}: its labels are taken from {labels.name}.")
        columns = _read_labels(labels, signal.shape)
    recording = from_stored(path, name, lambda: _map(path), signal.shape, hints, columns)
    return replace(recording, identity=f"{file_identity(path)} {hints} {len(recording.annotations)}")


def label_file(path: Path) -> Path | None:
    """Find the labels beside an NPY file: s01_labels.txt for s01.npy, or y.npy for X.npy."""
    base = re.sub(r"(^|[_-])(x|data|eeg)$", "", path.stem, flags=re.IGNORECASE)
    stems = [f"{base}_{word}" if base else word for word in ("labels", "label", "y", "Y")]
    files = (path.with_name(stem + suffix) for stem in stems for suffix in (".npy", ".txt", ".csv"))
    return next(filter(Path.is_file, files), None)


def label_columns(values: np.ndarray, name: str) -> dict[str, list[str]]:
    """Give a vector as one column of text, a one-hot matrix as its indices, and another as ``name_1`` and so on."""
    values = np.atleast_1d(values.squeeze())
    if values.ndim == 2 and values.dtype.kind in "fiub":
        values = values.T if values.shape[0] < values.shape[1] else values
        if not (np.isin(values, (0, 1)).all() and (values.sum(axis=1) == 1).all()):
            return {f"{name}_{index}": list(map(as_text, own)) for index, own in enumerate(values.T, 1)}
        values = values.argmax(axis=1)
    return {name: list(map(as_text, values))} if values.ndim == 1 else {}


def from_stored(
    path: Path, name: str, load: Callable[[], np.ndarray], shape: tuple[int, ...], hints: Hints, columns: Columns
) -> Recording:
    """Wrap an array whose axes are in any order. The numbers of names and of labels tell which is which.

    Those of ``columns`` that have a cell for each epoch, or for each sample, label the signal.
    """
    full = (1, *shape) if len(shape) == 1 else shape
    if len(full) not in (2, 3) or 0 in full:
        raise InputError(f"{path} has the shape {shape}. Save channels and samples, or epochs of them, in each file.")
    recording, scales = _described(f"{path}, of shape {shape},", name, hints)
    fitting = [axis for axis in _AXES if full[axis : axis + 1] == (len(scales),)]
    if not fitting or (len(fitting) > 1 and (len(full) == 2 or 1 not in fitting)):
        raise InputError(
            f"{path} has the shape {shape}, and channels has {len(scales)} names. "
            "Exactly one axis must have a name for each of its entries."
        )
    axis, labels = fitting[0], columns.get("label", ())
    if len(full) == 2:
        read = array_reader(lambda: np.moveaxis(recent(load).reshape(full), axis, 0), scales)
        events = _runs(labels, recording.sfreq) if len(labels) == full[1 - axis] else ()
        return replace(recording, n_times=full[1 - axis], read=read, annotations=events)

    epochs, times = _AXES[axis]
    if labels and len(labels) not in (full[epochs], full[times]):
        raise InputError(f"{path} has the shape {shape}, but {len(labels)} labels. Give one for each epoch.")
    if len(labels) != full[epochs] if labels else full[times] < min(full[epochs], recording.sfreq / 2):
        epochs, times = times, epochs
    if not labels:
        note(
            f"{name} is read as {full[epochs]} epochs of {full[times]} samples, with no labels. Give them in a trial "
            f"table with the column epoch, or in {f'{path.stem}_labels.txt' if path.suffix == '.npy' else 'y'}."
        )
    read = epoch_reader(lambda i: recent(load).reshape(full).transpose(epochs, axis, times)[i], full[times], scales)
    own = {key: cells for key, cells in columns.items() if len(cells) == full[epochs]}
    rows = [{key: cells[index] for key, cells in own.items()} for index in range(full[epochs])]
    return end_to_end(replace(recording, read=read), full[times], rows)


def _map(path: Path) -> np.ndarray:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{path} cannot be read as an NPY array: {error}. "
            "Check that it is whole, and that numpy.save wrote it from an array of numbers."
        ) from error


def _read_labels(path: Path, shape: tuple[int, ...]) -> dict[str, list[str]]:
    if path.suffix == ".npy":
        return label_columns(np.array(_map(path)), "label")
    lines = [clean(line).strip('"') for line in read_text(path, LARGEST_TABLE).strip().split("\n")]
    titled = len(lines) - 1 in shape and lines[0] not in lines[1:] and len(lines) not in shape
    if any(re.search(r"[,;\t]", line) for line in lines):
        raise InputError(f"{path} has several columns. Give one label a line, or write a trial table.")
    # numpy.savetxt writes 1 as 1.000000000000000000e+00.
    return {"label": [as_text(float(x)) if re.fullmatch(r"-?\d\.\d+e[+-]\d+", x) else x for x in lines[titled:]]}


def _runs(labels: Sequence[str], sfreq: float) -> tuple[Event, ...]:
    spans = zip(*runs(np.array(labels)), strict=True)
    return tuple(Event(start / sfreq, length / sfreq, labels[start]) for start, length in spans if labels[start])


def _described(source: str, name: str, hints: Hints) -> tuple[Recording, np.ndarray]:
    """Give a recording with no samples yet, and each channel's factor to µV."""
    if hints.sfreq is None or hints.unit is None or hints.channels is None:
        raise unstated(source, sfreq=hints.sfreq, unit=hints.unit, channels=hints.channels)
    scales = np.array([1.0 if role_of(each) in NOT_VOLTAGES else MICROVOLTS_PER[hints.unit] for each in hints.channels])
    empty = array_reader(lambda: np.zeros((len(scales), 0)))
    return Recording(name, hints.sfreq, hints.channels, 0, empty, kinds_of(hints.channels)), scales


def _check_real(source: object, signal: np.ndarray) -> None:
    if signal.dtype.kind not in "fiu":
        raise InputError(f"{source} holds values of type {signal.dtype}. A signal is made of real numbers.")
