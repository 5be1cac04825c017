"""Low-rank logistic regression and CSP."""

from functools import partial

import cvxpy as cp
import mne
import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

import emonet
from emonet.features import covariance
from emonet.models import CSP, LowRank
from emonet.models.base import TrainingSet, balancing_weights
from emonet.models.covariance.filter_charts import cluster_filters

SOLVERS = ["autograd", "admm"]

# The model of the paper has no ridge.
papers_low_rank = partial(LowRank, rank=6, penalty=0.1, ridge=0.0)


def planted(n=240, channels=5, n_classes=2, gain=1.5, times=128):
    """Class k is louder in source k. Gives signals, labels and the mixing matrix."""
    y = torch.arange(n) % n_classes
    mixing = torch.eye(channels, dtype=torch.float64) + 0.3 * torch.randn(channels, channels)
    sources = torch.randn(n, channels, times, dtype=torch.float64) * (1 + (gain - 1) * torch.eye(channels)[y, :, None])
    return mixing @ sources, y, mixing


def objective(model, x, y):
    loss = torch.nn.functional.cross_entropy(model(x), y, reduction="none") * balancing_weights(y, model.n_classes)
    ridge = model.ridge / len(y) / 2 * model.theta.square().sum()
    return float(loss.mean() + ridge + model.strength * torch.linalg.eigvalsh(model.theta).abs().sum())


def alignment(found, truth):
    """For each true row, the largest absolute cosine with a found one."""
    unit = torch.nn.functional.normalize
    return (unit(truth) @ unit(found).T).abs().amax(dim=1)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("n_classes", "bands", "log", "ridge"),
    [(2, [[4, 47]], False, 0), (3, [[4, 47]], True, 0), (2, ["alpha", "beta"], True, 0), (2, [[4, 47]], True, 3)],
)
def test_at_full_rank_each_solver_reaches_the_convex_optimum(solver, n_classes, bands, log, ridge):
    signals, y, _ = planted(61, 4, n_classes, gain=1.15)  # 61, so that the classes are unequal
    x = covariance(signals, 128, bands)
    settings = {"rank": 4 * len(bands), "log": log, "solver": solver, "tol": 1e-5, "ridge": ridge}
    model = emonet.fit(papers_low_rank(4, n_classes, len(bands), **settings), x, y)

    dense = np.array([block_diag(*blocks).ravel() for blocks in model.whiten(x)])  # the paper's equation 14
    thetas = [cp.Variable((4 * len(bands),) * 2, symmetric=True) for _ in model.theta]
    scores = [dense @ cp.vec(theta, order="C") + cp.Variable() for theta in thetas]
    logits = cp.vstack([np.zeros(len(y)), *scores] if n_classes == 2 else scores)
    losses = cp.log_sum_exp(logits, axis=0) - cp.sum(cp.multiply(logits, np.eye(n_classes)[y].T), axis=0)
    penalty = float(model.strength) * sum(cp.normNuc(theta) for theta in thetas)
    penalty += ridge / len(y) / 2 * sum(cp.sum_squares(theta) for theta in thetas)
    optimum = cp.Problem(cp.Minimize(losses @ balancing_weights(y, n_classes).numpy() / len(y) + penalty)).solve(
        "CLARABEL"
    )
    assert objective(model, x, y) == pytest.approx(optimum, abs=1e-5)


def test_the_solvers_agree_under_a_rank_that_binds():
    signals, y, _ = planted(gain=1.2)
    x = covariance(signals, 128)
    values = [objective(emonet.fit(papers_low_rank(5, 2, rank=2, penalty=0.01, solver=s), x, y), x, y) for s in SOLVERS]
    assert values[0] == pytest.approx(values[1], abs=1e-4)
    assert values[0] > objective(emonet.fit(papers_low_rank(5, 2, rank=5, penalty=0.01), x, y), x, y) + 1e-4


@pytest.mark.parametrize(
    "build", [*(lambda s=s: papers_low_rank(5, 2, rank=2, solver=s) for s in SOLVERS), lambda: CSP(5, 2, n_filters=2)]
)
def test_planted_filters_and_patterns_of_both_signs_are_recovered(build):
    signals, y, mixing = planted()
    model = emonet.fit(build(), covariance(signals, 128, shrinkage=0), y)
    assert (alignment(model.filters, mixing.inverse()[:2]) > 0.98).all()
    assert (alignment(model.patterns, mixing.T[:2]) > 0.98).all()
    assert alignment(model.patterns[model.weights > 0], mixing.T[1:2]) > 0.98  # positive speaks for class 1


def test_admm_keeps_its_best_iterate():
    signals, y, _ = planted(90, 8, gain=1.0)
    x, model = covariance(signals, 128), papers_low_rank(8, 2, rank=2, penalty=0.01, solver="admm", max_iter=8)
    path = [float(step["objective"]) for step in model.solve(TrainingSet(x, y, torch.ones(90)))]
    assert path == sorted(path, reverse=True)
    assert len(set(path)) < len(path)  # some steps went uphill
    assert objective(model, x, y) == pytest.approx(path[-1], abs=1e-8)


def test_the_ridge_finds_a_weak_effect_in_many_sources_which_the_nuclear_norm_misses():
    y = torch.arange(1200) % 2
    gains = 1 + 0.02 * y[:, None] * (-1) ** torch.arange(12)
    x = covariance(torch.randn(1200, 12, 128) * gains[..., None], 128)
    truth = torch.diag((-1.0) ** torch.arange(12)).flatten()[None]
    spread, sparse = (
        emonet.fit(papers_low_rank(12, 2, rank=12, **settings), x, y).theta.flatten(1)
        for settings in ({"penalty": 0.01, "ridge": 300}, {"penalty": 0.7})
    )
    assert alignment(spread, truth) > alignment(sparse, truth) + 0.05


