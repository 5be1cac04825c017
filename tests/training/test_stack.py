from copy import deepcopy

import pytest
import torch

import emonet
from emonet.models import HCNN, SAE
from emonet.models.base import Wrapped, balancing_weights
from emonet.training import setup as shared
from emonet.training.batches import batch_order
from emonet.training.fit import Fit
from emonet.training.setup import Setup
from emonet.training.stack import Stack
from emonet.training.stacked import member_bytes
from emonet.training.strategies import train
from tests.own_models import Plain
from tests.support import EIGHT

BUILDERS = {
    "hcnn": lambda **training: HCNN(EIGHT, 3, 2, **{"input_noise": 0, "temperature_scaling": False} | training),
    "sae": lambda **training: SAE(8, 3, 2, hidden=[10, 6], pretrain_epochs=2, **training),
    "own": lambda **training: Wrapped(Plain(16, 3), optimizer="sgd", **training),
}
CPU = {"accelerator": "cpu", "max_epochs": 8}


def problem(dtype=torch.float64):
    y = torch.randint(0, 3, (200,))
    return torch.randn(200, 8, 2, dtype=dtype) + 0.4 * torch.eye(8)[y, :, None], y


def ragged_jobs(build, dtype=torch.float64):
    """Members that differ in rows, steps an epoch, rate, decay, validation and last epoch."""
    common = {"batch_size": 16, "min_steps": 0}
    return [
        Fit(build(lr=0.05, patience=1, **common).to(dtype), torch.arange(40), 1, torch.arange(150, 200)),
        Fit(build(lr=0.01, weight_decay=0.1, **common).to(dtype), torch.arange(20, 130), 2),
        Fit(build(lr=0.01, **common).to(dtype), torch.arange(60, 70), 3, epochs=3),
        Fit(build(lr=0.01, **common).to(dtype), torch.arange(100), 4, torch.arange(100, 107)),
    ]


def assert_same(first, second, **tolerance):
    assert [fit.epochs for fit in first] == [fit.epochs for fit in second]
    for one, other in zip(first, second, strict=True):
        torch.testing.assert_close(one.model.state_dict(), other.model.state_dict(), **tolerance)


@pytest.fixture
def stack_sizes(monkeypatch):
    sizes = []
    monkeypatch.setattr(Stack, "on_fit_start", lambda self: sizes.append(len(self.fits)))
    return sizes


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize(("dtype", "tolerance", "clip"), [(torch.float64, 1e-9, 0.1), (torch.float32, 1e-4, None)])
def test_a_member_ends_with_the_weights_it_would_reach_alone(name, dtype, tolerance, clip, stack_sizes):
    (x, y), together = problem(dtype), ragged_jobs(BUILDERS[name], dtype)
    alone, options = deepcopy(together), CPU | {"gradient_clip_val": clip}
    list(train(together, Setup(x, y, options)))
    for fit in alone:
        list(train([fit], Setup(x, y, options)))
    assert stack_sizes == [4, 1, 1, 1, 1]
    assert len({fit.epochs for fit in together}) > 1
    assert_same(together, alone, atol=tolerance, rtol=0)


def test_a_stack_trains_as_a_plain_torch_loop_does():
    (x, y), model = problem(), HCNN(EIGHT, 3, 2, weight_decay=0.05, input_noise=0).double()
    plain = deepcopy(model)
    emonet.fit(model, x, y, seed=5, max_epochs=3, accelerator="cpu")

    plain.scaler.fit(x)
    optimizer, weight = torch.optim.AdamW(plain.parameters(), 0.02, weight_decay=0.05), balancing_weights(y, 3)
    for epoch in range(3):
        for rows in batch_order(200, 50, 5, epoch).split(50):
            optimizer.zero_grad()
            (
                torch.nn.functional.cross_entropy(plain(x[rows]), y[rows], reduction="none") * weight[rows]
            ).mean().backward()
            optimizer.step()
    torch.testing.assert_close(model.state_dict(), plain.state_dict())


def test_early_stopping_keeps_the_epoch_with_the_lowest_validation_loss():
    (x, y), start = problem(), BUILDERS["hcnn"](patience=0, min_steps=0).double()
    held = x[100:], y[100:]
    chosen = emonet.fit(deepcopy(start), x[:100], y[:100], validation=held, **CPU)

    def loss(model):
        return float((model.errors(model(held[0]), held[1]) * balancing_weights(held[1], 3)).mean().detach())

    each = [loss(emonet.fit(deepcopy(start), x[:100], y[:100], **CPU | {"max_epochs": n})) for n in range(1, 9)]
    assert loss(chosen) == pytest.approx(min(each))
    assert min(each) < max(each)


def test_no_epoch_is_chosen_before_min_steps():
    x, y = problem()
    fit = Fit(BUILDERS["hcnn"](min_steps=10, patience=1).double(), torch.arange(100), 0, torch.arange(100, 200))
    list(train([fit], Setup(x, torch.cat([y[:100], (y[100:] + 1) % 3]), CPU)))  # learning only hurts here
    assert fit.epochs == 5


def test_stacks_are_sized_to_the_memory(stack_sizes, monkeypatch):
    (x, y), roomy = problem(), ragged_jobs(BUILDERS["hcnn"])
    tight = deepcopy(roomy)
    list(train(roomy, Setup(x, y, CPU)))
    need = member_bytes(roomy[0], Setup(x, y, CPU))
    monkeypatch.setattr(shared, "free_memory", lambda device: int(3.5 * need / 0.4))
    list(train(tight, Setup(x, y, CPU)))
    assert stack_sizes == [4, 3, 1]
    assert_same(roomy, tight)


def fail_above(monkeypatch, most):
    step = Stack.training_step

    def failing(self, batch, batch_idx):
        if len(self.fits) > most and self.epoch == 1:
            raise torch.OutOfMemoryError("simulated")
        return step(self, batch, batch_idx)

    monkeypatch.setattr(Stack, "training_step", failing)


def test_a_stack_that_runs_out_of_memory_is_split_and_ends_the_same(stack_sizes, monkeypatch):
    (x, y), undisturbed = problem(), ragged_jobs(BUILDERS["hcnn"])
    disturbed = deepcopy(undisturbed)
    list(train(undisturbed, Setup(x, y, CPU)))
    fail_above(monkeypatch, 2)
    list(train(disturbed, Setup(x, y, CPU)))
    assert stack_sizes == [4, 4, 2, 2]
    assert_same(undisturbed, disturbed)


def test_one_network_that_does_not_fit_is_explained(monkeypatch):
    fail_above(monkeypatch, 0)
    with pytest.raises(emonet.InputError, match=r"out of memory\. Lower model\.batch_size"):
        emonet.fit(BUILDERS["hcnn"](), *problem(), **CPU)


def test_divergence_is_explained():
    with pytest.raises(emonet.InputError, match="diverged"):
        emonet.fit(BUILDERS["own"](lr=1e30), *problem(), **CPU)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (torch.randn(6, 8, 2), None, "one class index"),
        (torch.randn(6, 8, 2), list("ababab"), "one class index"),
        (torch.randn(6, 8, 2), [0] * 6, "one class only"),
        (torch.randn(6, 8, 2), [0, 1, 2, 3, 4, 5], "6 classes"),
        (torch.full((6, 8, 2), torch.nan), [0, 1] * 3, "NaN"),
    ],
)
@pytest.mark.parametrize("build", [BUILDERS["hcnn"], lambda: emonet.models.SVM(3)])
def test_fit_refuses_bad_input(x, y, message, build):
    with pytest.raises(emonet.InputError, match=message):
        emonet.fit(build(), x, y)
