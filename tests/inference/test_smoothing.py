import numpy as np
import pandas as pd
from emonet.inference.smoothing import Smoother
from hypothesis import given
from hypothesis import strategies as st

from tests.support import FEW_CHANNELS, TINY, train


@given(st.lists(st.integers(1, 4), min_size=1, max_size=30), st.integers(1, 9), st.integers(1, 6))
def test_pieces_of_any_size_give_pandas_rolling_mean(gaps, seconds, n_pieces):
    onsets, values = np.cumsum(gaps).astype(float), np.random.default_rng(0).normal(size=(len(gaps), 3))
    expected = pd.DataFrame(values, pd.to_timedelta(onsets, "s")).rolling(f"{seconds}s").mean()
    pieces = map(Smoother(seconds), np.array_split(values, n_pieces), np.array_split(onsets, n_pieces))
    np.testing.assert_allclose(np.concatenate(list(pieces)), expected, atol=1e-12)


def test_a_run_averages_log_probabilities_within_trials_and_gives_both_scores(tmp_path):
    plain, smooth = (train(tmp_path / str(s), *TINY, FEW_CHANNELS, "model=svm", f"smooth={s}") for s in (0, 3))
    logs = np.log(plain.predictions.filter(regex="^p_")).groupby(plain.predictions["trial"], sort=False)
    odds = np.exp(logs.rolling(3, min_periods=1).mean().to_numpy())
    np.testing.assert_allclose(smooth.probabilities, odds / odds.sum(axis=1, keepdims=True), atol=1e-6)
    assert smooth.results["unsmoothed"]["metrics"] == plain.results["metrics"]
