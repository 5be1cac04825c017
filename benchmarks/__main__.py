"""Run benchmarks: ``python -m benchmarks [NAME ...] [--device cuda] [--json FILE]``."""

import argparse
import json
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.timing import measure

NAMES = (
    "hcnn",
    "own_networks",
    "eegnet",
    "gru",
    "busy",
    "entropy",
    "lowrank",
    "solvers",
    "nmf",
    "isc",
    "gpfa",
    "gpfa_scaling",
    "tracker",
    "inference",
    "live",
    "cache",
    "raw",
    "opening",
    "compare",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="All data is simulated.")
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)} (default: all), or calibration"
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--json", type=Path, metavar="FILE")
    args = parser.parse_args()
    if unknown := set(args.names) - {*NAMES, "calibration"}:
        parser.error(f"no benchmark {', '.join(unknown)}")

    rows = []
    # A process each, so that none inherits another's memory or warm caches.
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for name in args.names or NAMES:
            if name == "calibration":
                from benchmarks.calibration.table import calibrate  # slow to import

                rows += calibrate()
            else:
                rows += pool.submit(measure, name, args.device).result()
            if args.json:
                args.json.write_text(json.dumps(rows, indent=2) + "\n")
    if missed := sum(not row.get("holds", True) for row in rows):
        parser.exit(1, f"{missed} cell(s) of the calibration missed a target.\n")


if __name__ == "__main__":
    main()
