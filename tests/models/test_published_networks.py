"""EEGNet, TSception and DGCNN."""

from copy import deepcopy

import lightning
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from torch.nn import functional as F

import emonet
from benchmarks.eegnet import paired, twins
from emonet.inference.export import export_onnx
from emonet.models import DGCNN, EEGNet, TSception
from emonet.training.fit import Fit
from emonet.training.setup import Setup
from emonet.training.strategies import SINGLE, STACKED, train
from tests.golden.make import FOLDER
from tests.support import EIGHT

BUILDERS = {
    "eegnet": lambda **training: EEGNet(8, 2, 40, 32, **training),
    "tsception": lambda **training: TSception(EIGHT, 2, 40, 32, 2, 3, **training),
    "dgcnn": lambda **training: DGCNN(8, 2, 40, order=3, **training),
}


@pytest.mark.parametrize(("channels", "times", "sfreq"), [(5, 128, 128), (3, 75, 250), (1, 53, 50)])
def test_eegnet_gives_braindecodes_outputs_gradients_and_statistics(channels, times, sfreq):
    pytest.importorskip("braindecode")
    ours, theirs = (each.double() for each in twins(channels, 3, times, sfreq, dropout=0))
    with torch.no_grad():
        for own, other in paired(ours, theirs):  # beyond the limits on norms, and no batch norm at rest
            own.copy_(other.normal_().view_as(own))
    x, y = torch.randn(6, channels, times).double() + 0.5, torch.arange(6) % 3
    outputs = ours.logits(x), theirs(x)
    torch.testing.assert_close(*outputs, atol=1e-6, rtol=0)
    sum(F.cross_entropy(each, y) for each in outputs).backward()
    for own, other in paired(ours, theirs):
        torch.testing.assert_close(own.grad, other.grad.view_as(own), atol=1e-6, rtol=0)
    torch.testing.assert_close(ours.eval().logits(x), theirs.eval()(x), atol=1e-6, rtol=1e-6)


def test_tsception_is_its_papers_equations():
    model = TSception(["F4", "Cz", "T7", "F3", "T8"], 2, 128, 128, 2, 3).double().eval()
    x, weights = torch.randn(1, 5, 128).double(), {name: p.numpy() for name, p in model.state_dict().items()}

    def finish(z, layer, pool):
        z = z + weights[f"{layer}.bias"][:, None, None]
        z = np.where(z > 0, z, 0.01 * z)[..., : z.shape[-1] // pool * pool]
        return z.reshape(*z.shape[:2], -1, pool).mean(axis=-1) / np.sqrt(1 + 1e-5)  # and a batch norm at rest

    def across(z, layer, pool):
        return finish(np.einsum("ofc,fct->ot", weights[f"{layer}.weight"][..., 0], z)[:, None], layer, pool)

    scales = []
    for index, length in enumerate((64, 32, 16)):
        pieces, kernels = sliding_window_view(x[0].numpy(), length, axis=1), weights[f"temporal.{index}.weight"]
        scales.append(finish(np.einsum("fk,ctk->fct", kernels[:, 0, 0], pieces), f"temporal.{index}", 8))
    z = np.concatenate(scales, axis=-1)
    views = [across(z, "whole", 2), across(z[:, [2, 3]], "hemisphere", 2), across(z[:, [4, 0]], "hemisphere", 2)]
    fused = across(np.concatenate(views, axis=1), "fusion", 4).mean(axis=(1, 2))
    torch.testing.assert_close(model.logits(x)[0], model.head(torch.from_numpy(fused)))


def test_dgcnn_filters_the_spectrum_of_its_graph():
    model, x = DGCNN(6, 2, 3, order=4).double().eval().requires_grad_(False), torch.randn(5, 6, 3).double()
    graph = model.edges.sub_(0.3).add(model.edges.T).clamp_min(0)
    values, basis = torch.linalg.eigh(torch.eye(6) - graph / graph.sum(dim=0).outer(graph.sum(dim=0)).sqrt())
    terms = [basis * torch.cos(k * (values - 1).clamp(-1, 1).arccos()) @ basis.T @ x for k in range(4)]
    expected = model.head(model.mix(torch.cat(terms, dim=-1)).relu().flatten(1))
    torch.testing.assert_close(model.logits(x), expected, atol=1e-5, rtol=0)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.sampled_from(["eegnet", "tsception"]), st.integers(1, 4), st.floats(8, 1100))
def test_the_shortest_window_that_the_error_names_works(name, channels, sfreq):
    def build(times):
        return EEGNet(channels, 2, times, sfreq) if name == "eegnet" else TSception(EIGHT[:channels], 2, times, sfreq)

    with pytest.raises(emonet.InputError, match=r"raise window\.length") as error:
        build(3)
    least = int(str(error.value).split()[2])
    assert build(least).logits(torch.randn(3, channels, least)).isfinite().all()


def test_tsception_says_when_it_has_no_hemispheres(caplog):
    assert TSception(["A", "B", "C"], 2, 128, 128).logits(torch.randn(2, 3, 128)).shape == (2, 2)
    assert "no hemisphere kernel" in caplog.text


@pytest.mark.parametrize("name", BUILDERS)
def test_each_learns_the_same_in_a_stack_and_alone(name):
    x, y = torch.randn(40, 8, 40).double(), torch.arange(40) % 2
    training = {"optimizer": "sgd", "batch_size": 8, "label_smoothing": 0.2, "input_noise": 0.5}
    stacked = [Fit(BUILDERS[name](**training).double(), torch.arange(n), n, name=str(n)) for n in (40, 21)]
    alone = deepcopy(stacked)
    for jobs, callbacks, way in ((stacked, [], STACKED), (alone, [lightning.Callback()], SINGLE)):
        list(train(jobs, setup := Setup(x, y, {"accelerator": "cpu", "max_epochs": 2, "callbacks": callbacks})))
        assert setup.memo[""] is way
    for one, other in zip(stacked, alone, strict=True):
        torch.testing.assert_close(one.model(x), other.model(x), atol=1e-7, rtol=0)


@pytest.mark.parametrize("name", BUILDERS)
def test_onnx_runtime_agrees_with_torch(name, tmp_path):
    assert export_onnx(emonet.load(FOLDER / "v2" / f"{name}.ckpt"), tmp_path / "model.onnx")[1] < 1e-4
