"""Text as people save it: its encoding, its separators and its numbers."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

from emonet.data.formats.memory import check_file
from emonet.errors import InputError
from emonet.notes import note

SEPARATORS = ("\t", ";", ",", "|")
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a number whose mark may as well group thousands
# UTF-32 comes first, because its mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = dict.fromkeys([0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF])
_NUMBER = re.compile(r"[+\-−]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_PEEK = 1 << 16


def read_text(path: Path, limit: int) -> str:
    """Decode a file of at most ``limit`` bytes. Lines end in a line feed, whatever they ended in."""
    check_file(path, limit)
    content = path.read_bytes()
    encoding = _encoding(content)
    try:
        text: str | None = content.decode(encoding)
    except UnicodeDecodeError as error:
        text = _decode_legacy(path, content, error) if encoding == "utf-8" else None
    if text is None or "\0" in text:
        raise InputError(
            f"{path} is not text in UTF-8, UTF-16 or Windows-1252. "
            "Check that it is whole and that its extension fits its format, or save it as CSV in UTF-8."
        )
    return _plain_lines(text)


def peek(path: Path) -> str:
    """Give the start of a file, well enough decoded to tell what kind of file it is."""
    with path.open("rb") as file:
        content = file.read(_PEEK)
    return _plain_lines(content.decode(_encoding(content), errors="replace"))


def split(line: str, separator: str) -> list[str]:
    """Give the cells of one line. A space as the separator stands for any run of white space."""
    if separator == " ":
        line = " ".join(line.split())
    try:
        return [clean(cell) for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:  # a cell too long for any table
        return [line]


def clean(cell: str) -> str:
    """Normalise Unicode, and remove invisible characters and surrounding space, so that look-alike texts are equal."""
    return unicodedata.normalize("NFC", cell).translate(_INVISIBLE).replace("\xa0", " ").strip()


def column_key(name: str) -> str:
    """Spell a column's name in one way: "Baseline onset (s)" gives "baseline_onset"."""
    bare = re.sub(r"\s*[(\[](s|sec|seconds)[)\]]$", "", clean(name).lower())
    return "_".join(bare.split())


def is_number(cell: str) -> bool:
    """Tell a finite number, with a decimal point or a decimal comma."""
    return _NUMBER.fullmatch(cell) is not None


def _encoding(content: bytes) -> str:
    """Detect UTF-16 and UTF-32 from the first bytes. Anything else is taken for UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:200]
    # In UTF-16 without a byte order mark, every other byte of Latin text is zero.
    even_zeros = start[0::2].count(0)
    odd_zeros = start[1::2].count(0)
    if even_zeros > len(start) / 4 and not odd_zeros:
        return "utf-16-be"
    if odd_zeros > len(start) / 4 and not even_zeros:
        return "utf-16-le"
    return "utf-8"


def _decode_legacy(path: Path, content: bytes, error: UnicodeDecodeError) -> str | None:
    """Decode as Windows-1252. Files do not state their code page, so show the user what this guess gives."""
    try:
        text = content.decode("cp1252")
    except UnicodeDecodeError:
        return None
    if "\0" not in text:
        line = text.count("\n", 0, error.start) + 1
        if not content.decode(errors="ignore").isascii():
            raise InputError(
                f"{path}, line {line} is not UTF-8, and the file is not Windows-1252 either: it mixes encodings, "
                "or has another code page. Save it in UTF-8."
            )
        line_start = text.rfind("\n", 0, error.start) + 1
        nearby = text[max(error.start - 20, line_start) : error.start + 20]
        note(
            f"{path} is not UTF-8, and was read as Windows-1252: line {line} has {nearby.splitlines()[0]!r}. "
            "If that is wrong, save the file in UTF-8."
        )
    return text


def _plain_lines(text: str) -> str:
    # DOS ends a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
