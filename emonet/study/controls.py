"""Is it the brain? Score what the eyes alone, and the muscles alone, predict on a run's own folds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from emonet.evaluation.controls import score_control
from emonet.evaluation.protocols import Fold
from emonet.features.frontend.extraction import StudyWindows


def score_controls(windows: StudyWindows, folds: Sequence[Fold]) -> dict[str, Any]:
    """Give, under "eyes" and "muscles", the held-out score of a linear model of each, as far as the study allows."""
    table = windows.table
    onsets = table["onset"].to_numpy()
    rows, samples = [], []
    for trial, own in table.groupby("trial").indices.items():
        for onset, *power in windows.control_samples.get(str(trial), ()):
            # Each second takes the label, or the ratings, of the window that starts nearest to it.
            rows.append(own[np.abs(onsets[own] - onset).argmin()])
            samples.append(power)
    if not rows:
        return {}
    splits = [(np.isin(rows, fold.learnt), np.isin(rows, fold.test)) for fold in folds if not fold.is_final]
    ends = np.cumsum([len(control.channels) for control in windows.controls])
    by_subject = windows.centres.kind != "none"

    scores = {}
    for control, x in zip(windows.controls, np.split(np.array(samples), ends[:-1], axis=1), strict=True):
        score = score_control(x, table.loc[rows], windows.study.targets, splits, by_subject=by_subject)
        if score:
            scores[control.kind] = {"source": control.source, "channels": control.channels} | score
    return scores
