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
    parser.add_argument("recording", type=Path, help="text, an NPY or MAT array, or any file that MNE reads")
    parser.add_argument("--out", type=Path, metavar="FILE.csv", help="where to write (default: standard output)")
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
    add_signal_flags(parser)
    args = parser.parse_args(argv)
    if args.out and args.out.exists() and not args.force:
        raise InputError(f"{args.out} already exists. Name another file, or replace it with --force.")

    with printed_warnings():
        model_class = import_named("--model-class", args.model_class) if args.model_class else None
        decoder = emonet.load(args.checkpoint, args.device, model_class=model_class)
        signal = {"sfreq": args.sfreq, "unit": args.unit, "ch_names": args.channels}
        if args.calibrate:
            decoder.calibrate(*args.calibrate, **signal)
        table = decoder.predict(args.recording, **signal)
    if args.out:
        write_text(args.out, to_csv(table))
        print(f"Wrote {len(table)} windows to {args.out}", file=sys.stderr)
    else:
        sys.stdout.write(to_csv(table))


def add_signal_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("for files that do not say")
    group.add_argument("--sfreq", type=float, metavar="HZ", help="the sampling rate")
    group.add_argument("--unit", help="V, mV, uV or nV")
    group.add_argument(
        "--channels",
        type=lambda text: text.removeprefix("[").removesuffix("]").split(","),
        metavar="Fp1,Fp2,...",
        help="a name for each column, or for each column of signal",
    )
