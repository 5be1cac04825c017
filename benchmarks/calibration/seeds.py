"""How often ``emonet compare`` tells two equally good models apart, when each was run with several seeds."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import pairwise, product
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.calibration.rates import MOST_FALSE, RETRIAL, STUDIES
from benchmarks.calibration.studies import Cell, simulate
from emonet.evaluation import statistics
from emonet.evaluation.caveats import LEVEL
from emonet.evaluation.measure import Measure
from emonet.evaluation.paired import SubjectScores, paired_test

N_SEEDS = 3
_A_DESIGN = 25  # models
_MEASURE = Measure("balanced_accuracy", "window")


@dataclass(frozen=True)
class SeedRates:
    """The shares of ``studies`` in which p ≤ 0.05.

    Attributes:
        studies: The number of pairs of models.
        compared: By the test of ``emonet compare``.
        averaged: By the same test on the averages over seeds, as if they were single runs.
        pooled: By the same test with each seed's subjects taken as further subjects.
    """

    studies: int
    compared: float
    averaged: float
    pooled: float

    @property
    def holds(self) -> bool:
        return self.compared <= MOST_FALSE


def seed_rates(cell: Cell, studies: int) -> SeedRates:
    """Compare pairs of models that read different but equally informative features."""
    rejected = []
    for variant in range(studies // _A_DESIGN):
        with patch.object(statistics, "PERMUTATIONS", 1):  # no run's own p is needed
            runs = list(simulate(cell, variant, _A_DESIGN, n_seeds=N_SEEDS))
        models = [SubjectScores.of(runs[start : start + N_SEEDS], _MEASURE) for start in range(0, len(runs), N_SEEDS)]
        for first, second in pairwise([*models, models[0]]):
            p_values = [
                paired_test(first, second),
                paired_test(
                    _as_one_run(first, first.values.mean(axis=0)), _as_one_run(second, second.values.mean(axis=0))
                ),
                paired_test(_as_one_run(first, first.values.ravel()), _as_one_run(second, second.values.ravel())),
            ]
            rejected.append(np.array(p_values) <= LEVEL)
    return SeedRates(len(rejected), *np.mean(rejected, axis=0).tolist())


def _as_one_run(scores: SubjectScores, values: np.ndarray) -> SubjectScores:
    return scores._replace(values=values[None], splits=scores.splits[:1])


def seed_cells() -> Iterator[dict[str, Any]]:
    """Yield a row for each protocol and size, without an effect and with one that both models share."""
    for protocol, nuisance, subjects in product(
        ("cross_subject", "within_subject", "fixed"), ("none", "effect"), (4, 15)
    ):
        cell = Cell("classification", protocol, nuisance, subjects)
        rates = seed_rates(cell, STUDIES)
        if not rates.holds:
            rates = seed_rates(cell, RETRIAL)
        names = {"test": f"{protocol}, {N_SEEDS} seeds", "nuisance": nuisance, "subjects": subjects}
        yield names | asdict(rates) | {"holds": rates.holds}
