"""What a step dispatches, how it is compiled, and what is left of a fit that is told to end."""

import os
import signal
from collections import Counter
from copy import deepcopy
from functools import partial

import lightning
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from emonet.models import SVM, EEGNet
from emonet.models.base import Wrapped
from emonet.training import compiled, snapshots
from emonet.training.augment import Augment
from emonet.training.batches import Batches
from emonet.training.fit import Fit
from emonet.training.optimization import Optimization
from emonet.training.setup import Setup
from emonet.training.snapshots import Snapshots
from emonet.training.stack import Stack
from emonet.training.strategies import prepare, train
from tests.own_models import Lit
from tests.training.test_stack import CPU, assert_same, problem, ragged_jobs
from tests.training.test_strategies import MODELS, RAW, Noisy

READS = {"item", "tolist", "numpy", "cpu", "__bool__", "__float__", "__int__", "__index__"}
WAITS = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "bincount"}
CALLBACKS = {"stack": [], "alone": [lightning.Callback()]}


class Counting(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.counts[func.overloadpacket.__name__] += 1
        return func(*args, **kwargs or {})


def second_epoch(monkeypatch, model, members, optimization):
    """Count the operators from the end of the second epoch's first step to the end of its last, and all reads."""
    mode, reads = Counting(), []

    def after_step(self, outputs, batch, batch_idx):
        if self.epoch == 1 and batch_idx == 0:
            mode.__enter__()
        elif self.epoch == 1 and batch_idx == 2:
            mode.__exit__(None, None, None)
            watch.undo()

    def before_epoch(self, start=Stack.on_train_epoch_start):
        start(self)
        for name in READS if self.epoch == 1 else ():
            real = getattr(torch.Tensor, name)
            watch.setattr(torch.Tensor, name, lambda *a, name=name, real=real: reads.append(name) or real(*a))

    # Half of the members sit the last step out.
    fits = [
        Fit(MODELS[model](batch_size=8).double(), torch.arange(24 - 8 * (seed % 2)), seed) for seed in range(members)
    ]
    with monkeypatch.context() as hooks, monkeypatch.context() as watch:
        hooks.setattr(Stack, "on_train_batch_end", after_step)
        hooks.setattr(Stack, "on_train_epoch_start", before_epoch)
        options = CPU | {"max_epochs": 2, "gradient_clip_val": 0.1}
        list(
            train(
                fits, Setup(*problem(), options, optimization=optimization, layout=RAW, subjects=torch.arange(200) % 4)
            )
        )
    return mode.counts, reads


@pytest.mark.parametrize(
    ("model", "optimization"),
    [
        ("hcnn", {}),
        ("sae", {}),
        ("dropout", {"align": "coral"}),
        ("dropout", {"optimizer": partial(torch.optim.RMSprop)}),
    ],
)
def test_a_step_dispatches_as_much_for_64_members_as_for_4_and_reads_nothing(model, optimization, monkeypatch):
    optimization = Optimization(augment=Augment(0.2, 0.2, 0.5, 0.5, 0.4), **optimization)
    (few, _), (many, reads) = (second_epoch(monkeypatch, model, members, optimization) for members in (4, 64))
    assert few == many
    assert few["bmm"] + few["baddbmm"] >= 4
    assert not reads
    assert not WAITS & set(many)


def two_fits(model):
    return ragged_jobs(MODELS[model])[:2]


@pytest.mark.parametrize(("strategy", "model"), [("stack", "dropout"), ("stack", "hcnn"), ("alone", "dropout")])
def test_a_compiled_step_trains_the_same_from_one_graph(strategy, model, monkeypatch, caplog):
    graphs = []
    monkeypatch.setattr(compiled, "BACKEND", lambda graph, inputs: graphs.append(graph) or graph)
    (x, y), plain, options = problem(), two_fits(model), CPU | {"max_epochs": 2, "callbacks": CALLBACKS[strategy]}
    fast = deepcopy(plain)
    list(train(plain, Setup(x, y, options)))
    assert not graphs
    list(train(fast, Setup(x, y, options, optimization=Optimization(compile=True))))
    assert "compile" not in caplog.text
    assert len(graphs) == 1
    assert_same(plain, fast)


def test_a_compiled_eegnet_normalises_by_its_batch_and_has_two_dropouts(monkeypatch, caplog):
    monkeypatch.setattr(
        compiled, "BACKEND", "aot_eager"
    )  # plain "eager" accepts graphs that autograd's tracing refuses
    x, y = torch.randn(24, 3, 32, dtype=torch.float64), torch.arange(24) % 3
    plain = [Fit(EEGNet(3, 3, 32, 32, n_temporal=2, batch_size=8, optimizer="sgd").double(), torch.arange(24))]
    fast = deepcopy(plain)
    options = CPU | {"max_epochs": 1, "callbacks": CALLBACKS["alone"]}
    list(train(plain, Setup(x, y, options)))
    list(train(fast, Setup(x, y, options, optimization=Optimization(compile=True))))
    assert "compile=true failed" not in caplog.text
    assert_same(plain, fast)


@pytest.mark.parametrize("strategy", CALLBACKS)
def test_where_compiling_fails_training_goes_on_with_one_note(strategy, monkeypatch, caplog):
    def backend(graph, inputs):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(compiled, "BACKEND", backend)
    (x, y), plain, options = problem(), two_fits("own"), CPU | {"max_epochs": 2, "callbacks": CALLBACKS[strategy]}
    failed = deepcopy(plain)
    list(train(plain, Setup(x, y, options)))
    list(train(failed, Setup(x, y, options, optimization=Optimization(compile=True))))
    assert caplog.text.count("compile=true failed") == caplog.text.count("No working C++ compiler") == 1
    assert_same(plain, failed)


@pytest.mark.parametrize(
    ("model", "note"), [(SVM(3), "do nothing: compile"), (Wrapped(Lit(16, 3)), "compile does nothing")]
)
def test_compile_is_noted_where_it_is_idle(model, note, caplog):
    prepare(Fit(model, torch.arange(200)), Setup(*problem(torch.float32), CPU, optimization=Optimization(compile=True)))
    assert note in caplog.text


@pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGTERM to handle")
@pytest.mark.parametrize("strategy", CALLBACKS)
@pytest.mark.parametrize(("step", "epochs_kept"), [(6, 2), (7, 2), (8, 3)], ids=["first", "middle", "last"])
def test_after_sigterm_a_fit_goes_on_from_its_last_epoch(strategy, step, epochs_kept, tmp_path, monkeypatch):
    (x, y), steps, read = problem(), [], Batches.read
    model = MODELS["dropout"] if strategy == "stack" else lambda **training: Wrapped(Noisy(16, 3), **training)
    start = [Fit(model(batch_size=16).double(), torch.arange(48), 1, name="fit")]

    def run(signal_at=None, **settings):
        def reading(self, batch, weights, **options):
            steps.append(batch)
            return read(self, batch, weights, **options)

        def errors(self, *arguments, real=Wrapped.errors):
            if len(steps) - 1 == signal_at:
                signal.raise_signal(signal.SIGTERM)
            return real(self, *arguments)

        steps.clear()
        with monkeypatch.context() as patch:
            patch.setattr(Batches, "read", reading)
            patch.setattr(Wrapped, "errors", errors)
            return list(train(deepcopy(start), Setup(x, y, CPU | {"max_epochs": 5}, **settings)))

    monkeypatch.setattr(snapshots, "_HOLD_SECONDS", 0)
    undisturbed = run()
    with pytest.raises(SystemExit, match="143"):
        run(step, snapshots=Snapshots(tmp_path, 3600))
    resumed = run(snapshots=Snapshots(tmp_path, 3600))
    assert 3 * (5 - epochs_kept) <= len(steps) <= 3 * 3
    assert_same(undisturbed, resumed, atol=0, rtol=0)
    assert resumed[0].curves == undisturbed[0].curves


def test_the_random_state_of_a_gpu_is_kept(tmp_path, monkeypatch):
    gpu, restored, store = torch.device("cuda", 1), {}, Snapshots(tmp_path, 0)
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda device: torch.tensor([device.index]))
    monkeypatch.setattr(torch.cuda, "set_rng_state", lambda state, device: restored.update({device: state.tolist()}))
    store.save("gpu", snapshots.random_state(gpu))
    snapshots.restore_random(snapshots.random_state(torch.device("cpu")), gpu)
    assert not restored
    snapshots.restore_random(store.load("gpu"), gpu)
    assert restored == {gpu: [1]}
