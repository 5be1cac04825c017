"""A network learns the same in a stack and alone, whatever the options."""

from copy import deepcopy
from functools import partial

import lightning
import pytest
import pytorch_lightning
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn, optim

import emonet
from emonet.models.base import Wrapped
from emonet.models.keyed_random import KeyedRandom, draw_keys
from emonet.training.augment import Augment, Layout
from emonet.training.fit import Fit
from emonet.training.optimization import Optimization
from emonet.training.setup import Setup
from emonet.training.strategies import SINGLE, STACKED, prepare, train
from tests.own_models import Convolutional, MaxNorm, Plain
from tests.training.test_stack import BUILDERS, CPU, assert_same, problem, ragged_jobs

RAW = Layout((0,), timed=True, stationary=True)
OPTIMIZATIONS = {
    "usual": Optimization(),
    "scheduled": Optimization(
        partial(optim.RMSprop, momentum=0.5), partial(optim.lr_scheduler.CosineAnnealingLR, T_max=8)
    ),
    "augmented": Optimization(augment=Augment(0.2, 0.2, 0.5, 0.5, 0.4)),
    "dann": Optimization(align="dann"),
    "coral": Optimization(align="coral"),
}
MODELS = {
    **BUILDERS,
    "dropout": lambda **training: Wrapped(Plain(16, 3, dropout=0.3), optimizer="sgd", **training),
    "convolutional": lambda **training: Wrapped(Convolutional(8, 3, 0, 0, 0), optimizer="sgd", **training),
}


@pytest.mark.parametrize(
    ("model", "optimization"),
    [
        *((m, "usual") for m in MODELS),
        ("sae", "scheduled"),
        ("convolutional", "augmented"),
        ("hcnn", "dann"),
        ("dropout", "coral"),
    ],
)
def test_the_two_strategies_give_the_same_weights(model, optimization):
    (x, y), stacked = problem(), ragged_jobs(MODELS[model])
    x = x.repeat(1, 1, 8) + torch.randn(200, 8, 16) if model == "convolutional" else x
    alone, usual = deepcopy(stacked), deepcopy(stacked)
    for fits, callbacks, strategy in ((stacked, [], STACKED), (alone, [lightning.Callback()], SINGLE)):
        options = CPU | {"callbacks": callbacks, "gradient_clip_val": 1.0}
        setup = Setup(
            x, y, options, optimization=OPTIMIZATIONS[optimization], layout=RAW, subjects=torch.arange(200) % 4
        )
        list(train(fits, setup))
        assert setup.memo[""] is strategy
    for fit in (*stacked, *alone):  # no label reaches these, and a stack decays them all the same
        fit.model.decoder_biases = None
    assert_same(stacked, alone, atol=1e-7, rtol=0)
    assert [list(fit.curves) for fit in stacked] == [list(fit.curves) for fit in alone]
    if optimization != "usual":
        list(train(usual, Setup(x, y, CPU | {"gradient_clip_val": 1.0}, layout=RAW)))
        usual[1].model.decoder_biases = None
        assert (
            max((a - b).abs().max() for a, b in zip(*(j[1].model.parameters() for j in (usual, stacked)), strict=True))
            > 1e-4
        )


@pytest.mark.parametrize("how", ["rebind", "data", "in place"])
def test_a_max_norm_constraint_holds(how, caplog):
    x, y = problem(torch.float32)
    module = MaxNorm(16, 3, how)
    nn.init.normal_(module.weight, std=0.01)  # so that it does not bind at first
    emonet.fit(Wrapped(module, lr=0.05), x, y, **CPU)
    assert "its forward pass changes" in caplog.text
    assert 0.24 < module.weight.norm(dim=1).max() < 0.25 + 4 * 0.05  # one step beyond the bound, at most


class Counting(Plain):
    steps = 0

    def __init__(self, *sizes):
        super().__init__(*sizes)
        self.steps = 0

    def forward(self, x):
        self.steps += 1
        return super().forward(x)


class Branching(Plain):
    def forward(self, x):
        if x.isnan().any():
            raise ValueError("a window holds NaN")
        return super().forward(x)


class Noisy(Plain):
    def forward(self, x):
        return super().forward(x + torch.randn_like(x))


@pytest.mark.parametrize(("kind", "reason"), [(Counting, "changes steps"), (Branching, "vmap"), (Noisy, "vmap")])
def test_a_network_that_cannot_be_stacked_says_why(kind, reason, caplog):
    x, y = problem(torch.float32)
    assert prepare(Fit(Wrapped(kind(16, 3)), torch.arange(200)), Setup(x, y, CPU)) is SINGLE
    assert reason in caplog.text


@pytest.mark.parametrize("package", [lightning, pytorch_lightning])
def test_a_lightning_module_with_manual_optimisation_runs_as_under_its_own_trainer(package):
    class Manual(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer, self.automatic_optimization = nn.Linear(16, 3), False

        def forward(self, x):
            return self.layer(x.flatten(1))

        def training_step(self, batch):
            self.optimizers().zero_grad()
            self.manual_backward(nn.functional.cross_entropy(self(batch[0]), batch[1]))
            self.optimizers().step()

        def configure_optimizers(self):
            return optim.SGD(self.parameters(), 0.1, momentum=0.9)

    (x, y), ours = problem(torch.float32), Manual()
    theirs = deepcopy(ours)
    fitted = emonet.fit(Wrapped(ours, batch_size=200), x, y, **CPU)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    package.Trainer(**CPU, **quiet).fit(theirs, torch.utils.data.DataLoader([(fitted.scaler(x), y)], None))
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


@given(st.integers(0, 2**31), st.floats(0.05, 0.9))
def test_dropout_drops_its_share_and_draws_are_independent(seed, p):
    random = KeyedRandom(torch.from_numpy(draw_keys(seed, 2)))
    first, second = (random.dropout(torch.ones(2, 20_000), p) for _ in range(2))
    assert ((first == 0).float().mean(dim=1) - p).abs().max() < 0.02
    assert (first.mean(dim=1) - 1).abs().max() < 0.1
    assert (torch.corrcoef(torch.cat([first, second])) - torch.eye(4)).abs().max() < 0.05
    assert abs(random.normal(20_000).std() - 1) < 0.03


def augmented(x, **settings):
    target, random = torch.eye(x.shape[1])[None], KeyedRandom(torch.from_numpy(draw_keys(0, 1)))
    return [each[0] for each in Augment(**settings)(x, target, torch.ones(x.shape[:2]), random, RAW)]


def test_each_augmentation_does_what_it_says():
    x = torch.randn(1, 200, 8, 40)
    assert (augmented(x, noise=0.5)[0] - x[0]).std() == pytest.approx(0.5, rel=0.03)
    dropped = augmented(x, channel_dropout=0.25)[0] == 0
    assert dropped.all(dim=2).equal(dropped.any(dim=2))
    assert dropped.float().mean() == pytest.approx(0.25, abs=0.04)
    masked = augmented(x, time_mask=0.5)[0] == 0
    assert masked.all(dim=1).equal(masked.any(dim=1))
    assert 15 < masked[:, 0].sum(dim=1).max() <= 20
    shifted = augmented(x, time_shift=0.1)[0]
    shifts = [
        next(k for k in range(-4, 5) if own.roll(k, 1).equal(new)) for own, new in zip(x[0], shifted, strict=True)
    ]
    assert set(shifts) == set(range(-4, 5))
    mixed, target, _ = augmented(x, mixup=0.5)
    torch.testing.assert_close(mixed, torch.tensordot(target, x[0], 1))
    assert 0.5 <= target.diag().min() < 0.6
