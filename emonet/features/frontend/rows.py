"""Features that are too many for memory, and are read from a file as they are needed."""

import math
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from emonet.errors import InputError

MOST_IN_MEMORY = 1 << 30  # bytes
_PIECE = 1 << 22  # numbers


class DiskRows:
    """A float32 array in a file. Indexing its first axis gives a tensor, as indexing a tensor would.

    The file is mapped anew for each read. One lasting map would count every page ever read as the process's memory.
    """

    dtype = torch.float32
    device = torch.device("cpu")

    def __init__(self, path: Path, shape: Sequence[int]) -> None:
        self.path = path
        self.shape = torch.Size(shape)
        self.nbytes = 4 * self.shape.numel()

    @classmethod
    def temporary(cls, shape: Sequence[int]) -> "DiskRows":
        """Make rows of zeros in a file that is removed with them."""
        with tempfile.NamedTemporaryFile(prefix="emonet-", suffix=".bin", delete=False) as file:
            rows = cls(Path(file.name), shape)
            file.truncate(rows.nbytes)
        weakref.finalize(rows, rows.path.unlink, missing_ok=True)
        return rows

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> Tensor:
        mapped = np.memmap(self.path, np.float32, "r", shape=tuple(self.shape))
        chosen = mapped[rows.numpy() if isinstance(rows, Tensor) else rows]
        return torch.from_numpy(np.require(chosen, requirements=["OWNDATA", "WRITEABLE"]).view(np.ndarray))

    def __setitem__(self, rows: np.ndarray, values: Tensor) -> None:
        np.memmap(self.path, np.float32, "r+", shape=tuple(self.shape))[rows] = values.numpy()

    def opened(self) -> "Rows":
        """Give one tensor, mapped and private to this process, if the rows are few enough for that."""
        if self.nbytes > MOST_IN_MEMORY:
            return self
        if not len(self):
            return torch.zeros(self.shape, device="cpu")
        return torch.from_numpy(np.memmap(self.path, np.float32, "c", shape=tuple(self.shape)))


Rows = Tensor | DiskRows


def zeros(shape: Sequence[int]) -> Rows:
    """Make room for features: in memory, or in a temporary file if they are many."""
    if 4 * math.prod(shape) > MOST_IN_MEMORY // 2:
        return DiskRows.temporary(shape)
    return torch.zeros(tuple(shape), device="cpu")


def split_rows(rows: Any, numbers_in_row: int, numbers: int = _PIECE) -> Iterator[Any]:
    """Cut the indices ``rows`` into parts that select about that many ``numbers``."""
    size = max(1, numbers // numbers_in_row)
    if isinstance(rows, np.ndarray):
        rows = np.require(rows, requirements="W")  # pandas gives read-only arrays, and torch warns of them
    for start in range(0, len(rows), size):
        yield rows[start : start + size]


def in_pieces(x: Rows, rows: Any, numbers: int = _PIECE) -> Iterator[Tensor]:
    """Yield ``x[rows]`` in pieces of about that many ``numbers``."""
    for part in split_rows(rows, x.shape[1:].numel(), numbers):
        if isinstance(x, Tensor) and isinstance(part, Tensor):
            yield x.index_select(0, part)
        else:
            yield x[part]


class RowWriter:
    """Takes pieces (rows, ...) one after another, and writes them to ``file``.

    Without a file it holds them in memory, and moves them to a temporary file once they are many.
    """

    def __init__(self, file: BinaryIO | None = None) -> None:
        self.shape = [0]
        self._file = file
        self._held: list[Tensor] = []
        self._temporary: DiskRows | None = None

    def add(self, piece: Tensor) -> None:
        if self.shape[1:] not in ([], list(piece.shape[1:])):
            raise InputError(
                f"its features have the shape {tuple(piece.shape[1:])}, and earlier ones {tuple(self.shape[1:])}. "
                "Set window.length, so that all windows are alike."
            )
        self.shape = [self.shape[0] + len(piece), *piece.shape[1:]]
        self._held.append(piece.float())
        if self._file:
            self._write(self._file)
        elif 4 * math.prod(self.shape) > MOST_IN_MEMORY // 2:
            if self._temporary is None:
                self._temporary = DiskRows.temporary([0])
            with self._temporary.path.open("ab") as file:
                self._write(file)

    def _write(self, file: BinaryIO) -> None:
        for piece in self._held:
            file.write(piece.contiguous().numpy().reshape(-1).data)
        self._held.clear()

    def rows(self) -> Rows:
        """Give all the pieces of a writer that was given no file, joined on the first axis."""
        if self._temporary is None:
            return torch.cat(self._held)
        self._temporary.shape = torch.Size(self.shape)
        self._temporary.nbytes = 4 * math.prod(self.shape)
        return self._temporary


def gathered(pieces: Iterable[Tensor]) -> Rows:
    """Join pieces on their first axis, in a temporary file if they are many."""
    writer = RowWriter()
    for piece in pieces:
        writer.add(piece)
    return writer.rows()
