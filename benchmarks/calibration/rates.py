"""Count false positives, coverage and power in each cell of the table."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from unittest.mock import patch

import numpy as np

from benchmarks.calibration.studies import Cell, simulate
from emonet.evaluation import statistics
from emonet.evaluation.caveats import LEVEL
from emonet.evaluation.comparison import Measure, paired_p

MOST_FALSE, LEAST_COVERED = 0.075, 0.92
STUDIES, RETRIAL = 200, 1000
_A_DESIGN = 25  # studies
_NEW_STIMULI = ("cross_subject_stimulus", "new_stimuli", "within_subject", "repeated_splits", "last_trials", "score")


@dataclass(frozen=True)
class Rates:
    """Shares of ``studies``. In a cell that needs a ``caveat``, ``silent`` is the share that erred without it.

    ``compared`` is how often ``compare`` told two equal models apart, and ``plain`` the same for a plain t-test.
    """

    studies: int
    rejected: float
    covered: float | None = None
    caveat: str = ""
    silent: float = 0.0
    compared: float | None = None
    plain: float | None = None

    @property
    def holds(self) -> bool:
        if self.caveat:
            return self.silent <= MOST_FALSE
        return self.rejected <= MOST_FALSE and (self.covered is None or self.covered >= LEAST_COVERED)


def confounded(cell: Cell) -> str:
    """Name the caveat of a cell in which a model really can decode the label through the nuisance."""
    if cell.nuisance == "blocked":
        return "time"
    if cell.nuisance == "stimulus" and cell.protocol not in _NEW_STIMULI:
        return "stimulus"
    own_sessions = cell.protocol in ("within_subject", "finetune", "repeated_splits", "last_trials")
    return "session" if (cell.task, cell.nuisance) == ("regression", "session") and own_sessions else ""


def decoding_rates(cell: Cell, studies: int) -> Rates:
    """With an effect, an interval should cover the mean score of all studies. Without, it should cover chance."""
    measure = Measure("r", "window", "rating") if cell.task == "regression" else Measure("balanced_accuracy", "window")
    with patch.object(statistics, "PERMUTATIONS", 199):
        designs = [list(simulate(cell, variant, _A_DESIGN)) for variant in range(studies // _A_DESIGN)]
    results = [each for design in designs for each in design]
    mean, low, high, chance = np.array(
        [[measure.read(each)[0][key] for key in ("mean", "ci_low", "ci_high", "chance")] for each in results]
    ).T
    truth = mean.mean() if cell.nuisance == "effect" else chance
    rejected, covered = np.array([each["p_value"] <= LEVEL for each in results]), (low <= truth) & (truth <= high)
    caveat = confounded(cell)
    silent = (rejected | ~covered) & [caveat not in each["caveats"] for each in results]
    # Two studies of one design stand for two equally good models that read different features.
    pairs = [pair for design in designs for pair in pairwise([*design, design[0]])]
    compared = np.mean([paired_p(a, b, measure) <= LEVEL for a, b in pairs])
    plain = np.mean([paired_p(a | {"shared_training": False}, b, measure) <= LEVEL for a, b in pairs])
    shares = map(float, (rejected.mean(), covered.mean(), silent.mean(), compared, plain))
    return Rates(len(results), next(shares), next(shares), caveat, *shares)


def analysis_rates(
    study: Callable[[str, int, int], dict[str, float]], nuisance: str, subjects: int, studies: int
) -> dict[str, Rates]:
    found = [study(nuisance, subjects, seed) for seed in range(studies)]
    return {test: Rates(studies, float(np.mean([each[test] <= LEVEL for each in found]))) for test in found[0]}
