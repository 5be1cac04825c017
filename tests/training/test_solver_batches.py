"""Solvers that are fitted together end as they would alone."""

from functools import partial

import lightning
import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from emonet.features import covariance
from emonet.models import Logistic, LowRank, Tangent
from emonet.models.linear import design
from emonet.models.solved import TrainingRows
from emonet.notes import collect_notes
from emonet.training import solver_batches
from emonet.training.fit import Fit
from emonet.training.setup import Setup
from emonet.training.strategies import train

ROWS = [torch.arange(90), torch.arange(20, 81), torch.arange(0, 90, 2)]
SEARCHES = {
    "logistic": (partial(Logistic, 3), [{"C": 0.01}, {"C": 1.0}]),
    "tangent": (partial(Tangent, 4, 3, 2), [{"C": 0.01}, {"C": 1.0, "tol": 1e-4}]),
    "lowrank": (partial(LowRank, 4, 3, 2), [{"rank": 1}, {"rank": 5, "penalty": 0.2, "ridge": 1.0}]),
    "admm": (partial(LowRank, 4, 3, 2, solver="admm"), [{"rank": 2, "max_iter": 3}, {"penalty": 0.2, "max_iter": 6}]),
}


@pytest.fixture
def data():
    y = torch.arange(90) % 3
    signals = torch.randn(90, 4, 128, dtype=torch.float64) * (1 + 0.4 * torch.eye(4)[y, :, None])
    return covariance(signals, 128, ["alpha", "beta"]), y


def searches(build, candidates, rows=ROWS):
    fits = []
    for of_set in rows:
        memo = {}
        fits += [Fit(build(**settings), of_set, memo=memo, kept=True) for settings in candidates]
    return fits


def fitted(fits, x, y, **trainer):
    return list(train(fits, Setup(x, y, {"accelerator": "cpu", **trainer})))


@pytest.mark.parametrize("regression", [False, True])
@pytest.mark.parametrize("name", SEARCHES)
def test_sets_of_unequal_size_and_their_candidates_end_as_they_would_alone(name, regression, data):
    x, y = data
    if regression:
        y = torch.eye(3, dtype=x.dtype)[y] * torch.tensor([1, 5, 9]) + torch.randn(90, 3)
    build, candidates = SEARCHES[name]
    build = partial(build, regression=regression)
    together = fitted(searches(build, candidates, ROWS[1:]), x, y)
    for fit, alone in zip(together, searches(build, candidates, ROWS[1:]), strict=True):
        fitted([alone], x, y)
        torch.testing.assert_close(fit.model(x), alone.model(x), atol=1e-3, rtol=1e-3)  # the solvers' tol
        assert len(fit.curves["objective"]) == len(alone.curves["objective"])


def test_a_fit_reads_no_row_of_another(data):
    x, y = data
    spoilt = x.clone()
    spoilt[:20] *= 100
    relabelled = y.clone()
    relabelled[:20] = 0
    before = fitted(searches(partial(Tangent, 4, 3, 2), [{}]), x, y)[1]
    after = fitted(searches(partial(Tangent, 4, 3, 2), [{}]), spoilt, relabelled)[1]
    assert torch.equal(before.model(x), after.model(x))


@pytest.mark.parametrize("name", ["logistic", "tangent", "lowrank"])
def test_a_model_holds_no_weights_of_another(name, data):
    """A view of the batch's tensor would put every fold's weights into each checkpoint."""
    for fit in fitted(searches(*SEARCHES[name]), *(each.float() if each.ndim > 1 else each for each in data)):
        for tensor in fit.model.state_dict().values():
            assert tensor.untyped_storage().nbytes() == tensor.nbytes


class CountProducts(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += function in (torch.ops.aten.bmm.default, torch.ops.aten.mm.default)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", ["logistic", "tangent", "lowrank"])
def test_the_number_of_products_does_not_grow_with_the_folds(name, data):
    def count(n_folds):
        with CountProducts() as counter:
            fitted(searches(SEARCHES[name][0], [{"max_iter": 1}], ROWS[:1] * n_folds), *data)
        return counter.count

    assert count(6) == count(2) > 0


def test_small_pieces_and_small_batches_change_nothing(data, monkeypatch):
    whole = fitted(searches(*SEARCHES["tangent"]), *data)
    monkeypatch.setattr(TrainingRows, "piece_size", 500)
    monkeypatch.setattr(design, "_CPU_BLOCK", 300)
    monkeypatch.setattr(solver_batches, "_MOST_ON_A_CPU", 1)
    for fit, in_pieces in zip(whole, fitted(searches(*SEARCHES["tangent"]), *data), strict=True):
        np.testing.assert_allclose(fit.model.theta, in_pieces.model.theta, atol=1e-7)


def test_only_the_model_that_ran_out_of_steps_is_noted(data):
    with collect_notes() as notes:
        fitted(searches(partial(Logistic, 3), [{"C": 0.5}, {"C": 2.0, "max_iter": 1, "tol": 1e-12}], ROWS[:1]), *data)
    assert [note.partition(".")[0] for note in notes] == ["Logistic regression did not converge in 1 steps at C=2"]


def test_a_subclass_with_its_own_solve_is_fitted_by_that(data):
    class Doubled(Logistic):
        def solve(self, data):
            yield from super().solve(data)
            self.weight = 2 * self.weight

    plain = fitted(searches(partial(Logistic, 3), [{}]), *data)
    for fit, doubled in zip(plain, fitted(searches(partial(Doubled, 3), [{}]), *data), strict=True):
        torch.testing.assert_close(doubled.model.weight, 2 * fit.model.weight)


def test_a_subclass_is_trained_with_its_own_reference_and_whitening(data):
    class Shifted(Tangent):
        def reference(self, x):
            return 4 * x.mean(dim=0)

        def whiten(self, x):
            return super().whiten(x) + 1

    x, y = data
    for fit in fitted(searches(partial(Shifted, 4, 3, 2), [{"C": 0.1}, {"C": 1.0}]), x, y):
        whitener = fit.model.whitener
        whitened_mean = whitener @ x[fit.rows].mean(dim=0) @ whitener
        torch.testing.assert_close(whitened_mean, torch.eye(4, dtype=x.dtype).expand(2, 4, 4) / 4)
        assert (fit.model(x).argmax(dim=1) == y).float().mean() > 0.85


def test_a_setting_that_was_changed_after_construction_counts(data):
    def build(log):
        model = LowRank(4, 3, 2, rank=2)
        model.log = log
        return model

    changed = fitted(searches(build, [{"log": True}, {"log": False}], ROWS[:1]), *data)[1]
    (plain,) = fitted(searches(partial(LowRank, 4, 3, 2, rank=2), [{"log": False}], ROWS[:1]), *data)
    torch.testing.assert_close(changed.model.theta, plain.model.theta)


def test_a_callback_sees_each_model(data):
    seen = []

    class Watch(lightning.Callback):
        def on_train_end(self, trainer, module):
            seen.append(module.model)

    fits = fitted(searches(partial(Logistic, 3), [{}]), *data, callbacks=[Watch()])
    assert seen == [fit.model for fit in fits]
