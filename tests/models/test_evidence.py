from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis

import emonet
from emonet.models import QDA, GPFADecoder
from emonet.models.base import TrainingSet, balancing_weights
from emonet.models.classical.classifiers import QuadraticDiscriminant
from emonet.models.gpfa.steps import by_step
from emonet.models.solved import TrainingRows

STEPS = 40


def trials(n=200):
    """The classes differ only for three steps, which begin one step after a mark in the last row."""
    y, x = torch.arange(n) % 2, torch.randn(n, 1, 4, STEPS)
    x[:, 0, -1] = 0
    for trial, step in enumerate(torch.randint(0, STEPS - 5, (n,)).tolist()):
        x[trial, 0, -1, step : step + 3] = 1
        x[trial, 0, 0, step + 1 : step + 4] += 1.6 * (y[trial] - 0.5)
    return x, y


def fitted(x, y, cls=QDA, **settings):
    return emonet.fit(cls(3, 2, rate=10, covariate=True, **settings), x, y, accelerator="cpu")


def test_qda_is_scikit_learns_averaged_over_time():
    x, y = trials(20)
    model = fitted(x, y, shrinkage=0.3)
    steps = model.standardized(x).mT.flatten(0, 1).double().numpy()
    peer = QuadraticDiscriminantAnalysis(solver="eigen", shrinkage=0.3).fit(steps, y.repeat_interleave(STEPS))
    expected = peer.decision_function(steps).reshape(20, -1).mean(1)
    np.testing.assert_allclose(model.spread * model(x).diff()[:, 0], expected, atol=1e-5)


def test_class_specific_gpfa_compares_trial_likelihoods():
    x, y = trials(20)
    model = fitted(x, y, GPFADecoder, n_latents=1)
    first, second = (gpfa.log_likelihood(model.standardized(x).double()) for gpfa in model.gpfas)
    np.testing.assert_allclose(model.spread * model(x).diff()[:, 0], (second - first) / STEPS, atol=1e-5)


def test_each_classs_gpfa_is_fitted_to_that_class():
    x, y = trials(20)
    x[:, 0, 1] += 2 * y[:, None]
    model = fitted(x, y, GPFADecoder, n_latents=1)
    for label, gpfa in enumerate(model.gpfas):
        np.testing.assert_allclose(gpfa.mean, model.standardized(x)[y == label].mean(dim=(0, 2)), atol=0.05)


@pytest.mark.parametrize(("variant", "finds"), [("shared", True), ("private", False)])
def test_a_shift_of_the_latent_is_in_the_shared_part_alone(variant, finds):
    y = torch.arange(300) % 2
    latent = (torch.arange(STEPS) / 4 + 7 * torch.rand(300, 1, 1)).sin() + y[:, None, None]
    x = (torch.linspace(1, 2, 8)[:, None] * latent + 0.3 * torch.randn(300, 8, STEPS))[:, None]
    model = emonet.fit(GPFADecoder(8, 2, variant, n_latents=1), x[:40], y[:40], accelerator="cpu")
    score = (model(x[40:]).argmax(dim=1) == y[40:]).float().mean()
    assert score > 0.95 if finds else score < 0.65


def test_logits_vary_by_one_within_a_class_unless_it_has_one_trial():
    x, y = trials(20)
    margins = fitted(x, y)(x).diff()[:, 0]
    assert float(margins[y == 0].var() + margins[y == 1].var()) / 2 == pytest.approx(1, abs=1e-3)
    assert fitted(x[:2], y[:2]).spread == 1


@pytest.mark.parametrize("weighting", ["events", "learned"])
def test_weighting_by_the_covariate_finds_a_brief_effect(weighting):
    (x, y), (new, truth) = trials(), trials(600)
    uniform, weighted = (
        (fitted(x, y, weighting=each, width=0.1)(new).argmax(1) == truth).float().mean()
        for each in ("uniform", weighting)
    )
    assert weighted > max(uniform + 0.1, 0.75)


