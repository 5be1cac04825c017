"""The classical models, CSP and the tracker: features that outgrow the GPU, and folds that share their steps."""

import pytest
import torch

import emonet
from emonet.inference.batched import logits_of
from emonet.models import CSP, KNN, SVM, ValenceTracker
from emonet.models.classical.estimator import Estimator
from emonet.models.tracker.batch import BYTES_PER_BIN

FREE_BYTES = 1_000_000


def vectors(y):
    return torch.randn(len(y), 400) + y[:, None] / 4


def covariances(y):
    signals = torch.randn(len(y), 1, 20, 40)
    signals[:, :, 0] *= 1 + y[:, None, None]
    return signals @ signals.mT / 40


def muscles(y):
    power = torch.randn(len(y), 1, 5) + y[:, None, None]
    return torch.stack([power, power / 2], dim=2)


def naive_bayes():
    from sklearn.naive_bayes import GaussianNB

    return Estimator(GaussianNB(), 2)


MODELS = {
    "knn": (lambda: KNN(2), vectors),
    "svm": (lambda: SVM(2), vectors),
    "estimator": (naive_bayes, vectors),
    "csp": (lambda: CSP(20, 2, classifier="lda"), covariances),
    "valence_tracker": (lambda: ValenceTracker(2, max_iter=1, classifier="svm"), muscles),
}


def fit_and_predict(name, device):
    """Give the bytes that a fit would take in one piece, and the probabilities of new windows."""
    build, simulate = MODELS[name]
    torch.manual_seed(0)
    y = torch.arange(720) % 2
    x = simulate(y)
    fields = {"subject": (torch.arange(700) // 200).numpy()} if build().needs else {}
    model = emonet.fit(build(), x[:700], y[:700], fields=fields, accelerator=device)
    logits = logits_of(model.to(device), x[700:], torch.device(device))
    n_bytes = x[:700].nbytes
    if name == "valence_tracker":  # EM takes far more than its features
        n_bytes = BYTES_PER_BIN * 700 * x.shape[-1]
    return n_bytes, logits.softmax(dim=1)


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_that_outgrows_the_gpu_gives_the_cpus_predictions(name, gpu):
    counted = gpu.call(fit_and_predict, name, "cuda", free_bytes=FREE_BYTES)
    n_bytes, probabilities = counted.value
    assert n_bytes > FREE_BYTES
    assert counted.training_operators > 0
    torch.testing.assert_close(probabilities, fit_and_predict(name, "cpu")[1], atol=1e-3, rtol=0)


def test_twice_the_folds_cost_the_tracker_far_less_than_twice_the_operators(gpu, tmp_path):
    study = ("data=simulated_emg", "data.n_trials=4", "data.duration=4", "validation.use=0", "logger=none")
    settings = ("model=valence_tracker", "model.max_iter=2", *study)
    few = gpu.train(tmp_path / "few", *settings, "data.n_subjects=2")
    many = gpu.train(tmp_path / "many", *settings, "data.n_subjects=5")  # with the final fit, 6 fits in place of 3
    assert many.training_operators < 1.6 * few.training_operators
