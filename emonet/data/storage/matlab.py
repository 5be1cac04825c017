"""MATLAB files, v5 to v7.3, a variable at a time."""

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from emonet.data.storage.memory import LARGEST_ARRAY, check_file, check_size
from emonet.errors import InputError

_HEADER = 128  # bytes
_NUMERIC = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


class MatFile:
    """Opening reads headers only. ``shapes`` has every variable, and ``numeric`` names the plain arrays."""

    def __init__(self, path: Path) -> None:
        import pymatreader

        check_file(path)
        self.path = path
        with self._reading():
            self._hdf5 = self._check_container()
            variables = pymatreader.whosmat(path)
        self.shapes: dict[str, tuple[int, ...]] = {name: tuple(shape) for name, shape, _ in variables}
        self.numeric = [name for name, _, kind in variables if kind in _NUMERIC]

    def array(self, name: str) -> np.ndarray:
        """Load a numeric variable, with the shape that MATLAB shows."""
        values = np.asarray(self.value(name))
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
        size = 8 * math.prod(self.shapes[name])
        if self._hdf5 and name not in self.numeric:  # v5 itself limits what a struct or cell can hold
            import h5py

            with h5py.File(self.path, "r") as file:
                sizes: list[int] = []
                file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
            size = sum(sizes)
        check_size(f"{self.path}: {name}", size, LARGEST_ARRAY)

    def _check_container(self) -> bool:
        """Tell whether the file is v7.3. SciPy lists a truncated v5 file without complaint, so walk its tags."""
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            header = file.read(_HEADER)
            order = {b"IM": "<", b"MI": ">"}.get(header[126:])
            if order is None:
                raise ValueError("it has no MATLAB header")
            if struct.unpack(f"{order}H", header[124:126])[0] == 0x200:
                return True
            while len(tag := file.read(8)) == 8:
                file.seek(struct.unpack(f"{order}2I", tag)[1], 1)
            if tag or file.tell() > size:
                raise ValueError("it is truncated")
        return False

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
