"""Networks under mixed precision, under DDP, on a device without values, and with inputs of each fold's own."""

from copy import deepcopy

import numpy as np
import pytest
import torch
from torch import nn

from emonet import InputError
from emonet.inference.batched import logits_of
from emonet.models import GRU, HCNN, EEGNet
from emonet.models.base import Wrapped
from emonet.models.keyed_random import KeyedRandom, draw_keys
from emonet.models.sequences import over_trials
from emonet.models.split_batch import Part, working_on
from emonet.study import fold_inputs
from emonet.training import setup as shared
from emonet.training.augment import Augment
from emonet.training.ddp import check_ddp
from emonet.training.fit import Fit
from emonet.training.optimization import Optimization
from emonet.training.setup import Setup
from emonet.training.single import Steps
from emonet.training.stack import Stack
from emonet.training.strategies import SINGLE, STACKED, prepare, train
from tests import support
from tests.training.test_stack import CPU, problem


def convolutions():
    layers = [nn.Conv1d(8, 4, 1, bias=False), nn.BatchNorm1d(4), nn.Conv1d(4, 4, 1, bias=False), nn.Conv1d(4, 4, 1)]
    return Wrapped(nn.Sequential(*layers, nn.Dropout(0.2), nn.Flatten(), nn.Linear(8, 3)))


@pytest.mark.parametrize("build", [lambda: HCNN(support.EIGHT, 3, 2), convolutions], ids=["hcnn", "own"])
def test_a_stack_under_mixed_precision_has_nearly_the_losses_of_float32(build):
    x, y = problem(torch.float32)
    full = [Fit(build(), torch.arange(100), seed) for seed in range(2)]
    mixed = deepcopy(full)
    for fits, precision in ((full, "32-true"), (mixed, "bf16-mixed")):
        options = CPU | {"max_epochs": 1, "precision": precision}
        setup = Setup(x, y, options, optimization=Optimization(align="dann"), subjects=torch.arange(200) % 4)
        list(train(fits, setup))
        assert setup.memo[""] is STACKED
    assert mixed[0].curves != full[0].curves
    np.testing.assert_allclose(mixed[0].curves["train_loss"], full[0].curves["train_loss"], rtol=0.02)


def test_a_network_too_large_for_a_stack_on_the_cpu_is_stacked_on_a_gpu(monkeypatch, caplog):
    x, y = torch.randn(6, 62, 200), torch.arange(6) % 3

    def strategy():
        return prepare(Fit(EEGNet(62, 3, 200, 200), torch.arange(6)), Setup(x, y, {}))

    monkeypatch.setattr(shared, "requested_devices", lambda options: [torch.device("cuda", 0)])
    assert strategy() is STACKED
    assert "CPU" not in caplog.text
    monkeypatch.setattr(shared, "requested_devices", lambda options: [torch.device("cpu")])
    assert strategy() is SINGLE


def test_each_rank_draws_what_its_windows_get_in_the_whole_batch():
    keys = torch.from_numpy(draw_keys(0, 2))
    whole = KeyedRandom(keys).uniform(7, 5)
    for rank in range(3):
        part = Part(rank, 3, 7)
        with working_on(part):
            assert KeyedRandom(keys).uniform(part.size, 5).equal(whole[:, rank::3])


@pytest.mark.parametrize("shape", [(6, 4), (6, 4, 3, 2)])
def test_the_shared_batch_norm_is_torchs(shape):
    x = torch.randn(shape)
    theirs = nn.BatchNorm1d(4) if len(shape) == 2 else nn.BatchNorm2d(4)
    nn.init.normal_(theirs.weight)
    nn.init.normal_(theirs.bias)
    ours = deepcopy(theirs)
    with working_on(Part(0, 1, 6)):
        outputs = ours(x)
    torch.testing.assert_close(outputs, theirs(x))
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


class Centring(nn.Linear):
    def forward(self, x):
        if self.training:
            x = x - x.mean(dim=0)
        return super().forward(x.flatten(1))


@pytest.mark.parametrize(
    ("build", "options", "cause"),
    [
        (convolutions, {"augment": Augment(noise=0.1)}, None),
        (convolutions, {"augment": Augment(mixup=0.2)}, "augment.mixup"),
        (convolutions, {"align": "coral"}, "align"),
        (lambda: Wrapped(Centring(16, 3)), {}, "the random draws or batch statistics of Centring"),
    ],
)
def test_ddp_says_when_it_will_differ_from_one_device(build, options, cause, caplog):
    check_ddp(build(), torch.randn(6, 8, 2), Optimization(**options), 2)
    if cause:
        assert f"because of {cause}" in caplog.text
    else:
        assert not caplog.text


def test_ddp_refuses_a_batch_that_leaves_a_device_nothing():
    with pytest.raises(InputError, match=r"Raise model\.batch_size"):
        check_ddp(HCNN(support.EIGHT, 3, 2, batch_size=3), torch.randn(6, 8, 2), Optimization(), 4)


class Reading(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.recurrence = kind(2, 4, batch_first=True)
        self.dropout = nn.Dropout(0.2)
        self.head = nn.Linear(4, 3)

    def forward(self, x):
        states, _ = self.recurrence(x)
        return self.head(self.dropout(states[:, -1]))


@pytest.mark.parametrize("kind", [nn.GRU, nn.LSTM])
def test_a_step_of_torchs_recurrent_layers_stays_on_the_device_and_reads_nothing(kind):
    """The meta device has no values, so any read fails. So does any tensor that is left on the CPU."""
    setup = Setup(*problem(torch.float32), CPU)
    fit = Fit(Wrapped(Reading(kind)), torch.arange(100))
    assert prepare(fit, setup) is SINGLE
    setup.device = torch.device("meta")
    setup.features = setup.x.to("meta")
    steps = Steps(fit, setup)
    steps.trainer = setup.make_trainer()
    steps.training_step(next(iter(steps)), 0).backward()
    assert all(weight.grad.is_meta for weight in fit.model.parameters())


def test_prediction_that_runs_out_of_memory_goes_on_in_halves(monkeypatch):
    x = torch.randn(22, 4)
    trials = np.arange(22) // 4
    model = GRU(4, 3, width=4, hidden=2).eval()
    model.scaler.fit(x)
    expected = over_trials(model, x, trials), model.each_alone(x)

    def advance(x, state=None, real=model.advance):
        if len(x) > 2:
            raise torch.OutOfMemoryError("simulated")
        return real(x, state)

    monkeypatch.setattr(model, "advance", advance)
    torch.testing.assert_close((over_trials(model, x, trials), logits_of(model.each_alone, x, x.device)), expected)


def test_under_running_adaptation_folds_share_a_stack_and_learn_what_they_would_apart(tmp_path, monkeypatch):
    sizes = []
    monkeypatch.setattr(Stack, "on_fit_start", lambda self: sizes.append(len(self.fits)))
    settings = [*support.TINY, support.FEW_CHANNELS, "adapt=running", "model=gru", "model.width=8"]
    together = support.train(tmp_path / "together", *settings)
    assert min(sizes) >= 3
    monkeypatch.setattr(fold_inputs, "MOST_IN_MEMORY", 0)
    apart = support.train(tmp_path / "apart", *settings)
    assert sizes[-1] == 1
    np.testing.assert_allclose(together.probabilities, apart.probabilities, atol=1e-4)
