from itertools import islice, pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import kl_div
from sklearn.decomposition import non_negative_factorization

import emonet
from emonet.models import GNMF, NMF
from emonet.models.base import TrainingSet
from emonet.models.nmf.factorise import factorise, objective

BETAS = [0, 1, 2]


def positive(*shape):
    return torch.rand(*shape, dtype=torch.float64) + 0.1


def after(iterations, *arguments):
    return list(islice(factorise(*arguments), iterations))


def grouped(sessions=2, each=6, **settings):
    """Give V, one start, and the ties of a GNMF on label × session."""
    y, session = torch.arange(2 * sessions * each) % 2, np.arange(2 * sessions * each) // (2 * each)
    x = positive(len(y), 12)
    allowed, ties = GNMF(2, **settings).structure(TrainingSet(x, y, torch.ones(len(y)), fields={"session": session}))
    return x.T.contiguous(), positive(1, 12, len(allowed)), positive(1, *allowed.shape) * allowed, ties


@pytest.mark.filterwarnings("ignore:Maximum number of iterations")
@pytest.mark.parametrize("beta", BETAS)
def test_from_the_same_start_the_iterates_are_scikit_learns(beta):
    V, W, H = positive(12, 20), positive(1, 12, 4), positive(1, 4, 20)
    start = {"W": W[0].numpy().copy(), "H": H[0].numpy().copy(), "init": "custom"}
    atoms, activations, _ = non_negative_factorization(
        V.numpy(), **start, solver="mu", beta_loss=beta, max_iter=25, tol=0
    )
    best, length = after(25, V, W, H, beta, None, False)[-1], np.linalg.norm(atoms, axis=0)
    np.testing.assert_allclose(best.W, atoms / length, rtol=1e-8)
    np.testing.assert_allclose(best.H, activations * length[:, None], rtol=1e-8)


def test_the_objective_is_equation_3_9():
    V, W, H, ties = grouped(3, cell_atoms=[2, 1, 1], penalties=[3.0, 5.0])
    unit = (W[0] / W[0].norm(dim=0)).T.reshape(2, 3, 4, -1)  # label, session, atom
    by_label = sum(0.5 * (unit[:, a, :2] - unit[:, b, :2]).square().sum() for a in range(3) for b in range(3))
    by_session = sum(0.5 * (unit[a, :, 2] - unit[b, :, 2]).square().sum() for a in range(2) for b in range(2))
    expected = kl_div(V.numpy(), (W[0] @ H[0]).numpy()).sum() + 3.0 / 2 * by_label + 5.0 / 2 * by_session
    assert float(objective(V, W, H, 1, ties)) == pytest.approx(float(expected))


@given(st.floats(1e-3, 1e3), st.sampled_from(BETAS))
def test_shrinking_atoms_does_not_evade_the_penalty(scale, beta):
    V, W, H, ties = grouped()
    torch.testing.assert_close(objective(V, W * scale, H / scale, beta, ties), objective(V, W, H, beta, ties))


def test_with_zero_penalties_gnmf_is_separate_nmfs():
    V, W, H, ties = grouped(penalties=[0, 0])
    joint = after(20, V, W, H, 0, ties, False)[-1]
    for cell in range(4):
        atoms, columns = slice(3 * cell, 3 * cell + 3), H[0, 3 * cell] > 0
        alone = after(20, V[:, columns], W[:, :, atoms], H[:, atoms][:, :, columns], 0, None, False)[-1]
        torch.testing.assert_close(joint.W[:, atoms], alone.W)


@given(st.sampled_from(BETAS), st.booleans(), st.sampled_from([0, 0.1, 1e4]))
def test_the_objective_never_rises(beta, accelerate, penalty):
    V, W, H, ties = grouped(penalties=[penalty, penalty])
    values = [float(objective(V, best.W, best.H, beta, ties)) for best in after(30, V, W, H, beta, ties, accelerate)]
    assert all(later <= earlier + 1e-9 * max(penalty, 1) for earlier, later in pairwise(values))
    assert values[-1] < 0.9 * values[0]


