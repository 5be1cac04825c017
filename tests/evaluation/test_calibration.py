"""A seeded slice of ``python -m benchmarks calibration``."""

import numpy as np
import pytest

from benchmarks.calibration.analyses import band_power, rated_pairs, shared_response
from benchmarks.calibration.rates import analysis_rates, decoding_rates
from benchmarks.calibration.seeds import seed_rates
from benchmarks.calibration.studies import Cell


@pytest.mark.parametrize(
    "cell",
    [
        Cell("classification", "cross_subject_stimulus", "stimulus", 4),
        Cell("classification", "new_stimuli", "stimulus", 4),
        Cell("classification", "within_subject", "stimulus", 4),
        Cell("classification", "within_subject", "missing", 4),
        Cell("classification", "cross_session", "stimulus", 4),
        Cell("regression", "finetune", "drift", 4),
        Cell("regression", "score", "stimulus", 4),
    ],
    ids=lambda cell: f"{cell.task}-{cell.protocol}-{cell.nuisance}",
)
def test_without_an_effect_scores_keep_their_level_or_warn(cell):
    assert decoding_rates(cell, 100).holds


def test_subjects_that_train_each_other_need_the_wider_variance():
    rates = decoding_rates(Cell("regression", "cross_subject", "none", 15), 200)
    assert rates.holds
    assert rates.compared <= 0.075 < rates.plain


def test_seeds_are_not_further_subjects():
    rates = seed_rates(Cell("classification", "fixed", "effect", 15), 100)
    assert rates.compared <= 0.075 < 0.15 < rates.pooled


@pytest.mark.parametrize("task", ["classification", "regression"])
def test_a_small_effect_is_found(task):
    assert decoding_rates(Cell(task, "cross_subject", "effect", 15), 25).rejected > 0.9


@pytest.mark.parametrize(
    ("study", "nuisance"), [(shared_response, "blocked"), (rated_pairs, "missing"), (band_power, "session")]
)
def test_the_analyses_keep_their_level_and_find_an_effect(study, nuisance):
    assert all(rates.holds for rates in analysis_rates(study, nuisance, 4, 120).values())
    assert all(rates.rejected > 0.25 for rates in analysis_rates(study, "effect", 15, 20).values())


def test_missing_viewings_cost_no_more_power_than_the_scores_that_they_take():
    def power(subjects, missing):
        tests = (rated_pairs("effect", subjects, seed, missing)["isc, low against high"] for seed in range(100))
        return np.mean([p <= 0.05 for p in tests])

    assert power(8, 0.5) > power(4, 0) - 0.15 > 0.4
