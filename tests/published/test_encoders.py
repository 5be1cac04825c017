"""A function that loads pre-trained weights. The encoder here is pre-trained on simulated signal."""

import numpy as np
import pytest
import torch
from torch import nn

import emonet
from emonet.models.base import Wrapped
from emonet.training.fit import Fit
from emonet.training.setup import Setup
from emonet.training.strategies import train as train_fits
from tests.own_models import read_epochs
from tests.published.support import epochs, evaluate
from tests.support import FEW_CHANNELS, TINY, train


class Encoder(nn.Conv1d):
    def __init__(self):
        super().__init__(8, 8, 5, stride=4)

    def forward(self, x):
        return super().forward(x).square().mean(dim=-1).log()


def load_encoder(n_classes, weights=None):
    encoder = Encoder()
    if weights is not None:
        encoder.load_state_dict(torch.load(weights, weights_only=True))
    return nn.Sequential(encoder.requires_grad_(False), nn.Linear(8, n_classes))


def needs_its_file(n_classes, weights):
    encoder = Encoder()
    encoder.load_state_dict(torch.load(weights, weights_only=True))
    return nn.Sequential(encoder, nn.Linear(8, n_classes))


def encoded(windows, sfreq, weights):
    return load_encoder(3, weights)[0](windows)


@pytest.fixture(scope="module")
def pretrained():
    """Teach the encoder each channel's log power, without labels and on another simulation."""
    x = torch.from_numpy(read_epochs(n_subjects=1, seed=7).get_data() * 1e6).float()
    encoder = Encoder()
    optimizer = torch.optim.Adam(encoder.parameters(), 0.02)
    for _ in range(20):
        optimizer.zero_grad()
        nn.functional.mse_loss(encoder(x), x.var(dim=-1).log()).backward()
        optimizer.step()
    return encoder.state_dict()


@pytest.fixture
def weights(pretrained, tmp_path):
    torch.save(pretrained, tmp_path / "encoder.pt")
    return tmp_path / "encoder.pt"


def change(weights):
    torch.save(Encoder().state_dict(), weights)


def test_the_checkpoint_stands_alone_and_the_encoder_gets_microvolts(weights, pretrained, tmp_path):
    own = (f"model._target_={__name__}.load_encoder", f"+model.weights={weights}", "+model.standardize=false")
    settings = (*TINY, FEW_CHANNELS, "data.effect=3", "model=custom", *own, "features=raw", "validation.use=1")
    run = train(tmp_path / "run", *settings)
    weights.unlink()
    decoder = emonet.load(run.checkpoint("fold-01"), allow=[load_encoder])
    np.testing.assert_allclose(decoder.predict(epochs()[0]).filter(like="p_"), run.probabilities[:4], atol=1e-4)
    assert torch.equal(decoder.model.module[0].weight, pretrained["weight"])
    x = 20 * torch.randn(3, 8, 200)
    torch.testing.assert_close(decoder.model(x), decoder.model.module(x))


def test_a_file_that_is_still_needed_is_noted_and_a_changed_one_ends_the_run(weights, tmp_path):
    settings = {"model__weights": weights, "features": "raw", "out": tmp_path / "run"}
    assert any("still need" in text for text in evaluate(needs_its_file, **settings).scores["notes"])
    change(weights)
    with pytest.raises(emonet.InputError, match=r"the file of model\.weights has changed"):
        evaluate(needs_its_file, **settings)
    weights.unlink()
    with pytest.raises(emonet.InputError, match=r"model\.weights is .*no such file"):
        evaluate(needs_its_file, **settings)


def test_features_are_computed_again_from_changed_weights(weights, tmp_path):
    own = ("features=custom", f"features._target_={__name__}.encoded", f"+features.weights={weights}")
    settings = (*TINY, FEW_CHANNELS, *own, "model=logistic", "validation.use=1", f"cache={tmp_path / 'cache'}")
    before = train(tmp_path / "before", *settings).probabilities
    change(weights)
    assert not np.allclose(train(tmp_path / "after", *settings).probabilities, before)


def test_a_stack_holds_frozen_weights_once_and_learns_what_each_would_alone(weights):
    x = torch.randn(24, 8, 40)

    def fitted(seeds):
        fits = []
        for seed in seeds:
            torch.manual_seed(seed)
            fits.append(Fit(Wrapped(load_encoder(3, weights), batch_size=6), torch.arange(24 - 6 * seed), seed))
        list(train_fits(fits, Setup(x, torch.arange(24) % 3, {"accelerator": "cpu", "max_epochs": 2})))
        return [fit.model.module for fit in fits]

    together = fitted([0, 1, 2])
    assert len({module[0].weight.data_ptr() for module in together}) == 1
    torch.testing.assert_close(together[1].state_dict(), fitted([1])[0].state_dict())
