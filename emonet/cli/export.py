"""``emonet export``: write a checkpoint as ONNX."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from emonet.cli.flags import add_checkpoint_flags, check_new, load_decoder
from emonet.errors import InputError
from emonet.report.console import printed_warnings


def main(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="emonet export", description="Write a decoder as ONNX, from preprocessed windows to probabilities."
    )
    add_checkpoint_flags(parser)
    parser.add_argument("file", type=Path, metavar="FILE.onnx")
    args = parser.parse_args(argv)
    if args.file.suffix.lower() != ".onnx":
        raise InputError(f"{args.file}: the export is an ONNX file. Give a name that ends in .onnx.")
    check_new(args.force, args.file)

    from emonet.inference.export import export_onnx  # --help need not wait for torch

    with printed_warnings():
        decoder = load_decoder(args.checkpoint, args.model_class, allow=args.allow)
        try:
            (n_channels, n_times), difference = export_onnx(decoder, args.file)
        except InputError as refusal:
            raise InputError(f"{args.checkpoint}: {refusal}") from refusal
    print(
        f"Wrote {args.file}. It takes `windows` (batch, {n_channels} channels, {n_times} samples) in µV at "
        f"{decoder.sfreq:g} Hz, preprocessed as its metadata says. ONNX Runtime agrees with torch to {difference:.0e}."
    )
