"""Temperature scaling of the tangent-space and the low-rank model."""

from functools import partial

import numpy as np
import pytest
import torch

import emonet
from emonet.errors import InputError
from emonet.evaluation.metrics import calibration_error
from emonet.features import covariance
from emonet.models import LowRank, Tangent
from tests.models.test_spatial import planted
from tests.models.test_tangent import rated, solved
from tests.support import FEW_CHANNELS, TINY, train

DATA = (*TINY, FEW_CHANNELS, "data.effect=3", "adapt=subject")
both_models = pytest.mark.parametrize("build", [Tangent, partial(LowRank, rank=3, penalty=0.01, ridge=300.0)])


def windows(n=240, n_classes=2):
    signals, y, _ = planted(n, n_classes=n_classes, gain=1.15)
    return covariance(signals, 128), y


def calibrated(build, x, y):
    """Fit on the first 120 windows, and calibrate on the next 120."""
    model = solved(build(5, int(y.max()) + 1, temperature_scaling=True), x[:120], y[:120])
    model.temper([(model(x[120:240]), y[120:240])], n_trials=120)
    return model


@both_models
@pytest.mark.parametrize("n_classes", [2, 3])
def test_it_calibrates_new_windows_and_changes_no_class(build, n_classes):
    x, y = windows(900, n_classes)
    before = solved(build(5, n_classes), x[:120], y[:120])(x[240:]).softmax(dim=1)
    after = calibrated(build, x, y)(x[240:]).softmax(dim=1)
    assert calibration_error(before.numpy(), y[240:].numpy()) > 0.2
    assert calibration_error(after.numpy(), y[240:].numpy()) < 0.1
    assert torch.equal(before.argmax(dim=1), after.argmax(dim=1))


@both_models
def test_a_model_that_has_learned_nothing_stays_unsure(build):
    x, y = windows(600)
    model = calibrated(build, x, y[torch.randperm(len(y))])
    assert model(x[240:]).softmax(dim=1).amax(dim=1).mean() < 0.62


@both_models
def test_fit_without_validation_says_so_and_leaves_the_logits_alone(build, caplog):
    x, y = windows()
    model = emonet.fit(build(5, 2, temperature_scaling=True), x, y)
    torch.testing.assert_close(model(x), emonet.fit(build(5, 2), x, y)(x))
    assert "temperature_scaling does nothing" in caplog.text


def test_fit_with_validation_calibrates():
    x, y = windows()
    model = emonet.fit(Tangent(5, 2, temperature_scaling=True), x[:120], y[:120], validation=(x[120:], y[120:]))
    torch.testing.assert_close(model(x), calibrated(Tangent, x, y)(x), atol=1e-3, rtol=1e-3)


def test_a_new_fit_forgets_the_temperature():
    x, y = windows()
    assert solved(calibrated(Tangent, x, y), x, y).tempering == 1


@both_models
def test_without_it_the_state_has_no_temperature(build):
    model = build(5, 2, temperature_scaling=False)
    assert not model.calibrates
    assert "tempering" not in model.state_dict()


def test_ratings_are_not_scaled():
    x, y, _ = rated(80)
    model = solved(Tangent(5, 2, regression=True, temperature_scaling=True), x, y)
    before = model(x)
    model.temper([(before, y)], n_trials=80)
    assert not model.calibrates
    assert torch.equal(model(x), before)


def test_the_setting_is_true_or_false():
    with pytest.raises(InputError, match="temperature_scaling"):
        Tangent(5, 2, temperature_scaling="yes")


@pytest.mark.parametrize("model", ["tangent", "lowrank"])
def test_the_final_checkpoint_of_a_run_is_calibrated(model, tmp_path):
    run = train(tmp_path, *DATA, f"model={model}")
    assert emonet.load(run.checkpoint("final")).model.tempering != 1


def test_an_ensemble_does_not_scale_its_members_twice(tmp_path):
    probabilities = []
    for setting in ("true", "false"):
        members = f"model.members=['tangent model.temperature_scaling={setting}',csp_lda]"
        probabilities.append(train(tmp_path / setting, *DATA, "model=ensemble", members).probabilities)
    np.testing.assert_allclose(*probabilities, atol=1e-4)
