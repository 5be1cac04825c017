"""What a small study costs a GPU: the operators that it launches, and the times that the host waits for a value.

    python -m benchmarks.counts [MODEL ...] [--tool pretend_cuda.py] [--json FILE]

The tool runs the CUDA path on the CPU and counts both. It cannot show speed. The data is simulated.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[1]
TOOL = ROOT.parent / "shared" / "tools" / "pretend_cuda.py"
STUDY = (
    *("data.n_subjects=8", "data.n_sessions=1", "data.n_trials=6", "data.duration=4"),
    *("trainer=gpu", "trainer.max_epochs=2", "figures=false", "cache=false"),
)


class Target(NamedTuple):
    """The most that a model's study, with these ``overrides``, may take."""

    operators: int
    host_reads: int
    overrides: tuple[str, ...] = ()


TARGETS = {
    "tangent": Target(10_000, 600),
    "lowrank": Target(40_000, 2_000),
    "eegnet": Target(12_000, 700),
    "gnmf": Target(100_000, 600),
    "ensemble": Target(108_253, 6_498),
    "gpfa": Target(41_163, 577, ("per_band=false", "model.max_iter=5")),
}


def count(model: str, tool: Path) -> dict[str, int]:
    """Run a model's study under the tool, in a process of its own."""
    with TemporaryDirectory() as folder:
        counts = Path(folder) / "counts.json"
        overrides = [f"model={model}", *STUDY, *TARGETS[model].overrides]
        command = [sys.executable, str(tool.resolve()), "--counts", str(counts), "emonet", "train", *overrides]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        finished = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
        if finished.returncode:
            raise SystemExit(f"model={model} failed under {tool}:\n{finished.stderr}")
        return json.loads(counts.read_text())


def print_counts(models: list[str], tool: Path) -> list[dict[str, Any]]:
    """Print a Markdown table, a row as each model finishes, and return the rows."""
    if not tool.is_file():
        raise SystemExit(f"{tool} does not exist. Give the path of pretend_cuda.py with --tool.")
    print("| Model | Operators | Target | Reads to the host | Target | Met |")
    print("|---|---|---|---|---|---|", flush=True)
    rows = []
    for model in models:
        counts = count(model, tool)
        target = TARGETS[model]
        is_met = counts["operators"] <= target.operators and counts["host_reads"] <= target.host_reads
        name = " ".join([model, *target.overrides])
        numbers = [counts["operators"], target.operators, counts["host_reads"], target.host_reads]
        cells = [f"`{name}`", *(f"{number:,}" for number in numbers), "yes" if is_met else "no"]
        print(f"| {' | '.join(cells)} |", flush=True)
        rows.append({"benchmark": "counts", "name": name, **counts, "is_met": is_met})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.counts", description="All data is simulated.")
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"any of {', '.join(TARGETS)} (default: all)")
    parser.add_argument(
        "--tool", type=Path, default=TOOL, metavar="FILE", help="pretend_cuda.py (default: %(default)s)"
    )
    parser.add_argument("--json", type=Path, metavar="FILE")
    args = parser.parse_args()
    unknown = [model for model in args.models if model not in TARGETS]
    if unknown:
        parser.error(f"no target for {', '.join(unknown)}; choose from {', '.join(TARGETS)}")
    rows = print_counts(args.models or list(TARGETS), args.tool)
    if args.json:
        args.json.write_text(json.dumps(rows, indent=2) + "\n")
    n_missed = sum(not row["is_met"] for row in rows)
    if n_missed:
        parser.exit(1, f"{n_missed} model(s) missed a target.\n")


if __name__ == "__main__":
    main()
