import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import emonet
from emonet.features import hilbert_power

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
