import warnings

import mne
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import emonet
from emonet.analysis.alignment import nested_angles, principal_angles
from emonet.features.hilbert import hilbert_power
from emonet.models import GPFA
from emonet.models.gpfa import fitting, likelihood
from emonet.models.gpfa.dimension import fewest_within_one_error, step_likelihoods
from emonet.models.gpfa.lbfgs import minimise


def planted(n_channels=6, timescales=(5.0, 1.5), **settings):
    model = GPFA(n_channels, len(timescales), **settings).double().requires_grad_(False)
    model.log_timescales.copy_(torch.tensor(timescales).log())
    model.mean.normal_()
    model.log_noise.uniform_(-1.5, 0)
    return model


def dense(model, n_times):
    """The latents' covariance, the loadings and the observations' distribution, all formed in full."""
    lags = np.subtract.outer(*[np.arange(n_times)] * 2)
    K = linalg.block_diag(
        *(0.999 * np.exp(-(lags**2) / (2 * t**2)) + 0.001 * (lags == 0) for t in model.timescales.numpy())
    )
    C = np.kron(model.loadings.numpy(), np.eye(n_times))
    covariance = C @ K @ C.T + np.diag(model.noise.numpy().repeat(n_times))
    return K, C, stats.multivariate_normal(model.mean.numpy().repeat(n_times), covariance)


def fit(y, n_latents, **settings):
    return emonet.fit(GPFA(y[0].shape[0], n_latents, **settings).double(), y, accelerator="cpu").requires_grad_(False)


@given(n_times=st.integers(1, 14), timescales=st.lists(st.floats(0.2, 50), min_size=1, max_size=3))
def test_likelihood_and_posterior_equal_a_dense_normal(n_times, timescales):
    torch.manual_seed(n_times)
    model = planted(4, timescales)
    y = model.sample(3, n_times)[0]
    K, C, normal = dense(model, n_times)
    gain = K @ C.T @ np.linalg.inv(normal.cov)
    mean, variance = model.posterior(y)
    np.testing.assert_allclose(model.log_likelihood(y), normal.logpdf(y.flatten(1)), rtol=1e-8)
    np.testing.assert_allclose(mean.flatten(1), (y.flatten(1).numpy() - normal.mean) @ gain.T, atol=1e-7)
    np.testing.assert_allclose(variance[2].flatten(), np.diag(K - gain @ C @ K), atol=1e-7)


def test_likelihood_and_posterior_equal_elephants():
    with warnings.catch_warnings(action="ignore"):
        from elephant.gpfa import gpfa_core

    model = planted()
    y = model.sample(3, 25)[0]
    trials = np.array([(25, each) for each in y.numpy()], dtype=[("T", int), ("y", object)])
    parameters = {"C": model.loadings.numpy(), "d": model.mean.numpy(), "R": np.diag(model.noise.numpy())}
    parameters |= {"gamma": model.timescales.numpy() ** -2, "eps": np.full(2, 1e-3), "covType": "rbf"}
    latents, total = gpfa_core.exact_inference_with_ll(trials, parameters | {"notes": {"RforceDiagonal": True}})
    assert float(model.log_likelihood(y).sum()) == pytest.approx(total, rel=1e-9)
    np.testing.assert_allclose(model(y), np.stack(latents["latent_variable"]), atol=1e-7)


def test_each_step_adds_its_conditional_likelihood():
    model = planted()
    y = model.sample(2, 9)[0]
    prefixes = torch.stack([model.log_likelihood(y[..., : t + 1]) for t in range(9)], dim=1)
    torch.testing.assert_close(model.stepwise_log_likelihood(y).cumsum(dim=1), prefixes)


@pytest.mark.parametrize(("n_times", "most"), [(6, 200), (7, 200), (19, 8)])
def test_gradients_of_parameters_and_input(n_times, most):
    model = planted(3)
    inputs = [model.loadings, model.mean, model.noise, model.timescales, model.sample(2, n_times)[0]]
    inputs = [each.clone().requires_grad_() for each in inputs]
    assert torch.autograd.gradcheck(
        lambda *a: likelihood.log_likelihood(likelihood.Parameters(*a[:4]), a[4], most), inputs
    )
    assert torch.autograd.gradcheck(lambda *a: likelihood.posterior(likelihood.Parameters(*a[:4]), a[4], most), inputs)


def test_trains_inside_a_larger_network():
    y = planted().sample(8, 20)[0].float()
    front, gpfa = torch.nn.Conv1d(6, 4, 1), GPFA(4, 2)
    (gpfa(front(y)).square().mean() - gpfa.log_likelihood(front(y)).mean()).backward()
    assert all(p.grad.abs().sum() > 0 for p in (*front.parameters(), *gpfa.parameters()))


