"""The paired test of rows with several seeds."""

import numpy as np
import pytest
from scipy import stats

from emonet.evaluation.paired import SubjectScores, paired_test
from emonet.evaluation.statistics import holm


def scores(values, splits=None):
    values = np.atleast_2d(values)
    subjects = [f"{index:02d}" for index in range(values.shape[1])]
    return SubjectScores(values, subjects, list(splits or "a" * len(values)), shared_training=False)


def test_single_runs_get_the_paired_t_test_and_equal_seeds_add_nothing():
    first, second = np.random.default_rng(0).random((2, 9))
    expected = stats.ttest_rel(first, second).pvalue
    assert paired_test(scores(first), scores(second)) == pytest.approx(expected)
    assert paired_test(scores([first] * 5), scores([second] * 2)) == pytest.approx(expected)


def test_a_difference_that_is_all_the_luck_of_seeds_gets_welchs_test_over_seeds():
    rng = np.random.default_rng(0)
    subjects = rng.random(12)
    first, second = rng.normal(size=4), rng.normal(1, 2, size=6)
    p = paired_test(scores(first[:, None] + subjects), scores(second[:, None] + subjects))
    assert p == pytest.approx(stats.ttest_ind(first, second, equal_var=False).pvalue)


@pytest.mark.parametrize("splits", ["aaaaa", "abcde"])
@pytest.mark.parametrize("luck", [0, 0.5])
def test_it_keeps_its_level_and_finds_a_difference(splits, luck):
    rng = np.random.default_rng(0)

    def model(mean):
        return scores(rng.normal(mean, 1, 15) + rng.normal(0, luck, (5, 1)) + rng.normal(size=(5, 15)), splits)

    assert np.mean([paired_test(model(0), model(0)) <= 0.05 for _ in range(1000)]) < 0.07
    assert np.mean([paired_test(model(0), model(2)) <= 0.05 for _ in range(100)]) > 0.9


def test_only_seeds_with_the_same_splits_are_paired():
    first, second = np.random.default_rng(0).random((2, 3, 8))
    expected = paired_test(scores(first[1:], "bc"), scores(second[[1, 0]], "bc"))
    assert paired_test(scores(first, "abc"), scores(second, "cbd")) == pytest.approx(expected)
    assert np.isnan(paired_test(scores(first, "abc"), scores(second, "def")))


def test_tests_that_holm_only_counts_are_taken_as_one():
    p = np.array([0.004, 0.001, 0.03])
    np.testing.assert_allclose(holm(p, n_tests=6), holm(np.append(p, [1, 1, 1]))[:3])
