"""Notes: what a user should know about a result, though it is no error.

A run returns its notes as data, whatever the level of logging. Each is also logged as a warning.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_log = logging.getLogger("emonet")
_listeners: ContextVar[tuple[Callable[[str], None], ...]] = ContextVar("listeners", default=())
_muted = ContextVar("muted", default=False)


def note(text: str) -> None:
    """Add a note to every open ``collect_notes``, and log it."""
    if _muted.get():
        return
    for listener in _listeners.get():
        listener(text)
    _log.warning(text)


@contextmanager
def collect_notes(announce: Callable[[str], None] | None = None) -> Iterator[list[str]]:
    """Gather the distinct notes in the list that is yielded, and ``announce`` each as it first comes."""
    notes: list[str] = []

    def listen(text: str) -> None:
        if text in notes:
            return
        notes.append(text)
        if announce:
            announce(text)

    token = _listeners.set((*_listeners.get(), listen))
    # A logger without any handler would print each note once more, on standard error.
    silencer = logging.NullHandler()
    _log.addHandler(silencer)
    try:
        yield notes
    finally:
        _log.removeHandler(silencer)
        _listeners.reset(token)


@contextmanager
def muted_notes() -> Iterator[None]:
    """Drop the notes of some work that the user did not ask for by name."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)
