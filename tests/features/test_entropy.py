import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import periodogram

from emonet import InputError
from emonet.features import differential_entropy
from emonet.features.bands import EEG_BANDS, parse_bands


def variance(entropy):
    return torch.exp(2 * entropy) / (2 * np.pi * np.e)


@pytest.mark.parametrize(
    ("sfreq", "n_times", "n_fft"), [(200, 200, 256), (128, 128, 128), (500, 999, 1001), (100, 100, 100)]
)
def test_matches_scipy(sfreq, n_times, n_fft):
    x = 20 * torch.randn(3, 4, n_times, dtype=torch.float64) + 100
    freqs, density = periodogram(x.numpy(), sfreq, "hann", n_fft)
    power = [density[..., (freqs >= lo) & (freqs <= hi)].sum(-1) * freqs[1] for lo, hi in EEG_BANDS.values()]
    np.testing.assert_allclose(variance(differential_entropy(x, sfreq, n_fft=n_fft)), np.stack(power, -1), rtol=1e-9)


def test_a_sine_puts_its_variance_in_its_band():
    power = variance(differential_entropy(10 * np.sin(2 * np.pi * 20 * np.arange(200) / 200)[None], 200))[0]
    assert power[3] == pytest.approx(50, rel=1e-3)
    assert power[[0, 1, 2, 4]].max() < 0.01


def test_all_bins_sum_to_the_variance():
    assert variance(differential_entropy(3 * torch.randn(2000, 200), 200, [0, 100])).mean() == pytest.approx(
        9, rel=0.02
    )


@given(st.floats(1e-2, 1e3), st.floats(-1e3, 1e3))
def test_gain_adds_its_logarithm_and_offset_does_nothing(gain, offset):
    x = torch.randn(2, 200, dtype=torch.float64)
    torch.testing.assert_close(
        differential_entropy(gain * x + offset, 200), differential_entropy(x, 200) + np.log(gain)
    )


def test_a_large_batch_equals_its_rows():
    x = torch.randn(50, 62, 200)
    torch.testing.assert_close(differential_entropy(x, 200)[-1], differential_entropy(x[-1], 200))


def test_a_flat_channel_is_finite():
    assert differential_entropy(torch.zeros(1, 200), 200).isfinite().all()


@pytest.mark.parametrize(
    ("n_times", "sfreq", "bands", "message"),
    [
        (64, 64, ["gamma"], "gamma .* Nyquist"),
        (20, 200, ["delta"], "Raise window.length"),
        (200, 200, ["sigma"], "one of delta"),
        (200, 200, [[8, 4]], r"\[low,high\]"),
        (200, 0, ["alpha"], "sfreq must be a number above 0"),
    ],
)
def test_refusals(n_times, sfreq, bands, message):
    with pytest.raises(InputError, match=message):
        differential_entropy(torch.randn(1, n_times), sfreq, bands)


@pytest.mark.parametrize("spelling", ["beta", ["beta"], [14, 30], [[14, 30]], {"mine": [14, 30]}])
def test_ways_to_write_one_band(spelling):
    assert list(parse_bands(spelling).values()) == [(14, 30)]


def test_float32_agrees_with_float64_under_an_amplifiers_offset():
    torch.manual_seed(0)
    x = 20 * torch.randn(200, 40).T + 1e4  # not contiguous
    expected = differential_entropy(x.double(), 200).float()
    torch.testing.assert_close(differential_entropy(x, 200), expected, atol=1e-3, rtol=0)
