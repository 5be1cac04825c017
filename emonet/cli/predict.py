"""``emonet predict``: apply a checkpoint to recordings, and write the predictions as CSV."""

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
        files = _list_recordings(args.recordings, args.out)
        failures: list[str] = []
        if many:
            tables, failures = _decode_each(decoder, files, args)
        else:
            tables = {str(files[0]): _decode(decoder, files[0], args)}

        episodes = {}
        if args.low_for is not None:
            for name, table in tables.items():
                episodes[name] = decoder.episodes(table, args.low_for, below=args.below)
        if tables:
            _write(episodes or tables, args.out, name_files=many)
            if args.plot:
                _plot(decoder, tables, episodes, args)
    if failures:
        message = f"{len(failures)} of {len(files)} recordings failed."
        if tables:
            message += " The others' predictions are written."
        raise InputError("\n".join([message, *failures]))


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
    """Say whether a path is a folder of recordings. Some formats keep a single recording as a folder."""
    from emonet.data.formats.opening import FOLDERS

    return path.is_dir() and path.suffix.lower() not in FOLDERS


def _list_recordings(paths: Sequence[Path], out: Path | None) -> list[Path]:
    """Replace each folder by the recordings in it, less the output of an earlier call. Each file is listed once."""
    from emonet.data.datasets.folder import recordings_in

    def is_output(file: Path) -> bool:
        return out is not None and file.resolve() == out.resolve()

    files = []
    for path in paths:
        if _is_folder(path):
            found = [file for file in recordings_in(path) if not is_output(file)]
            if not found:
                raise InputError(f"{path} holds no recording in a format that emonet knows. Name the files themselves.")
            files += found
        else:
            files.append(path)
    if any(is_output(file) for file in files):
        raise InputError(f"--out {out} is one of the recordings. Name another file.")
    return list(dict.fromkeys(files))


def _read(file: Path, args: argparse.Namespace) -> Any:
    from emonet.inference.sources import read_signal

    return read_signal(file, **signal_hints(args))


def _decode(decoder: "Decoder", file: Path, args: argparse.Namespace) -> "pd.DataFrame":
    recording = _read(file, args)
    if args.track:
        return decoder.track(recording, causal=args.causal)
    return decoder.predict(recording)


def _decode_each(
    decoder: "Decoder", files: Sequence[Path], args: argparse.Namespace
) -> tuple[dict[str, "pd.DataFrame"], list[str]]:
    """Give the predictions by file, and a message for each file that failed. A failure stops no other file."""
    tables = {}
    failures = []
    with progress_bars() as progress:
        advance = progress("Predicting", len(files))
        for done, file in enumerate(files, 1):
            try:
                tables[str(file)] = _decode(decoder, file, args)
            except (InputError, OSError) as error:
                failures.append(str(error) if file.name in str(error) else f"{file}: {error}")
            except Exception as error:  # a reader can fail in any way on a damaged file
                failures.append(f"{file}: {type(error).__name__}: {error}")
            advance(done)
    return tables, failures


def _write(tables: dict[str, "pd.DataFrame"], out: Path | None, *, name_files: bool) -> None:
    """Write the tables as one CSV, to ``out`` or else to standard output."""
    import pandas as pd

    table = pd.concat(tables, names=["file"]).reset_index("file", drop=not name_files)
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
    if args.track:
        step = 1 / decoder.frontend.features.facts(decoder.sfreq)["rate"]
    else:
        window = decoder.frontend.window
        step = window.step or window.length
    draw_timelines(tables, episodes, step, args.plot, f"{decoder.name} from {args.checkpoint.name}")
