import mne
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample_poly

from emonet import InputError
from emonet.features.filters import reflect
from emonet.features.preprocess import CausalPreprocessor, Preprocess, Preprocessor


def process(x, source, start=0, stop=None, **settings):
    sfreq = settings.get("sfreq", source)
    stop = stop or int(x.shape[1] * sfreq / source)
    step = Preprocessor(Preprocess.only(**settings), ["Fz", "Cz", "Pz"][: len(x)], source, sfreq)
    first, last = step.needs(start, stop)
    padded = reflect(x, 10_000, 10_000)
    return step(padded[:, first + 10_000 : last + 10_000], start, stop)


def sine(frequency, sfreq=250, seconds=20):
    return torch.sin(2 * torch.pi * frequency * torch.arange(seconds * sfreq, dtype=torch.float64) / sfreq)[None]


@pytest.mark.parametrize(("source", "up", "down"), [(500, 2, 5), (512, 25, 64), (128, 25, 16), (1000, 1, 5)])
def test_resampling_matches_scipy(source, up, down):
    x = torch.randn(2, 4 * source, dtype=torch.float64)
    expected = resample_poly(x.numpy(), up, down, axis=1)
    np.testing.assert_allclose(process(x, source, sfreq=200)[:, 50:-50], expected[:, 50:-50], atol=5e-3)


def test_the_band_pass_matches_mne():
    x = torch.randn(2, 5000, dtype=torch.float64)
    expected = mne.filter.filter_data(x.numpy(), 250, 4, 40, h_trans_bandwidth=2, verbose="error")
    np.testing.assert_allclose(process(x, 250, l_freq=4, h_freq=40)[:, 500:-500], expected[:, 500:-500], atol=5e-3)


@pytest.mark.parametrize(
    ("frequency", "gain"), [(0.05, 0), (1, 1), (10, 1), (48, 1), (50, 0), (55, 1), (60, 0), (80, 0)]
)
def test_sines_pass_without_delay_or_are_stopped(frequency, gain):
    x = sine(frequency)
    found = process(x, 250, l_freq=1, h_freq=70, notch=[50, 60])
    torch.testing.assert_close(found[:, 500:-500], gain * x[:, 500:-500], atol=0.02, rtol=0)


def test_a_notch_at_or_above_nyquist_is_harmless():
    x = sine(20, sfreq=100)
    torch.testing.assert_close(process(x, 100, notch=[50, 60])[:, 200:-200], x[:, 200:-200], atol=0.01, rtol=0)


def test_an_amplifiers_offset_leaves_no_trace_in_float32():
    x = torch.randn(1, 5120)
    settings = {"sfreq": 200, "l_freq": 1}
    torch.testing.assert_close(process(x + 20_000, 512, **settings), process(x, 512, **settings), atol=0.01, rtol=0)


@given(st.integers(0, 900), st.integers(1, 90), st.sampled_from([200, 250, 512, 600.614990234375]))
def test_any_stretch_equals_that_part_of_the_whole(start, length, source):
    x = torch.randn(2, round(5 * source), dtype=torch.float64)
    settings = {"sfreq": 200, "l_freq": 2, "h_freq": 40}
    whole = process(x, source, **settings)
    torch.testing.assert_close(process(x, source, start, start + length, **settings), whole[:, start : start + length])


@pytest.mark.parametrize(("reference", "rows"), [("average", [0, 1, 2]), ("CZ", [1]), (["Fz", "Pz"], [0, 2])])
def test_reference(reference, rows):
    x = torch.randn(3, 100)
    torch.testing.assert_close(process(x, 100, reference=reference), x - x[rows].mean(dim=0))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"h_freq": 70}, "h_freq is 70 Hz, above 50 Hz"),
        ({"l_freq": 30, "h_freq": 4}, "must lie below"),
        ({"reference": "M1"}, "data.picks"),
        ({"notch": "mains"}, "preprocess.notch must be a number"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        process(torch.randn(3, 500), 100, **settings)


def causally(x, source, start, stop, **settings):
    step = CausalPreprocessor(Preprocess.only(**settings), ["Cz"], source, settings.get("sfreq", source))
    return step(x[:, slice(*step.needs(start, stop))], start, stop)


@pytest.mark.parametrize("source", [250, 200, 600])
@pytest.mark.parametrize(("frequency", "gain"), [(2, 0), (12, 1), (48, 1), (50, 0), (55, 1), (90, 0)])
def test_causal_filters_have_the_same_gains(frequency, gain, source):
    found = causally(sine(frequency, source) + 500, source, 2000, 4000, sfreq=250, l_freq=10, h_freq=70, notch=50)
    assert (2 * found.square().mean()).sqrt().item() == pytest.approx(gain, abs=0.01)


def test_causal_filters_answer_at_once():
    found = causally(torch.eye(4000)[[2000]], 512, 0, 4000, l_freq=10, h_freq=250, notch=[50, 100, 150])[0].square()
    assert 0 < ((torch.arange(4000) - 2000) / 512 * found).sum() / found.sum() < 0.06  # seconds


@given(st.integers(0, 900), st.integers(1, 90), st.sampled_from([128, 200, 250, 512, 600.614990234375]))
def test_a_causal_stretch_needs_nothing_later_and_equals_that_part_of_the_whole(start, length, source):
    x, settings = torch.randn(1, round(6 * source), dtype=torch.float64), {"sfreq": 200, "l_freq": 2, "h_freq": 40}
    known = x[:, : int((start + length) / 200 * source) + 1]
    expected = causally(x, source, 0, 1000, **settings)[:, start : start + length]
    torch.testing.assert_close(causally(known, source, start, start + length, **settings), expected)
