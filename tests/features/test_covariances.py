import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.geometry.distance import distance_riemann
from pyriemann.geometry.mean import mean_riemann
from scipy.signal import butter, sosfiltfilt
from sklearn.covariance import oas

from emonet.features import Covariance, covariance
from emonet.features.covariances import _shrink
from emonet.features.spd import midpoint_mean


def mixed(*shape):
    return torch.randn(shape[-2], shape[-2], dtype=torch.float64) @ torch.randn(*shape, dtype=torch.float64)


def test_equals_the_covariance_of_the_band_passed_signal():
    x = mixed(4, 128 * 400)
    expected = np.cov(sosfiltfilt(butter(12, (8, 30), "band", fs=128, output="sos"), x.numpy()))
    found = covariance(x.unfold(-1, 1024, 1024).transpose(0, 1), 128, [8, 30], shrinkage=0).mean(dim=0)[0]
    assert np.linalg.norm(found.numpy() - expected) < 0.05 * np.linalg.norm(expected)


def test_a_planted_source_appears_in_its_band_only():
    pattern = torch.tensor([1.0, -2.0, 0.5])
    x = pattern[:, None] * 2**0.5 * torch.sin(2 * torch.pi * 20 * torch.arange(512) / 128)
    alpha, beta = covariance(x, 128, ["alpha", "beta"], shrinkage=0)
    torch.testing.assert_close(beta, torch.outer(pattern, pattern), atol=0.01, rtol=0)
    assert alpha.abs().max() < 1e-3


def test_automatic_shrinkage_is_scikit_learns_oas():
    x = mixed(6, 40)
    np.testing.assert_allclose(_shrink((x @ x.T / 40)[None], 40, "auto")[0], oas(x.T, assume_centered=True)[0])


@given(st.sampled_from([1e-6, 1e-3, 1e3]))
def test_scales_with_the_square_of_the_unit(gain):
    x = torch.randn(3, 5, 256)
    torch.testing.assert_close(covariance(gain * x, 128) / gain**2, covariance(x, 128), atol=1e-5, rtol=1e-4)


def test_more_channels_than_samples_and_an_average_reference_stay_positive_definite():
    x = torch.randn(64, 32)
    assert torch.linalg.eigvalsh(covariance(x - x.mean(dim=0), 128)).min() > 0


def test_the_centre_is_near_the_riemannian_mean_despite_loud_windows():
    x = covariance(mixed(60, 5, 256), 128)[:, 0] * torch.randn(60, 1, 1).exp()
    riemann = mean_riemann(x.numpy())
    assert distance_riemann(midpoint_mean(x).numpy(), riemann) < 0.25 * distance_riemann(x.mean(0).numpy(), riemann)


def test_the_centre_follows_any_mixing_of_channels():
    x, mixing = covariance(torch.randn(20, 4, 256, dtype=torch.float64), 128), mixed(4, 4) + 3 * torch.eye(4)
    torch.testing.assert_close(
        midpoint_mean(mixing @ x @ mixing.T), mixing @ midpoint_mean(x) @ mixing.T, atol=1e-4, rtol=1e-4
    )


def test_recentring_moves_the_centre_to_the_identity():
    features = Covariance()
    x = features(mixed(30, 4, 256), 128)
    centre = features.centre(features.recentre(x, features.centre(x)))
    torch.testing.assert_close(centre[0], torch.eye(4, dtype=torch.float64), atol=1e-4, rtol=0)


@pytest.mark.parametrize("signal", [torch.zeros(5, 4, 256), torch.randn(5, 1, 256).expand(5, 4, 256)])
def test_singular_windows_recentre_to_finite_values(signal):
    features = Covariance(shrinkage=0)
    x = features(signal, 128)
    assert features.recentre(x, features.centre(x)).isfinite().all()
