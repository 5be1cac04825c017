"""What a run warned of, kept for its results."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collect_notes() -> Iterator[list[str]]:
    """Gather emonet's distinct warnings in the list that is yielded."""
    notes: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.getMessage() not in notes:
                notes.append(record.getMessage())

    logger, collector = logging.getLogger("emonet"), Collector(logging.WARNING)
    logger.addHandler(collector)
    try:
        yield notes
    finally:
        logger.removeHandler(collector)
