"""Slips in a user's network are refused, noted or mended before it trains. Sound networks pass without a word."""

import random
from collections import namedtuple
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import emonet
from emonet.models.base import Wrapped
from emonet.models.spec import ModelSpec
from emonet.notes import collect_notes
from emonet.study.rebuilding import check_fresh_weights, check_rebuilding
from emonet.training.fit import Fit
from emonet.training.setup import Setup
from emonet.training.strategies import STACKED, prepare, train
from tests.own_models import Lit
from tests.published.support import epochs, evaluate

X = torch.randn(30, 8, 5, generator=torch.Generator().manual_seed(0))
Y = torch.arange(30) % 3
Pair = namedtuple("Pair", ["embedding", "scores"])


class Net(nn.Module):
    """Two layers, with ``middle(net, hidden)`` between them and ``end(logits, hidden)`` after them."""

    def __init__(self, middle=None, end=None, **attributes):
        super().__init__()
        self.hidden = nn.Linear(40, 6)
        self.head = nn.Linear(6, 3)
        self.middle = middle
        self.end = end
        for name, make in attributes.items():
            setattr(self, name, make())

    def forward(self, x):
        hidden = self.hidden(x.flatten(1))
        if self.middle:
            hidden = self.middle(self, hidden)
        logits = self.head(hidden)
        return self.end(logits, hidden) if self.end else logits


def checked(make, **settings):
    """Check a network as a study does. Give it, its strategy and the notes."""
    spec = ModelSpec(lambda: make(), settings).bind(n_classes=3)
    network = spec.build()
    with collect_notes() as notes:
        check_fresh_weights(network, spec)
        strategy = prepare(Fit(network, torch.arange(30)), Setup(X, Y, {"accelerator": "cpu"}))
        check_rebuilding(network, spec, X[:4])
    return network.eval(), strategy, [text for text in notes if "trains alone" not in text]


def remembers(net, hidden):
    net.past = 0.5 * getattr(net, "past", 0) + hidden.detach().mean()
    return hidden + net.past


def makes_a_layer_once(net, hidden):
    if not hasattr(net, "late"):
        net.late = nn.Linear(6, 6)
    return net.late(hidden)


def leaks_behind_a_zero_head():
    net = Net(lambda net, h: h - h.mean(dim=0))
    nn.init.zeros_(net.head.weight)
    return net


def calls_a_layer_through_a_lambda():
    net = Net(norm=lambda: nn.BatchNorm1d(6))
    net.middle = lambda _, hidden: net.norm(hidden)
    return net


