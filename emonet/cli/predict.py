"""``emonet predict``."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from emonet.cli.flags import add_checkpoint_flags, add_signal_flags, check_new, load_decoder, signal_hints
from emonet.errors import InputError, check_number, listing
from emonet.files import to_csv, write_text
from emonet.notes import note
from emonet.report.console import printed_warnings, progress_bars

if TYPE_CHECKING:
    import pandas as pd

    from emonet.inference.decoder import Decoder


def main(argv: Sequence[str]) -> None:
    args = _parse(argv)
    check_new(args.force, args.out, args.plot)
    with printed_warnings():
        if args.below and args.low_for is None:
            note("--below has no effect without --low-for.")
        decoder = load_decoder(args.checkpoint, args.model_class, args.device, args.allow)
        if args.calibrate:
            decoder.calibrate(*(_read(file, args) for file in args.calibrate))
        many = len(args.recordings) > 1 or _is_folder(args.recordings[0])
        tables, failures = _decode(decoder, _expand(args.recordings, args.out), args, many)
        episodes = {}
        if args.low_for is not None:
            episodes = {name: decoder.episodes(each, args.low_for, below=args.below) for name, each in tables.items()}
        if tables:
            _write(episodes or tables, many, args.out)
        if tables and args.plot:
            _plot(decoder, tables, episodes, args)
    if failures:
        kept = " The others' predictions are written." if tables else ""
        raise InputError(
            "\n".join([f"{len(failures)} of {len(failures) + len(tables)} recordings failed.{kept}", *failures])
        )


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="emonet predict", description="Classify every window of some recordings, and write the table as CSV."
    )
    add_checkpoint_flags(parser)
    parser.add_argument(
        "recordings",
        type=Path,
        nargs="+",
        metavar="recording",
        help="text, an NPY or MAT array, any file that MNE reads, or a folder of such",
    )
    parser.add_argument("--out", type=Path, metavar="FILE.csv", help="where to write (default: standard output)")
    parser.add_argument("--plot", type=Path, metavar="FILE.png", help="also draw the table over time")
    parser.add_argument(
        "--calibrate",
        type=Path,
        action="append",
        metavar="RECORDING",
        help="unlabelled signal of the same person, for a decoder trained with adapt=subject; can be repeated",
    )
    parser.add_argument("--device", default="cpu", help="cpu (the default), cuda, cuda:1, ...")
    tracker = parser.add_argument_group("for a valence tracker, which is a research tool and not a medical one")
    tracker.add_argument("--track", action="store_true", help="write the state at every bin, in place of classes")
    tracker.add_argument("--causal", action="store_true", help="the same, from earlier samples alone, as in live use")
    tracker.add_argument("--low-for", type=float, metavar="SECONDS", help="write the low episodes that last longer")
    tracker.add_argument("--below", type=float, default=0.0, metavar="LEVEL", help="the state that is low (default: 0)")
    add_signal_flags(parser)
    args = parser.parse_intermixed_args(argv)
    args.track = args.track or args.causal or args.low_for is not None
    if args.low_for is not None:
        check_number("--low-for", args.low_for, least=0)
    if args.plot and (args.plot.suffix.lower() != ".png" or args.plot == args.out):
        raise InputError(f"--plot {args.plot}: the plot is a PNG file of its own. Give a name that ends in .png.")
    return args


def _is_folder(path: Path) -> bool:
    from emonet.data.formats.opening import FOLDERS

    return path.is_dir() and path.suffix.lower() not in FOLDERS


def _expand(paths: Sequence[Path], out: Path | None) -> list[Path]:
    from emonet.data.datasets.folder import recordings_in

    files = []
    for path in paths:
        if not _is_folder(path):
            files.append(path)
        elif found := [file for file in recordings_in(path) if not (out and file.resolve() == out.resolve())]:
            files += found
        else:
            raise InputError(f"{path} holds no recording in a format that emonet knows. Name the files themselves.")
    if out and any(file.resolve() == out.resolve() for file in files):
        raise InputError(f"--out {out} is one of the recordings. Name another file.")
    return list(dict.fromkeys(files))


def _read(file: Path, args: argparse.Namespace) -> Any:
    from emonet.inference.sources import read_signal

    return read_signal(file, **signal_hints(args))


def _decode(
    decoder: "Decoder", files: Sequence[Path], args: argparse.Namespace, many: bool
) -> tuple[dict[str, "pd.DataFrame"], list[str]]:
    def one(file: Path) -> "pd.DataFrame":
        recording = _read(file, args)
        return decoder.track(recording, causal=args.causal) if args.track else decoder.predict(recording)

    if not many:
        return {str(files[0]): one(files[0])}, []
    tables, failures = {}, []
    with progress_bars() as progress:
        advance = progress("Predicting", len(files))
        for done, file in enumerate(files, 1):
            try:
                tables[str(file)] = one(file)
            except (InputError, OSError) as error:
                failures.append(str(error) if file.name in str(error) else f"{file}: {error}")
            except Exception as error:  # a reader can fail in any way on a damaged file
                failures.append(f"{file}: {type(error).__name__}: {error}")
            advance(done)
    return tables, failures


def _write(tables: dict[str, "pd.DataFrame"], many: bool, out: Path | None) -> None:
    import pandas as pd

    table = pd.concat(tables, names=["file"]).reset_index("file", drop=not many)
    if out:
        write_text(out, to_csv(table))
        print(f"Wrote {len(table)} rows to {out}", file=sys.stderr)
    else:
        sys.stdout.write(to_csv(table))


def _plot(
    decoder: "Decoder", tables: dict[str, "pd.DataFrame"], episodes: dict[str, "pd.DataFrame"], args: argparse.Namespace
) -> None:
    from emonet.report.timeline import MOST_RECORDINGS, draw_timelines

    if len(tables) > MOST_RECORDINGS:
        note(f"The plot holds {MOST_RECORDINGS} recordings. It lacks {listing(list(tables)[MOST_RECORDINGS:], 3)}.")
    window = decoder.frontend.window
    step = 1 / decoder.frontend.features.facts(decoder.sfreq)["rate"] if args.track else window.step or window.length
    draw_timelines(tables, episodes, step, args.plot, f"{decoder.name} from {args.checkpoint.name}")
