"""Pickled NumPy arrays, read without running anything that the file names."""

import pickle
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, ClassVar

import numpy as np

from emonet.data.formats.memory import LARGEST_ARRAY, check_file, check_size
from emonet.errors import InputError

_BULK = 1 << 18  # bytes; more than one frame of a pickle holds


class _Dtype:
    """Stands in for ``numpy.dtype`` while unpickling, and accepts only numeric types."""

    def __init__(self, code: Any, *_: Any) -> None:
        if not re.fullmatch(r"[fiu][1248]", code):
            raise pickle.UnpicklingError(f"it holds an array of type {code!r}, not of numbers")
        self.dtype = np.dtype(code)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.dtype = self.dtype.newbyteorder(state[1])


class PickledArray:
    """Stands in for an array while unpickling, so that NumPy is handed nothing but bytes and a numeric type."""

    shape: tuple[int, ...] = ()

    def __init__(self, *_: Any) -> None:
        pass

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        shape, dtype, self._fortran, content = state[-4:]
        self.shape = tuple(map(int, shape))
        self._dtype = dtype.dtype
        # Python 2 wrote bytes as text.
        self._content = content.encode("latin-1") if isinstance(content, str) else content
        if self._content and len(self._content) != np.prod(self.shape) * self._dtype.itemsize:
            raise pickle.UnpicklingError("an array's size does not fit its shape")

    def values(self) -> np.ndarray:
        """Give the array as a read-only view of the pickled bytes."""
        return np.frombuffer(self._content, self._dtype).reshape(self.shape, order="F" if self._fortran else "C")


def _from_buffer(content: bytes, dtype: _Dtype, shape: tuple[int, ...], order: str) -> PickledArray:
    array = PickledArray()
    array.__setstate__((shape, dtype, order == "F", content))
    return array


_STAND_INS = {
    "numpy.ndarray": PickledArray,
    "numpy.dtype": _Dtype,
    "numpy.core.multiarray._reconstruct": PickledArray,
    "numpy.core.numeric._frombuffer": _from_buffer,
    "_codecs.encode": lambda text, _: text.encode("latin-1"),
}


# The unpickler written in C allocates whatever a file asks for, and cannot skip.
class _Unpickler(pickle._Unpickler):
    dispatch: ClassVar[dict[int, Any]] = dict(pickle._Unpickler.dispatch)
    dispatch[pickle.BYTEARRAY8[0]] = dispatch[pickle.BINBYTES8[0]]

    def find_class(self, module: str, name: str) -> Any:
        key = f"{module}.{name}".replace("numpy._core.", "numpy.core.")
        if key not in _STAND_INS:
            raise pickle.UnpicklingError(f"it names {module}.{name}, and loading that could run code")
        return _STAND_INS[key]


class _BoundedFile:
    """A file that refuses to be read past its end, and can skip the contents of large arrays."""

    def __init__(self, file: IO[bytes], size: int, skim: bool) -> None:
        self._file = file
        self._size = size
        self._skim = skim
        self.readline = file.readline

    def read(self, count: int) -> bytes:
        if self._file.tell() + count > self._size:
            raise pickle.UnpicklingError("it is truncated")
        if self._skim and count > _BULK:
            self._file.seek(count, 1)
            return b""
        return self._file.read(count)


def read_pickle(path: Path, *, skim: bool = False) -> dict[str, PickledArray]:
    """Give the arrays of a pickled dict. With ``skim``, those of more than 256 kB have a shape but no values."""
    with _refusing(path, "a pickled dict"), path.open("rb") as file:
        return _arrays(_load(file, path.stat().st_size, skim))


def read_pickled_array(path: Path, *, skim: bool = False) -> PickledArray:
    """Give the array that is all a pickle holds. ``skim`` is as in ``read_pickle``."""
    with _refusing(path, "a pickled array"), path.open("rb") as file:
        content = _load(file, path.stat().st_size, skim)
        if not isinstance(content, PickledArray):
            raise TypeError(type(content))
        return content


def read_npz_pickle(path: Path, entry: str) -> dict[Any, PickledArray]:
    """Give the arrays of a dict whose pickled bytes are an ``entry`` of an NPZ file."""
    with _refusing(path, f"a whole NPZ file with a pickled dict under {entry!r}"), zipfile.ZipFile(path) as archive:
        member = archive.getinfo(f"{entry}.npy")
        check_size(f"{path}: {entry}", member.file_size, LARGEST_ARRAY)
        with archive.open(member) as file:
            read_npy_header(file)
            content = _load(file, member.file_size, skim=False)
            file.read(1)  # the checksum is tested at the end
            return _arrays(content)


def read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """Read the shape and type at the start of an NPY file, which leaves ``file`` at the first value."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def _load(file: IO[bytes], size: int, skim: bool) -> Any:
    return _Unpickler(_BoundedFile(file, size, skim), encoding="latin-1").load()


def _arrays(content: Any) -> dict[Any, PickledArray]:
    return {key: value for key, value in content.items() if isinstance(value, PickledArray)}


@contextmanager
def _refusing(path: Path, expected: str) -> Iterator[None]:
    """Turn any failure to unpickle into an ``InputError``. ``expected`` says what the file should have been."""
    check_file(path, LARGEST_ARRAY)
    try:
        yield
    except (InputError, MemoryError, OSError):
        raise
    except Exception as error:  # damage shows as almost any error
        cause = error if isinstance(error, pickle.UnpicklingError) else f"it is not {expected}"
        raise InputError(
            f"{path} is refused: {cause}. Only NumPy arrays and plain containers are read from a pickle. "
            "Download it again from its publisher."
        ) from error
