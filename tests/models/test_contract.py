"""What every model in conf/model promises. A new YAML file there joins this suite by itself."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch
import torch._lazy.ts_backend

import emonet
from emonet.data import simulate_eeg
from emonet.inference.checkpoint import save
from emonet.models.base import Network, TrainingSet
from emonet.models.classical import logistic
from emonet.models.covariance import tangent
from emonet.models.covariance.lowrank import factored
from emonet.models.keyed_random import draw_keys
from emonet.training.stacked_weights import StackedWeights
from tests.support import EIGHT, FEW_CHANNELS, MODELS, TINY, signal_of, suited, to_raw, train

SETTINGS = (*TINY, FEW_CHANNELS, "data.effect=3", "protocol=fixed", "protocol.column=subject", "protocol.test=1")
TRIALS = simulate_eeg(n_subjects=3, n_sessions=1, n_trials=6, duration=4, effect=3).trials


@pytest.fixture(scope="module", params=MODELS)
def name(request):
    return request.param


def settings(name):
    return (*SETTINGS, f"model={name}", "window.length=1", "validation.use=1", *suited(name))


def fit(model, x, y, **options):
    fields = {name: np.where(np.arange(len(y)) % (2 + i), "low", "high") for i, name in enumerate(model.needs)}
    if model.recurrent:
        fields["trial"] = np.arange(len(y)) // 4
    return emonet.fit(model, x, y, fields=fields, accelerator="cpu", **options)


@pytest.fixture(scope="module")
def run(name, tmp_path_factory):
    return train(tmp_path_factory.mktemp(name), *settings(name), "trainer.max_epochs=25")


@pytest.fixture
def decoder(run):
    return emonet.load(run.checkpoint("fold-test"))


@pytest.fixture
def data(decoder):
    x = torch.cat([decoder.frontend.extract(trial.recording).x for trial in TRIALS[:6]])
    return x, torch.arange(6).remainder(3).repeat_interleave(4)


@pytest.fixture(scope="session")
def lazy():
    torch._lazy.ts_backend.init()
    return "lazy"


@pytest.fixture
def splitting_by_slices(monkeypatch):
    """The lazy device gives CPU tensors for ``split`` and ``unbind``, which a recurrent model uses."""
    whole_split = torch.Tensor.split

    def split(x, sizes, dim=0):
        if isinstance(sizes, int):
            return whole_split(x, sizes, dim)
        return x.tensor_split(np.cumsum(sizes)[:-1].tolist(), dim)

    monkeypatch.setattr(torch.Tensor, "split", split)
    monkeypatch.setattr(torch.Tensor, "unbind", lambda x, dim=0: tuple(x.select(dim, i) for i in range(x.shape[dim])))


def probabilities(decoder):
    return decoder.predict(to_raw(signal_of(TRIALS[0]))).filter(regex="^p_").to_numpy()


def fresh(decoder):
    return decoder.blueprints[0].build()


def test_learns_a_planted_effect(run):
    assert run.score > 0.6


def test_the_checkpoint_gives_the_runs_predictions_from_the_raw_signal(run, decoder):
    np.testing.assert_allclose(probabilities(decoder), run.probabilities[:4], atol=1e-4)


def test_the_checkpoint_holds_tensors_and_plain_containers_only(run):
    def plain(value):
        if type(value) is dict:
            return all(map(plain, [*value, *value.values()]))
        if type(value) in (list, tuple):
            return all(map(plain, value))
        return type(value) in (int, float, str, bool, type(None), torch.Tensor)

    content = torch.load(run.checkpoint("final"), weights_only=True)
    assert plain(content)
    assert content["channels"] == list(EIGHT)


def test_saving_again_changes_nothing(decoder, tmp_path):
    save(decoder, tmp_path / "again.ckpt")
    np.testing.assert_array_equal(probabilities(emonet.load(tmp_path / "again.ckpt")), probabilities(decoder))


def test_a_windows_prediction_does_not_depend_on_its_batch(decoder, data):
    torch.testing.assert_close(decoder.model(data[0][:1]), decoder.model(data[0])[:1], atol=1e-4, rtol=1e-4)


def test_one_seed_gives_one_result(decoder, data):
    first, second = (fit(fresh(decoder), *data, max_epochs=2) for _ in range(2))
    torch.testing.assert_close(first.state_dict(), second.state_dict(), atol=0, rtol=0)


def test_an_unfitted_model_says_so(decoder, data):
    with pytest.raises(emonet.InputError, match="not been fitted"):
        fresh(decoder)(data[0])


def test_a_class_that_is_absent_from_training_is_not_predicted(decoder, data):
    x, y = data
    model = fit(fresh(decoder), x[y != 1], y[y != 1], max_epochs=20)
    assert (model(x[y != 1]).argmax(dim=1) != 1).all()


def test_training_makes_no_tensor_without_a_device(decoder, data):
    expected, model = fit(fresh(decoder), *data, max_epochs=2), fresh(decoder)
    with torch.device("meta"):
        fit(model, *data, max_epochs=2)
    torch.testing.assert_close(model.state_dict(), expected.state_dict())


def test_inference_makes_no_tensor_without_a_device(decoder):
    expected = probabilities(decoder)
    with torch.device("meta"):
        np.testing.assert_array_equal(probabilities(decoder), expected)


@pytest.mark.usefixtures("splitting_by_slices")
def test_inference_runs_on_another_device(run, decoder, lazy):
    moved = emonet.load(run.checkpoint("fold-test"), device=lazy)
    np.testing.assert_allclose(probabilities(moved), probabilities(decoder), atol=1e-4)


@pytest.mark.usefixtures("splitting_by_slices")
def test_training_runs_on_another_device(decoder, data, lazy, monkeypatch):
    """Lightning refuses the lazy device, so this takes a step as it would."""
    for solver in (logistic, tangent, factored):  # the lazy device compiles all of a step's iterations as one graph
        monkeypatch.setattr(solver, "_ITERATIONS", 2)

    def steps(device):
        blueprint = decoder.blueprints[0]
        brief = {"max_iter": 1} if "max_iter" in blueprint.settings else {}
        model, (x, y) = (
            replace(blueprint, settings=blueprint.settings | brief).build().to(device),
            (each.to(device) for each in data),
        )
        if isinstance(model, Network):
            model.scaler.fit(x)
            members = StackedWeights([model, deepcopy(model)])
            weights, batch = (
                members.weights([0, 1], torch.arange(2, device=device)),
                model.scaler(x).expand(2, *x.shape),
            )
            if model.recurrent:
                batch = batch.unflatten(1, (-1, 4))
            weights["keys"] = torch.from_numpy(draw_keys(0, 2)).to(device)
            loss = model.errors(model.stacked_logits(weights, batch), y).sum()
            loss = loss + sum(model.pretraining_loss(weights, batch, i).sum() for i in range(len(model.pretraining)))
            return torch.autograd.grad(loss, members.values)[0][1].cpu()
        torch.manual_seed(0)
        list(
            model.solve(
                TrainingSet(
                    x, y, torch.ones_like(y, dtype=x.dtype), fields=dict.fromkeys(model.needs, ["low"] * len(y))
                )
            )
        )
        return model(x).softmax(dim=1).cpu()

    torch.testing.assert_close(steps(lazy), steps("cpu"), atol=0.02, rtol=1e-3)


def test_mixed_precision_trains_and_predicts(decoder, data):
    x, y = data
    model = fit(fresh(decoder), x, y, max_epochs=20, precision="bf16-mixed")
    assert (torch.cat([model(trial) for trial in x.split(4)]).argmax(dim=1) == y).float().mean() > 0.7
    expected = probabilities(decoder)
    with torch.autocast("cpu"):
        np.testing.assert_allclose(probabilities(decoder), expected, atol=0.06)


@pytest.mark.gpu
def test_cuda_predicts_as_the_cpu_does(run, decoder):
    on_gpu = emonet.load(run.checkpoint("fold-test"), device="cuda")
    np.testing.assert_allclose(probabilities(on_gpu), probabilities(decoder), atol=2e-3)


@pytest.mark.gpu
def test_cuda_trains_as_the_cpu_does(name, tmp_path):
    cpu, gpu = (train(tmp_path / on, *settings(name), f"trainer.accelerator={on}") for on in ("cpu", "gpu"))
    assert gpu.results["resources"]["device"].startswith("cuda")
    assert np.abs(gpu.probabilities - cpu.probabilities).mean() < 0.02
