"""A cross-validated study from files to scores: ``emonet train`` against a script with pyRiemann's tangent space.

Each runs in a process of its own, so both pay for their imports and for reading the files. emonet starts with an empty
cache of features. Its kernel is compiled beforehand, as it is after a user's first study.

The comparison switches off the steps in ``BEYOND_THE_PEER``. emonet still validates, fits a final model on all
subjects, writes checkpoints and tests the score, none of which the peer does. A last row switches nothing off.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks import lowrank_peer
from benchmarks.lowrank_peer import LENGTH, SFREQ
from benchmarks.timing import Result, timed
from emonet.data import simulate_eeg
from emonet.data.formats import from_array
from emonet.data.study import Study, make_study
from emonet.evaluation.protocols import CrossSubject
from emonet.features.log_kernel import log_by_quadrature

FOLDS = 5
BEYOND_THE_PEER = (
    "new_stimuli=false",  # a second study, which tests on stimuli that were held out
    "figures=false",
    "preprocess.notch=null",
    "preprocess.repair=false",  # the search for bad channels
    "preprocess.quality=false",  # the search for artefacts
)


def study_in_memory(subjects: int = 10, trials: int = 20, windows: int = 50) -> Study:
    """Two classes, so that there are ``subjects × trials × windows`` windows."""
    settings = {"n_trials": trials * 3 // 2, "duration": windows * LENGTH, "sfreq": SFREQ, "effect": 0.3}
    dataset, held = simulate_eeg(n_subjects=subjects, n_sessions=1, stimulus_spread=0.05, response=0, **settings), []
    for trial in (trial for trial in dataset.trials if trial.columns["label"] != "neutral"):
        source = trial.recording
        signal = source.read(range(len(source.channels)), 0, source.n_times)
        held.append(replace(trial, recording=from_array(signal, SFREQ, source.channels, "uV", source.name)))
    return make_study(replace(dataset, trials=held))


def write_study(study: Study, folder: Path) -> None:
    """Write a file for each trial, and a table that also gives the peer emonet's folds."""
    table = study.table[["subject", "stimulus", "label"]].copy()
    table["file"] = [f"{row}.npy" for row in range(len(table))]
    for trial, file in zip(study.trials, table["file"], strict=True):
        np.save(folder / file, trial.recording.read(range(len(study.channels)), 0, trial.recording.n_times))

    test_fold = np.zeros(len(table), int)
    for number, fold in enumerate(CrossSubject(folds=FOLDS).plan(study.table, 0)):
        if not fold.is_final:
            test_fold[fold.test] = number
    table["test_fold"] = test_fold
    table.to_csv(folder / "trials.csv", index=False)


def with_pyriemann(folder: Path, mean: str) -> float:
    command = [sys.executable, "-P", lowrank_peer.__file__, str(folder), mean]
    return float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def with_emonet(folder: Path, channels: Sequence[str], device: torch.device, overrides: Sequence[str]) -> float:
    data = ["data=table", f"data.path={folder}", f"data.sfreq={SFREQ}", "data.unit=uV"]
    data.append(f"data.channels=[{','.join(channels)}]")
    study = ["model=lowrank", f"protocol.folds={FOLDS}", f"window.length={LENGTH}"]
    study += ["preprocess.l_freq=4", "preprocess.h_freq=47", f"trainer.accelerator={device.type}"]
    with tempfile.TemporaryDirectory() as scratch:
        places = [f"out={scratch}/out", f"cache={scratch}/cache"]
        command = [sys.executable, "-m", "emonet", "train", *data, *study, *places, *overrides]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        results = json.loads(Path(scratch, "out", "results.json").read_text())
    return results["metrics"]["window"]["balanced_accuracy"]["mean"]


def run(device: torch.device) -> Iterator[Result]:
    study = study_in_memory()
    log_by_quadrature(torch.eye(2)[None], floor=0)  # compiles the kernel
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_study(study, folder)
        ours, score = timed(partial(with_emonet, folder, study.channels, device, BEYOND_THE_PEER))
        for peer, mean in (("pyRiemann", "riemann"), ("pyRiemann with the Euclidean mean", "euclid")):
            peer_seconds, peer_score = timed(partial(with_pyriemann, folder, mean))
            detail = f"Balanced accuracy {score:.3f} against {peer_score:.3f}."
            yield Result("The low-rank study", ours, peer, peer_seconds, detail)

        ours, score = timed(partial(with_emonet, folder, study.channels, device, []))
        yield Result("With nothing switched off", ours, peer, peer_seconds, f"Balanced accuracy {score:.3f}.")
