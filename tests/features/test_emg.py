import numpy as np
import pytest
import torch
from scipy import signal

import emonet
from emonet.data import simulate_emg
from emonet.data.formats import from_array
from emonet.data.study import make_study
from emonet.features import MuscleActivity
from emonet.features.frontend.pipeline import Frontend
from emonet.features.frontend.preparation import make_frontend
from emonet.features.preprocess import Preprocess
from emonet.features.windows import Windowing

NOISE = 10 * np.random.default_rng(0).standard_normal((2, 512 * 12))


def extract(x, span=(4.0, 4.0), length=None, **settings):
    names = list("ab")[: len(x)]
    features = MuscleActivity(**settings).for_signal(names, 512)
    frontend = Frontend(
        names, 512, features.preprocessing(Preprocess.only(), 512), Windowing(length or span[1]), features
    )
    return frontend.extract(from_array(x, 512, names, "uV", "emg.txt"), span)


def test_power_is_welchs_with_three_quarters_overlap():
    found = MuscleActivity(before=0)(torch.from_numpy(NOISE)[None], 512)[0]
    bins = NOISE.reshape(2, -1, 256)
    freqs, power = signal.welch(bins, 512, nperseg=128, noverlap=96)
    np.testing.assert_allclose(found[:, 0].exp(), 4 * power[..., (freqs >= 10) & (freqs <= 250)].sum(axis=-1))
    np.testing.assert_allclose(found[:, 1].exp(), np.abs(bins).mean(axis=-1))


@pytest.mark.parametrize("mains", [50, 60])
def test_hum_its_harmonics_and_drift_are_removed(mains):
    times = np.arange(NOISE.shape[1]) / 512
    hum = sum(100 * np.sin(2 * np.pi * f * times) for f in (0.5, *range(mains, 251, mains)))
    torch.testing.assert_close(extract(NOISE + hum).x, extract(NOISE).x, atol=0.03, rtol=0)


def test_a_bipolar_pair_loses_what_it_has_in_common():
    torch.testing.assert_close(
        extract(np.stack([NOISE[0] + 9 * NOISE[1], 9 * NOISE[1]]), bipolar=True).x,
        extract(NOISE[:1]).x,
        atol=1e-3,
        rtol=0,
    )


def test_an_envelope_is_not_filtered_and_its_baseline_comes_first():
    steps = np.arange(1.0, 25).repeat(256)[None]
    windows = extract(steps, envelope=True)
    np.testing.assert_allclose(windows.x[0, 0].exp(), [np.arange(5, 17) ** 2, np.arange(5, 17)], rtol=1e-5)
    assert not windows.lacks_lead
    assert extract(steps, (1.0, 4.0), envelope=True).lacks_lead


def test_flat_and_clipped_signals_are_noticed():
    windows = extract(np.stack([0 * NOISE[0], NOISE[1].clip(-12, 12)]))
    assert (windows.flat, windows.clipped, extract(NOISE).clipped) == (["a"], ["b"], [])
    assert windows.x.isfinite().all()


def test_mistakes_are_named():
    with pytest.raises(emonet.InputError, match=r"emg\.txt: the signal is often negative"):
        extract(NOISE, envelope=True)
    with pytest.raises(emonet.InputError, match=r"NaN .* first at 5\.000 s"):
        extract(np.where(np.arange(NOISE.shape[1]) == 2560, np.nan, NOISE))
    with pytest.raises(emonet.InputError, match="in pairs"):
        extract(NOISE[:1], bipolar=True)


def test_every_window_of_a_trial_has_the_trials_baseline(monkeypatch):
    monkeypatch.setattr("emonet.features.frontend.pipeline._BLOCK", 4000)  # two windows at a time
    steps = np.arange(1.0, 25).repeat(256)[None]
    amplitudes = extract(steps, (4.0, 6.0), length=1.0, envelope=True).x[:, 0, 1].exp()
    np.testing.assert_allclose(amplitudes, [[5, 6, 7, 8, k, k + 1] for k in range(9, 21, 2)], rtol=1e-5)
    amplitudes = extract(steps, (4.0, 6.0), length=1.0, envelope=True, baseline="window").x[:, 0, 1].exp()
    np.testing.assert_allclose(amplitudes, [np.arange(k, k + 6) for k in range(5, 17, 2)], rtol=1e-5)


@pytest.mark.parametrize(("length", "baseline"), [(None, "window"), (6.0, "window"), (3.0, "trial")])
def test_a_window_is_its_own_trial_only_if_it_was_in_training(length, baseline):
    study = make_study(simulate_emg(n_subjects=1, n_trials=2, duration=6))
    assert make_frontend(study, Preprocess.only(), Windowing(length), MuscleActivity()).features.baseline == baseline


def test_a_persons_level_is_the_median_but_stays_the_mean_in_early_checkpoints():
    x = torch.randn(5, 3, 2, 7)
    x[0, ..., 0] = 100
    early = MuscleActivity()
    np.testing.assert_allclose(early.for_signal("abc", 512).centre(x)[..., 0], np.median(x, axis=(0, 3)))
    torch.testing.assert_close(early.centre(x)[..., 0], x.mean(dim=(0, 3)))


def test_an_envelopes_power_is_its_mean_square():
    found = extract(np.tile([1.0, 7.0], (1, 256 * 12)), envelope=True).x[0, 0].exp()
    np.testing.assert_allclose(found.T, [[25, 4]] * 12, rtol=1e-5)
