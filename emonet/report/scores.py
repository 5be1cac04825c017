"""The table that closes a run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

_NAMES = {"balanced_accuracy": "balanced accuracy", "accuracy": "accuracy", "macro_f1": "macro F1"}


def print_scores(results: Mapping[str, Any], folder: Path) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    data = results["data"]
    console.print(f"\n{results['model']}, {results['protocol']}, on {data['name']}", style="bold", soft_wrap=True)
    console.print(
        f"{data['subjects']} subjects, {data['trials']} trials, {data['windows']} windows, "
        f"{len(data['channels'])} channels; classes: {', '.join(results['classes'])}",
        soft_wrap=True,
    )
    table = _table("level", "metric", "score", "95% interval", "chance")
    for level, metrics in results["metrics"].items():
        for name, title in _NAMES.items():
            table.add_row(level, title, *_cells(metrics[name]))
    console.print(table)
    if "bands" in results:
        table = _table("band alone", "balanced accuracy", "95% interval", "chance", "p")
        for band, each in results["bands"].items():
            table.add_row(band, *_cells(each["metrics"]["window"]["balanced_accuracy"]), f"{each['p_value']:.4f}")
        console.print(table)
    console.print(
        f"Intervals are over {results['interval_over']}. Permutation test over trials: p = {results['p_value']:.4f}."
    )
    if results["adapt"] == "subject":
        console.print(
            "Adapted: each subject was centred on its own unlabelled data, test windows included.",
            soft_wrap=True,
        )
    if results["adapt"] == "baseline":
        console.print("Adapted: each trial was taken relative to its baseline.")
    if results["leaky"]:
        console.print("LEAKY: windows of the same trials were trained on and tested on.", style="bold red")
    console.print(f"Saved in {folder}", soft_wrap=True)


def _table(*headers: str) -> Table:
    return Table(*headers, box=box.SIMPLE_HEAD)


def _cells(metric: Mapping[str, float]) -> tuple[str, ...]:
    return (
        f"{metric['mean']:.3f}",
        f"{metric['ci_low']:.3f} to {metric['ci_high']:.3f}",
        f"{metric['chance']:.3f}",
    )
