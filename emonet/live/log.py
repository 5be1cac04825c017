"""A CSV file that grows by whole rows."""

from pathlib import Path

import pandas as pd

from emonet.files import to_csv


class CsvLog:
    """Appends rows without a buffer and in one system call, so that a kill leaves the file whole."""

    def __init__(self, path: Path, no_rows: pd.DataFrame) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._path = path
        self._file = path.open("wb", buffering=0)
        self._append(to_csv(no_rows))

    def write(self, rows: pd.DataFrame) -> None:
        # As text, since the ten digits that other numbers get are too few for a clock that has run for months.
        timestamps = [f"{seconds:.6f}" for seconds in rows["timestamp"]]
        self._append(to_csv(rows.assign(timestamp=timestamps), header=False))

    def close(self) -> None:
        self._file.close()

    def _append(self, text: str) -> None:
        content = text.encode()
        size = self._file.tell()
        if self._file.write(content) != len(content):
            self._file.truncate(size)
            raise OSError(f"{self._path} cannot grow any more")
