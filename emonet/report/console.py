"""Warnings and progress bars, on standard error."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from emonet import progress
from emonet.notes import collect_notes

_console = Console(stderr=True, highlight=False)


def printed_warnings() -> AbstractContextManager[list[str]]:
    """Print each of emonet's warnings once, and gather them in the list that is yielded."""
    return collect_notes(_print_note)


def _print_note(note: str) -> None:
    _console.print(Text.assemble(("note: ", "yellow"), note), soft_wrap=True)


@contextmanager
def progress_bars(live: bool = True) -> Iterator[progress.Progress]:
    """Yield a function that opens a progress bar, and returns a function that sets how much of it is done.

    Without a terminal, or if not ``live`` (as in parallel jobs), each stage prints one line instead.
    """
    columns = (TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    animated = live and _console.is_terminal
    with Progress(*columns, console=_console, disable=not animated) as bars:

        def open_bar(stage: str, total: int) -> progress.Advance:
            if bars.disable:
                _console.print(f"{stage} ({total})", markup=False)
            bar = bars.add_task(stage, total=total)
            return lambda done: bars.update(bar, completed=done)

        yield open_bar
