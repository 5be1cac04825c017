"""Rank finished runs, but only against runs that were tested in the same way."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr

from emonet.errors import InputError, listing
from emonet.evaluation.metrics import METRICS, RATING_METRICS
from emonet.evaluation.outcomes import REUSE
from emonet.evaluation.statistics import holm

# Protocols in which subjects train each other's models, for results that lack the key shared_training.
_SHARED_TRAINING = ("cross_subject", "cross_subject_stimulus", "finetune")


@dataclass(frozen=True)
class Finished:
    """A finished run: its folder, its settings by dotted key, and its results.json."""

    folder: Path
    settings: dict[str, Any]
    results: dict[str, Any]


@dataclass(frozen=True)
class Measure:
    """What runs are ranked by. The metric "error" is one minus accuracy. ``target`` names a regression's rating."""

    metric: str
    level: str
    target: str | None = None

    @property
    def title(self) -> str:
        name = {"ccc": "concordance", "rmse": "RMSE"}.get(self.metric, self.metric.replace("_", " "))
        title = f"{self.level.capitalize()}-level {name}"
        return f"{title} of {self.target}" if self.target else title

    def lacking(self, results: Mapping[str, Any]) -> str:
        """Say why a run has no such score, if it has none."""
        targets = results.get("targets") or []
        if targets and self.target not in targets:
            flag = "--metric r" if self.target is None else f"--target {targets[0]}"
            return f"a regression of {listing(targets)}. Rank it with {flag}"
        if self.target and not targets:
            return f"a classifier, which has no {self.metric}. Rank it with --metric balanced_accuracy"
        summary, _ = self.read(results)
        if summary["mean"] is None:
            return f"its {self.metric} is undefined"
        return ""

    def read(self, results: Mapping[str, Any]) -> tuple[dict[str, float], np.ndarray]:
        """Give the summary of the score, and its value for each subject, which is NaN where it is undefined."""

        def pick(levels: Mapping[str, Any]) -> Any:
            metrics = levels[self.level][self.target] if self.target else levels[self.level]
            return metrics["accuracy" if self.metric == "error" else self.metric]

        summary = pick(results["metrics"])
        subjects = np.array([pick(levels) for _, levels in sorted(results["per_subject"].items())], dtype=float)
        if self.metric != "error":
            return summary, subjects
        mirrored = {"mean": "mean", "ci_low": "ci_high", "ci_high": "ci_low", "chance": "chance"}
        return {key: 1 - summary[source] for key, source in mirrored.items()}, 1 - subjects


@dataclass(frozen=True)
class Comparison:
    """``ranking`` has a row for each run, and ``bands`` one for each band that a run has a model of."""

    ranking: pd.DataFrame
    bands: pd.DataFrame
    cautions: list[str]
    failures: list[str]
    title: str


def choose_measure(runs: Sequence[Finished], metric: str | None, level: str, target: str | None) -> Measure:
    """Default to balanced accuracy or, if all runs are regressions, to r of the rating that most of them have."""
    targets = Counter(name for run in runs for name in run.results.get("targets") or ())
    if not metric:
        all_regressions = all(run.results.get("targets") for run in runs)
        metric = "r" if target or all_regressions else "balanced_accuracy"
    if metric not in RATING_METRICS:
        if target:
            raise InputError(f"--target names a rating, but {metric} scores classes. Choose --metric r, ccc or rmse.")
        return Measure(metric, level)
    if not targets:
        raise InputError(f"None of these runs is a regression. Drop --target, and choose --metric {listing(METRICS)}.")
    if target and target not in targets:
        raise InputError(f"No run predicts {target!r}. Set --target to one of {listing(targets)}.")
    return Measure(metric, level, target or targets.most_common(1)[0][0])


def rank_runs(runs: Sequence[Finished], failures: list[str], measure: Measure) -> Comparison:
    """Rank runs within groups that share their data and splits, and test each against the best of its group."""
    rankable = []
    unranked = []
    for run in runs:
        reason = measure.lacking(run.results)
        if reason:
            unranked.append(f"{run.folder}: {reason}.")
        else:
            rankable.append(run)
    if not rankable:
        raise InputError("\n".join([f"No run can be ranked by {measure.metric}.", *unranked]))

    groups: dict[tuple[Any, ...], list[Finished]] = {}
    for run in sorted(rankable, key=lambda run: run.results["leaky"]):
        key = (run.results["fingerprint"], run.results["splits"], run.results["leaky"])
        groups.setdefault(key, []).append(run)
    labels = {run.folder: _distinguishing_settings(run, rankable) for run in rankable}
    tables = []
    for number, group in enumerate(groups.values(), 1):
        table = _rank(group, labels, measure)
        table.insert(0, "group", number)
        tables.append(table)
    ranking = pd.concat(tables, ignore_index=True).astype({"ci_low": float, "ci_high": float})

    cautions = [*_group_cautions(list(groups)), *_caveats(rankable)]
    cautions += [f"Not ranked: {line}" for line in unranked]
    return Comparison(ranking, _by_band(rankable, labels, measure), cautions, failures, measure.title)


