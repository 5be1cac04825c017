"""``emonet simulate``: write a small simulated study to practise on."""

import argparse
import shlex
from collections.abc import Sequence
from pathlib import Path

from emonet.errors import check_count, check_number


def main(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="emonet simulate",
        description="Write a simulated EEG study: recordings, a trial table, and a new person to predict on.",
    )
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="a new or empty folder")
    parser.add_argument("--subjects", type=int, default=12, metavar="N", help="how many, at 3 MB each (default: 12)")
    parser.add_argument(
        "--effect",
        type=float,
        default=1.0,
        metavar="SIZE",
        help="how strongly emotion changes the EEG, from 0 (not at all) to 10 (default: 1)",
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="another seed gives another study (default: 0)"
    )
    args = parser.parse_args(argv)
    check_count("--subjects", args.subjects, least=2)
    check_number("--effect", args.effect, least=0, most=10)
    check_count("--seed", args.seed, least=0)

    from emonet.data.simulate import example  # --help need not wait for MNE

    folder = args.folder.expanduser()
    example.write_example_study(folder, n_subjects=args.subjects, effect=args.effect, seed=args.seed)
    print(f"Wrote a simulated study to {folder}. No person was recorded.")
    print(f"  eeg/            {args.subjects} subjects, who watch {example.N_FILMS} films of {example.FILM_SECONDS} s")
    print("  trials.csv      when each film was shown, and its emotion")
    print(f"  new_person.fif  one more person, who watches {example.N_NEW_FILMS} other films")
    print("  truth.csv       the emotions of those films")
    print(f"Next: {shlex.join(['emonet', 'inspect', str(folder / 'trials.csv')])}")
