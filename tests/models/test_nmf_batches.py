"""A batch of NMFs gives each what it gets alone."""

from functools import partial
from itertools import islice

import numpy as np
import pytest
import torch

from emonet.models import GNMF, NMF
from emonet.models.nmf import batches
from emonet.models.nmf.batches import Factorisation, Settings, factorise_together, project_together
from emonet.models.nmf.factorise import factorise, project
from emonet.models.solved import TrainingRows

PLENTY = 1 << 30  # bytes


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Let dictionaries of any size share a batch."""
    monkeypatch.setattr(batches, "_size_to_match", lambda W: None)


def positive(*shape):
    return torch.rand(*shape, dtype=torch.float64) + 0.1


def unequal_factorisations(tied):
    factorisations = []
    for n_atoms, n_windows in [(2, 9), (5, 20), (3, 14)]:
        ties = 1 - torch.eye(n_atoms, dtype=torch.float64) if tied else None
        W = positive(4, 12, n_atoms)
        H = positive(4, n_atoms, n_windows)
        H[:, 0, ::2] = 0
        factorisations.append(Factorisation(positive(12, n_windows) ** 3, W, H, ties))
    return factorisations


def stopped_alone(each, settings):
    """Give every tenth iterate, and the last, up to the one at which ``tol`` says to stop."""
    iterates = factorise(each.V, each.W, each.H, settings.beta, each.ties, settings.accelerate)
    iterates = list(islice(iterates, settings.max_iter))
    checked = []
    for best in [*iterates[9::10], iterates[-1]]:
        checked.append(best)
        if len(checked) > 1 and checked[-2].objective - best.objective < settings.tol * best.objective:
            break
    return checked


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(("beta", "accelerate"), [(0, True), (1, True), (2, False)])
def test_padding_changes_no_iterate_and_each_stops_when_it_would_alone(beta, accelerate, tied):
    settings = Settings(beta, accelerate, max_iter=75, tol=0.005)
    factorisations = unequal_factorisations(tied)
    steps = list(factorise_together(factorisations, settings, PLENTY))
    assert len(steps[0]) == 3
    assert len(steps[-1]) < 3
    for each in factorisations:
        expected = stopped_alone(each, settings)
        objectives = [checks[each].objective for checks in steps if each in checks]
        assert objectives == pytest.approx([float(best.objective) for best in expected])
        torch.testing.assert_close(each.atoms, expected[-1].W)


@pytest.mark.usefixtures("as_on_a_gpu")
def test_a_small_budget_makes_small_batches():
    steps = factorise_together(unequal_factorisations(tied=False), Settings(0, True, 10, 0.0), budget=1)
    assert [len(checks) for checks in steps] == [1, 1, 1]


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize("beta", [0, 1, 2])
def test_padding_changes_no_projection(beta):
    pairs = [(each.V, each.W[0]) for each in unequal_factorisations(tied=False)]
    for (V, W), H in zip(pairs, project_together(pairs, beta, 20), strict=True):
        torch.testing.assert_close(H, project(V, W, beta, 20))


def folds(x):
    """Give training sets with one, two and three sessions, and each with a seed of its own."""
    sets = []
    for seed, n_windows in enumerate([10, 17, 30]):
        rows = torch.arange(n_windows)
        fields = {"session": np.arange(n_windows) // 10}
        sets.append(TrainingRows(x, rows, rows % 2, torch.ones(n_windows), x.device, PLENTY, seed, fields=fields))
    return sets


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize(
    ("kind", "candidates"),
    [
        (NMF, [{"n_atoms": 3}, {"n_atoms": 3, "C": 0.01}, {"n_atoms": 4}]),
        (GNMF, [{"plain_atoms": 3}, {"plain_atoms": 0, "penalties": [1.0, 2.0], "cell_atoms": [1, 1, 1]}]),
    ],
)
def test_folds_and_candidates_end_as_they_do_alone(kind, candidates):
    x = positive(30, 12) ** 3
    build = partial(kind, 2, restarts=2, max_iter=30, tol=0.05)
    models = [build(**settings) for _ in range(3) for settings in candidates]
    data = [rows for rows in folds(x) for _ in candidates]
    assert len({model.batch_key() for model in models}) == 1
    list(kind.solve_together(models, data))

    for model, rows in zip(models, data, strict=True):
        alone = kind(**model.constructor_arguments())
        torch.manual_seed(rows.seed)
        list(alone.solve(folds(x)[rows.seed].whole()))
        torch.testing.assert_close(model.atoms, alone.atoms)
        torch.testing.assert_close(model(x), alone(x), atol=1e-5, rtol=0)
        torch.testing.assert_close(model.validation_logits(x, rows.memo), model(x))