def test_rising_and_listed_events_put_their_weight_where_they_say():
    x = trials(2)[0]
    rising = QDA(3, 2, rate=10, covariate=True, weighting="rising").time_weights(x)[0]
    np.testing.assert_allclose(rising, np.arange(0.5, STEPS) / np.arange(0.5, STEPS).sum(), rtol=1e-5)
    around = QDA(3, 2, rate=10, covariate=True, weighting="events", events=[1.25], width=0.1).time_weights(x)[0]
    assert around.argmax() == 12
    assert around[9:16].sum() > 0.99


def test_a_trial_without_events_is_weighed_evenly():
    weights = QDA(3, 2, covariate=True, weighting="events").time_weights(torch.zeros(1, 1, 4, STEPS))
    np.testing.assert_allclose(weights, 1 / STEPS)


@pytest.mark.parametrize("cls", [QDA, GPFADecoder])
def test_constant_and_duplicated_channels_work(cls):
    x, y = trials(20)
    x[:, 0, 1], x[:, 0, 2] = 5.0, x[:, 0, 0]
    assert fitted(x, y, cls, shrinkage=0)(x + 0.1).isfinite().all()


def test_a_weighting_without_its_covariate_is_refused():
    with pytest.raises(emonet.InputError, match=r"features\.covariate"):
        QDA(3, 2, weighting="learned")


def training_rows(x, y, rows, budget=1 << 30):
    return TrainingRows(x, rows, y[rows], balancing_weights(y[rows], 3), x.device, budget)


def assert_together_as_alone(build, data):
    """Fit a batch whose features are read a window at a time, and each of its models alone on whole features."""
    models = [build() for _ in data]
    list(type(models[0]).solve_together(models, [replace(each, budget=1) for each in data]))
    for model, each in zip(models, data, strict=True):
        alone = build()
        list(alone.solve(each.whole()))
        torch.testing.assert_close(model(each.features), alone(each.features), atol=1e-4, rtol=1e-4)
        assert all(buffer.untyped_storage().nbytes() == buffer.nbytes for buffer in model.buffers())
    return models


@pytest.mark.parametrize(
    ("cls", "settings"),
    [
        (QDA, {"weighting": "learned"}),
        (GPFADecoder, {"n_latents": 1, "tol": 1e-2, "weighting": "events"}),
        (GPFADecoder, {"n_latents": 1, "tol": 1e-2, "variant": "private", "weighting": "learned"}),
    ],
)
def test_a_batch_of_unequal_fits_ends_as_each_would_alone(cls, settings):
    x = trials(18)[0].double()
    y = torch.arange(18) % 3
    without_a_class = torch.arange(18)[y != 1][:9]
    data = [training_rows(x, y, rows) for rows in (torch.arange(18), torch.arange(4, 17), without_a_class)]
    assert_together_as_alone(lambda: cls(3, 3, rate=10, covariate=True, **settings).double(), data)


def test_the_fits_of_a_batch_choose_their_own_numbers_of_latents():
    latents = torch.randn(16, 2, 12).double()
    latents[:8, 1] = 0
    loadings = torch.tensor([[1.0, 1], [1, -1]]).double().repeat(3, 1)
    x = (loadings @ latents + 0.3 * torch.randn(16, 6, 12))[:, None]
    y = torch.arange(16) % 2
    data = [training_rows(x, y, rows) for rows in (torch.arange(8), torch.arange(9, 16))]
    models = assert_together_as_alone(lambda: GPFADecoder(6, 2, "shared", "auto", tol=1e-2).double(), data)
    assert [model.gpfas[0].n_latents for model in models] == [1, 2]


def test_the_classifier_of_steps_is_the_one_that_scikit_learn_fits():
    x = trials(11)[0].double()
    y = 2 * (torch.arange(11) % 3 == 0).long()
    model = emonet.fit(QDA(4, 3), x, y, accelerator="cpu")
    steps = by_step(model.standardized(x))
    peer = QuadraticDiscriminant(3, shrinkage=0.1)
    list(peer.solve(TrainingSet(steps, y.repeat_interleave(STEPS), torch.ones(len(steps)))))
    torch.testing.assert_close(model.classifier(steps), peer(steps))


def test_a_class_of_constant_features_is_refused():
    x, y = trials(8)
    x[y == 1] = 2.0
    with pytest.raises(emonet.InputError, match="features of a class are constant"):
        fitted(x, y)
