"""``emonet predict``."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import emonet
from emonet.cli.classes import import_named
from emonet.errors import InputError
from emonet.files import to_csv, write_text
from emonet.report.console import printed_warnings


def main(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="emonet predict", description="Classify every window of a recording, and write the table as CSV."
    )
    parser.add_argument("checkpoint", type=Path, help="a .ckpt file from a run")
    parser.add_argument("recording", type=Path, help="any file that MNE reads")
    parser.add_argument(
        "--out", type=Path, metavar="FILE.csv", help="where to write (default: standard output)"
    )
    parser.add_argument("--force", action="store_true", help="replace the --out file if it exists")
    parser.add_argument(
        "--calibrate",
        type=Path,
        action="append",
        metavar="RECORDING",
        help="unlabelled signal of the same person, for a decoder trained with adapt=subject; can be repeated",
    )
    parser.add_argument("--device", default="cpu", help="cpu (the default), cuda, cuda:1, ...")
    parser.add_argument("--model-class", metavar="MODULE.CLASS", help="the model's class, if it is your own")
    args = parser.parse_args(argv)
    if args.out and args.out.exists() and not args.force:
        raise InputError(f"{args.out} already exists. Name another file, or replace it with --force.")

    with printed_warnings():
        model_class = import_named("--model-class", args.model_class) if args.model_class else None
        decoder = emonet.load(args.checkpoint, args.device, model_class=model_class)
        if args.calibrate:
            decoder.calibrate(*args.calibrate)
        table = decoder.predict(args.recording)
    if args.out:
        write_text(args.out, to_csv(table))
        print(f"Wrote {len(table)} windows to {args.out}", file=sys.stderr)
    else:
        sys.stdout.write(to_csv(table))
