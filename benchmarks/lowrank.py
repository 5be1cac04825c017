"""A cross-validated study from signals to scores, against pyRiemann's tangent space."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import mne
import numpy as np
import torch
from hydra import compose, initialize_config_dir
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score
from sklearn.pipeline import make_pipeline

from benchmarks.timing import Result, timed
from emonet.config.composing import CONF
from emonet.data import simulate_eeg
from emonet.data.formats import from_array
from emonet.data.study import Study, make_study
from emonet.evaluation.protocols import CrossSubject
from emonet.features import Covariance
from emonet.features.preprocess import Preprocess
from emonet.features.windows import Windowing
from emonet.models import LowRank
from emonet.models.spec import ModelSpec
from emonet.progress import silent
from emonet.study.experiment import Experiment, Member, Validation
from emonet.study.folder import RunFolder
from emonet.study.run import run_study

SFREQ, LENGTH = 128, 2


def study_in_memory(subjects: int = 10, trials: int = 20, windows: int = 50) -> Study:
    """Two classes, so that there are ``subjects × trials × windows`` windows."""
    settings = {"n_trials": trials * 3 // 2, "duration": windows * LENGTH, "sfreq": SFREQ, "effect": 0.3}
    dataset, held = simulate_eeg(n_subjects=subjects, n_sessions=1, stimulus_spread=0.05, response=0, **settings), []
    for trial in (trial for trial in dataset.trials if trial.columns["label"] != "neutral"):
        source = trial.recording
        signal = source.read(range(len(source.channels)), 0, source.n_times)
        held.append(replace(trial, recording=from_array(signal, SFREQ, source.channels, "uV", source.name)))
    return make_study(replace(dataset, trials=held))


def with_pyriemann(study: Study, protocol: CrossSubject, mean: str) -> float:
    covariances = []
    for trial in study.trials:
        signal = trial.recording.read(range(len(study.channels)), 0, trial.recording.n_times)
        filtered = mne.filter.filter_data(signal.astype(float), SFREQ, 4, 47, verbose="error")
        covariances.append(
            Covariances("oas").transform(filtered.reshape(len(signal), -1, SFREQ * LENGTH).swapaxes(0, 1))
        )
    table = study.table.loc[study.table.index.repeat(list(map(len, covariances)))].reset_index(drop=True)
    x, y, scores = np.concatenate(covariances), table["label"].to_numpy(), []
    for fold in (fold for fold in protocol.plan(table, 0) if not fold.is_final):
        pipeline = make_pipeline(TangentSpace({"mean": mean, "map": "riemann"}), LogisticRegression(C=0.001))
        pipeline.fit(x[fold.train], y[fold.train])
        scores.append(balanced_accuracy_score(y[fold.test], pipeline.predict(x[fold.test])))
    return float(np.mean(scores))


def with_emonet(study: Study, protocol: CrossSubject, device: torch.device) -> float:
    """The whole of a default run: it also validates, fits the final model, writes checkpoints, and tests the score."""
    with initialize_config_dir(str(CONF), version_base=None):
        config = compose("train", ["model=lowrank"])
    model = ModelSpec(LowRank, {name: value for name, value in config.model.items() if name != "_target_"})
    experiment = Experiment(
        [Member(Covariance(), model)],
        protocol,
        Preprocess.only(l_freq=4, h_freq=47),
        Windowing(LENGTH),
        Validation(**config.validation),
        new_stimuli=False,  # a second study, which the peer does not make
        trainer={"accelerator": device.type},
    )
    with tempfile.TemporaryDirectory() as out:
        folder = RunFolder(Path(out), {"data": study.name, "figures": False})
        result = run_study(study, experiment, folder, silent, [])
    return result.scores["metrics"]["window"]["balanced_accuracy"]["mean"]


def run(device: torch.device) -> Iterator[Result]:
    study, protocol = study_in_memory(), CrossSubject(folds=5)
    ours, score = timed(lambda: with_emonet(study, protocol, device))
    for name, mean in (("pyRiemann", "riemann"), ("pyRiemann with the Euclidean mean", "euclid")):
        peer, peer_score = timed(partial(with_pyriemann, study, protocol, mean))
        detail = f"Balanced accuracy {score:.3f} against {peer_score:.3f}."
        yield Result("The default low-rank study", ours, name, peer, detail)
