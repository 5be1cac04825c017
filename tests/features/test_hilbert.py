import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import emonet
from emonet.data.formats import from_array
from emonet.features import HilbertPower, hilbert_power
from emonet.features.frontend.pipeline import Frontend
from emonet.features.preprocess import Preprocess
from emonet.features.windows import Windowing
from tests.support import train, write_raw

TIMES = np.arange(3050) / 500


def test_follows_a_planted_envelope_in_its_band_alone():
    envelope = 10 + 5 * np.sin(2 * np.pi * 0.7 * TIMES)
    power = hilbert_power((envelope * np.sin(2 * np.pi * 100 * TIMES))[None], 500)[:, 0]
    assert power.shape == (6, 122)
    np.testing.assert_allclose(power[5, 4:-4], (envelope**2 / 2).reshape(122, -1).mean(axis=1)[4:-4], rtol=0.04)
    assert power[:5, 4:-4].max() < 0.1


def test_agrees_with_scipys_band_pass_and_hilbert_transform():
    x = np.random.default_rng(0).standard_normal((3, len(TIMES)))
    passed = signal.fftconvolve(x, signal.firwin(1201, (29.5, 50.5), pass_zero=False, fs=500)[None], "same")
    expected = (np.abs(signal.hilbert(passed)) ** 2 / 2).reshape(3, 122, -1).mean(axis=-1)[:, 20:-20]
    found = hilbert_power(x, 500, "gamma")[0, :, 20:-20].numpy()
    assert np.corrcoef(found.ravel(), expected.ravel())[0, 1] > 0.99
    assert found.mean() == pytest.approx(expected.mean(), rel=0.03)


@given(gain=st.floats(1e-3, 1e3), offset=st.floats(-1e3, 1e3), n_times=st.integers(60, 300))
def test_power_scales_with_the_square_and_ignores_an_offset(gain, offset, n_times):
    x = torch.randn(2, n_times, dtype=torch.float64)
    torch.testing.assert_close(hilbert_power(gain * x + offset, 250) / gain**2, hilbert_power(x, 250))


def test_a_band_above_nyquist_is_refused():
    with pytest.raises(emonet.InputError, match=r"high_gamma .* Nyquist"):
        hilbert_power(torch.zeros(1, 400), 200)


LONG = np.arange(500 * 16) / 500
TRIAL, ALONE = (5.0, 6.1), (5.0, 11.1)  # a span, and limits that leave no signal around it


def extract(x, band=None, span=TRIAL, limits=None, **settings):
    """Give a study's features, (bands, channels, steps)."""
    names = [f"LA{k}" for k in range(len(x))]
    features = HilbertPower(band, log=False, **settings).for_signal(names, 500)
    frontend = Frontend(names, 500, Preprocess.only(l_freq=1, notch=[50, 60]), Windowing(span[1]), features)
    return frontend.extract(from_array(x, 500, names, "uV", "ieeg"), span, limits=limits).x[0].numpy()


def decibels(frequency, band, **settings):
    """Give the share of a tone that shows in a band at its worst phase: over the trial, and in the worst step."""
    power = 2 * extract(np.sin(2 * np.pi * (frequency * LONG + np.arange(8)[:, None] / 16)), band, **settings)
    return 10 * np.log10([power.mean(axis=-1).max(), power.max()])


@pytest.mark.parametrize(
    ("frequency", "band"), [(4, "delta"), (3.5, "theta"), (7.5, "theta"), (8.5, "alpha"), (29.5, "gamma")]
)
def test_a_neighbour_half_a_hertz_away_stays_out(frequency, band):
    assert (decibels(frequency, band) < [-50, -45]).all()
    assert decibels(frequency, band, limits=ALONE)[0] < -15


@pytest.mark.parametrize(
    ("frequency", "band", "gain"),
    [(2.5, "delta", 0), (10.5, "alpha", 0), (98.5, "high_gamma", 0), (7, "theta", -6), (8.2, [[8, 8.4]], 0)],
)
def test_a_band_passes_its_own_tones_and_halves_those_at_its_edges(frequency, band, gain):
    np.testing.assert_allclose(decibels(frequency, band)[1], gain, atol=0.3)


