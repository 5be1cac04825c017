"""``emonet explain``."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from emonet.cli.flags import add_checkpoint_flags, add_signal_flags, check_new, load_decoder, read_layout, signal_hints
from emonet.errors import InputError, check_count
from emonet.files import to_csv, write_text
from emonet.notes import note
from emonet.report.console import printed_warnings, progress_bars

if TYPE_CHECKING:
    from emonet.data.study import Study
    from emonet.inference.decoder import Decoder


def main(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="emonet explain", description="Show which channels and bands a checkpoint uses."
    )
    add_checkpoint_flags(parser)
    parser.add_argument(
        "recording", type=Path, help="a recording or, to test the maps against labels, a trial table or data set"
    )
    parser.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="default: this folder")
    parser.add_argument("--windows", type=int, default=200, metavar="N", help="about how many to use (default: 200)")
    parser.add_argument("--device", default="cpu", help="cpu (the default), cuda, cuda:1, ...")
    add_signal_flags(parser)
    args = parser.parse_args(argv)
    check_count("--windows", args.windows, least=8)
    check_new(args.force, args.out / "importance.csv", args.out / "importance.png")

    from emonet.analysis.importance import importance  # --help need not wait for torch
    from emonet.report.canvas import Gallery
    from emonet.report.charts import draw_charts
    from emonet.study.leaks import find_leak
    from emonet.study.transfer import decoder_windows, whole

    with printed_warnings(), progress_bars() as progress:
        decoder = load_decoder(args.checkpoint, args.model_class, args.device, args.allow)
        study = _study(decoder, args)
        labelled = bool(study.classes or study.targets)
        # One recording may hold one state alone, which centring on it would remove.
        adapt = "auto" if labelled or decoder.adapt == "running" else "none"
        windows, _ = decoder_windows(decoder, study, adapt, None, progress)
        if len(windows.table) < 2:
            raise InputError(f"{args.recording} holds one window, with no other to swap with. Give a longer one.")
        if labelled:
            find_leak(windows, [whole(windows)], [decoder.trained_on])
        found = importance(lambda fold: decoder, windows, [whole(windows)], 0, args.windows, labelled)
        write_text(args.out / "importance.csv", to_csv(found.table))
        charts = list(found.charts())
        draw_charts(charts, study, Gallery(args.out, args.checkpoint.name))
    leading = found.table[found.table["p"] <= 0.05] if found.labelled else found.table
    print(charts[0].caption)
    if len(leading):
        print(leading.nlargest(10, "importance").to_string(index=False, float_format="{:.3g}".format))
    print(f"Wrote {args.out / 'importance'}.csv and .png")


def _study(decoder: "Decoder", args: argparse.Namespace) -> "Study":
    from emonet.data.datasets.layouts import detect
    from emonet.data.paths import existing
    from emonet.data.ratings import make_rated_study
    from emonet.data.study import make_study
    from emonet.data.trial import Dataset, Trial
    from emonet.inference.sources import as_recordings, read_signal
    from emonet.study.transfer import channel_settings, in_terms_of

    path = existing(args.recording)
    layout = detect(path)
    repair = bool(decoder.frontend.rebuildable)
    if layout and (layout != "recordings" or path.is_dir()):
        dataset = read_layout(path, layout, signal_hints(args))
    else:
        pieces = [piece for piece, _ in as_recordings(read_signal(path, **signal_hints(args)))]
        dataset = Dataset(
            str(path), [Trial(each, str(k), each.name, 0.0, each.duration, "1") for k, each in enumerate(pieces)]
        )
        return make_study(dataset, target=None, repair=repair, **channel_settings(decoder, dataset, None))
    channels = channel_settings(decoder, dataset, None)
    channels["repair"] = repair
    try:
        if decoder.targets:
            return in_terms_of(decoder, make_rated_study(dataset, target=decoder.targets, **channels), None)
        return in_terms_of(decoder, make_study(dataset, **channels), None)
    except InputError as error:
        note(f"Going on without labels. To choose or map them, use emonet score, whose report has these maps. {error}")
        return make_study(dataset, target=None, **channels)
