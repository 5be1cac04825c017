"""The layout of EDF and BDF files: enough to find truncation, and to read one channel without the rest."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from emonet.data.formats.memory import check_file
from emonet.errors import InputError, listing
from emonet.notes import note

_BLOCK = 256  # bytes of header for the file, and for each channel
# The channels' header lists one field for all channels, then the next. For each field: the bytes that a channel
# has in the fields before it, and in the field itself.
_LABEL = (0, 16)
_UNIT = (96, 8)
_PHYSICAL_MIN = (104, 8)
_PHYSICAL_MAX = (112, 8)
_DIGITAL_MIN = (120, 8)
_DIGITAL_MAX = (128, 8)
_SAMPLES_PER_RECORD = (216, 8)


class EdfLayout:
    """The header of an EDF or BDF file, and access to its data records.

    Attributes:
        channels: The label of each channel.
        units: The unit of each channel, as the header spells it.
        counts: The samples of each channel in one record.
        seconds: The duration of a record.
        width: The bytes in a sample.
        records: The number of whole records in the file.
        declared: The number of records that the header promises.
        discontinuous: Whether the header says that records may have gaps between them.
    """

    def __init__(self, path: Path) -> None:
        check_file(path)
        self.path = path
        kind = path.suffix[1:].upper()
        with path.open("rb") as file:
            start = file.read(_BLOCK)
            actual = {b"\xff": "BDF", b"0": "EDF"}.get(start[:1])
            try:
                n_channels = int(_text(start[252:256]))
                self._header = file.read(_BLOCK * max(n_channels, 0))
                self._n_channels = n_channels
                self.declared = int(_text(start[236:244]))
                self.seconds = float(_text(start[244:252]))
                self.channels = [_text(cell) for cell in self._field(_LABEL)]
                self.counts = [int(_text(cell)) for cell in self._field(_SAMPLES_PER_RECORD)]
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
        self.discontinuous = _text(start[192:236])[3:5] == "+D"
        self.units = [decode(cell).strip(" \0") for cell in self._field(_UNIT)]
        self.width = 3 if kind == "BDF" else 2
        self._offset = _BLOCK * (n_channels + 1)
        self._edges = self.width * np.cumsum([0, *self.counts])  # of each channel's bytes within a record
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
        """Give one channel's part of some records, shape (records, bytes)."""
        return records[:, self._edges[:-1][channel] : self._edges[1:][channel]]

    def low_bytes(self, channel: int) -> np.ndarray:
        """Give the low 8 bits of each stored sample of a channel, shape (times,)."""
        return np.array(self.bytes_of(self.map(), channel)[:, :: self.width]).ravel()

    def stored(self, records: np.ndarray, channel: int) -> np.ndarray:
        """Give a channel's whole numbers in some records, shape (times,)."""
        content = np.ascontiguousarray(self.bytes_of(records, channel)).reshape(-1, self.width)
        if self.width == 2:
            return content.view("<i2").ravel()
        # Put the 24 bits at the top of 32, so that shifting them down extends the sign.
        padded = np.empty((len(content), 4), np.uint8)
        padded[:, 1:] = content
        return padded.view("<i4").ravel() >> 8

    def calibration(self, channels: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Give the gains and offsets that turn stored numbers into each channel's unit."""
        try:
            physical_min = self._numbers(_PHYSICAL_MIN, channels)
            physical_max = self._numbers(_PHYSICAL_MAX, channels)
            digital_min = self._numbers(_DIGITAL_MIN, channels)
            digital_max = self._numbers(_DIGITAL_MAX, channels)
        except ValueError as error:
            raise InputError(f"{self.path} has a channel whose range is no number. Export it again.") from error
        no_physical_range = physical_min == physical_max
        no_digital_range = digital_min == digital_max
        no_range = no_physical_range | no_digital_range
        undefined = [self.channels[channel] for channel, empty in zip(channels, no_range, strict=True) if empty]
        if undefined:
            note(f"{self.path}: the range of {listing(undefined)} is empty, so their scale is arbitrary.")
        physical_range = np.where(no_physical_range, 1, physical_max - physical_min)
        digital_range = np.where(no_digital_range, 1, digital_max - digital_min)
        gains = physical_range / digital_range
        return gains, physical_min - digital_min * gains

    def _field(self, field: tuple[int, int]) -> list[bytes]:
        """Give each channel's bytes in one field of the header."""
        before, length = field
        first = before * self._n_channels
        starts = range(first, first + length * self._n_channels, length)
        return [self._header[start : start + length] for start in starts]

    def _numbers(self, field: tuple[int, int], channels: Sequence[int]) -> np.ndarray:
        cells = self._field(field)
        return np.array([float(_text(cells[channel]).replace(",", ".")) for channel in channels])


def decode(content: bytes) -> str:
    """Decode header text. The standards ask for ASCII or UTF-8; devices also write Latin-1, or a Shift JIS µ."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.replace(b"\x83\xca", b"\xb5").decode("latin-1")


def _text(cell: bytes) -> str:
    return cell.decode("latin-1").split("\0")[0].strip()
