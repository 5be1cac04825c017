"""The metrics that validation logs, against scikit-learn, and the callbacks and schedulers that watch them."""

from collections import defaultdict
from copy import deepcopy
from functools import partial

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from sklearn.metrics import accuracy_score, balanced_accuracy_score
from torch.optim.lr_scheduler import ReduceLROnPlateau

import emonet
from emonet.models.base import Wrapped
from emonet.training.fit import Fit
from emonet.training.logs import Logs
from emonet.training.metrics import ValidationMetrics
from emonet.training.optimization import Optimization
from emonet.training.setup import Setup
from emonet.training.strategies import train
from tests.own_models import Plain
from tests.training.test_stack import CPU, assert_same, problem
from tests.training.test_steps import CALLBACKS, Counting


class Recorder:
    """A run's logger, which keeps the values of each figure."""

    def __init__(self):
        self.values = defaultdict(list)

    def log_metrics(self, metrics, step):
        for name, value in metrics.items():
            self.values[name].append(value)


def network(n_outputs=3, **training):
    return Wrapped(Plain(16, n_outputs), lr=0.03, batch_size=8, min_steps=0, **training).double()


def logged(fits, x, y, folder, optimization=None, **options):
    recorder = Recorder()
    setup = Setup(x, y, CPU | options, logs=Logs(recorder, folder), optimization=optimization or Optimization())
    list(train(fits, setup))
    return recorder.values


def ragged_fits(validation, **settings):
    return [Fit(network(**settings), torch.arange(60), n, rows, name=str(n)) for n, rows in enumerate(validation)]


@pytest.mark.filterwarnings("ignore:y_pred contains classes not in y_true")
@pytest.mark.parametrize("strategy", CALLBACKS)
def test_accuracies_are_those_of_scikit_learn(strategy, tmp_path):
    x, y = problem()
    lacks_a_class = 100 + torch.where(y[100:] != 1)[0]
    fits = ragged_fits([torch.arange(100, 107), None, torch.arange(100, 200), lacks_a_class])
    values = logged(fits, x, y, tmp_path, callbacks=CALLBACKS[strategy], max_epochs=3)
    assert "val_accuracy/1" not in values
    del fits[1]
    for fit in fits:
        truth = y[fit.validation]
        predicted = fit.model(x[fit.validation]).argmax(dim=1)
        for name, score in {"val_accuracy": accuracy_score, "val_balanced_accuracy": balanced_accuracy_score}.items():
            assert values[f"{name}/{fit.name}"][fit.epochs - 1] == pytest.approx(score(truth, predicted))


@pytest.mark.parametrize("strategy", CALLBACKS)
def test_concordance_follows_lins_formula(strategy, tmp_path):
    x, _ = problem()
    y = 5 + 2 * x[:, 0] + torch.randn(200, 2)
    fits = ragged_fits([torch.arange(100, 107), torch.arange(100, 200)], n_outputs=2, regression=True)
    values = logged(fits, x, y, tmp_path, callbacks=CALLBACKS[strategy], max_epochs=3)
    assert not any("accuracy" in name for name in values)
    for fit in fits:
        truth = y[fit.validation].numpy()
        predicted = fit.model(x[fit.validation]).detach().numpy()
        covariance = np.mean(truth * predicted, axis=0) - truth.mean(0) * predicted.mean(0)
        expected = 2 * covariance / (truth.var(0) + predicted.var(0) + (truth.mean(0) - predicted.mean(0)) ** 2)
        assert values[f"val_concordance/{fit.name}"][fit.epochs - 1] == pytest.approx(expected.mean())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_windows", [1, 9])
def test_constant_predictions_have_no_concordance(n_windows):
    metrics = ValidationMetrics()
    metrics.add(torch.ones(1, n_windows, 1), torch.randn(1, n_windows, 1), torch.ones(1, n_windows))
    assert metrics.figures(torch.ones(1)) == [{"val_loss": 1.0, "val_concordance": 0.0}]


@pytest.mark.parametrize("ratings", [False, True])
def test_metrics_dispatch_as_much_for_64_members_as_for_4(ratings):
    def operators(n_members):
        outputs = torch.randn(n_members, 20, 3)
        metrics = ValidationMetrics()
        metrics.add(outputs, outputs + 1 if ratings else outputs.argmin(dim=-1), torch.ones(n_members, 20))
        with Counting() as mode:
            metrics.figures(torch.zeros(n_members))
        return mode.counts

    assert operators(4) == operators(64)


def test_early_stopping_on_a_metric_keeps_its_best_epoch(tmp_path):
    x, y = problem()
    fits = ragged_fits([torch.arange(100, 200)] * 4)
    values = logged(fits, x, y, tmp_path, callbacks=lambda: [EarlyStopping("val_balanced_accuracy", mode="max")])
    for fit in fits:
        scores = values[f"val_balanced_accuracy/{fit.name}"]
        assert fit.epochs == 1 + np.argmax(scores)
        assert len(scores) == min(fit.epochs + 3, 8)
        assert balanced_accuracy_score(y[100:], fit.model(x[100:]).argmax(dim=1)) == pytest.approx(max(scores))
    assert any(fit.epochs != 1 + np.argmin(values[f"val_loss/{fit.name}"]) for fit in fits)


def test_a_refit_offers_the_metrics_to_a_watcher_and_learns_the_same(tmp_path):
    x, y = problem()
    watched = [Fit(network(), torch.arange(60), epochs=3, name="refit")]
    unwatched = deepcopy(watched)
    saver = ModelCheckpoint(tmp_path, monitor="val_balanced_accuracy", mode="max")
    values = logged(watched, x, y, tmp_path, callbacks=[saver, EarlyStopping("val_accuracy", mode="max")])
    logged(unwatched, x, y, tmp_path, callbacks=[lightning.Callback()])
    assert 0.4 < saver.best_model_score <= 1
    assert list(values) == ["train_loss/refit"]
    assert_same(watched, unwatched, atol=0, rtol=0)


def test_a_plateau_schedule_follows_the_metric_that_it_names(tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr(ReduceLROnPlateau, "step", lambda self, value: seen.append(float(value)))
    optimization = Optimization(scheduler=partial(ReduceLROnPlateau, monitor="val_accuracy", mode="max"))
    values = logged(ragged_fits([torch.arange(100, 200)]), *problem(), tmp_path, optimization, max_epochs=3)
    assert seen == pytest.approx(values["val_accuracy/0"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"monitor": "val_accuracy"}, "mode=max"),
        ({"monitor": "accuracy"}, "scheduler.monitor"),
        ({"monitor": "val_concordance", "mode": "max"}, "only val_loss, val_accuracy"),
    ],
)
def test_a_schedule_that_cannot_follow_its_metric_is_refused(settings, message, tmp_path):
    scheduler = partial(ReduceLROnPlateau, **settings)
    with pytest.raises(emonet.InputError, match=message):
        logged(ragged_fits([torch.arange(100, 200)]), *problem(), tmp_path, Optimization(scheduler=scheduler))


def test_early_stopping_that_would_minimise_a_metric_is_refused():
    x, y = problem()
    with pytest.raises(emonet.InputError, match="mode=max"):
        emonet.fit(network(), x, y, validation=(x, y), callbacks=[EarlyStopping("val_accuracy")], **CPU)
