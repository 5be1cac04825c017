"""Run benchmarks: ``python -m benchmarks [NAME ...] [--device cuda] [--json FILE]``."""

import argparse
import json
import logging
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

import torch

NAMES = ("hcnn", "entropy", "lowrank", "solvers", "nmf", "isc", "cache")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="All data is simulated.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)} (default: all)")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--json", type=Path, metavar="FILE")
    args = parser.parse_args()
    if unknown := set(args.names) - set(NAMES):
        parser.error(f"no benchmark {', '.join(unknown)}")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)

    rows = []
    for name in args.names or NAMES:
        for result in import_module(f"benchmarks.{name}").run(args.device):
            print(result, flush=True)
            rows.append(asdict(result) | {"ratio": result.ratio})
    if args.json:
        args.json.write_text(json.dumps(rows, indent=2) + "\n")


if __name__ == "__main__":
    main()
