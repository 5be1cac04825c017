import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from emonet.features import Covariance, DifferentialEntropy, Raw
from emonet.features.adaptation import Adaptation, RunningAdaptation, running_terms

DE = DifferentialEntropy()


def running(features, *subjects):
    return RunningAdaptation.from_means([running_terms(features, x).mean(dim=0) for x in subjects])


def test_standardising_gives_scipys_z_scores_whatever_the_persons_offset_and_gain():
    from scipy.stats import zscore

    x = torch.randn(50, 4, 5)
    scaled = 3 * x + 20
    found = Adaptation.fit(DE, scaled, standardize=True).begin(DE)(scaled)
    np.testing.assert_allclose(found, zscore(x.numpy()), atol=1e-4)


@pytest.mark.parametrize("kind", ["standardize", "running"])
def test_a_constant_feature_becomes_zero(kind):
    x = torch.randn(50, 4, 5)
    x[:, 0] = -7.3
    adaptation = running(DE, x) if kind == "running" else Adaptation.fit(DE, x, standardize=True)
    assert adaptation.begin(DE)(x)[:, 0].abs().max() == 0


@given(st.integers(1, 40), st.integers(1, 7))
def test_running_standardisation_follows_its_formula_in_pieces_of_any_size(n_windows, n_pieces):
    rng = np.random.default_rng(0)
    training = [rng.normal(mean, 2, (30, 2, 3)) for mean in (1, 5)]
    x = rng.normal(9, 4, (n_windows, 2, 3))
    prior_mean = np.mean([subject.mean(axis=0) for subject in training], axis=0)
    prior_variance = np.mean([subject.var(axis=0) for subject in training], axis=0)
    expected = []
    for n in range(1, n_windows + 1):
        mean = (5 * prior_mean + x[:n].sum(axis=0)) / (5 + n)
        variance = (30 * prior_variance + n * x[:n].var(axis=0)) / (30 + n - 1)
        expected.append((x[n - 1] - mean) / np.sqrt(variance))

    adapt = running(DE, *(torch.from_numpy(subject).float() for subject in training)).begin(DE)
    found = torch.cat([adapt(piece) for piece in torch.from_numpy(x).float().tensor_split(n_pieces)])
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_running_standardisation_ends_where_standardising_does():
    x = 7 + 3 * torch.randn(6000, 2, 3)
    found = running(DE, torch.randn(100, 2, 3)).begin(DE)(x)
    torch.testing.assert_close(found[-50:], ((x - x.mean(0)) / x.std(0))[-50:], atol=0.03, rtol=0.01)


def test_a_calibration_counts_as_the_persons_past():
    x = 7 + 3 * torch.randn(60, 2, 3)
    adaptation = running(DE, torch.randn(100, 2, 3))
    torch.testing.assert_close(adaptation.calibrated(DE, x[:40]).begin(DE)(x[40:]), adaptation.begin(DE)(x)[40:])


@pytest.mark.parametrize("features", [Covariance(), Raw()], ids=["covariance", "raw"])
def test_running_adaptation_whitens_a_new_persons_mixing(features):
    mixing = torch.eye(3) + 0.5 * torch.rand(3, 3)
    training = features(20 * torch.randn(50, 3, 200), 200.0)
    x = features(mixing @ (40 * torch.randn(900, 3, 200)), 200.0)
    found = running(features, training).begin(features)(x)[-300:]
    expected = Adaptation.fit(features, x).begin(features)(x)[-300:]
    assert (found - expected).norm() < 0.1 * expected.norm()
