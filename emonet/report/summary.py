"""Print the closing text and tables of a run or an analysis."""

from pathlib import Path

import rich.table
from rich import box
from rich.console import Console

from emonet.display import Summary


def print_summary(summary: Summary, folder: Path) -> None:
    """Print a summary without its detailed tables, and say that the run is saved in ``folder``."""
    console = Console(markup=False, highlight=False, emoji=False)
    console.print(f"\n{summary.title}", style="bold", soft_wrap=True)
    console.print(summary.subtitle, soft_wrap=True)
    if summary.verdict:
        console.print(f"\n{summary.verdict}", style="bold", soft_wrap=True)
    for table in summary.tables:
        if not table.detail:
            drawn = rich.table.Table(*table.headers, box=box.SIMPLE_HEAD)
            for row in table.rows:
                drawn.add_row(*row)
            console.print(drawn)
    for remark in summary.remarks:
        console.print(remark, soft_wrap=True)
    for caveat in summary.caveats:
        console.print(caveat, style="yellow", soft_wrap=True)
    if summary.alarm:
        console.print(summary.alarm, style="bold red", soft_wrap=True)
    console.print(f"Saved in {folder}. Open report.html there.", soft_wrap=True)
