from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pykalman import KalmanFilter
from scipy import ndimage, signal, special, stats

import emonet
from benchmarks import scalar_em
from emonet.models import ValenceTracker
from emonet.models.tracker import scans
from emonet.models.tracker.em import FIRST, fit_sequences
from emonet.models.tracker.filtering import Observed, Parameters, State, combine, run_filter, run_smoother, stationary

THETA = (2.0, 0.8, 0.95, 0.1, 0.5, -1.0)


def parameters(theta=THETA):
    return Parameters(*torch.tensor(theta, dtype=torch.float64)[:, None, None])


def simulate(n_sequences, n_bins, theta=THETA):
    (alpha, beta, rho, drift, noise, bias), rng = theta, np.random.default_rng(n_bins)
    x = signal.lfilter([drift**0.5], [1, -rho], rng.standard_normal((n_sequences, n_bins + 100)))[:, 100:]
    z, n = rng.normal(alpha + beta * x, noise**0.5), rng.random(x.shape) < 1 / (1 + np.exp(-bias - x))
    ones = np.ones_like(z)
    return torch.from_numpy(x), Observed(*(torch.from_numpy(each.astype(float)) for each in (z, n, ones, ones)))


def converged(seen, tol=1e-3):
    *_, estimate = fit_sequences(seen, tol)
    return torch.cat(estimate.parameters, dim=1)


@given(length=st.integers(1, 70), batch=st.sampled_from([1, 700]))
def test_scans_equal_sequential_loops(length, batch):
    a, b, c = torch.rand(3, batch, length, dtype=torch.float64)
    x, y = [0], [0]
    for k in range(length):
        x.append((a[:, k] - 0.5) * x[-1] + b[:, k])
        y.append((a[:, k] * y[-1] + b[:, k]) / (c[:, k] * y[-1] + 1))
    torch.testing.assert_close(scans.affine(a - 0.5, b), torch.stack(x[1:], dim=1))
    torch.testing.assert_close(scans.fractional(a, b, c), torch.stack(y[1:], dim=1))


def test_filter_and_smoother_equal_the_papers_loop():
    p, seen = parameters(), simulate(1, 5000)[1]
    filtered = run_filter(p, seen, State(0 * p.rho, FIRST * p.drift))
    smoothed, gain = run_smoother(p, filtered)
    expected = scalar_em.smooth(THETA, seen.z[0].tolist(), seen.n[0].tolist())
    np.testing.assert_allclose(torch.cat([*filtered, *smoothed, gain]), expected, atol=1e-5)


def test_without_the_binary_feature_it_is_a_kalman_smoother():
    (alpha, beta, rho, drift, noise, _), p, seen = THETA, parameters(), simulate(1, 200)[1]
    peer = KalmanFilter([[rho]], [[beta]], [[drift]], [[noise]], [0], [alpha], [0.4], [[2.0]])
    filtered = run_filter(p, seen._replace(has_n=0 * seen.n), State(0 * p.rho + 0.4, 0 * p.rho + 2))
    z = seen.z[0].numpy()
    for ours, theirs in ((filtered, peer.filter(z)), (run_smoother(p, filtered)[0], peer.smooth(z))):
        np.testing.assert_allclose(torch.cat(ours), [each.ravel() for each in theirs], atol=1e-9)


@pytest.mark.parametrize("noise", [0.5, 20.0])
def test_with_the_binary_feature_it_tracks_a_grid_bayes_filter(noise):
    theta = (*THETA[:4], noise, THETA[5])
    (alpha, beta, rho, drift, _, bias), p, seen = theta, parameters(theta), simulate(1, 200, theta)[1]
    grid = np.linspace(-6, 6, 601)
    moves, chance = stats.norm.pdf(grid[:, None], rho * grid, drift**0.5), 1 / (1 + np.exp(-bias - grid))
    belief, exact = stats.norm.pdf(grid, 0, (drift / (1 - rho**2)) ** 0.5), []
    for z, n in zip(seen.z[0].tolist(), seen.n[0].tolist(), strict=True):
        belief = belief * stats.norm.pdf(z, alpha + beta * grid, noise**0.5) * (chance if n else 1 - chance)
        belief /= belief.sum()
        exact.append((belief @ grid, belief @ grid**2 - (belief @ grid) ** 2))
        belief = moves @ belief
    mean, variance = np.array(exact).T
    ours = run_filter(p, seen, stationary(p))
    assert (np.abs(ours.mean[0].numpy() - mean) / variance**0.5).max() < 0.25
    np.testing.assert_allclose(ours.variance[0], variance, rtol=0.12)


def test_intervals_cover_the_planted_state_and_its_means():
    p, (x, seen) = parameters(), simulate(2000, 24)
    smoothed, gain = run_smoother(p, run_filter(p, seen, stationary(p)))
    weights = torch.cat([torch.full((4,), -1 / 4), torch.full((20,), 1 / 20)]).double()
    for truth, state in ((x, smoothed), (x @ weights, combine(smoothed, gain, weights))):
        assert 0.935 < ((truth - state.mean).abs() < 1.96 * state.variance.sqrt()).double().mean() < 0.965


def test_planted_parameters_return_with_intervals_that_cover():
    theta = (2.0, 1.5, 0.95, 0.05, 0.3, 0.0)
    x, seen = simulate(6, 6000, theta)
    found = converged(seen)
    np.testing.assert_allclose(found.median(dim=0)[0][:5], theta[:5], rtol=0.15)
    p = Parameters(*found.T[..., None])
    smoothed = run_smoother(p, run_filter(p, seen, stationary(p)))[0]
    assert 0.92 < ((x - smoothed.mean).abs() < 1.96 * smoothed.variance.sqrt()).double().mean() < 0.97


