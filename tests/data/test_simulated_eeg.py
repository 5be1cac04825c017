import numpy as np
import pytest
from scipy.signal import welch

from emonet.data import simulate_eeg
from emonet.features import differential_entropy
from tests.support import signal_of

QUIET = {"subject_spread": 0, "session_spread": 0, "stimulus_spread": 0, "fingerprint": 0, "drift": 0}


def entropy(trial, channels=("F7", "T7")):
    windows = signal_of(trial, channels).reshape(len(channels), -1, 200).swapaxes(0, 1)
    return differential_entropy(windows, 200).numpy()


def test_the_seed_decides_the_signal():
    first, again, other = (signal_of(simulate_eeg(seed=seed).trials[3]) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)


def test_the_background_falls_as_one_over_f():
    freqs, power = welch(signal_of(simulate_eeg(duration=60, effect=0, **QUIET).trials[0]), 200, nperseg=400)
    used = ((freqs >= 2) & (freqs <= 6)) | ((freqs >= 15) & (freqs <= 40))
    assert np.polyfit(np.log(freqs[used]), np.log(power.mean(axis=0)[used]), 1)[0] == pytest.approx(-1, abs=0.1)


def test_the_head_makes_neighbours_more_alike_than_distant_electrodes():
    correlation = np.corrcoef(signal_of(simulate_eeg().trials[0], ("F1", "F3", "PO8")))
    assert correlation[0, 1] > 0.6 > abs(correlation[0, 2])


@pytest.mark.parametrize(("effect", "expected"), [(1.0, [False, False, False, True, True]), (0.0, [False] * 5)])
def test_the_effect_lies_in_beta_and_gamma_only(effect, expected):
    _, neutral, positive = simulate_eeg(
        n_subjects=1, n_sessions=1, n_trials=3, duration=120, effect=effect, **QUIET
    ).trials
    difference = (entropy(positive) - entropy(neutral)).mean(axis=(0, 1))
    assert list(np.abs(difference) > 0.12) == expected


@pytest.mark.parametrize(("source", "other"), [("subject_spread", 2), ("session_spread", 1)])
def test_subjects_and_sessions_differ_by_their_spread(source, other):
    def gap(**settings):
        trials = simulate_eeg(n_trials=1, duration=60, **QUIET | settings).trials
        return np.abs(entropy(trials[0]).mean(axis=0) - entropy(trials[other]).mean(axis=0)).mean()

    assert gap(**{source: 0.5}) > 3 * gap()


def test_drift_moves_power_within_a_trial():
    def wander(drift):
        return entropy(simulate_eeg(duration=60, **QUIET | {"drift": drift}).trials[0])[..., -1].std(axis=0).mean()

    assert wander(0.8) > 1.5 * wander(0)