def test_planted_time_scales_and_loadings_return():
    truth = planted(12, (8.0, 3.0, 1.2))
    y = truth.sample(40, 60)[0]
    model = fit(y, 3, rate=20)
    np.testing.assert_allclose(model.timescales.sort()[0] * 20, [1.2, 3, 8], rtol=0.1)
    np.testing.assert_allclose(model.noise, truth.noise, rtol=0.15)
    assert principal_angles(model.loadings, truth.loadings).max() < 5
    assert model.log_likelihood(y).sum() > truth.log_likelihood(y).sum()


def test_the_fit_does_not_depend_on_units_or_the_direction_of_time():
    y = planted().sample(10, 30)[0]
    model, other = fit(y, 2), fit(1e-6 * y.flip(-1) + 3, 2)
    np.testing.assert_allclose(other.timescales, model.timescales, rtol=1e-3)
    np.testing.assert_allclose(other.noise * 1e12, model.noise, rtol=1e-3)


def test_trials_of_unequal_length():
    truth = planted()
    trials = [truth.sample(1, length)[0][0] for length in [30, 41, 30, 55, 2] * 4]
    model = fit(trials, 2)
    assert model.log_likelihood(trials).sum() > truth.log_likelihood(trials).sum()
    torch.testing.assert_close(model.log_likelihood(trials)[3], model.log_likelihood(trials[3][None])[0])
    assert [each.shape[1] for each in model.trajectories(trials)] == [each.shape[1] for each in trials]


def test_held_out_likelihood_finds_the_number_of_latents():
    model = fit(planted(12, (6.0, 3.0, 1.5)).sample(24, 40)[0], "auto")
    assert model.n_latents == 3
    assert list(model.held_out) == [1, 2, 3, 4, 5]
    again = GPFA(12, "auto").double()
    again.load_state_dict(model.state_dict())
    torch.testing.assert_close(again.loadings, model.loadings)


def test_channels_that_are_smooth_by_themselves_earn_no_latents():
    shared, own = planted(10, (6.0, 2.0)), planted(1, (3.0,))
    y = shared.loadings @ shared.sample(32, 30)[1] + 0.5 * own.sample(320, 30)[1].reshape(32, 10, 30)
    assert fit(y + 0.2 * torch.randn_like(y), "auto", tol=1e-3).n_latents == 2


@pytest.mark.parametrize("band", ["theta", "gamma"])
def test_the_number_of_latents_stops_on_real_envelopes(band, shared):
    raw = mne.io.read_raw(shared / "eegmat" / "Subject03_1.edf", verbose="error")
    power = hilbert_power(raw.get_data(range(19), stop=30000, units="uV"), 500, [band])[0].log()
    model = fit(power.unflatten(1, (30, 40)).transpose(0, 1), "auto", tol=1e-3)
    assert model.n_latents < 19 / 2


def test_the_fewest_latents_within_one_standard_error_of_the_best_are_kept():
    spread, lengths = torch.tensor([-3.0, 1, 1, 1]), torch.full((4,), 10.0)
    assert stats.sem(spread) == pytest.approx(1)
    gains = {size: lengths * (mean + spread) for size, mean in {1: 3.9, 2: 4.1, 3: 5.0, 4: 4.8}.items()}
    assert fewest_within_one_error(gains, lengths) == 2


def test_a_step_by_itself_is_as_likely_as_a_trial_of_one_step():
    model = planted()
    y, p = model.sample(5, 1)[0], likelihood.Parameters(model.loadings, model.mean, model.noise, model.timescales)
    torch.testing.assert_close(step_likelihoods(p, y[..., 0]), model.log_likelihood(y))


def test_nested_subspaces_part_at_the_axis_that_was_turned():
    basis, strengths = torch.linalg.qr(torch.randn(8, 4).double())[0], torch.tensor([5.0, 3, 1])
    turned = basis[:, :3].clone()
    turned[:, 1] = np.cos(np.pi / 6) * basis[:, 1] + np.sin(np.pi / 6) * basis[:, 3]
    mixing = torch.linalg.qr(torch.randn(3, 3).double())[0]  # the latents' order and rotation do not matter
    np.testing.assert_allclose(
        nested_angles(basis[:, :3] * strengths, turned * strengths @ mixing), [0, 30, 30], atol=1e-4
    )


def test_angles_equal_scipys():
    a, b = torch.randn(2, 9, 4).double()
    np.testing.assert_allclose(principal_angles(a, b).flip(0), np.rad2deg(linalg.subspace_angles(a, b)))
    one, other = (np.linalg.eigh(each @ each.T)[1] for each in (a, b))
    expected = [linalg.subspace_angles(one[:, -k:], other[:, -k:]).max() for k in range(1, 5)]
    np.testing.assert_allclose(nested_angles(a, b), np.rad2deg(expected))


