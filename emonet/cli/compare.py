"""``emonet compare``: rank runs, with intervals and paired tests."""

import argparse
from collections.abc import Sequence
from pathlib import Path


def main(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="emonet compare", description="Rank runs, and write the table as CSV, Markdown, LaTeX and a plot."
    )
    parser.add_argument("folders", type=Path, nargs="+", metavar="DIR", help="the folder of a run or of a sweep")
    metrics = ("balanced_accuracy", "accuracy", "macro_f1", "error", "r", "ccc", "rmse")
    parser.add_argument("--metric", choices=metrics, help="default: balanced_accuracy, or r for regressions")
    parser.add_argument("--target", metavar="RATING", help="the rating that ranks regressions; default: their first")
    parser.add_argument("--level", choices=("window", "trial"), default="window", help="default: %(default)s")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: DIR if there is one, or else this folder")
    args = parser.parse_args(argv)

    from emonet.report.comparison import print_comparison, write_comparison
    from emonet.study.comparison import compare

    comparison = compare(args.folders, args.metric, args.level, args.target)
    print_comparison(comparison)
    default_out = args.folders[0] if len(args.folders) == 1 else Path()
    out = args.out or default_out
    verb = "Replaced" if (out / "comparison.csv").exists() else "Wrote"
    write_comparison(comparison, out)
    print(f"{verb} {out / 'comparison'}.csv, .md, .tex and .png")
