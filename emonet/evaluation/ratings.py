"""From a table of held-out ratings to the scores in results.json."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from emonet.evaluation.caveats import below_chance_caveat, design_caveats, time_caveat
from emonet.evaluation.design import Design
from emonet.evaluation.drift import time_alone
from emonet.evaluation.jackknife import bounded, margins
from emonet.evaluation.metrics import FLAT, RATING_METRICS, moments, rating_scores
from emonet.evaluation.outcomes import Outcomes, centred, crossed, first_rows, means, sums, varies
from emonet.evaluation.statistics import holm, permutation_test
from emonet.evaluation.summary import estimate, trial_repeats

_MOST_SEGMENTS = 16  # a continuous rating is shuffled as its time course over so many equal parts of its trial


def summarise_ratings(predictions: pd.DataFrame, targets: Sequence[str], seed: int, design: Design) -> dict[str, Any]:
    """Score a regression, with intervals, a permutation test for each rating, and caveats.

    A trial's rating, true or predicted, is the mean of its windows'.

    Args:
        predictions: The rows of predictions.csv, one for each tested window.
        targets: The columns of the true ratings. Each has a column ``predicted_<target>``.
        seed: For the permutations.
        design: The folds that made the predictions.

    Returns:
        The statistics of results.json. The p-values have Holm's correction over the targets.
    """
    layout = design.layout
    trial = layout.trials.get_indexer(predictions["trial"])
    subject = layout.subject[trial]
    trial_repeat = trial_repeats(predictions, trial)
    trial_of_repeat = trial[first_rows(trial_repeat)]

    metrics: dict[str, Any] = {"window": {}, "trial": {}}
    per_subject: dict[str, Any] = {name: {"window": {}, "trial": {}} for name in layout.subjects}
    tests = []
    time_scores = {}
    caveats: dict[str, str] = {}
    for target in targets:
        true = predictions[target].to_numpy(float)
        predicted = predictions[f"predicted_{target}"].to_numpy(float)
        baseline = _training_means(predictions, target, design)
        # r is taken within subjects, unless each has one rating.
        group = subject if varies(true, subject) else np.zeros_like(subject)
        debiased = _remove_fold_bias(predicted, baseline, group, true.var())

        windows = np.column_stack([true, debiased, predicted, baseline]) - true.mean()
        courses = _time_courses(windows[:, :2], trial, predictions["onset"].to_numpy(float))
        outcomes = layout.outcomes(votes=courses[..., 1], label=courses[..., 0])
        levels = {"window": (windows, trial), "trial": (means(windows, trial_repeat), trial_of_repeat)}
        for level, (rows, trial_of_row) in levels.items():
            metrics[level][target], subject_scores = _score(rows, trial_of_row, outcomes)
            for name, scores in zip(layout.subjects, subject_scores, strict=True):
                per_subject[name][level][target] = scores

        test = permutation_test(_standardise(outcomes, true.std()), seed)
        tests.append(test)
        time_scores[target] = time_alone(outcomes, layout.order)

        least_after_holm = min(test.least * len(targets), 1.0)
        caveats |= design_caveats(design, outcomes, test._replace(least=least_after_holm), target)
        r = metrics["window"][target]["r"]
        if r["mean"] is not None:
            caveats |= time_caveat(time_scores[target], r["mean"], 0.0, test.p, f"r with {target}")
            caveats |= below_chance_caveat(r["ci_high"], 0.0)
        if centred(debiased, group).var() <= FLAT * true.var():
            caveats["constant"] = f"The model gave one {target} to every window of a fold. It tells nothing apart."

    adjusted = holm(np.array([test.p for test in tests]))
    return {
        "metrics": metrics,
        "chance": 0.0,
        "p_value": float(adjusted.min()),
        "p_values": dict(zip(targets, adjusted.tolist(), strict=True)),
        **design.describe(min(tests).over),
        "time_alone": time_scores,
        "caveats": caveats,
        "per_subject": per_subject,
    }


def _training_means(predictions: pd.DataFrame, target: str, design: Design) -> np.ndarray:
    """Give each row the mean rating of its fold's training data, which is what a model without signal predicts.

    If the training data is unknown, the mean of the tested data is used. That is harder to beat.
    """
    ratings = design.table[target].to_numpy(float)
    fallback = (design.training_mean or {}).get(target, ratings.mean())
    fold, fold_names = pd.factorize(predictions["fold"])
    fold_means = []
    for name in fold_names:
        train = design.fold_rows[name].train
        fold_means.append(ratings[train].mean() if len(train) else fallback)
    return np.array(fold_means)[fold]


def _remove_fold_bias(predicted: np.ndarray, baseline: np.ndarray, group: np.ndarray, variance: float) -> np.ndarray:
    """Regress the folds' training means, ``baseline``, out of the predictions, within each group.

    In cross-validation the training mean is low where the held-out ratings are high, which gives a negative r to a
    model that has learnt nothing. A negative slope means that the model follows the ratings instead, and it is left
    as it is. ``variance`` is that of the true ratings.
    """
    fold_offset = centred(baseline, group)
    if fold_offset.var() <= FLAT * variance or not fold_offset.any():
        return predicted
    slope = centred(predicted, group) @ fold_offset / (fold_offset @ fold_offset)
    return predicted - max(slope, 0.0) * fold_offset


def _time_courses(values: np.ndarray, trial: np.ndarray, onset: np.ndarray) -> np.ndarray:
    """Average ``values`` (rows, columns) over equal segments of each trial, to (trials, segments, columns).

    Trials of any length then have one shape, and can be permuted whole. The first column is the true rating. If it
    is constant within every trial, there is one segment.
    """
    if not varies(values[:, 0], trial):
        return means(values, trial)[:, None]
    window = crossed(trial, np.unique(onset, return_inverse=True)[1])
    values = means(values, window)  # over repeats; the rows are now in order of trial and onset
    lengths = np.bincount(trial[first_rows(window)])
    starts = lengths.cumsum() - lengths
    n_segments = min(lengths.max(), _MOST_SEGMENTS)
    edges = starts[:, None] + lengths[:, None] * np.linspace(0, 1, n_segments + 1)

    # An edge can fall inside a window, so a segment's sum is read off the interpolated cumulative sum.
    integrals = []
    for column in values.T:
        cumulative = np.append(0, column.cumsum())
        integrals.append(np.interp(edges, np.arange(len(cumulative)), cumulative))
    return np.diff(np.stack(integrals, axis=-1), axis=1) / np.diff(edges)[..., None]


def _standardise(outcomes: Outcomes, rating_sd: float) -> Outcomes:
    """Z-score each subject's predictions, so that subjects count alike in the test as they do in r."""
    label_unit, _ = outcomes.carrier
    group = np.zeros_like(outcomes.subject) if label_unit == "subjects" else outcomes.subject
    votes = outcomes.votes - means(outcomes.votes.mean(axis=1), group)[group, None]
    variance = means(np.square(votes).mean(axis=1), group)[group, None]
    votes = np.divide(votes, np.sqrt(variance), out=np.zeros_like(votes), where=variance > FLAT * rating_sd**2)
    label = (outcomes.label - outcomes.label.mean()) / (rating_sd or 1.0)
    return replace(outcomes, votes=votes, label=label)


