"""The layout of EDF and BDF files: enough to find truncation, and to read one channel without the rest."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from emonet.data.formats.memory import check_file
from emonet.errors import InputError, listing
from emonet.notes import note

_BLOCK = 256  # bytes of header for the file, and for each channel


class EdfLayout:
    """``records`` counts the whole data records in the file, and ``declared`` those that its header promises.

    A record lasts ``seconds``, and has ``counts`` samples of each channel, of ``width`` bytes.
    """

    def __init__(self, path: Path) -> None:
        check_file(path)
        self.path, kind = path, path.suffix[1:].upper()
        with path.open("rb") as file:
            start = file.read(_BLOCK)
            actual = {b"\xff": "BDF", b"0": "EDF"}.get(start[:1])
            try:
                n_channels = int(_field(start, 252, 4))
                rest = file.read(_BLOCK * max(n_channels, 0))
                self.declared, self.seconds = int(_field(start, 236, 8)), float(_field(start, 244, 8))
                self.channels = [_field(rest, 16 * index, 16) for index in range(n_channels)]
                self.counts = [int(_field(rest, 216 * n_channels + 8 * i, 8)) for i in range(n_channels)]
                valid = actual is not None and min(self.counts) > 0 and self.seconds > 0
            except ValueError:
                valid = False
        if not valid:
            raise InputError(
                f"{path} cannot be read as a recording: it has no whole {kind} header. "
                "Check that the file is complete, and that its extension fits its format."
            )
        if actual != kind:
            raise InputError(f"{path} holds {actual}, not {kind}. Rename it to end in .{str(actual).lower()}.")
        self._header, self.discontinuous = rest, _field(start, 192, 44)[3:5] == "+D"
        self.units = [decode(rest[96 * n_channels + 8 * i :][:8]).strip(" \0") for i in range(n_channels)]
        self.width, self._offset = 3 if kind == "BDF" else 2, _BLOCK * (n_channels + 1)
        self._edges = self.width * np.cumsum([0, *self.counts])
        self.records, spare = divmod(path.stat().st_size - self._offset, self.width * sum(self.counts))
        # A file that ends with a whole record may have been cropped on purpose.
        if self.records < 1 or (spare and self.records < self.declared):
            raise InputError(
                f"{path} is truncated: it holds {max(self.records, 0)} of its {self.declared} data records. "
                "Copy or download it again."
            )

    @property
    def sfreq(self) -> float:
        return max(self.counts) / self.seconds

    @property
    def n_times(self) -> int:
        return max(self.counts) * self.records

    def map(self) -> np.ndarray:
        """Give the records, shape (records, bytes), without reading them."""
        return np.asarray(np.memmap(self.path, np.uint8, "r", self._offset, (self.records, int(self._edges[-1]))))

    def bytes_of(self, records: np.ndarray, channel: int) -> np.ndarray:
        return records[:, self._edges[:-1][channel] : self._edges[1:][channel]]

    def low_bytes(self, channel: int) -> np.ndarray:
        """Give the low 8 bits of each stored sample of a channel, shape (times,)."""
        return np.array(self.bytes_of(self.map(), channel)[:, :: self.width]).ravel()

    def stored(self, records: np.ndarray, channel: int) -> np.ndarray:
        """Give a channel's whole numbers in some records, shape (times,)."""
        content = np.ascontiguousarray(self.bytes_of(records, channel)).reshape(-1, self.width)
        if self.width == 2:
            return content.view("<i2").ravel()
        padded = np.empty((len(content), 4), np.uint8)
        padded[:, 1:] = content
        return padded.view("<i4").ravel() >> 8

    def calibration(self, channels: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Give the gains and offsets that turn stored numbers into each channel's unit."""
        fields = [[(104 + 8 * k) * len(self.channels) + 8 * i for i in channels] for k in range(4)]
        try:
            low, high, least, most = np.array(
                [[float(_field(self._header, at, 8).replace(",", ".")) for at in each] for each in fields]
            )
        except ValueError as error:
            raise InputError(f"{self.path} has a channel whose range is no number. Export it again.") from error
        if undefined := [
            self.channels[i] for i, bad in zip(channels, (low == high) | (least == most), strict=True) if bad
        ]:
            note(f"{self.path}: the range of {listing(undefined)} is empty, so their scale is arbitrary.")
        gains = np.where(low == high, 1, high - low) / np.where(least == most, 1, most - least)
        return gains, low - least * gains


def decode(content: bytes) -> str:
    """The standards ask for ASCII or UTF-8, and devices write Latin-1 too, or a micro sign in Shift JIS."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.replace(b"\x83\xca", b"\xb5").decode("latin-1")


def _field(header: bytes, start: int, length: int) -> str:
    return header[start : start + length].decode("latin-1").split("\0")[0].strip()
