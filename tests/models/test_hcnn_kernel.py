"""The CPU's kernel against torch's own convolutions and pooling."""

import sys
from copy import deepcopy
from functools import cache

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import emonet
from emonet.data.channels.montage import CAP_CHANNELS
from emonet.models import HCNN
from emonet.models.networks import hcnn, hcnn_kernel
from emonet.training.stacked_weights import StackedWeights
from tests.support import EIGHT


def run(networks, x, forward=hcnn_kernel.stacked_logits):
    members, everyone = StackedWeights(networks), torch.arange(len(networks))
    logits = forward(members.weights(everyone.tolist(), everyone), x)
    logits.sin().sum().backward()
    return logits, members.values.grad


def assert_as_torch(networks, x):
    for network, batch, logits, grad in zip(networks, x, *run(networks, x), strict=True):
        plain = network.double().logits(batch.double())
        gradients = torch.autograd.grad(plain.sin().sum(), list(network.parameters()))
        torch.testing.assert_close(logits, plain.float(), atol=1e-5, rtol=1e-4)
        torch.testing.assert_close(grad, torch.cat([g.flatten() for g in gradients]).float(), atol=3e-5, rtol=1e-4)


@given(st.sampled_from([EIGHT, CAP_CHANNELS]), st.integers(1, 3), st.integers(1, 9), st.integers(1, 7))
def test_values_and_gradients_are_torchs(channels, members, batch, bands):
    torch.manual_seed(0)
    networks = [HCNN(channels, 3, bands) for _ in range(members)]
    assert_as_torch(networks, torch.randn(members, batch, len(channels), bands))


@pytest.mark.parametrize("flat", ["conv1", "conv2", "input"])
def test_ties_in_pooling_go_to_the_first_corner(flat):
    network, x = HCNN(CAP_CHANNELS, 3, 2), torch.randn(1, 5, 62, 2)
    (x if flat == "input" else network.get_submodule(flat).weight.data).zero_()
    assert_as_torch([network], x)


def test_sigmoids_saturate_and_nan_is_not_hidden():
    network = HCNN(EIGHT, 3)
    x = torch.randn(1, 40, 8, 1) * torch.logspace(0, 20, 40)[:, None, None]
    torch.testing.assert_close(run([network], x)[0][0], network.logits(x[0]))
    network.conv1.weight.data.fill_(torch.nan)
    assert run([network], x)[0].isnan().all()


def test_threads_change_nothing(monkeypatch):
    networks, x = [HCNN(EIGHT, 3, 2) for _ in range(5)], torch.randn(5, 50, 8, 2)
    alone = run(networks, x)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    torch.testing.assert_close(run(networks, x), alone, atol=0, rtol=0)


@pytest.mark.parametrize(("precision", "used"), [("32-true", True), ("64-true", False), ("bf16-mixed", False)])
def test_only_plain_float32_takes_the_kernel(precision, used, monkeypatch):
    calls = []
    monkeypatch.setattr(hcnn, "_kernel", lambda: calls.append(1) or hcnn_kernel.stacked_logits)
    x, y = torch.randn(60, 8, 1), torch.arange(60) % 3
    emonet.fit(HCNN(EIGHT, 3), x, y, max_epochs=1, accelerator="cpu", precision=precision)
    assert bool(calls) == used


def test_every_run_hears_once_that_numba_is_missing(monkeypatch, caplog):
    monkeypatch.setattr(hcnn, "_kernel", cache(hcnn._kernel.__wrapped__))
    monkeypatch.setitem(sys.modules, "emonet.models.networks.hcnn_kernel", None)
    for n_runs in (1, 2):
        emonet.fit(HCNN(EIGHT, 3), torch.randn(60, 8, 1), torch.arange(60) % 3, max_epochs=2, accelerator="cpu")
        assert caplog.text.count("Numba cannot be loaded") == n_runs


def test_without_numba_training_ends_the_same_and_says_so(monkeypatch, caplog):
    x, y, start = torch.randn(60, 8, 1), torch.arange(60) % 3, HCNN(EIGHT, 3, optimizer="sgd", lr=1.0)
    fused = emonet.fit(deepcopy(start), x, y, max_epochs=3, accelerator="cpu")
    monkeypatch.setattr(hcnn, "_kernel", hcnn._kernel.__wrapped__)
    monkeypatch.setitem(sys.modules, "emonet.models.networks.hcnn_kernel", None)
    plain = emonet.fit(start, x, y, max_epochs=3, accelerator="cpu")
    assert "Numba cannot be loaded" in caplog.text
    torch.testing.assert_close(fused.state_dict(), plain.state_dict())
