"""Run every cell, and print the tables of docs/calibration.md."""

import logging
import sys
from collections.abc import Iterator
from dataclasses import asdict
from itertools import product
from typing import Any

import pandas as pd

from benchmarks.calibration.analyses import ANALYSES
from benchmarks.calibration.rates import MOST_FALSE, RETRIAL, STUDIES, Rates, analysis_rates, decoding_rates
from benchmarks.calibration.seeds import seed_cells
from benchmarks.calibration.studies import NUISANCES, PROTOCOLS, Cell

_SIZES = (4, 15)  # subjects


def calibrate() -> list[dict[str, Any]]:
    """Give a row for each cell. Its ``holds`` says whether it met its targets."""
    logging.disable(logging.WARNING)
    rows = []
    for test, nuisance, subjects, rates in _cells():
        holds = nuisance == "effect" or rates.holds
        rows.append({"test": test, "nuisance": nuisance, "subjects": subjects, **asdict(rates), "holds": holds})
        print(*rows[-1].values(), file=sys.stderr)
    with_seeds = list(seed_cells())
    print(markdown(rows), markdown_of_seeds(with_seeds), sep="\n\n")
    return rows + with_seeds


def _cells() -> Iterator[tuple[str, str, int, Rates]]:
    """One exact test in 25 misses a target by luck in 200 studies, so a cell that does is extended to 1,000."""
    tasks = {"classification": "", "regression": ", ratings"}
    for task, protocol, nuisance, subjects in product(tasks, PROTOCOLS, (*NUISANCES, "effect"), _SIZES):
        rates = decoding_rates(cell := Cell(task, protocol, nuisance, subjects), STUDIES)
        if nuisance != "effect" and not rates.holds:
            rates = decoding_rates(cell, RETRIAL)
        yield protocol + tasks[task], nuisance, subjects, rates
    for study, nuisances in ANALYSES.items():
        for nuisance, subjects in product((*nuisances, "effect"), _SIZES):
            found = analysis_rates(study, nuisance, subjects, STUDIES)
            if nuisance != "effect" and not all(rates.holds for rates in found.values()):
                found = analysis_rates(study, nuisance, subjects, RETRIAL)
            yield from ((test, nuisance, subjects, rates) for test, rates in found.items())


def markdown(rows: list[dict[str, Any]]) -> str:
    """Show the worse of the two sizes in each cell, and the power at both."""
    table = pd.DataFrame(rows)
    lines = [["", *NUISANCES, "power", "compare"], ["---"] * (len(NUISANCES) + 3)]
    for test, own in table.groupby("test", sort=False):
        power = ", ".join(map(_percent, own["rejected"][own["nuisance"] == "effect"]))
        fair = (
            own[~own["nuisance"].isin(["stimulus", "blocked"])].groupby("subjects")[["compared", "plain"]].mean().max()
        )
        compare = "" if fair.isna().any() else f"{_percent(fair['compared'])} ({_percent(fair['plain'])})"
        compare += " MISSED" * bool(fair["compared"] > MOST_FALSE)
        lines.append([test, *(_cell(own[own["nuisance"] == name]) for name in NUISANCES), power, compare])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def markdown_of_seeds(rows: list[dict[str, Any]]) -> str:
    """Show the worse of the two sizes for each way of testing rows with several seeds."""
    lines = [["", "effect", "compare", "seeds averaged", "seeds as subjects"], ["---"] * 5]
    for (test, nuisance), sizes in pd.DataFrame(rows).groupby(["test", "nuisance"], sort=False):
        compared, averaged, pooled = (_percent(sizes[name].max()) for name in ("compared", "averaged", "pooled"))
        if not sizes["holds"].all():
            compared += " MISSED"
        lines.append([str(test), "in both" if nuisance == "effect" else "none", compared, averaged, pooled])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(sizes: pd.DataFrame) -> str:
    if sizes.empty:
        return ""
    text = _percent(sizes["rejected"].max())
    text += f"/{_percent(sizes['covered'].min())}" if sizes["covered"].notna().all() else ""
    return ("warns" if sizes["caveat"].any() else text) + " MISSED" * (not sizes["holds"].all())


def _percent(share: float) -> str:
    return f"{100 * share:.1f}".removesuffix(".0")
