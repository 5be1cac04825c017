"""The tables and figures of an analysis of inter-subject correlation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from emonet.analysis.base import Findings
from emonet.data.study import Study
from emonet.report.canvas import Gallery
from emonet.report.scalp import Scalp
from emonet.report.summary import Summary, Table


def summarise_isc(results: Mapping[str, Any]) -> Summary:
    found, null = (", ".join(f"{value:.4f}" for value in results[key]) for key in ("correlations", "null_correlations"))
    summary = Summary(
        f"Inter-subject correlation in {results['data']['name']}", f"Leading correlations: {found} (null: {null})"
    )
    means, levels = [], []
    for scheme, each in results["schemes"].items():
        means.append((scheme, f"{each['mean']:.3f}", f"{each['null']:.3f}"))
        for rating, own in each["ratings"].items():
            cells = ["-" if level["mean"] is None else f"{level['mean']:.3f}" for level in own["levels"].values()]
            levels.append((scheme, rating, *cells, _extremes(own)))
    summary.tables.append(Table("Scores", ("scheme", f"mean score by {results['per']}", "null"), means))
    if levels:
        summary.tables.append(
            Table("By rating", ("scheme", "rating", "low", "average", "high", "p, low to high"), levels)
        )
        if results["test"] == "shuffle":
            summary.alarm = "These p-values treat scores as independent. They are not, so the test is too liberal."
    summary.remarks.append("The null is the score with subjects' trials rotated in time against each other.")
    return summary


def _extremes(summary: Mapping[str, Any]) -> str:
    return next(
        (f"{test['p_value']:.2g}" for test in summary["tests"] if (test["from"], test["to"]) == ("low", "high")), "-"
    )


def draw_isc(study: Study, findings: Findings, gallery: Gallery) -> None:
    results = findings.results
    schemes, count = results["schemes"], len(results["patterns"])
    with gallery.figure("components", max(2.4 * count, 6), 3.1, "Components of inter-subject correlation") as drawn:
        scalp = Scalp(study.channels, study.positions)
        for index, axes in enumerate(drawn.subplots(1, count, squeeze=False)[0]):
            scalp.draw(axes, np.array(results["patterns"][index]))
            axes.set_title(f"r = {results['correlations'][index]:.3f} (null {results['null_correlations'][index]:.3f})")

    with gallery.figure("schemes", 5.5, 3.6, "Mean score of each scheme, beside its null") as drawn:
        axes = drawn.subplots()
        for shift, key, label, colour in ((-0.2, "mean", "measured", "C0"), (0.2, "null", "null", "0.7")):
            axes.bar(
                np.arange(len(schemes)) + shift,
                [each[key] for each in schemes.values()],
                0.4,
                label=label,
                color=colour,
            )
        axes.set_xticks(range(len(schemes)), list(schemes))
        axes.set(xlabel="components fitted by", ylabel="ISC score")
        axes.legend(frameon=False)

    if ratings := list(next(iter(schemes.values()))["ratings"]):
        title = "ISC by level of rating; p is for low against high, and dotted is the null"
        with gallery.figure("levels", max(2.6 * len(schemes), 6.5), 0.8 + 2.3 * len(ratings), title) as drawn:
            grid = drawn.subplots(len(ratings), len(schemes), sharey="col", squeeze=False)
            for column, (scheme, each) in zip(grid.T, schemes.items(), strict=True):
                for axes, (rating, summary) in zip(column, each["ratings"].items(), strict=True):
                    labels = [f"{level}\nn = {value['n']}" for level, value in summary["levels"].items()]
                    axes.plot(labels, np.array([value["mean"] for value in summary["levels"].values()], float), "o-")
                    axes.axhline(each["null"], color="0.3", linestyle=":")
                    axes.set(title=f"{scheme}: p = {_extremes(summary)}", xlabel=rating, xlim=(-0.4, 2.4))
            drawn.supylabel("ISC score", fontsize="medium")
