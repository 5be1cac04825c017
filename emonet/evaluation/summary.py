"""From a table of held-out predictions to the scores in results.json."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from emonet.evaluation.caveats import below_chance_caveat, design_caveats, time_caveat
from emonet.evaluation.design import Design, Layout
from emonet.evaluation.drift import time_alone
from emonet.evaluation.metrics import METRICS, calibration_error, chance_levels, scores
from emonet.evaluation.outcomes import Outcomes, crossed, first_rows, sums
from emonet.evaluation.statistics import confusions, intervals, permutation_test


def summarise(
    predictions: pd.DataFrame, classes: Sequence[str], seed: int, design: Design | None = None
) -> dict[str, Any]:
    """Score a classifier by window and by trial, with intervals, a permutation test and caveats.

    A trial's prediction is the class of highest mean probability. A trial that is tested in several repeats of
    cross-validation votes once in each, and still counts as one trial in every test.

    Args:
        predictions: The rows of predictions.csv, one for each tested window.
        classes: The names of the classes. Each has a column ``p_<name>``.
        seed: For the permutations.
        design: The folds that made the predictions. By default, no tested trial is taken to have trained a model.

    Returns:
        The statistics of results.json.
    """
    design = design or Design.of(predictions)
    layout = design.layout
    trial = layout.trials.get_indexer(predictions["trial"])
    truth = pd.Index(classes).get_indexer(predictions["label"])
    predicted = pd.Index(classes).get_indexer(predictions["prediction"])
    probabilities = np.column_stack([predictions[f"p_{name}"] for name in classes])
    label = truth[first_rows(trial)]

    one_hot = np.eye(len(classes))
    windows = layout.outcomes(sums(one_hot[predicted], trial), label)
    trial_repeat = trial_repeats(predictions, trial)
    trial_votes = one_hot[sums(probabilities, trial_repeat).argmax(axis=1)]
    trials = layout.outcomes(sums(trial_votes, trial[first_rows(trial_repeat)]), label)
    metrics, per_subject = _score_levels({"window": windows, "trial": trials}, layout, design.personal)

    main = metrics["window"]["balanced_accuracy"]
    test = permutation_test(windows, seed)
    time_score = time_alone(windows, layout.order)
    caveats = design_caveats(design, windows, test)
    caveats |= time_caveat(time_score, main["mean"], 1 / len(set(label)), test.p, "balanced accuracy")
    caveats |= below_chance_caveat(main["ci_high"], main["chance"])
    if len(set(predicted)) == 1:
        only_class = classes[predicted[0]]
        caveats["constant"] = f"The model gave one class, {only_class}, to every window. It tells nothing apart."
    return {
        "metrics": metrics,
        "chance": main["chance"],
        "p_value": test.p,
        **design.describe(test.over),
        "time_alone": time_score,
        "calibration_error": calibration_error(probabilities, truth),
        "caveats": caveats,
        "per_subject": per_subject,
        "confusion": confusions(windows).sum(axis=0).astype(int).tolist(),
    }


def _score_levels(levels: dict[str, Outcomes], layout: Layout, personal: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """Give the estimates by level and metric, and the scores by subject, level and metric."""
    metrics = {}
    per_subject: dict[str, Any] = {name: {} for name in layout.subjects}
    for level, outcomes in levels.items():
        matrices = sums(confusions(outcomes), layout.subject)
        means = scores(matrices)
        bounds = intervals(outcomes)
        chance = chance_levels(matrices, personal)
        metrics[level] = {name: estimate(float(means[name]), bounds[name], chance[name]) for name in METRICS}
        subject_scores = scores(matrices[:, None])
        for index, subject in enumerate(layout.subjects):
            per_subject[subject][level] = {name: float(subject_scores[name][index]) for name in METRICS}
    return metrics, per_subject


def estimate(mean: float | None, bounds: Sequence[float | None], chance: float | None) -> dict[str, float | None]:
    """Give a metric's entry in results.json."""
    return {"mean": mean, "ci_low": bounds[0], "ci_high": bounds[1], "chance": chance}


def trial_repeats(predictions: pd.DataFrame, trial: np.ndarray) -> np.ndarray:
    """Index each row by its ``trial`` and by the repeat of cross-validation in which it was tested.

    The nth row of a window belongs to the nth repeat.
    """
    window = crossed(trial, pd.factorize(predictions["onset"])[0])
    order = np.argsort(window, kind="stable")
    sorted_windows = window[order]
    repeat = np.empty_like(window)
    repeat[order] = np.arange(len(window)) - np.searchsorted(sorted_windows, sorted_windows)
    return crossed(trial, repeat)
