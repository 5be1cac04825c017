"""The score that runs are compared by, and where results.json has it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from emonet.errors import InputError, check_choice, listing
from emonet.evaluation.metrics import METRICS, RATING_METRICS
from emonet.evaluation.rows import Finished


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

    @property
    def lower_is_better(self) -> bool:
        return self.metric in ("error", "rmse")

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


def choose_measure(runs: Sequence[Finished], metric: str | None, level: str, target: str | None) -> Measure:
    """Default to balanced accuracy or, if all runs are regressions, to r of the rating that most of them have."""
    check_choice("level", level, ("window", "trial"))
    if metric:
        check_choice("metric", metric, (*METRICS, "error", *RATING_METRICS))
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