def test_the_result_is_a_fixed_point_of_the_papers_em():
    seen = simulate(1, 1500)[1]
    theta = converged(seen, 1e-6)[0].tolist()
    np.testing.assert_allclose(scalar_em.step(theta, seen.z[0].tolist(), seen.n[0].tolist()), theta, rtol=1e-5)


def test_a_fit_depends_neither_on_units_nor_on_its_batch():
    seen = simulate(2, 600)[1]
    alone = converged(Observed(*(each[:1, :400] for each in seen)), 1e-5)[0]
    seen.has_z[0, 400:] = seen.has_n[0, 400:] = 0
    together = converged(seen._replace(z=10 * seen.z + 5), 1e-5)[0]
    torch.testing.assert_close(
        together, alone * torch.tensor([10, 10, 1, 1, 100, 1]) + torch.eye(6)[0] * 5, rtol=1e-3, atol=0
    )


def windows(n=40):
    z = simulate(1, n * 10)[1].z.reshape(n, 1, 10).float()
    return torch.stack([z, z / 2], dim=2), torch.arange(n) % 2


def fitted(x, y, order=None, **settings):
    fields = {"subject": ["a"] * len(y)} | ({} if order is None else {"order": order})
    return emonet.fit(
        ValenceTracker(2, **{"robust": False, "signs": None} | settings), x, y, fields=fields, accelerator="cpu"
    )


def test_windows_are_joined_in_their_order_of_presentation():
    (x, y), order = windows(), torch.randperm(40)
    torch.testing.assert_close(fitted(x[order], y[order], order).theta, fitted(x, y).theta)
    assert fitted(x[order], y[order]).theta[0, 2] < fitted(x, y).theta[0, 2]


def test_a_relative_state_ignores_the_electrodes_gain():
    x, y = windows()
    model, louder = fitted(x, y, n_before=4), x + torch.tensor([[3.0], [1.5]])
    torch.testing.assert_close(model.extras(louder), model.extras(x), atol=1e-5, rtol=0)


def test_draws_are_seeded():
    first, second = (fitted(*windows(), binary="draw").theta for _ in range(2))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    assert not torch.allclose(first, fitted(*windows()).theta)


@pytest.mark.parametrize("intensity", [0, 1])
def test_a_binary_feature_of_one_value_is_reported(intensity, caplog):
    x, y = windows(4)
    model = ValenceTracker(2, intensity=intensity, binary="draw")
    model._chance = lambda amplitude, limits: torch.full_like(amplitude, intensity)
    emonet.fit(model, x, y, fields={"subject": ["a"] * 4}, accelerator="cpu")
    assert "all zeros or all ones" in caplog.text
    assert model(x).isfinite().all()


def test_slow_and_flat_subjects_are_reported(caplog):
    x, y = windows()
    x[:20] = 1
    model = emonet.fit(ValenceTracker(2, max_iter=1), x, y, fields={"subject": np.repeat(["a", "b"], 20)})
    assert "Subject a is left out" in caplog.text
    assert "did not converge in 1 rounds for subject(s) b" in caplog.text
    assert [each["converged"] for each in model.describe()["subjects"]] == [False]
    with pytest.raises(emonet.InputError, match="flat in every training subject"):
        fitted(x[:20], y[:20])


def test_the_model_is_the_papers_from_the_amplitude_to_the_table():
    x, y = windows()
    model, bins = fitted(x, y, n_before=4, average=1.5), x.double()[:, 0].numpy()
    theta, (low, high) = model.theta[0].double().tolist(), model.amplitudes[0].tolist()

    def smoothed(amplitude):
        blur = partial(ndimage.gaussian_filter1d, sigma=2, mode="constant", truncate=3)
        return blur(amplitude) / blur(np.ones_like(amplitude))

    def chance(amplitude):
        return 0.5 * np.exp(((smoothed(amplitude) - low) / (high - low)).clip(0, 1)) / np.e

    z, amplitude = bins[:, 0, 4:].ravel(), np.exp(bins[:, 1, 4:].ravel())
    np.testing.assert_allclose([low, high], np.quantile(smoothed(amplitude), [0, 1]), rtol=1e-5)
    assert theta[5] == pytest.approx(special.logit(chance(amplitude).mean()), rel=1e-4)
    np.testing.assert_allclose(scalar_em.step(theta, z.tolist(), chance(amplitude).tolist()), theta, rtol=2e-3)

    gain, p = theta[0] - bins[:, 0, :4].mean(axis=1, keepdims=True), parameters(theta)
    z, n = torch.from_numpy(bins[:, 0] + gain), torch.from_numpy(chance(np.exp(bins[:, 1] + gain / 2)))
    state, gains = run_smoother(p, run_filter(p, Observed(z, n, 1 + 0 * z, 1 + 0 * z), stationary(p)))
    rise = state.mean[:, 4:] - state.mean[:, :4].mean(dim=1, keepdim=True)
    np.testing.assert_allclose(model.state_means(x)[:, 0], rise.reshape(-1, 2, 3).mean(dim=-1), atol=1e-5)
    spread = combine(state, gains, torch.tensor([-1 / 4] * 4 + [1 / 6] * 6).double()).variance.sqrt()
    expected = rise.mean(dim=1, keepdim=True) + spread[:, None] * torch.tensor(stats.norm.ppf([0.5, 0.025, 0.975]))
    np.testing.assert_allclose(model.extras(x), expected, atol=1e-5)
