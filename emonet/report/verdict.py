"""The sentences that open a report: whether the model beats chance, on whom, and with which caveats."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from emonet.evaluation.caveats import LEVEL
from emonet.report.phrases import joined

_NEW = {"subject": "people", "session": "sessions", "stimulus": "stimuli"}
_SOURCES = {
    "stimulus": "recognising the stimuli",
    "session": "recognising the sessions",
    "subject": "recognising the people",
    "time": "drift over time",
    "eyes": "the eyes",
    "muscles": "muscles",
}


class Main(NamedTuple):
    """The score that a run is read by: balanced accuracy, or r for the rating ``target``."""

    target: str | None = None

    @property
    def name(self) -> str:
        return f"r of {self.target}" if self.target else "balanced accuracy"

    def pick(self, level: Mapping[str, Any]) -> Any:
        return level[self.target]["r"] if self.target else level["balanced_accuracy"]

    def of(self, scores: Mapping[str, Any]) -> dict[str, Any]:
        return self.pick(scores["metrics"]["window"])

    def p(self, scores: Mapping[str, Any]) -> float:
        return scores["p_values"][self.target] if self.target else scores["p_value"]

    def by_subject(self, scores: Mapping[str, Any], level: str = "window") -> list[float | None]:
        return [self.pick(each[level]) for each in scores["per_subject"].values()]


def main_scores(results: Mapping[str, Any]) -> list[Main]:
    return [Main(target) for target in results.get("targets") or [None]]


def new_stimulus_scores(results: Mapping[str, Any]) -> Mapping[str, Any] | None:
    """Give the scores on new stimuli, if the run has any."""
    scores = results["new_stimuli"]
    return scores if scores and "metrics" in scores else None


def verdict(results: Mapping[str, Any]) -> str:
    sentence = _on_own_folds(results)
    new = new_stimulus_scores(results)
    if not new:
        return sentence
    mains = main_scores(results)
    figures = "; ".join(_figures(main, new) for main in mains)
    if any(_beats_chance(main, new) for main in mains):
        return f"{sentence} On new stimuli it beats chance ({figures})."
    return f"{sentence} On new stimuli there is no evidence that it beats chance ({figures})."


def _on_own_folds(results: Mapping[str, Any]) -> str:
    mains = main_scores(results)
    caveats = results["caveats"]
    figures = "; ".join(_figures(main, results) for main in mains)
    whom = _whom(results)
    if results["leaky"]:
        return f"This score ({figures}) does not show that the model beats chance: it was tested on its training data."
    if "constant" in caveats and not results["targets"]:
        return f"The model does not beat chance on {whom}: it gave one class to every window ({figures})."
    won = [main for main in mains if _beats_chance(main, results)]
    if not won and "few" in caveats:
        return f"There are too few {results['shuffled']} to tell whether the model beats chance on {whom} ({figures})."
    if not won:
        return f"There is no evidence that the model beats chance on {whom} ({figures})."
    which = ""
    if len(won) < len(mains):
        which = f", for {joined([str(main.target) for main in won], 'and')} only"
    doubts = _doubts(won, results)
    but = f", but {', and '.join(doubts)}" if doubts else ""
    return f"The model beats chance on {whom}{which} ({figures}){but}."


def _beats_chance(main: Main, scores: Mapping[str, Any]) -> bool:
    return main.p(scores) < LEVEL and (main.of(scores)["mean"] or 0) > _chance(main, scores)


def _doubts(won: Sequence[Main], results: Mapping[str, Any]) -> list[str]:
    """List the reasons to read with care the scores that beat chance."""
    doubts = []
    sources = [words for kind, words in _SOURCES.items() if kind in results["caveats"]]
    if sources:
        doubts.append(f"the score can come from {joined(sources, 'or')}")
    if any(main.of(results)["ci_low"] <= _chance(main, results) for main in won):
        doubts.append(f"its interval includes chance, so it may not hold for other {results['interval_over']}")
    errors = [results["metrics"]["window"][main.target]["rmse"] for main in won if main.target]
    if any(error["mean"] >= error["chance"] for error in errors):
        doubts.append("its error is no smaller than that of predicting the training mean")
    if results.get("adapt") in ("subject", "standardize"):
        doubts.append("it was adapted to each person's unlabelled test data")
    return doubts


def _chance(main: Main, results: Mapping[str, Any]) -> float:
    return main.of(results)["chance"]


def _figures(main: Main, results: Mapping[str, Any]) -> str:
    score = main.of(results)
    if score["mean"] is None:
        return f"{main.name} undefined"
    against = "" if main.target else f" against {score['chance']:.2f}"
    return f"{main.name} {score['mean']:.2f}{against}, p = {main.p(results):.4f}"


def _whom(results: Mapping[str, Any]) -> str:
    if results["protocol"] == "transfer":
        return "this study"
    if "held_out" not in results:
        return "held-out data"
    new = [_NEW[unit] for unit in results["held_out"]]
    if "people" in new:
        return f"{joined(new, 'and')} that it was not trained on"
    who = "people" if len(results["per_subject"]) > 1 else "person"
    return f"new {joined(new or ['trials'], 'and')} of the {who} that it was trained on"
