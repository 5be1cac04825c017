"""``emonet compare`` on 500 and on 5,000 runs, as a whole process with all its files and figures.

The runs are copies of one real run with 15 simulated subjects, each with another setting and made-up scores. There is
no library to compare with, so the peer is the budget of 10 s for 500 runs.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
import yaml

from benchmarks.timing import Result, in_turns

_EMONET = (sys.executable, "-m", "emonet")
_STUDY = ("data.n_subjects=15", "data.n_sessions=1", "data.n_trials=6", "data.duration=2", "data.picks=[F7,F8]")


def write_sweep(template: Path, sweep: Path, n_runs: int, n_seeds: int) -> None:
    """Write the config and the results of a sweep over ``model.k`` and ``seed``."""
    rng = np.random.default_rng(0)
    config = yaml.safe_load((template / "config.yaml").read_text(encoding="utf-8"))
    results = json.loads((template / "results.json").read_text(encoding="utf-8"))
    for job in range(n_runs):
        row, seed = divmod(job, n_seeds)
        config["model"]["k"] = row + 1
        config["seed"] = seed
        scores = rng.uniform(0.4, 0.8, len(results["per_subject"]))
        for levels, score in zip(results["per_subject"].values(), scores, strict=True):
            levels["window"]["balanced_accuracy"] = score
        mean = scores.mean()
        results["metrics"]["window"]["balanced_accuracy"] |= {"mean": mean, "ci_low": mean - 0.1, "ci_high": mean + 0.1}
        folder = sweep / str(job)
        folder.mkdir(parents=True)
        (folder / "config.yaml").write_text(yaml.safe_dump(config), encoding="utf-8")
        (folder / "results.json").write_text(json.dumps(results, indent=2), encoding="utf-8")


def _emonet(*arguments: str) -> None:
    subprocess.run([*_EMONET, *arguments], check=True, capture_output=True)


def run(device: torch.device) -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as scratch:
        template = Path(scratch, "template")
        _emonet("train", "model=knn", *_STUDY, "figures=false", "cache=false", f"out={template}")
        for n_runs, n_seeds in ((500, 5), (500, 1), (5000, 1)):
            sweep = Path(scratch, f"{n_runs}-{n_seeds}")
            write_sweep(template, sweep, n_runs, n_seeds)
            (seconds,) = in_turns(partial(_emonet, "compare", str(sweep)), rounds=3)
            yield Result(f"compare, {n_runs} runs in {n_runs // n_seeds} rows", seconds, "the budget", n_runs / 50)
