"""How well a few features of the eyes or the muscles predict the label, and what that means for a model's score."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from emonet.evaluation.caveats import LEVEL

_CLIP = 4.0  # standard deviations
_RIDGE = 0.01
_STANDARD_ERRORS = 2.0
_RIVAL = 0.5  # of the way from chance to the model's score


def score_control(
    x: np.ndarray,
    table: pd.DataFrame,
    targets: Sequence[str],
    splits: Sequence[tuple[np.ndarray, np.ndarray]],
    *,
    by_subject: bool,
) -> dict[str, Any] | None:
    """Cross-validate ridge regression of the classes' indicators, or of the ratings.

    Args:
        x: Features, shape (windows, features).
        table: Each window's ``subject``, ``trial``, and ``label`` or ratings.
        targets: The ratings of a regression.
        splits: Masks of the training and of the test windows of each fold.
        by_subject: Whether to centre each subject's features, as an adapted model does.

    Returns:
        ``score``, which is the balanced accuracy or the highest r of any rating, its ``chance`` level, and whether it
        ``beats_chance`` by two standard errors over trials. None if too little could be tested.
    """
    if by_subject:
        x = x - pd.DataFrame(x).groupby(table["subject"].to_numpy()).transform("median").to_numpy()
    labels, classes = pd.factorize(table["label"])
    y = table[list(targets)].to_numpy(float) if targets else np.eye(len(classes))[labels]

    tested, outputs = [], []
    for train, test in splits:
        if train.sum() < 2 or not test.any():
            continue
        weights = 1 / np.bincount(labels[train])[labels[train]]
        outputs.append(_ridge(x[train], y[train], weights / weights.sum(), x[test]))
        tested.append(np.flatnonzero(test))
    if not tested:
        return None
    rows = np.concatenate(tested)
    predicted = np.concatenate(outputs)
    n_trials = table["trial"].iloc[rows].nunique()

    if targets:
        score = max(_correlation(ratings, truth) for ratings, truth in zip(predicted.T, y[rows].T, strict=True))
        chance = 0.0
        standard_error = n_trials**-0.5
    else:
        recalls = pd.Series(predicted.argmax(axis=1) == labels[rows]).groupby(labels[rows]).mean()
        if len(recalls) < 2:
            return None
        score = float(recalls.mean())
        chance = 1 / len(recalls)
        standard_error = (chance * (1 - chance) / n_trials) ** 0.5
    return {"score": score, "chance": chance, "beats_chance": score > chance + _STANDARD_ERRORS * standard_error}


def _ridge(x: np.ndarray, y: np.ndarray, weights: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Fit (windows, features) to (windows, outputs), and give the outputs of ``new`` less their training mean."""
    centre = np.median(x, axis=0)
    spread = 1.4826 * np.median(np.abs(x - centre), axis=0) + 1e-9
    z, new_z = (np.clip((each - centre) / spread, -_CLIP, _CLIP) for each in (x, new))
    mean = weights @ z
    weighted = (z - mean).T * weights
    slopes = np.linalg.solve(weighted @ (z - mean) + _RIDGE * np.eye(x.shape[1]), weighted @ y)
    return (new_z - mean) @ slopes


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    if not (first.std() and second.std()):
        return 0.0
    return float(np.corrcoef(first, second)[0, 1])


def control_caveats(results: Mapping[str, Any]) -> dict[str, str]:
    """Warn of each control that gets at least halfway from chance to the score of a model that beats chance."""
    metrics = results["metrics"]["window"]
    scores = [metrics[target]["r"] for target in results["targets"]] or [metrics["balanced_accuracy"]]
    best = max(score["mean"] or 0 for score in scores)
    caveats = {}
    for kind, control in results["controls"].items():
        halfway = control["chance"] + _RIVAL * (best - control["chance"])
        if results["p_value"] < LEVEL and control["beats_chance"] and control["score"] >= halfway:
            caveats[kind] = (
                f"The score can come from the {kind}, since {control['source']} alone explains much of it. Remove "
                "their activity with preprocess._target_, or leave out those channels or bands, and see what is left."
            )
    return caveats
