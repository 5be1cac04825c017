"""Warnings and progress bars, on standard error."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from emonet import progress

_console = Console(stderr=True, highlight=False)


@contextmanager
def printed_warnings() -> Iterator[None]:
    """Print each of emonet's warnings once."""
    seen: set[str] = set()

    class Printer(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.getMessage() not in seen:
                seen.add(record.getMessage())
                _console.print(Text.assemble(("note: ", "yellow"), record.getMessage()), soft_wrap=True)

    logger, printer = logging.getLogger("emonet"), Printer(logging.WARNING)
    logger.addHandler(printer)
    try:
        yield
    finally:
        logger.removeHandler(printer)


@contextmanager
def progress_bars(live: bool = True) -> Iterator[progress.Progress]:
    """Yield a function that opens a bar and gives its setter. Log files and parallel jobs get a line instead."""
    columns = (TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=_console, disable=not (live and _console.is_terminal)) as bars:

        def open_bar(stage: str, total: int) -> progress.Advance:
            if bars.disable:
                _console.print(f"{stage} ({total})", markup=False)
            bar = bars.add_task(stage, total=total)
            return lambda done: bars.update(bar, completed=done)

        yield open_bar