@pytest.mark.parametrize(("frequency", "band"), [(100, "high_gamma"), (120, [[70, 150]]), (50, "gamma"), (60, "gamma")])
def test_harmonics_of_the_mains_stay_out_even_at_a_mirrored_edge(frequency, band):
    assert (decibels(frequency + 0.1, band) < [-60, -50]).all()
    assert (decibels(frequency, band, limits=ALONE) < [-60, -50]).all()
    assert (decibels(frequency + 0.1, band, limits=ALONE) < [-45, -30]).all()
    assert decibels(frequency, band, limits=ALONE, mains=None)[1] > -20


def test_hum_goes_on_around_a_trial_shorter_than_the_filters():
    assert decibels(100, "high_gamma", span=(5.0, 0.77), limits=(5.0, 5.77))[1] < -50


def test_a_trials_edges_are_those_of_the_whole_recording():
    freqs = np.fft.rfftfreq(len(LONG), 1 / 500)
    x = np.fft.irfft(np.fft.rfft(np.random.default_rng(0).standard_normal((20, len(LONG)))) / np.maximum(freqs, 1))
    whole = extract(x, span=(0.0, 16.0))[..., 100:222]
    real, mirrored = (
        np.abs(extract(x, limits=limits) - whole).mean(axis=1) / whole.mean(axis=(1, 2))[:, None]
        for limits in (None, ALONE)
    )
    assert real.max() < 0.01
    assert mirrored[:, 20:-20].max() < 0.05


def test_nothing_beyond_the_limits_is_read():
    x = np.random.default_rng(0).standard_normal((2, len(LONG)))
    other = np.where((LONG >= 4.5) & (LONG < 11.2), x, 100 * x)
    np.testing.assert_array_equal(extract(other, limits=(4.5, 11.2)), extract(x, limits=(4.5, 11.2)))


def test_the_covariate_keeps_its_time():
    x = np.stack([np.random.default_rng(0).standard_normal(len(LONG)), LONG])
    features = HilbertPower("beta", covariate="LA1").for_signal(["LA0"], 500)
    frontend = Frontend(["LA0"], 500, Preprocess.only(), Windowing(6.1), features)
    found = frontend.extract(from_array(x, 500, ["LA0", "LA1"], "uV", "ieeg"), TRIAL).x[0, 0, 1]
    np.testing.assert_allclose(found, 5.024 + np.arange(122) / 20, atol=1e-3)


def test_qda_cannot_decode_hum_and_streams_what_it_predicts(tmp_path):
    rng, names, times = np.random.default_rng(0), ["LA1", "LA2", "LA3"], np.arange(400 * 120) / 400
    labels = rng.permutation(60) % 2
    hum = np.where(labels, 60, 10).repeat(800) * np.sin(2 * np.pi * 100.02 * times) * [[1], [0.5], [2]]
    x = hum + 10 * rng.standard_normal(hum.shape)
    write_raw(tmp_path / "one_raw.fif", x, names, 400)
    trials = {"file": "one_raw.fif", "subject": "a", "onset": 2 * np.arange(60), "duration": 2, "label": labels}
    pd.DataFrame(trials).to_csv(tmp_path / "trials.csv", index=False)
    study = "data=table", f"data.path={tmp_path / 'trials.csv'}", "model=qda", "protocol=within_subject"
    study += "features.bands=[high_gamma]", "validation.use=0", "protocol.folds=3", "data.picks=[LA1,LA2,LA3]"
    assert train(tmp_path / "hum", *study, "features.mains=null").score > 0.95
    run = train(tmp_path / "clean", *study)
    assert run.score < 0.68
    decoder, signal = emonet.load(run.checkpoint("final-a")), {"sfreq": 400, "ch_names": names, "unit": "uV"}
    stream = decoder.stream(**signal)
    rows = pd.concat([*map(stream.push, np.array_split(x[:, :6000], 23, axis=1)), stream.flush()], ignore_index=True)
    pd.testing.assert_frame_equal(rows, decoder.predict(x[:, :6000], **signal), atol=1e-4)


def test_features_are_natural_logs_and_those_of_early_checkpoints_are_the_plain_transform():
    x = torch.randn(2, 3, 1000)
    torch.testing.assert_close(HilbertPower()(x, 500), hilbert_power(x, 500).log())


@pytest.mark.parametrize(("frequency", "band"), [(10, "theta"), (10, "beta"), (20, "gamma")])
def test_a_distant_neighbour_stays_out(frequency, band):
    assert decibels(frequency, band)[1] < -85