def test_orthonormal_trajectories_keep_the_shared_signal_and_come_in_order():
    model = planted()
    y = model.sample(200, 12)[0]
    paths = model.trajectories(y)
    torch.testing.assert_close(paths.norm(dim=1), (model.loadings @ model(y)).norm(dim=1))
    assert paths[:, 0].var() > paths[:, 1].var()


def test_samples_have_the_models_covariance():
    model = planted(2, (2.0,))
    y = model.sample(40000, 3, torch.Generator().manual_seed(1))[0]
    np.testing.assert_allclose(np.cov(y.flatten(1).T), dense(model, 3)[2].cov, atol=0.06)


def test_pieces_of_long_trials_stay_close_to_the_exact_model():
    exact, cut = planted(max_times=1000), GPFA(6, 2, max_times=120).double().requires_grad_(False)
    cut.load_state_dict(exact.state_dict())
    y = exact.sample(4, 401)[0]
    error = (cut.log_likelihood(y) - exact.log_likelihood(y)).abs().max()
    assert 0 < error < 0.5
    torch.testing.assert_close(cut.posterior(y), exact.posterior(y), atol=0.02, rtol=0)
    torch.testing.assert_close(cut.stepwise_log_likelihood(y).sum(dim=1), cut.log_likelihood(y))


def test_a_model_in_a_batch_takes_the_steps_that_it_would_alone():
    lengths_of_models = [[25] * 6, [25, 25, 14], [14] * 4 + [19]]
    trials = [[planted().sample(1, length)[0][0] for length in lengths] for lengths in lengths_of_models]
    models = [GPFA(6, 2, tol=1e-3).double() for _ in trials]
    steps = list(GPFA.fit_together(models, trials))
    n_steps = set()
    for index, model in enumerate(models):
        alone = GPFA(6, 2, tol=1e-3).double()
        expected = [figures[0]["log_likelihood"] for figures in GPFA.fit_together([alone], [trials[index]])]
        curve = [figures[index]["log_likelihood"] for figures in steps if figures[index]]
        assert curve == pytest.approx(expected)
        torch.testing.assert_close(model.state_dict(), alone.state_dict(), atol=1e-6, rtol=1e-6)
        n_steps.add(len(curve))
    assert len(n_steps) > 1


def test_looking_at_convergence_less_often_changes_no_estimate(monkeypatch):
    groups = fitting.grouped([planted().sample(n_trials, 20)[0] for n_trials in (3, 5, 8)])
    often = list(fitting.fit_models(groups, 2, 200, 1e-3, 100))
    monkeypatch.setattr(fitting, "_LOOK_EVERY_ON_A_CPU", 7)
    seldom = list(fitting.fit_models(groups, 2, 200, 1e-3, 100))
    assert [each.converged for each in seldom] == [each.converged for each in often]
    torch.testing.assert_close(seldom[-1].parameters, often[-1].parameters)
    assert len(list(fitting.fit_models(groups, 2, 200, 0, 9))) == 9


def test_lbfgs_solves_rosenbrock_from_several_starts():
    def rosenbrock(x):
        return 100 * (x[:, 1] - x[:, 0] ** 2) ** 2 + (1 - x[:, 0]) ** 2

    point = next(p for p in minimise(rosenbrock, torch.randn(5, 2).double(), 1e-14) if p.converged.all())
    torch.testing.assert_close(point.x, torch.ones(5, 2).double(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("fault", ["constant", "duplicated", "all constant", "as many latents"])
def test_degenerate_channels_work(fault):
    y = planted().sample(5, 20)[0]
    y[:, 0] = {"constant": 7.0, "duplicated": y[:, 1]}.get(fault, y[:, 0])
    y = torch.ones_like(y) if fault == "all constant" else y
    model = fit(y, 6 if fault == "as many latents" else 2)
    assert model.log_likelihood(y).isfinite().all()
    assert model.trajectories(y).isfinite().all()


def test_mistakes_are_named():
    with pytest.raises(emonet.InputError, match="5 latents are more than 4 channels"):
        GPFA(4, 5)
    with pytest.raises(emonet.InputError, match="4 channels"):
        GPFA(4, 2).log_likelihood(torch.zeros(2, 9, 4))
    with pytest.raises(emonet.InputError, match="NaN"):
        emonet.fit(GPFA(4, 2), torch.full((2, 4, 9), torch.nan))
    with pytest.raises(emonet.InputError, match="without labels"):
        emonet.fit(GPFA(4, 2), torch.zeros(2, 4, 9), [0, 1])
