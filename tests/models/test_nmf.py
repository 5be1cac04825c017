from functools import partial
from itertools import islice, pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf
from scipy.special import kl_div
from sklearn.decomposition import non_negative_factorization
from sklearn.svm import SVC

import emonet
from emonet.config.composing import CONF
from emonet.features.isc.correlation import Moments, cross_products
from emonet.features.isc.showings import TrialsByStimulus
from emonet.models import GNMF, NMF
from emonet.models.base import TrainingSet
from emonet.models.nmf.factorise import activation_factor, atom_factor, factorise, objective, project
from emonet.models.nmf.group import _isc_levels

BETAS = [0, 1, 2]

# The settings of the thesis, which are not the defaults.
papers_gnmf = partial(GNMF, cell_atoms=(1, 1, 1), penalties=(10.0, 10.0), threshold=5.0, plain_atoms=0)


def positive(*shape):
    return torch.rand(*shape, dtype=torch.float64) + 0.1


def after(iterations, *arguments):
    return list(islice(factorise(*arguments), iterations))


def grouped(sessions=2, each=6, **settings):
    """Give V, one start, and the ties of a GNMF on label × session."""
    y, session = torch.arange(2 * sessions * each) % 2, np.arange(2 * sessions * each) // (2 * each)
    x = positive(len(y), 12)
    allowed, ties = papers_gnmf(2, **settings).structure(
        TrainingSet(x, y, torch.ones(len(y)), fields={"session": session})
    )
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


@given(st.sampled_from(BETAS), st.sampled_from([0, 0.1, 10, 1e4]))
def test_the_objective_never_rises_under_the_bare_updates(beta, penalty):
    """``factorise`` refuses a step that rises, which would hide a wrong update. So it is left out here."""
    V, W, H, ties = grouped(penalties=[penalty, penalty])
    values = [float(objective(V, W, H, beta, ties))]
    for _ in range(15):
        W = W * atom_factor(V, W, H, beta, ties)
        values.append(float(objective(V, W, H, beta, ties)))
        H = H * activation_factor(V, W, H, beta)
        values.append(float(objective(V, W, H, beta, ties)))
    assert all(later < earlier for earlier, later in pairwise(values))


@given(st.sampled_from(BETAS), st.booleans(), st.sampled_from([0, 0.1, 1e4]))
def test_the_objective_never_rises(beta, accelerate, penalty):
    V, W, H, ties = grouped(penalties=[penalty, penalty])
    values = [float(objective(V, best.W, best.H, beta, ties)) for best in after(30, V, W, H, beta, ties, accelerate)]
    assert all(later <= earlier + 1e-9 * max(penalty, 1) for earlier, later in pairwise(values))
    assert values[-1] < 0.9 * values[0]
    assert len(set(values)) > 20  # few steps were refused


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


@pytest.mark.parametrize(
    ("settings", "recovers"),
    [({}, True), ({"penalties": [100, 100]}, True), ({"penalties": None}, True), ({"penalties": [0, 0]}, False)],
)
def test_gnmf_recovers_planted_shared_atoms_in_their_roles_only_if_they_are_tied(settings, recovers):
    x, y, session, peaks = planted()
    model = emonet.fit(papers_gnmf(2, cell_atoms=[1, 1, 0], **settings), x, y, fields={"session": session})
    cells = [peak for label in range(2) for own in range(4) for peak in (label, 2 + own)]
    expected = torch.nn.functional.normalize(peaks if model.penalties is None else peaks[cells])
    assert bool((expected * model.atoms.T).sum(dim=1).min() > 0.97) == recovers


@pytest.mark.parametrize("penalties", [(10, 10), None])
def test_training_windows_are_projected_like_new_ones_so_no_zeros_reveal_their_label(penalties, monkeypatch):
    x, session, y = positive(200, 12), np.arange(200) // 100, torch.arange(200) % 2  # there is nothing to find
    model, given = papers_gnmf(2, penalties=penalties, restarts=1), []
    solve = model.classifier.solve
    monkeypatch.setattr(model.classifier, "solve", lambda data: given.append(data.x) or solve(data))
    emonet.fit(model, x, y, fields={"session": session})
    torch.testing.assert_close(given[0], torch.cat([model.readable(model.activations(each)) for each in x.split(7)]))
    machine = SVC(kernel="linear").fit(model.classifier.scaler(given[0]), y)
    assert machine.score(model.classifier.scaler(given[0]), y) < 0.75  # the fit's own activations would score 1