@pytest.mark.parametrize("beta", BETAS)
def test_at_convergence_autograds_gradient_vanishes_on_the_support(beta):
    V, W, H, ties = grouped(cell_atoms=[1, 1, 0], penalties=[2.0, 1.0])
    best = after(2500, V, W, H, beta, ties, True)[-1]
    point = best.W.clone().requires_grad_(), best.H.clone().requires_grad_()
    for values, gradient in zip(point, torch.autograd.grad(objective(V, *point, beta, ties), point), strict=True):
        assert gradient[values > 1e-2].abs().max() < 1e-3


def test_acceleration_mostly_gets_further_in_as_many_iterations():
    ahead = 0
    for _ in range(9):
        V, W, H = positive(30, 6) ** 3 @ positive(6, 60) ** 3, positive(4, 30, 6), positive(4, 6, 60)
        fast, plain = after(100, V, W, H, 0, None, True)[-1], after(100, V, W, H, 0, None, False)[-1]
        ahead += bool(fast.objective < plain.objective)
    assert ahead > 4
    assert (fast.running, plain.running) == (1, 4)


def planted(sessions=4, each=20):
    """Each trial is its class's peak plus its session's peak, over a floor."""
    peaks = torch.exp(-0.5 * ((torch.arange(60.0) - torch.linspace(5, 55, 2 + sessions)[:, None]) / 2) ** 2) + 0.01
    y, session = torch.arange(2 * sessions * each) % 2, torch.arange(2 * sessions * each) // (2 * each)
    gains = torch.randn(2, len(y), 1).exp()
    return (
        (gains[0] * peaks[y] + gains[1] * peaks[2 + session]) * (1 + 0.05 * torch.randn(len(y), 60)),
        y,
        session,
        peaks,
    )


def test_gnmf_recovers_planted_shared_atoms_in_their_roles():
    x, y, session, peaks = planted()
    model = emonet.fit(GNMF(2, cell_atoms=[1, 1, 0], penalties=[100, 100]), x, y, fields={"session": session})
    similarity = (torch.nn.functional.normalize(peaks) @ model.atoms).T.reshape(2, 4, 2, -1)  # label, session, role
    assert all(similarity[a, b, 0, a] > 0.97 and similarity[a, b, 1, 2 + b] > 0.97 for a in range(2) for b in range(4))


def test_training_windows_are_projected_like_new_ones_so_no_zeros_reveal_their_label():
    x, y, session, _ = planted(2)
    model = emonet.fit(GNMF(2, restarts=1), x, y, fields={"session": session})
    assert (model.activations(x) > 0).all()
    torch.testing.assert_close(model.classifier.scaler.mean, model.activations(x).mean(dim=0))


@pytest.mark.parametrize("divergence", ["itakura-saito", "kullback-leibler", "euclidean"])
def test_the_unit_changes_nothing_and_zeros_do_no_harm(divergence):
    x, y, _, _ = planted(2)
    x = x.double().index_fill(1, torch.tensor([7]), 0).index_fill(0, torch.tensor([3]), 0)
    logits = [
        emonet.fit(NMF(2, 4, divergence, restarts=2, max_iter=30, C=100), x * unit, y)(x * unit) for unit in (1, 1e-12)
    ]
    torch.testing.assert_close(*logits, atol=1e-2, rtol=0)
    assert (logits[0].argmax(dim=1) == y).float().mean() > 0.9


def test_negative_values_are_explained():
    with pytest.raises(emonet.InputError, match=r"never negative.*features=spectrum"):
        emonet.fit(NMF(2), torch.randn(6, 5), [0, 1] * 3)


def test_empty_cells_and_cells_of_one_trial_work(caplog):
    fields = {"valence": [2, 2, 8, 8, 8, 5], "arousal": [1, 2, 9, 9, 3, 4]}
    model = emonet.fit(GNMF(2, ["valence", "arousal"]), positive(6, 9), [0, 0, 1, 1, 1, 0], fields=fields)
    assert model.atoms.shape == (9, 3 * 3)
    assert model.atoms.isfinite().all()
    assert "low × high of valence × arousal" in caplog.text


def test_groups_that_are_not_given_are_asked_for():
    with pytest.raises(emonet.InputError, match=r"fields=\{'session'"):
        emonet.fit(GNMF(2), positive(6, 5), [0, 1] * 3)
