"""Smoothed labels, noise on the inputs, and temperature scaling."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn import functional as F

import emonet
from emonet.models import HCNN
from emonet.models.base import Wrapped
from emonet.training.batches import Batches
from emonet.training.fit import Fit
from emonet.training.setup import Setup
from tests.golden.make import CHANNELS, FOLDER
from tests.support import EIGHT, FEW_CHANNELS, TINY, train

NO_EFFECT = (*TINY, FEW_CHANNELS, "data.effect=0", "data.n_trials=12", "protocol=fixed", "trainer.max_epochs=60")


def test_labels_are_smoothed_as_torch_does_and_only_in_training():
    model, logits, y = HCNN(EIGHT, 3, label_smoothing=0.2), torch.randn(9, 3), torch.arange(9) % 3
    for smoothing in (0.2, 0.0):
        expected = F.cross_entropy(logits, y, reduction="none", label_smoothing=smoothing)
        torch.testing.assert_close(model.train(smoothing > 0).errors(logits, y), expected)


def test_noise_is_normal_and_differs_between_members_and_steps():
    jobs = [Fit(HCNN(EIGHT, 3, input_noise=0.5), torch.arange(1000), seed) for seed in range(3)]
    batches = Batches(jobs, 500, Setup(torch.zeros(1000, 8, 5), torch.arange(1000) % 3, {}), torch.zeros(1))
    unscaled = {"scaler.mean": torch.zeros(3, 8, 5), "scaler.gain": torch.ones(3, 8, 5)}
    steps = list(batches.training([0, 1, 2], 0))
    noise = torch.cat([batches.read(batch, unscaled, augment=True)[0].flatten(1) for batch in steps])
    assert not batches.read(steps[0], unscaled)[0].any()
    torch.testing.assert_close(noise.cov(), 0.25 * torch.eye(6), atol=0.02, rtol=0)
    assert float((noise.abs() < 0.5).float().mean()) == pytest.approx(0.683, abs=0.01)


def test_noise_on_the_inputs_of_a_linear_regression_is_a_ridge():
    x = torch.randn(2000, 1)
    model = Wrapped(nn.Linear(1, 1), lr=0.01, batch_size=500, input_noise=1.0, regression=True)
    fitted = emonet.fit(model, x, 3 * x, max_epochs=80, accelerator="cpu")
    assert fitted.module.weight.item() == pytest.approx(1 / (1 + 1.0**2), abs=0.03)


@pytest.mark.parametrize("boldness", [0.2, 0.6, 5.0])
def test_the_temperature_is_the_slope_of_a_logistic_regression_on_the_logits(boldness):
    odds = torch.randn(8000)
    y, logits = (torch.rand(8000) < odds.sigmoid()).long(), torch.stack([0 * odds, boldness * odds], dim=1)
    model = HCNN(EIGHT, 2, temperature_scaling=True)
    model.temper([(logits[:3000], y[:3000]), (logits[3000:], y[3000:])], 8000)
    slope = LogisticRegression(C=1e6, fit_intercept=False, class_weight="balanced").fit(logits[:, 1:], y).coef_.item()
    assert model.tempering.item() == pytest.approx(min(slope, 2), rel=0.02)


def test_a_network_that_has_learned_noise_does_not_claim_to_know(tmp_path):
    def loss(run):
        truth = run.predictions["label"].to_numpy()[:, None] == np.array(emonet.load(run.checkpoint("final")).classes)
        return -np.log(run.probabilities[truth]).mean()

    bold = ("model.input_noise=0", "model.min_steps=120")
    raw = train(tmp_path / "raw", *NO_EFFECT, *bold, "model.temperature_scaling=false")
    scaled = train(tmp_path / "scaled", *NO_EFFECT, *bold)
    assert loss(raw) > 1.5 * np.log(3)
    assert loss(scaled) == pytest.approx(np.log(3), abs=0.1)
    assert scaled.predictions["prediction"].equals(raw.predictions["prediction"])


def test_fit_scales_on_its_validation_data_and_says_when_it_has_none(caplog):
    x, y = torch.randn(300, 30), torch.arange(300) % 2
    options = {"max_epochs": 30, "accelerator": "cpu"}
    models = [Wrapped(nn.Linear(30, 2), lr=0.1, temperature_scaling=True) for _ in range(2)]
    assert emonet.fit(models[0], x[:50], y[:50], validation=(x[50:], y[50:]), **options).tempering < 0.2
    assert emonet.fit(models[1], x[:50], y[:50], **options).tempering == 1
    assert "temperature_scaling does nothing" in caplog.text


def test_a_released_checkpoint_goes_on_training_under_the_new_defaults(tmp_path):
    run = train(tmp_path, *TINY, f"data.picks=[{','.join(CHANNELS)}]", f"init={FOLDER / 'v1' / 'hcnn.ckpt'}")
    assert all(member.tempering != 1 for member in emonet.load(run.checkpoint("final")).members)


def test_a_class_in_the_place_of_hcnn_trains_as_it_did_and_is_told(tmp_path):
    run = train(tmp_path, *TINY, FEW_CHANNELS, "protocol=fixed", "model._target_=tests.own_models.Plain")
    settings = torch.load(run.checkpoint("final"))["models"][0]["settings"]
    assert (settings["input_noise"], settings["temperature_scaling"]) == (0, False)
    assert any("without input_noise" in note for note in run.results["notes"])