@pytest.mark.parametrize("beta", BETAS)
def test_projection_finds_the_activations_that_made_a_window(beta):
    W, H = planted()[3].T.double(), positive(6, 9)
    torch.testing.assert_close(project(W @ H, W, beta, 100), H, rtol=0.01, atol=0)


def test_activations_on_the_learned_atoms_rebuild_the_windows():
    x, y, _, _ = planted(2)
    model = emonet.fit(NMF(2, 4, restarts=2), x, y)
    rebuilt = model.level * model.activations(x) @ model.atoms.T
    assert (rebuilt / x).log().std() < 0.06  # the planted noise is 0.05


def test_a_trial_is_high_in_isc_if_its_viewer_shares_a_response_with_other_training_subjects():
    engaged = torch.tensor([[1, 1, 1, 0, 0], [0, 0, 1, 1, 1], [0, 0, 0, 1, 1]])  # stimuli, subjects
    signals = torch.randn(3, 5, 4, 2000) + 2 * engaged[..., None, None] * torch.randn(3, 1, 4, 2000)
    between, within = map(torch.stack, zip(*map(cross_products, signals), strict=True))
    showings = TrialsByStimulus(list("abc"), list("12345"), 1, np.arange(15).reshape(3, 5))
    moments = Moments(between, within, torch.ones(3, 5, dtype=torch.bool))
    high = _isc_levels(showings, moments, 15, np.arange(15)).reshape(3, 5) == "high"
    np.testing.assert_array_equal(high, engaged)
    high = _isc_levels(showings, moments, 15, showings.trial[:, :4].ravel()).reshape(3, 5) == "high"
    assert high[0, :3].all()
    assert not high[2].any()  # its one other engaged viewer is held out


def unlike_sessions(amount, sessions=32, each=16):
    """Classes have three faint peaks each. Every session has six peaks of its own, of the height ``amount``."""

    def peaks(*shape):
        return torch.exp(-0.5 * ((torch.arange(120.0) - 120 * torch.rand(*shape, 1)) / 2) ** 2).sum(dim=1)

    rows = torch.arange(sessions * each)
    y, session, gains = rows % 2, rows // each, (0.5 * torch.randn(3, len(rows), 1)).exp()
    x = gains[0] + 0.4 * gains[1] * peaks(2, 3)[y] + amount * gains[2] * peaks(sessions, 6)[session]
    return x * torch.distributions.Gamma(20.0, 20.0).sample(x.shape), y, session


def configured(name):
    settings = OmegaConf.to_container(OmegaConf.load(CONF / "model" / f"{name}.yaml").model)
    return getattr(emonet.models, settings.pop("_target_").rpartition(".")[2])(
        2, **settings | {"restarts": 1} | ({"threshold": None} if name == "gnmf" else {})
    )


@pytest.mark.parametrize(("amount", "lead"), [(0, -0.04), (3, 0.05)])
def test_the_default_gnmf_matches_nmf_and_beats_it_where_sessions_differ(amount, lead):
    scores = {"nmf": 0, "gnmf": 0}
    for _ in range(2):
        x, y, session = unlike_sessions(amount)
        old = torch.arange(len(y)) % 4 < 2
        for name in scores:
            model = emonet.fit(configured(name), x[old], y[old], fields={"session": session[old]})
            scores[name] += float((model(x[~old]).argmax(dim=1) == y[~old]).float().mean()) / 2
    assert scores["gnmf"] > max(scores["nmf"] + lead, 0.65)


def test_by_default_no_atom_belongs_to_one_cell_and_those_of_sessions_are_not_classified():
    x, y, session, _ = planted(3)
    model = emonet.fit(configured("gnmf"), x, y, fields={"session": session})
    allowed, _ = model.structure(TrainingSet(x, y, torch.ones(len(y)), fields={"session": session}))
    expected = [y == 0, y == 1, *(session == k for k in range(3))]
    assert torch.equal(allowed.bool(), torch.stack(expected))
    assert model.classifier.scaler.gain.eq(0).nonzero().flatten().tolist() == [22, 23, 24]
    torch.testing.assert_close(model.readable(model.activations(x))[:, 20:22].sum(dim=1), torch.ones(len(y)))
    plain = emonet.fit(configured("nmf"), x, y)
    torch.testing.assert_close(model.activations(x)[:, :20], plain.activations(x), atol=1e-4, rtol=1e-3)