def _distinguishing_settings(run: Finished, runs: Sequence[Finished]) -> str:
    """Give the overrides that set a run apart from the others, the model's first."""
    keys = sorted(run.settings, key=lambda key: not key.startswith("model."))
    return " ".join(_as_override(key, run.settings[key]) for key in keys if _differs(key, run, runs))


def _differs(key: str, run: Finished, runs: Sequence[Finished]) -> bool:
    """Say whether another run has another value. A setting of a class is compared only among runs of that class."""
    config_group = key.partition(".")[0]
    class_key = f"{config_group}._target_"
    if key != class_key:
        runs = [other for other in runs if other.settings.get(class_key) == run.settings.get(class_key)]
    return any(other.settings.get(key) != run.settings.get(key) for other in runs)


def _as_override(key: str, value: Any) -> str:
    if key.endswith("._target_"):
        class_name = str(value).rpartition(".")[2]
        return f"{key.removesuffix('._target_')}={class_name}"
    return f"{key}={value}".replace(", ", ",")


def _rank(runs: Sequence[Finished], labels: Mapping[Path, str], measure: Measure) -> pd.DataFrame:
    """Give a row for each run of one group, the best first."""
    lower_is_better = measure.metric in ("error", "rmse")
    ranked = sorted(runs, key=lambda run: measure.read(run.results)[0]["mean"], reverse=not lower_is_better)
    # The best run is known only after looking, so the correction counts every pair. The first pairs hold the best.
    p_values = np.array([paired_p(a.results, b.results, measure) for a, b in combinations(ranked, 2)])
    against_best = [np.nan, *p_values]
    adjusted = [np.nan, *holm(p_values)]
    rows = []
    for index, run in enumerate(ranked):
        summary, subject_scores = measure.read(run.results)
        rows.append(
            {
                "rank": index + 1,
                "run": str(run.folder),
                "overrides": labels[run.folder],
                **summary,
                "sd": _standard_deviation(subject_scores),
                "p": against_best[index],
                "p_holm": adjusted[index],
                "leaky": run.results["leaky"],
            }
        )
    return pd.DataFrame(rows)


def _standard_deviation(values: np.ndarray) -> float:
    values = values[~np.isnan(values)]
    return float(values.std(ddof=1)) if len(values) > 1 else np.nan


def paired_p(first: Mapping[str, Any], second: Mapping[str, Any], measure: Measure) -> float:
    """Give the two-sided p-value of a paired t-test over subjects, between the results of two runs.

    Where subjects train each other's models their scores are not independent, and the variance is multiplied by
    ``REUSE``. With fewer than two subjects the result is NaN.
    """
    _, first_scores = measure.read(first)
    _, second_scores = measure.read(second)
    differences = first_scores - second_scores
    differences = differences[~np.isnan(differences)]
    n_subjects = len(differences)
    if n_subjects < 2:
        return np.nan
    shared_training = first.get("shared_training", first.get("protocol") in _SHARED_TRAINING)
    widening = np.sqrt(REUSE) if shared_training else 1.0

    if np.ptp(differences) < 1e-12:  # t is undefined; a sign test is not
        if abs(differences[0]) < 1e-12:
            return 1.0
        z = ndtri(0.5**n_subjects)
        return float(2 * ndtr(z / widening))
    t = abs(differences.mean()) * np.sqrt(n_subjects) / differences.std(ddof=1)
    return float(2 * stdtr(n_subjects - 1, -t / widening))


def _by_band(runs: Sequence[Finished], labels: Mapping[Path, str], measure: Measure) -> pd.DataFrame:
    """Give a row for each band that a run has a model of."""
    rows = []
    for run in runs:
        for band, results in run.results.get("bands", {}).items():
            summary, subject_scores = measure.read(results)
            rows.append(
                {
                    "run": str(run.folder),
                    "overrides": labels[run.folder],
                    "band": band,
                    "mean": summary["mean"],
                    "sd": _standard_deviation(subject_scores),
                    "train": results.get("train_accuracy"),
                }
            )
    return pd.DataFrame(rows)


def _caveats(runs: Sequence[Finished]) -> Iterator[str]:
    """Pass on what the runs' design leaves in doubt."""
    caveats: dict[str, str] = {}
    for run in runs:
        caveats |= run.results.get("caveats", {})
    if "stimulus" in caveats or any("stimuli" in run.results.get("interval_over", "") for run in runs):
        yield "p holds for these stimuli. Other stimuli may rank the runs otherwise."
    yield from (caveats[kind] for kind in ("stimulus", "session", "subject", "time") if kind in caveats)


def _group_cautions(groups: Sequence[tuple[Any, ...]]) -> Iterator[str]:
    """Say why groups are ranked apart. A group is its data's fingerprint, its splits, and whether they leak."""
    first_fingerprint = groups[0][0]
    for number, (fingerprint, _, leaky) in enumerate(groups, 1):
        if leaky:
            yield f"Group {number} is LEAKY: it was trained and tested on the same trials, so its scores are inflated."
        elif number > 1:
            what = "other data or labels" if fingerprint != first_fingerprint else "other splits"
            yield f"Group {number} has {what} than group 1, so it is ranked apart."
