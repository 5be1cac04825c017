"""Match what a setting lists to the identifiers and labels in the data."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from emonet.errors import InputError, as_list, listing

_SUBJECTS: ContextVar[Any] = ContextVar("subjects", default=None)
_MARKER_CODE = re.compile(r"(?:.*/)?[SRT]\s*(\d+)|.*/\s*(\d+)")  # as in "Stimulus/S  1", "T1" or "Comment/1"


def match_values(setting: str, wanted: Any, present: Iterable[str], source: str) -> list[str]:
    """Find the identifiers that a setting lists. Hydra reads 01 as the number 1, so numbers match by value."""
    known = list(dict.fromkeys(present))
    matched = []
    for value in as_list(wanted):
        hits = _exact(value, known)
        if len(hits) != 1:
            cause = f"could be any of {listing(hits)}. Put it in quotes" if hits else "is not among them"
            raise InputError(f"{source} has {listing(known, 40)}; {value!r} in {setting} {cause}.")
        matched += hits
    return list(dict.fromkeys(matched))


@contextmanager
def only_subjects(subjects: Any) -> Iterator[None]:
    """Tell the readers within what ``data.subjects`` will keep, so that they open nobody else's files."""
    token = _SUBJECTS.set(subjects)
    try:
        yield
    finally:
        _SUBJECTS.reset(token)


def asked_for(present: Sequence[str]) -> set[str]:
    """Give those of the subjects ``present`` whose files must be opened, within ``only_subjects``."""
    subjects = _SUBJECTS.get()
    if subjects is None:
        return set(present)
    wanted: set[str] = set()
    for value in as_list(subjects):
        hits = _exact(value, set(present))
        if not hits:  # this subject may be named within any of the files
            return set(present)
        wanted.update(hits)
    return wanted or set(present)


def class_hits(value: Any, labels: Iterable[str]) -> list[str]:
    """Give the labels that a class may stand for. "Stimulus/S  1" also goes by "Stimulus/S 1", "S1" and 1."""
    known = list(labels)
    exact = _exact(value, known)
    if exact:
        return exact
    typed = _normalised(str(value))
    similar = [label for label in known if typed in (_normalised(label), _normalised(label.rpartition("/")[2]))]
    if similar:
        return similar
    return [label for label in known if _marker_code(label) == number(typed)]


def _marker_code(label: str) -> float:
    """Give the number in a marker's name, or NaN, which equals nothing."""
    match = _MARKER_CODE.fullmatch(label)
    return number(match[1] or match[2]) if match else math.nan


def match_classes(wanted: Any, labels: Sequence[str], source: str) -> list[str]:
    """Give the labels that ``data.classes`` stands for, in its order. A class that fits none or several is refused."""
    matched = []
    for value in as_list(wanted):
        hits = class_hits(value, labels)
        if len(hits) > 1 and not _exact(value, labels):
            short = ["".join(hit.rpartition("/")[2].split()) for hit in hits]
            suggestions = short if len(set(short)) == len(hits) else hits
            raise InputError(
                f"{source}: {value!r} in data.classes could be {' or '.join(map(repr, hits))}. "
                f"Type {' or '.join(suggestions)} in its place."
            )
        if len(hits) != 1:
            hits = match_values("data.classes", [value], labels, source)  # raises, and says why
        matched += hits
    return list(dict.fromkeys(matched))


def misspellings(column: str, values: Iterable[str]) -> dict[str, str]:
    """Map each value that differs from a commoner one only in case, spacing or a full stop to a complaint.

    Two spellings of a label would be two classes; two of a subject would leak across folds.
    """
    commonest: dict[str, str] = {}
    faults = {}
    for value, _ in Counter(values).most_common():
        key = _normalised(value).rstrip(".") or value
        usual = commonest.setdefault(key, value)
        if usual != value:
            faults[value] = (
                f"the {column} is spelled both {usual!r} and {value!r}. Use one spelling, or clearly different names."
            )
    return faults


def number(text: str) -> float:
    """Parse a number, or give NaN."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def _exact(value: Any, known: Iterable[str]) -> list[str]:
    """Give the texts that equal ``value``. A number or a bool, as Hydra makes them, equals any spelling of it."""
    if isinstance(value, str):
        return [text for text in known if text == value]
    return [text for text in known if number(text) == value or text.lower() == str(value).lower()]


def _normalised(text: str) -> str:
    """Remove differences of case, spacing and Unicode form."""
    return "".join(unicodedata.normalize("NFKC", text).casefold().split())
