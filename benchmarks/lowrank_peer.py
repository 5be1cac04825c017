"""The script that a user of pyRiemann would write: ``python lowrank_peer.py FOLDER MEAN``.

It prints the balanced accuracy on the study that ``lowrank.py`` wrote. It imports neither emonet nor torch.
"""

import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score
from sklearn.pipeline import make_pipeline

SFREQ = 128
LENGTH = 2  # seconds


def cross_validate(folder: Path, mean: str) -> float:
    trials = pd.read_csv(folder / "trials.csv")
    covariances = []
    for file in trials["file"]:
        signal = np.load(folder / file).astype(float)
        filtered = mne.filter.filter_data(signal, SFREQ, 4, 47, verbose="error")
        windows = filtered.reshape(len(signal), -1, SFREQ * LENGTH).swapaxes(0, 1)
        covariances.append(Covariances("oas").transform(windows))
    n_windows = [len(matrices) for matrices in covariances]
    x = np.concatenate(covariances)
    y = np.repeat(trials["label"].to_numpy(), n_windows)
    folds = np.repeat(trials["test_fold"].to_numpy(), n_windows)

    scores = []
    for fold in np.unique(folds):
        test = folds == fold
        pipeline = make_pipeline(TangentSpace({"mean": mean, "map": "riemann"}), LogisticRegression(C=0.001))
        pipeline.fit(x[~test], y[~test])
        scores.append(balanced_accuracy_score(y[test], pipeline.predict(x[test])))
    return float(np.mean(scores))


if __name__ == "__main__":
    print(cross_validate(Path(sys.argv[1]), sys.argv[2]))