def test_filters_may_all_have_one_sign():
    signals, y, _ = planted(gain=1.0)
    signals[y == 1, :3] *= 1.4
    assert (emonet.fit(papers_low_rank(5, 2, rank=2), covariance(signals, 128), y).weights > 0).tolist() == [True, True]


def test_filters_and_weights_rebuild_the_score():
    signals, y, _ = planted()
    x = covariance(signals, 128)
    model = emonet.fit(papers_low_rank(5, 2, rank=3, log=False), x, y)
    powers = torch.einsum("jc,ncd,jd->nj", model.filters, x[:, 0], model.filters)
    torch.testing.assert_close(powers @ model.weights + model.bias, model(x)[:, 1])


@pytest.mark.parametrize("solver", SOLVERS)
def test_bands_share_one_rank_budget_which_goes_to_the_band_with_the_effect(solver):
    signals, y, _ = planted()
    x = torch.cat([covariance(torch.randn_like(signals), 128), covariance(signals, 128)], dim=1)
    model = emonet.fit(papers_low_rank(5, 2, 2, rank=2, penalty=0.02, solver=solver), x, y)
    assert torch.linalg.matrix_rank(model.theta[0], atol=1e-8).tolist() == [0, 2]
    assert model.components().bands.tolist() == [1, 1]


@pytest.mark.parametrize(
    "build", [lambda: papers_low_rank(5, 2), lambda: papers_low_rank(5, 2, log=False), lambda: CSP(5, 2, n_filters=4)]
)
def test_volts_and_microvolts_give_the_same_predictions(build):
    signals, y, _ = planted(gain=1.2)
    features = [covariance((unit * signals).float(), 128) for unit in (1, 1e-6)]
    microvolts, volts = (emonet.fit(build(), x, y)(x).softmax(dim=1) for x in features)
    torch.testing.assert_close(microvolts, volts, atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    "build",
    [
        lambda c: papers_low_rank(c, 2),
        lambda c: papers_low_rank(c, 2, log=False, solver="admm"),
        lambda c: CSP(c, 2, classifier="lda"),
        lambda c: CSP(c, 2, classifier="qda"),
    ],
)
@pytest.mark.parametrize(("channels", "times"), [(6, 128), (24, 16)])
def test_unshrunk_singular_covariances_work(build, channels, times):
    signals, y, _ = planted(300, channels, gain=3, times=times)
    x = covariance((signals - signals.mean(dim=1, keepdim=True)).float(), 128, shrinkage=0)
    model = emonet.fit(build(channels), x[:200], y[:200])
    assert (model(x[200:]).argmax(dim=1) == y[200:]).float().mean() > 0.85


@pytest.mark.parametrize("solver", SOLVERS)
def test_separable_classes_converge_to_finite_weights(solver, caplog):
    signals, y, _ = planted(gain=10)
    x = covariance(signals, 128)
    model = emonet.fit(papers_low_rank(5, 2, rank=4, penalty=0.01, solver=solver), x, y)
    assert (model(x).argmax(dim=1) == y).all()
    assert model.theta.isfinite().all()
    assert "converge" not in caplog.text


@pytest.mark.parametrize("build", [lambda: papers_low_rank(5, 2, rank=9), lambda: CSP(5, 2, n_filters=9)])
def test_more_filters_than_channels_work_with_a_note(build, caplog):
    signals, y, _ = planted(40)
    assert len(emonet.fit(build(), covariance(signals, 128), y).filters) <= 5
    assert "is 9" in caplog.text


@pytest.mark.parametrize(("solver", "residuals"), [("autograd", "stationarity"), ("admm", "primal")])
def test_a_solver_that_does_not_converge_says_so(solver, residuals, caplog):
    signals, y, _ = planted(40)
    emonet.fit(papers_low_rank(5, 2, rank=2, solver=solver, max_iter=1, tol=1e-12), covariance(signals, 128), y)
    assert "did not converge in 1 steps" in caplog.text
    assert f"Residuals: {residuals}" in caplog.text


def test_a_penalty_of_one_is_the_least_that_leaves_no_filter():
    signals, y, _ = planted(40)
    x = covariance(signals, 128)
    assert [len(emonet.fit(papers_low_rank(5, 2, rank=3, penalty=p), x, y).filters) > 0 for p in (0.95, 1.01)] == [
        True,
        False,
    ]


def test_csp_has_mnes_filters_up_to_sign_and_scale():
    signals, y, _ = planted(80, 8)
    with mne.use_log_level("error"):
        reference = mne.decoding.CSP(6, component_order="alternate").fit(signals.numpy(), y.numpy())
    model = emonet.fit(CSP(8, 2), (signals @ signals.mT)[:, None] / 128, y)
    assert (alignment(model.filters, torch.from_numpy(reference.filters_[:6].copy())) > 0.9999).all()


def test_clusters_of_filters_ignore_sign():
    truth = torch.eye(6)[:2] + 0.1
    filters = truth.repeat(10, 1) * torch.randn(20, 1).sign() * (1 + torch.rand(20, 1)) + 0.03 * torch.randn(20, 6)
    centres, sizes = cluster_filters(filters.numpy(), 2)
    assert sizes.tolist() == [10, 10]
    assert (alignment(torch.from_numpy(centres), truth) > 0.99).all()