ONE_FOR_ALL = nn.Linear(6, 6)
BATCH = "depends on the rest of its batch"
REFUSED = {
    "list": (lambda: Net(lambda n, h: n.layers[0](h), layers=lambda: [nn.Linear(6, 6)]), "in layers,.*nn.ModuleList"),
    "dict": (lambda: Net(lambda n, h: h @ n.own["a"][0], own=lambda: {"a": [nn.Parameter(torch.eye(6))]}), "in own,"),
    "cast": (lambda: Net(lambda n, h: h @ n.w.float(), w=lambda: nn.Parameter(torch.eye(6)).double()), "in w,"),
    "new layer": (lambda: Net(lambda n, h: nn.Linear(6, 6)(h)), "new layer at each call"),
    "late layer": (lambda: Net(makes_a_layer_once), "late.weight.* in forward"),
    "tensor": (lambda: Net(lambda n, h: h @ n.mix, mix=lambda: torch.randn(6, 6)), "because mix .*register_buffer"),
    "order": (lambda: Net(lambda n, h: h[:, n.order], order=lambda: random.sample(range(6), 6)), "because order "),
    "shared": (lambda: Net(lambda n, h: n.extra(h), extra=lambda: ONE_FOR_ALL), "shares the same extra.weight"),
    "lstm": (
        lambda: Net(lambda n, h: n.rnn(h[:, None])[0][:, 0], rnn=lambda: nn.LSTM(6, 6)),
        "batch_first=True to rnn",
    ),
    "softmax": (lambda: Net(lambda n, h: h.softmax(dim=0)), BATCH),
    "largest": (lambda: Net(lambda n, h: h / h.detach().abs().max()), BATCH),
    "norm": (lambda: Net(lambda n, h: n.bn(h), bn=lambda: nn.BatchNorm1d(6, track_running_stats=False)), BATCH),
    "position": (lambda: Net(lambda n, h: h + torch.arange(len(h))[:, None].sin()), BATCH),
    "zero head": (leaks_behind_a_zero_head, BATCH),
    "with dropout": (lambda: Net(lambda n, h: F.dropout(h.cumsum(dim=0), 0.2)), BATCH),
    "state": (lambda: Net(remembers), "depends on the batches before it"),
    "log": (lambda: Net(lambda n, h: h.log()), "NaN.*before any training.*standardised"),
    "two fit": (lambda: Net(end=lambda z, h: (z, z + 1)), r"\+model.output=0 or \+model.output=1"),
    "none fits": (lambda: Net(end=lambda z, h: {"embedding": h}), r"embedding of shape \(4, 6\)"),
}
SOUND = {
    "constant": lambda: Net(lambda n, h: h * n.window, window=lambda: torch.hann_window(6)),
    "unused": lambda: Net(spare=lambda: [nn.Linear(2, 2), torch.randn(3)]),
    "dropout": lambda: Net(lambda n, h: F.dropout(h, 0.5, n.training)),
    "norm": lambda: Net(lambda n, h: n.bn(h), bn=lambda: nn.BatchNorm1d(6)),
    "time first": lambda: Net(lambda n, h: n.rnn(h[None])[0][0], rnn=lambda: nn.LSTM(6, 6)),
    "initial state": lambda: Net(lambda n, h: h + torch.zeros(6).requires_grad_()),
    "lazy": lambda: Net(lambda n, h: n.lazy(h), lazy=lambda: nn.LazyLinear(6)),
    "lambda": calls_a_layer_through_a_lambda,
    "log_softmax": lambda: Net(end=lambda z, h: z.log_softmax(dim=1)),
}


@pytest.mark.parametrize(("make", "message"), REFUSED.values(), ids=REFUSED)
def test_a_slip_is_refused(make, message):
    with pytest.raises(emonet.InputError, match=message):
        checked(make)


@pytest.mark.parametrize("make", SOUND.values(), ids=SOUND)
def test_a_sound_network_passes_without_a_note(make):
    assert checked(make)[2] == []


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Net(lambda n, h: F.dropout(h, 0.5)), "Net draws random numbers even in eval mode"),
        (lambda: Net(lambda n, h: h + np.random.default_rng().normal()), "draws random numbers"),
        (lambda: Net(lambda n, h: nn.LayerNorm(6)(h)), "those are not trained"),
        (lambda: Net(lambda n, h: h * n.gain, gain=lambda: torch.ones(6, requires_grad=True)), "does not train gain"),
        (lambda: Net(w=lambda: nn.Parameter(torch.tensor(np.random.default_rng().normal()))), "generator of its own"),
    ],
)
def test_an_odd_habit_is_noted(make, message):
    (text,) = checked(make)[2]
    assert message in text


@pytest.mark.parametrize(
    ("end", "settings"),
    [
        (lambda z, h: (h, z), {}),
        (lambda z, h: [z, z, [h, None]], {}),
        (lambda z, h: Pair(h, z), {}),
        (lambda z, h: {"logits": z, "other": -z}, {}),
        (lambda z, h: SimpleNamespace(logits=z, loss=None), {}),
        (lambda z, h: (-z, z), {"output": 1}),
        (lambda z, h: z[:, :, None, None], {}),
        (lambda z, h: z.squeeze(), {}),
        (lambda z, h: z.squeeze().log_softmax(dim=1), {}),
        (lambda z, h: z.softmax(dim=1), {}),
    ],
)
def test_any_form_of_output_gives_the_same_probabilities(end, settings):
    network, strategy, _ = checked(lambda: Net(end=end), **settings)
    plain, _, _ = checked(Net)
    assert strategy is STACKED
    torch.testing.assert_close(network(X).softmax(dim=1), plain(X).softmax(dim=1))
    torch.testing.assert_close(network(X[:1]).softmax(dim=1), plain(X[:1]).softmax(dim=1))


