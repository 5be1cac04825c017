"""The tables and charts of ``analysis=isc``."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from emonet.display import Bars, Chart, Line, Panel, Rule, ScalpMap, Summary, Table

_NULL = "The null is the level that 5% of studies pass without a shared response, with the same slow drift."


def summarise_isc(results: dict[str, Any]) -> Summary:
    """Turn the content of results.json into tables and a verdict."""
    measured = ", ".join(f"{value:.4f}" for value in results["correlations"])
    null = ", ".join(f"{value:.4f}" for value in results["null_correlations"])
    title = f"Inter-subject correlation in {results['data']['name']}"
    summary = Summary(title, f"Leading correlations: {measured} (null: {null})")
    summary.tables += [table for table in _tables(results) if table.rows]
    has_ratings = any(scheme["ratings"] for scheme in results["schemes"].values())
    if has_ratings and results["test"] == "shuffle":
        summary.alarm = "The ratings' p-values treat scores as independent. They are not, so the test is too liberal."
    if "p_value" in results:
        opening = "Subjects share" if results["p_value"] <= 0.05 else "There is no evidence that subjects share"
        summary.verdict = (
            f"{opening} a response beyond slow drift (leading correlation {results['correlations'][0]:.3f}, "
            f"p = {_p_value(results)} from {results['surrogates']} surrogates)."
        )
        summary.remarks.append(_NULL)
    else:  # the results of an older version
        summary.remarks.append("The null is from trials rotated in time, which slow drift alone can pass.")
    return summary


def _tables(results: dict[str, Any]) -> list[Table]:
    score_rows = []
    level_rows = []
    agreement_rows = []
    for name, scheme in results["schemes"].items():
        score_rows.append((name, _number(scheme["mean"]), _number(scheme["null"]), _p_value(scheme)))
        for rating, comparison in scheme["ratings"].items():
            means = [_number(level["mean"]) for level in comparison["levels"].values()]
            level_rows.append((name, rating, *means, _p_low_against_high(comparison)))
            agreement = comparison.get("agreement")
            if agreement:
                means = [_number(agreement[side]["mean"]) for side in ("agree", "disagree")]
                agreement_rows.append((name, rating, *means, _p_value(agreement)))
    return [
        Table("Scores", ("scheme", f"mean score by {results['per']}", "null", "p"), score_rows),
        Table("By rating", ("scheme", "rating", "low", "average", "high", "p, low to high"), level_rows),
        Table("By agreement", ("scheme", "rating", "pairs that agree", "that disagree", "p"), agreement_rows),
    ]


def isc_charts(results: dict[str, Any]) -> Iterator[Chart]:
    """Show the components on the scalp, each scheme's mean score, and the scores by level of rating."""
    schemes = results["schemes"]
    yield _components_chart(results)
    yield _schemes_chart(schemes)
    first_scheme = next(iter(schemes.values()))
    rows = []
    for rating in first_scheme["ratings"]:
        rows.append([_levels_panel(name, scheme, rating) for name, scheme in schemes.items()])
    if rows:
        caption = (
            "The mean score at each level of a rating. p is for low against high. Dotted is the null of all scores."
        )
        yield Chart("levels", "ISC by level of rating", rows, (2.8, 2.3), caption=caption)


def _components_chart(results: dict[str, Any]) -> Chart:
    components = zip(results["patterns"], results["correlations"], results["null_correlations"], strict=True)
    maps = []
    for pattern, correlation, null in components:
        maps.append(Panel([ScalpMap(pattern)], title=f"r = {correlation:.3f} (null {null:.3f})"))
    caption = (
        "Where each component shows on the scalp. Its sign and scale are arbitrary. Read only those above their null."
    )
    return Chart("components", "Components of inter-subject correlation", [maps], (2.4, 2.2), caption=caption)


def _schemes_chart(schemes: dict[str, Any]) -> Chart:
    heights = {
        "measured": [scheme["mean"] for scheme in schemes.values()],
        "null": [scheme["null"] for scheme in schemes.values()],
    }
    bars = Panel([Bars(list(schemes), heights)], "components fitted by", "ISC score")
    caption = f"{_NULL} Narrow schemes fit more noise, so compare each with its own null."
    return Chart("schemes", "Mean score of each scheme, beside its null", [[bars]], caption=caption)


def _levels_panel(name: str, scheme: dict[str, Any], rating: str) -> Panel:
    comparison = scheme["ratings"][rating]
    ticks = [f"{level}\nn = {scores['n']}" for level, scores in comparison["levels"].items()]
    means = np.array([scores["mean"] for scores in comparison["levels"].values()], float)
    title = f"{name}: p = {_p_low_against_high(comparison)}"
    return Panel([Line(ticks, means, "", 0, "dots"), Rule(scheme["null"])], rating, "ISC score", title)


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


def _p_value(test: dict[str, Any]) -> str:
    return "-" if test.get("p_value") is None else f"{test['p_value']:.2g}"


def _p_low_against_high(comparison: dict[str, Any]) -> str:
    for test in comparison["tests"]:
        if test["from"] == "low" and test["to"] == "high":
            return _p_value(test)
    return "-"
