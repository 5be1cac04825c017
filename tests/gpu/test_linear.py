"""The linear models: designs that outgrow the GPU, and folds that share their steps. The data is simulated."""

import pytest
import torch

import emonet
from emonet.inference.batched import logits_of
from emonet.models import Logistic, LowRank, Tangent
from tests.support import FEW_CHANNELS

FREE_BYTES = 2_000_000
MODELS = {
    "logistic": lambda: Logistic(2, max_iter=1),
    "tangent": lambda: Tangent(16, 2, n_bands=5, max_iter=1),
    "lowrank": lambda: LowRank(16, 2, n_bands=5, rank=1, max_iter=1),
}


def fit_and_predict(name, device):
    """Give the bytes of the training features, and the probabilities of new windows."""
    torch.manual_seed(0)
    y = torch.arange(420) % 2
    signals = torch.randn(len(y), 5, 16, 40)
    signals[:, :, 0] *= 1 + y[:, None, None]
    x = signals @ signals.mT / 40
    model = emonet.fit(MODELS[name](), x[:400], y[:400], accelerator=device)
    return x[:400].nbytes, logits_of(model.to(device), x[400:], torch.device(device)).softmax(dim=1)


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_that_outgrows_the_gpu_gives_the_cpus_predictions(name, gpu):
    counted = gpu.call(fit_and_predict, name, "cuda", free_bytes=FREE_BYTES)
    n_bytes, probabilities = counted.value
    assert n_bytes > FREE_BYTES
    assert counted.training_operators > 0
    torch.testing.assert_close(probabilities, fit_and_predict(name, "cpu")[1], atol=2e-3, rtol=0)


def test_twice_the_folds_cost_hardly_more_operators_in_training(gpu, tmp_path):
    study = ("model=tangent", "data.n_subjects=6", "data.n_sessions=1", "data.n_trials=3", "data.duration=2")
    few = gpu.train(tmp_path / "few", *study, FEW_CHANNELS, "protocol.folds=2")
    many = gpu.train(tmp_path / "many", *study, FEW_CHANNELS, "protocol.folds=5")  # with the final fit, 6 against 3
    assert many.training_operators < 1.1 * few.training_operators
