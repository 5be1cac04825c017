"""MATLAB files, v5 to v7.3, a variable at a time."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from emonet.data.formats.memory import LARGEST_ARRAY, check_file, check_size
from emonet.errors import InputError

_HEADER = 128  # bytes
_TAG = 8  # bytes before each element, which give its type and length
_START = 2048  # bytes, enough for a variable's header
_MATRIX = 14  # the types of element in a v5 file
_COMPRESSED = 15
_HDF5 = 0x200  # the version field of a v7.3 file
_NUMERIC = {"double", "single", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"}

_Variable = tuple[str, tuple[int, ...], str]  # name, shape and class


class MatFile:
    """A MATLAB file, of which opening reads only the headers.

    Attributes:
        shapes: The shape of every variable.
        numeric: The names of the plain numeric arrays.
        structs: The names of the structs.
    """

    def __init__(self, path: Path) -> None:
        check_file(path)
        self.path = path
        self._extents: dict[str, tuple[int, int]] = {}  # each variable's offset and length, in a v5 file
        with self._reading(), path.open("rb") as file:
            self._header = file.read(_HEADER)
            order = {b"IM": "<", b"MI": ">"}.get(self._header[126:])
            if order is None:
                raise ValueError("it has no MATLAB header")
            self._hdf5 = struct.unpack(f"{order}H", self._header[124:126])[0] == _HDF5
            variables = _list_hdf5(path) if self._hdf5 else list(self._index(file, order))
        self.shapes = {name: tuple(shape) for name, shape, _ in variables}
        self.numeric = [name for name, _, kind in variables if kind in _NUMERIC]
        self.structs = [name for name, _, kind in variables if kind == "struct"]

    def array(self, name: str) -> np.ndarray:
        """Load a numeric variable, with the shape that MATLAB shows."""
        values = np.asarray(self.value(name) if self._hdf5 else self._load_alone(name))
        if values.dtype.kind not in "fiu":
            raise InputError(f"{self.path}: {name} does not hold real numbers. Check that it is the right file.")
        return values.reshape(self.shapes[name])

    def value(self, name: str) -> Any:
        """Load any variable. Structs give dicts, cells give lists, and axes of length one are dropped."""
        import pymatreader

        with self._reading():
            self.check_size(name)
            return pymatreader.read_mat(self.path, variable_names=[name])[name]

    def check_size(self, name: str) -> None:
        """Refuse a variable that would take too much memory."""
        size = 8 * math.prod(self.shapes[name])
        if self._hdf5 and name not in self.numeric:  # v5 itself limits what a struct or cell can hold
            import h5py

            with h5py.File(self.path, "r") as file:
                sizes: list[int] = []
                file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
            size = sum(sizes)
        check_size(f"{self.path}: {name}", size, LARGEST_ARRAY)

    def _index(self, file: BinaryIO, order: str) -> Iterator[_Variable]:
        """Walk the tags of a v5 file, and show SciPy the start of each variable.

        On its own, SciPy misses truncation, and unpacks much of every variable on its way to one.
        """
        from scipy.io import whosmat

        size = self.path.stat().st_size
        offset = _HEADER
        while offset < size:
            file.seek(offset)
            kind, length = struct.unpack(f"{order}2I", file.read(_TAG).ljust(_TAG, b"\0"))
            if offset + _TAG + length > size:
                raise ValueError("it is truncated")
            start = file.read(min(length, _START))
            if kind == _COMPRESSED:
                start = zlib.decompressobj().decompress(start, _START)[_TAG:]
            elif kind != _MATRIX:
                raise ValueError("it is damaged")
            tag = struct.pack(f"{order}2I", _MATRIX, len(start))
            try:
                [variable] = whosmat(io.BytesIO(self._header + tag + start))
            except TypeError:  # an object, such as a string or a table, has no shape
                pass
            else:
                name = variable[0]
                self._extents[name] = (offset, _TAG + length)
                yield variable
            offset += _TAG + length

    def _load_alone(self, name: str) -> Any:
        """Load a variable of a v5 file from its own bytes, without touching the others."""
        from scipy.io import loadmat

        self.check_size(name)
        offset, length = self._extents[name]
        with self._reading(), self.path.open("rb") as file:
            file.seek(offset)
            return loadmat(io.BytesIO(self._header + file.read(length)))[name]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # damage shows as almost any error
            raise InputError(
                f"{self.path} cannot be read as a MATLAB file: {error}. "
                "Copy or download it again, or save it with -v7 or -v7.3."
            ) from error


def _list_hdf5(path: Path) -> list[_Variable]:
    import pymatreader

    return pymatreader.whosmat(path)
