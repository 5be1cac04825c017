"""emonet's warnings, which commands print and results keep."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def collect_notes(announce: Callable[[str], None] = lambda note: None) -> Iterator[list[str]]:
    """Gather the distinct warnings in the list that is yielded, and ``announce`` each as it first comes."""
    notes: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if (note := record.getMessage()) not in notes:
                notes.append(note)
                announce(note)

    logger, collector = logging.getLogger("emonet"), Collector(logging.WARNING)
    logger.addHandler(collector)
    try:
        yield notes
    finally:
        logger.removeHandler(collector)