def _score(rows: np.ndarray, trial: np.ndarray, outcomes: Outcomes) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Give each metric's estimate with its interval, and each subject's scores.

    The columns of ``rows`` are the true rating, the debiased prediction, the plain prediction and the training
    mean. r and concordance use the debiased prediction, and RMSE the plain one. ``trial`` indexes the rows.
    """
    true, debiased, predicted, baseline = rows.T
    scale = float(true.std()) or 1.0
    subject_of_row = outcomes.subject[trial]
    subject_variance = means(np.square(centred(true, subject_of_row)), subject_of_row)
    rating_varies = subject_variance > FLAT * scale**2  # (subjects,)

    def tally(prediction: np.ndarray) -> np.ndarray:
        return sums(moments(true / scale, prediction / scale), trial)

    def score(totals: np.ndarray) -> dict[str, np.ndarray]:
        debiased_totals, plain_totals = np.split(totals, 2, axis=-1)
        if rating_varies.any():
            debiased_totals = debiased_totals[..., rating_varies, :, :]
        else:  # with one rating for each subject, only a correlation across subjects is defined
            debiased_totals = debiased_totals.sum(axis=-3, keepdims=True)
        return rating_scores(debiased_totals) | {"rmse": scale * rating_scores(plain_totals)["rmse"]}

    # Both predictions' moments lie side by side, so that one jackknife serves all metrics.
    tallies = np.concatenate([tally(debiased), tally(predicted)], axis=-1)
    totals = sums(tallies, outcomes.subject)
    margin = margins(outcomes, tallies, score)
    baseline_rmse = scale * rating_scores(sums(tally(baseline), outcomes.subject))["rmse"]

    estimates = {}
    for name, mean in score(totals).items():
        if name == "rmse":
            interval = (_finite(max(mean - margin[name], 0.0)), _finite(mean + margin[name]))
            estimates[name] = estimate(_finite(mean), interval, float(baseline_rmse))
        elif np.ptp(true) > 0:
            low, high = bounded(float(mean), np.nan_to_num(margin[name], nan=np.inf), outcomes, -1.0, 1.0)
            estimates[name] = estimate(_finite(mean), (_finite(low), _finite(high)), 0.0)
        else:  # nothing correlates with a constant
            estimates[name] = estimate(None, (None, None), 0.0)
    return estimates, _subject_scores(totals, rating_varies, scale)


def _subject_scores(totals: np.ndarray, rating_varies: np.ndarray, scale: float) -> list[dict[str, Any]]:
    """Score each subject alone, from the moments (subjects, 1, 12) of its debiased and plain predictions."""
    debiased_totals, plain_totals = np.split(totals[:, None], 2, axis=-1)
    scores = {name: np.where(rating_varies, values, np.nan) for name, values in rating_scores(debiased_totals).items()}
    scores["rmse"] = scale * rating_scores(plain_totals)["rmse"]
    return [{name: _finite(scores[name][subject]) for name in RATING_METRICS} for subject in range(len(totals))]


def _finite(value: Any) -> float | None:
    """Give a float, or ``None`` for what JSON cannot hold."""
    return float(value) if np.isfinite(value) else None