def test_a_sigmoid_is_no_logit():
    network, _, notes = checked(lambda: Net(end=lambda z, h: z.sigmoid()))
    assert "ends in a sigmoid" in notes[0]
    torch.testing.assert_close(network(X).exp(), checked(Net)[0](X).sigmoid())


def test_weights_that_are_reached_through_a_lambda_are_trained():
    net = calls_a_layer_through_a_lambda()
    emonet.fit(net, X, Y, max_epochs=1, accelerator="cpu")
    assert net.norm.bias.abs().min() > 0


def adds_a_table_for_each_batch_size(net, hidden):
    if net.table is None or len(net.table) != len(hidden):
        net.table = torch.zeros(len(hidden), 6)
        net.table[:] = net.norm.running_var
    return hidden + net.table


def test_a_table_that_vmap_cannot_make_keeps_a_network_out_of_a_stack():
    parts = {"table": lambda: None, "norm": lambda: nn.BatchNorm1d(6)}
    _, strategy, notes = checked(lambda: Net(adds_a_table_for_each_batch_size, **parts))
    assert strategy is not STACKED
    assert notes == []


def test_an_instance_with_an_unsaved_tensor_is_noted():
    class Projects(nn.Linear):
        def __init__(self):
            super().__init__(40, 3)
            self.projection = torch.randn(40, 40)

    spec = ModelSpec.of(Projects(), {})
    with collect_notes() as notes:
        check_rebuilding(spec.build(), spec, X[:4])
    assert "does not hold projection" in notes[0]


def test_the_checks_leave_the_network_and_the_random_state_alone():
    network = Wrapped(leaks_behind_a_zero_head())
    network.module.middle = None
    state = torch.get_rng_state()
    prepare(Fit(network, torch.arange(30)), Setup(X, Y, {"accelerator": "cpu"}))
    assert not network.module.head.weight.any()
    assert torch.equal(torch.get_rng_state(), state)


class Careless(nn.Module):
    """In float64, drawn from NumPy, with a layer of two names, a bare squeeze and a softmax."""

    def __init__(self, n_features, n_classes):
        super().__init__()
        self.layers = nn.Sequential(nn.Flatten(), nn.BatchNorm1d(n_features), nn.Linear(n_features, n_classes))
        self.norm = self.layers[1]
        self.layers[2].weight.data = torch.tensor(np.random.randn(n_classes, n_features))  # noqa: NPY002
        self.double()

    def forward(self, x):
        return self.layers(x).squeeze().softmax(dim=1)


def test_a_careless_network_repeats_and_its_checkpoint_predicts_one_window(tmp_path):
    result = evaluate(Careless, out=tmp_path)
    assert result.predictions.equals(evaluate(Careless).predictions)
    assert result.predictions.filter(like="p_").to_numpy().max() > 0.9  # a second softmax would allow 0.58
    decoder = emonet.load(tmp_path / "checkpoints" / "final.ckpt", allow=[Careless])
    one_window = decoder.predict(epochs()[0].crop(tmax=0.995)).filter(like="p_")
    assert len(one_window) == 1
    assert one_window.to_numpy().sum() == pytest.approx(1)


@pytest.mark.parametrize("make", [lambda: Net().double(), lambda: Lit(40, 3).double()])
def test_float64_trains_on_float32_features(make):
    network = Wrapped(make())
    before = next(network.parameters()).clone()
    (fit,) = train([Fit(network, torch.arange(30))], Setup(X, Y, {"accelerator": "cpu", "max_epochs": 1}))
    after = next(fit.model.parameters())
    assert after.dtype == torch.float64
    assert not torch.equal(after, before)
