"""``emonet live``: predict from a Lab Streaming Layer stream, or from a recording that is played in real time."""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from emonet.cli.flags import add_checkpoint_flags, add_signal_flags, check_new, load_decoder, signal_hints
from emonet.errors import InputError, check_number
from emonet.notes import note
from emonet.report.console import printed_warnings, status_line

if TYPE_CHECKING:
    import pandas as pd

    from emonet.inference.decoder import Decoder
    from emonet.live.session import Session
    from emonet.live.source import Source

_NOTICEABLE = 0.05  # seconds of latency


def main(argv: Sequence[str]) -> None:
    args = _parse(argv)
    if args.stream is None and args.replay is None:
        _list_streams()
        return
    check_new(args.force, args.out)

    import torch

    from emonet.inference.sources import read_signal
    from emonet.live.session import Session

    torch.set_num_threads(1)  # one window is too small to share, and threads that wait keep their cores busy
    with printed_warnings():
        decoder = load_decoder(args.checkpoint, args.model_class, allow=args.allow)
        if args.calibrate:
            decoder.calibrate(*(read_signal(file, **signal_hints(args)) for file in args.calibrate))
        session = Session(decoder, _open_source(decoder, args))
        if session.stream.latency > _NOTICEABLE and not decoder.frontend.preprocess.causal:
            note(f"Rows come {session.stream.latency:.2f} s late. To avoid that, train with preprocess.causal=true.")
        _run(session, args)


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="emonet live",
        description="Predict from a Lab Streaming Layer (LSL) stream as it arrives. Ctrl-C stops. "
        "Without --stream or --replay, list the streams that are visible.",
    )
    add_checkpoint_flags(parser)
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--stream", metavar="NAME", help="the name or source id of an LSL stream")
    source.add_argument("--replay", type=Path, metavar="RECORDING", help="play a file in real time instead")
    parser.add_argument("--duration", type=float, metavar="SECONDS", help="stop after so much signal")
    parser.add_argument("--out", type=Path, metavar="FILE.csv", help="append each row to a new file as it comes")
    parser.add_argument("--outlet", metavar="NAME", help="publish the predictions as an LSL stream")
    parser.add_argument(
        "--calibrate",
        type=Path,
        action="append",
        default=[],
        metavar="RECORDING",
        help="unlabelled signal of the same person, for a decoder trained with adapt=subject; can be repeated",
    )
    add_signal_flags(parser)
    args = parser.parse_args(argv)

    if args.duration is not None:
        check_number("--duration", args.duration)
    if "" in (args.stream, args.outlet):
        raise InputError("A stream's name cannot be empty. Give --stream and --outlet a name.")
    if args.outlet and args.outlet == args.stream:
        raise InputError(f"--outlet {args.outlet} is the name of the signal's stream. Choose another.")
    if not (args.stream or args.replay) and (args.out or args.outlet or args.duration or args.calibrate):
        raise InputError("Give --stream NAME or --replay RECORDING. The checkpoint alone lists the visible streams.")
    if (args.variable or args.bits) and not (args.replay or args.calibrate):
        raise InputError("--variable and --bits describe a file, not a stream. Leave them out.")
    inputs = [path.resolve() for path in (args.checkpoint, args.replay, *args.calibrate) if path]
    if args.out and args.out.resolve() in inputs:
        raise InputError(f"--out {args.out} is one of the inputs. Name another file.")
    return args


def _list_streams() -> None:
    from emonet.live import lsl

    streams = lsl.visible_streams()
    for info in streams:
        print(lsl.describe(info))
    if streams:
        print("Choose one with --stream NAME.", file=sys.stderr)
    else:
        print("No stream is visible. Start the device's LSL program, or try --replay RECORDING.", file=sys.stderr)


def _open_source(decoder: "Decoder", args: argparse.Namespace) -> "Source":
    from emonet.data.formats.hints import make_hints
    from emonet.inference.sources import read_signal
    from emonet.live import lsl
    from emonet.live.inlet import Inlet
    from emonet.live.replay import Replay

    if args.stream:
        return Inlet(args.stream, make_hints(args.sfreq, args.unit, args.channels))
    clock = lsl.library().local_clock if args.outlet else time.monotonic
    return Replay(read_signal(args.replay, **signal_hints(args)), decoder.frontend, clock)


def _run(session: "Session", args: argparse.Namespace) -> None:
    """Hand each row to the outlet, the file and the terminal, the most urgent first."""
    from emonet.live.log import CsvLog
    from emonet.live.lsl import Outlet

    source = session.source
    print(f"{source.name}: {len(source.channels)} channels at {source.sfreq:g} Hz. Ctrl-C stops.", file=sys.stderr)
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        writers: list[Callable[[pd.DataFrame], None]] = []
        if args.outlet:
            writers.append(Outlet(args.outlet, session.no_rows).write)
        if args.out:
            writers.append(stack.enter_context(closing(CsvLog(args.out, session.no_rows))).write)
        show = stack.enter_context(status_line())

        for rows in session.run(args.duration):
            if len(rows):
                for write in writers:
                    write(rows)
                show(_status(rows))
            elif source.is_stalled:
                show("no signal")
    print(
        f"{session.n_rows} row(s), {session.stream.n_left_out} window(s) left out, {session.n_gaps} gap(s).",
        file=sys.stderr,
    )


def _status(rows: "pd.DataFrame") -> str:
    """Describe the latest row in one line."""
    row = rows.iloc[-1].to_dict()
    del row["timestamp"]
    parts = [f"{row.pop('onset'):8.2f} s"]
    for column, value in row.items():
        text = value if isinstance(value, str) else f"{value:.2f}"
        parts.append(f"{column} {text}")
    return "  ".join(parts)
