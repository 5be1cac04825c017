"""The compiled matrix logarithm, against SciPy in float64 and against the eigendecomposition that it replaces."""

import sys
from functools import cache

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from emonet.features import spd
from emonet.features.log_kernel import HIGHEST, LOWEST, log_by_quadrature
from emonet.inference.batched import logits_of
from emonet.models import Tangent

FLOOR = 1e-5


def log_among_many(matrices, floor):
    with spd.expecting_logs(10**9), spd.expecting_logs(1):  # the larger job counts
        return spd.matrix_log(matrices, floor)


def with_eigenvalues(values, seed=0):
    """Give float32 matrices with random eigenvectors, for eigenvalues of shape (matrices, n)."""
    values = np.asarray(values)
    vectors, _ = np.linalg.qr(np.random.default_rng(seed).standard_normal((*values.shape, values.shape[-1])))
    matrices = torch.from_numpy(vectors * values[:, None] @ vectors.swapaxes(1, 2)).float()
    return (matrices + matrices.mT) / 2


def ordinary(count, n):
    return with_eigenvalues(np.random.default_rng(1).uniform(0.1, 10, (count, n)))


def scipy_log(matrices):
    logarithms = []
    for matrix in matrices.double().numpy():
        values, vectors = scipy.linalg.eigh(matrix)
        logarithms.append(vectors * np.log(values.clip(FLOOR)) @ vectors.T)
    return torch.from_numpy(np.stack(logarithms))


@settings(max_examples=40)
@given(n=st.integers(2, 64), decades=st.floats(0, 7), centre=st.floats(-1, 1), seed=st.integers(0, 1000))
@example(n=62, decades=0, centre=0, seed=0)
@example(n=62, decades=7, centre=0, seed=0)
def test_it_is_as_accurate_as_eigh_in_float32(n, decades, centre, seed):
    places = np.random.default_rng(seed).uniform(-0.5, 0.5, (27, n))
    places[:, :2] = [-0.5, 0.5]
    matrices = with_eigenvalues(10 ** (centre + decades * places), seed)
    exact = scipy_log(matrices)

    logarithms, valid = log_by_quadrature(matrices, FLOOR)
    error = torch.linalg.matrix_norm(logarithms - exact)[valid].median()
    error_of_eigh = torch.linalg.matrix_norm(spd.matrix_log(matrices, FLOOR) - exact)[valid].median()
    assert valid.all() or decades > 6  # rounding can make such a matrix singular
    # LAPACK solves a 2 × 2 matrix by a formula, with hardly any rounding.
    allowance = 3 if n > 2 else 15
    assert error <= allowance * error_of_eigh + 1e-6 * n**0.5


def test_the_quadrature_holds_over_its_whole_range():
    values = torch.logspace(np.log10(1.001 * LOWEST), np.log10(0.999 * HIGHEST), 600).reshape(-1, 3)
    logarithms, valid = log_by_quadrature(torch.diag_embed(values), FLOOR)
    assert valid.all()
    torch.testing.assert_close(logarithms, torch.diag_embed(values.log()), atol=5e-7, rtol=5e-7)


@pytest.mark.parametrize("coupling", [0, 1e-30, 1e-21, 1e-15, 1e-8])
def test_channels_that_hardly_covary_need_no_special_care(coupling):
    matrix = torch.block_diag(*ordinary(2, 4), torch.eye(3)) + coupling
    logarithms, valid = log_by_quadrature(matrix[None], FLOOR)
    assert valid.all()
    np.testing.assert_allclose(logarithms[0], scipy.linalg.logm(matrix.double().numpy()), atol=3e-6)


@pytest.mark.parametrize(
    ("floor", "expected"), [(1e-9, [1, 1, 0, 0, 0, 0]), (FLOOR, [1, 1, 0, 0, 0, 0]), (0.1, [1, 0, 0, 0, 0, 0])]
)
def test_eigenvalues_out_of_range_are_left_to_eigh(floor, expected):
    matrices = with_eigenvalues([[1, 2, 3], [0.05, 1, 2], [3e-6, 1, 2], [-1, 1, 2], [0, 0, 0], [1e4, 1e4, 2e5]])
    _, valid = log_by_quadrature(matrices, floor)
    assert valid.tolist() == expected
    by_band = matrices.reshape(3, 2, 3, 3)
    logarithms = log_among_many(by_band, floor)
    torch.testing.assert_close(logarithms, spd.matrix_log(by_band, floor), atol=2e-5, rtol=0)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf, 1e30])
def test_a_bad_entry_anywhere_is_found_and_spares_the_neighbours(bad):
    rows, columns = torch.tril_indices(5, 5)
    matrices = ordinary(30, 5)
    clean, _ = log_by_quadrature(matrices, FLOOR)
    matrices[torch.arange(0, 30, 2), rows, columns] = bad
    logarithms, valid = log_by_quadrature(matrices, FLOOR)
    assert valid.tolist() == [False, True] * 15
    assert torch.equal(logarithms[valid], clean[valid])


def test_neither_its_place_nor_the_threads_change_a_bit_of_a_result(monkeypatch):
    matrices = ordinary(45, 19)
    alone = torch.cat([log_among_many(matrix[None], FLOOR) for matrix in matrices])
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(log_among_many(matrices.mT, FLOOR), alone)
    assert torch.equal(alone, alone.mT)
    assert log_among_many(matrices[:0], FLOOR).shape == (0, 19, 19)


def test_only_much_plain_float32_loads_the_kernel(monkeypatch):
    loads = []
    monkeypatch.setattr(spd, "_log_kernel", lambda: loads.append(1) or log_by_quadrature)
    matrices = ordinary(4, 6)
    spd.matrix_log(matrices, FLOOR)
    log_among_many(matrices.double(), FLOOR)
    log_among_many(matrices.to("meta"), FLOOR)
    log_among_many(matrices[:, :1, :1], FLOOR)
    assert log_among_many(matrices.clone().requires_grad_(), FLOOR).requires_grad
    assert not loads
    spd.matrix_log(torch.eye(62).expand(600, 62, 62), FLOOR)
    assert loads


def test_a_training_set_loads_the_kernel_and_predicting_on_it_does_not(monkeypatch):
    loads = []
    monkeypatch.setattr(spd, "_log_kernel", lambda: loads.append(1) or log_by_quadrature)
    x = ordinary(6, 62).repeat(100, 1, 1)[:, None]
    model = Tangent(n_channels=62, n_classes=2)
    model.whitener = torch.eye(62)[None]
    model.theta = x[:1] / 62
    model.bias = torch.zeros(1)
    predicted = logits_of(model, x, torch.device("cpu"))
    assert not loads
    torch.testing.assert_close(model(x), predicted, atol=1e-5, rtol=1e-5)
    assert loads


def test_without_numba_the_result_is_the_same_and_a_note_says_so_once(monkeypatch, caplog):
    monkeypatch.setattr(spd, "_log_kernel", cache(spd._log_kernel.__wrapped__))
    monkeypatch.setitem(sys.modules, "emonet.features.log_kernel", None)
    matrices = ordinary(4, 6)
    for _ in range(2):
        assert torch.equal(log_among_many(matrices, FLOOR), spd.matrix_log(matrices, FLOOR))
    assert caplog.text.count("Numba cannot be loaded") == 1