def test_candidates_share_a_dictionary_only_if_they_differ_in_c_alone():
    x, y, _, _ = planted(2)
    data, models = TrainingSet(x, y, torch.ones(len(y))), [NMF(2, 3, C=0.01), NMF(2, 3, C=10), NMF(2, 4, C=10)]
    factorised = [any("objective" in step for step in list(model.solve(data))) for model in models]
    assert factorised == [True, False, True]
    assert torch.equal(models[0].atoms, models[1].atoms)
    assert not torch.allclose(models[0](x), models[1](x), atol=0.01)


@pytest.mark.parametrize("divergence", ["itakura-saito", "kullback-leibler", "euclidean"])
def test_the_unit_changes_nothing_and_zeros_do_no_harm(divergence):
    x, y, _, _ = planted(2)
    x = x.double().index_fill(1, torch.tensor([7]), 0).index_fill(0, torch.tensor([3]), 0)
    logits = [
        emonet.fit(NMF(2, 4, divergence, restarts=2, max_iter=30, C=100), x * unit, y)(x * unit) for unit in (1, 1e-12)
    ]
    torch.testing.assert_close(*logits, atol=1e-2, rtol=0)
    assert (logits[0].argmax(dim=1) == y).float().mean() > 0.9


def test_regression_gives_planted_ratings_in_their_own_units():
    heights, peaks = positive(160, 4).float(), planted(2)[3]
    x = heights @ peaks * (1 + 0.05 * torch.randn(160, 60))
    ratings = torch.stack([1 + 8 * heights[:, 0], 50 + 40 * (heights[:, 1] - heights[:, 2])], dim=1)
    model = emonet.fit(NMF(2, 4, restarts=2, regression=True), x[:100], ratings[:100])
    errors = (model(x[100:]) - ratings[100:]).square().mean(dim=0).sqrt()
    assert (errors < 0.2 * ratings.std(dim=0)).all()


def test_negative_values_are_explained():
    with pytest.raises(emonet.InputError, match=r"never negative.*features=spectrum"):
        emonet.fit(NMF(2), torch.randn(6, 5), [0, 1] * 3)


def test_empty_cells_and_cells_of_one_trial_work(caplog):
    fields = {"valence": [2, 2, 8, 8, 8, 5], "arousal": [1, 2, 9, 9, 3, 4]}
    model = emonet.fit(papers_gnmf(2, ["valence", "arousal"]), positive(6, 9), [0, 0, 1, 1, 1, 0], fields=fields)
    assert model.atoms.shape == (9, 3 * 3)
    assert model.atoms.isfinite().all()
    assert "low × high of valence × arousal" in caplog.text


def test_groups_that_are_not_given_are_asked_for():
    with pytest.raises(emonet.InputError, match=r"fields=\{'session'"):
        emonet.fit(GNMF(2), positive(6, 5), [0, 1] * 3)


def test_a_fit_that_is_left_with_one_session_says_so(caplog):
    emonet.fit(GNMF(2, restarts=1), positive(6, 9), [0, 1] * 3, fields={"session": [1] * 6})
    assert "one session only" in caplog.text


LOW_SCALE = {"valence": [1, 2, 4, 5, 5, 3], "arousal": [1, 4, 2, 5, 3, 4]}


@pytest.mark.parametrize("threshold", [3, None])
def test_ratings_are_split_at_the_threshold_or_else_at_their_mean(threshold, caplog):
    model = GNMF(2, ["valence", "arousal"], [1, 1, 0], None, threshold)
    allowed, _ = model.structure(TrainingSet(positive(6, 9), torch.arange(6) % 2, torch.ones(6), fields=LOW_SCALE))
    assert allowed[[0, 2]].tolist() == [[0, 0, 1, 1, 1, 0], [0, 1, 0, 1, 0, 1]]
    assert ("training mean" in caplog.text) == (threshold is None)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["valence", "arousal"], r"valence runs from 1 to 5, so a split at 5 leaves one group. Set model\.threshold"),
        (["label", "liking"], "liking, but some are NaN"),
        (["label", "label"], "twice"),
    ],
)
def test_a_grouping_that_makes_no_groups_is_refused(groups, message):
    fields = LOW_SCALE | {"liking": [1, 9, 1, 9, 1, np.nan]}
    with pytest.raises(emonet.InputError, match=message):
        emonet.fit(papers_gnmf(2, groups), positive(6, 9), [0, 1] * 3, fields=fields)
