"""Warnings, progress bars and a status line, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from rich.console import Console
from rich.live import Live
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


@contextmanager
def status_line() -> Iterator[Callable[[str], None]]:
    """Yield a function that replaces a line below the warnings. Without a terminal, it prints each new text."""
    shown = ""
    with Live(console=_console, auto_refresh=False, redirect_stdout=False, redirect_stderr=False) as line:

        def show(text: str) -> None:
            nonlocal shown
            if _console.is_terminal:
                line.update(Text(text), refresh=True)
            elif text != shown:
                _console.print(Text(text), soft_wrap=True)
            shown = text

        yield show
