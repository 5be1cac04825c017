"""Scores on real emotion EEG: ``python -m benchmarks.faced FOLDER [RUN ...]``, on FACED's own DE features.

Each run is one command, with five folds of subjects and every other setting at its default. Its time and memory are
those of the whole process, report included. FACED was recorded by Chen et al. (2023, Scientific Data 10:740).
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.timing import peak_memory
from emonet.report.verdict import main_scores, new_stimulus_scores

_ENSEMBLE = "model=ensemble adapt=standardize"
RUNS = {
    "ensemble": _ENSEMBLE,
    "gru": "model=gru adapt=standardize",
    "running": "model=gru adapt=running",
    "logistic": "model=logistic adapt=standardize context=30",
    "hcnn": "model=hcnn adapt=standardize context=30",
    "new_clips": f"{_ENSEMBLE} protocol=cross_subject_stimulus",
    "polarity": f"{_ENSEMBLE} data.target=polarity data.classes=[negative,positive]",
    "ratings": f"{_ENSEMBLE} task=regression data.target=[valence,arousal]",
}


def rows(settings: str, results: dict[str, Any]) -> Iterator[list[str]]:
    """Give the scores by window and by trial, on seen and on new clips, of the decoder and of each member."""
    new = new_stimulus_scores(results)
    parts = {f"`{settings}`": (results, new)}
    for name, scores in results.get("members", {}).items():
        parts[f"its member `{name}`"] = (scores, new and new["members"][name])
    for main in main_scores(results):
        for name, both in parts.items():
            levels = [level for scores in both if scores for level in scores["metrics"].values()]
            estimates = [main.pick(level) for level in levels]
            yield [
                name,
                main.name,
                *("{mean:.3f} ({ci_low:.3f} to {ci_high:.3f})".format(**each) for each in estimates),
            ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.faced", description=__doc__)
    parser.add_argument("folder", help="FACED's original release, or a part of it with EEG_Features/DE")
    parser.add_argument("runs", nargs="*", metavar="RUN", help=f"any of {', '.join(RUNS)} (default: all)")
    parser.add_argument("--out", type=Path, help="keep the runs' folders here")
    args = parser.parse_args()
    print("| Run | Score | Window | Trial | New clips: window | Trial |\n|---|---|---|---|---|---|")
    with TemporaryDirectory() as temporary:
        for name in args.runs or RUNS:
            out = (args.out or Path(temporary)) / name
            data = ["data=faced", f"data.path={args.folder}", "data.features=de", "protocol.folds=5"]
            command = [sys.executable, "-m", "emonet", "train", *data, *RUNS[name].split(), f"out={out}"]
            start = time.perf_counter()
            memory = peak_memory(subprocess.Popen(command, stdout=sys.stderr))
            seconds = time.perf_counter() - start
            for row in rows(RUNS[name], json.loads((out / "results.json").read_text(encoding="utf-8"))):
                print(f"| {' | '.join(row)} |")
            print(f"| took {seconds:.0f} s and {memory:.2f} GB |", flush=True)


if __name__ == "__main__":
    main()
