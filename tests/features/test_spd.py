"""Batches of matrices, cut into pieces for a GPU or for a CPU's threads."""

from threading import Event, current_thread, main_thread

import numpy as np
import pytest
import torch

from emonet.features import covariance, spd
from emonet.runtime import threads


def test_no_more_than_2048_matrices_are_decomposed_at_once(monkeypatch):
    matrices, whole, sizes = covariance(torch.randn(1500, 3, 64), 128, ["alpha", "beta"]), torch.linalg.eigh, []
    monkeypatch.setattr(torch.linalg, "eigh", lambda x: sizes.append(x.shape[:-2].numel()) or whole(x))
    torch.testing.assert_close(spd.eigh(matrices), tuple(whole(matrices)))
    assert sorted(sizes) == [952, 2048]
    factor = torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda x: sizes.append(x.shape[:-2].numel()) or factor(x))
    torch.testing.assert_close(spd.cholesky(matrices), torch.linalg.cholesky(matrices))
    assert sizes[2:] == [2048, 952]


@pytest.mark.parametrize("mkl", [True, False])
def test_matrices_spread_over_threads_come_back_in_their_places(mkl, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    if not mkl:
        monkeypatch.setattr(threads, "_mkl_limit", lambda: None)
    signals = np.random.default_rng(0).standard_normal((50, 3, 40, 90))
    matrices = signals @ signals.swapaxes(-1, -2)
    values, vectors = spd.eigh(torch.from_numpy(matrices))
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices))
    np.testing.assert_allclose(vectors * values[..., None, :] @ vectors.mT, matrices, atol=1e-9)
    np.testing.assert_allclose(spd.inverse(torch.from_numpy(matrices)), np.linalg.inv(matrices), atol=1e-12)


def test_an_error_in_another_thread_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    started = Event()

    def work(start, stop):
        if current_thread() is main_thread():
            return started.wait(10)
        started.set()
        raise ArithmeticError

    with pytest.raises(ArithmeticError):
        threads.in_threads(work, 8)
