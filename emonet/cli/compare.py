"""``emonet compare``: rank runs, with intervals and paired tests."""

import argparse
from collections.abc import Sequence
from pathlib import Path


def main(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="emonet compare",
        description="Rank runs, and write the table as CSV, Markdown, LaTeX and a web page, with figures. "
        "Runs that differ only in their seed are one row.",
    )
    parser.add_argument("folders", type=Path, nargs="+", metavar="DIR", help="the folder of a run or of a sweep")
    metrics = ("balanced_accuracy", "accuracy", "macro_f1", "error", "r", "ccc", "rmse")
    parser.add_argument("--metric", choices=metrics, help="default: balanced_accuracy, or r for regressions")
    parser.add_argument("--target", metavar="RATING", help="the rating that ranks regressions; default: their first")
    parser.add_argument("--level", choices=("window", "trial"), default="window", help="default: %(default)s")
    parser.add_argument("--against", metavar="KEY=VALUE", help="the row to test the others against; default: the best")
    parser.add_argument("--rows", metavar="KEY,...", help="make a two-way table with these down its side, as in model")
    parser.add_argument("--columns", metavar="KEY,...", help="and with these along its top, as in adapt")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: DIR if there is one, or else this folder")
    args = parser.parse_args(argv)

    from emonet.comparing.api import tabulate  # --help need not wait for pandas
    from emonet.report.comparison import print_comparison, write_comparison

    comparison, two_way = tabulate(
        args.folders, args.metric, args.level, args.target, against=args.against, rows=args.rows, columns=args.columns
    )
    print_comparison(comparison, two_way)
    default_out = args.folders[0] if len(args.folders) == 1 else Path()
    out = args.out or default_out
    verb = "Replaced" if (out / "comparison.csv").exists() else "Wrote"
    write_comparison(comparison, out, two_way)
    print(f"{verb} {out / 'comparison'}.csv, .md, .tex and .html, with figures as PNG and PDF.")
