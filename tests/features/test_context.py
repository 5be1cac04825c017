import numpy as np
import pandas as pd
import torch
from hypothesis import given
from hypothesis import strategies as st

from emonet.features.context import TrailingMean
from tests.support import FEW_CHANNELS, TINY, train


@given(st.lists(st.integers(1, 4), min_size=1, max_size=30), st.integers(1, 9), st.integers(1, 6))
def test_pieces_of_any_size_give_pandas_rolling_mean(gaps, seconds, n_pieces):
    trials = np.repeat([7, 3], len(gaps))
    onsets = np.tile(np.cumsum(gaps).astype(float), 2)
    values = np.random.default_rng(0).normal(size=(len(trials), 3))
    table = pd.DataFrame(values, pd.to_timedelta(onsets, "s"))
    expected = pd.concat(table[trials == trial].rolling(f"{seconds}s").mean() for trial in (7, 3))
    average = TrailingMean(seconds)
    pieces = np.array_split(np.arange(len(trials)), n_pieces)
    found = [average(torch.from_numpy(values[rows]), onsets[rows], trials[rows]) for rows in pieces]
    np.testing.assert_allclose(torch.cat(found), expected, atol=1e-12)


def test_a_run_averages_log_probabilities_within_trials_and_gives_both_scores(tmp_path):
    plain, smooth = (train(tmp_path / str(s), *TINY, FEW_CHANNELS, "model=svm", f"smooth={s}") for s in (0, 3))
    logs = np.log(plain.predictions.filter(regex="^p_")).groupby(plain.predictions["trial"], sort=False)
    odds = np.exp(logs.rolling(3, min_periods=1).mean().to_numpy())
    np.testing.assert_allclose(smooth.probabilities, odds / odds.sum(axis=1, keepdims=True), atol=1e-6)
    assert smooth.results["unsmoothed"]["metrics"] == plain.results["metrics"]
