"""The batched L-BFGS."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from emonet.models.lbfgs import InverseHessian, minimise


def rosenbrock(x):
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(dim=1)


@pytest.mark.parametrize("n_updates", [4, 7])
def test_the_triangular_systems_give_scipys_inverse_hessian_of_the_last_steps(n_updates):
    root = torch.randn(6, 6, dtype=torch.float64)
    steps = torch.randn(n_updates, 6, dtype=torch.float64)
    changes = steps @ (root @ root.T + torch.eye(6))
    vector = torch.randn(1, 1, 6, dtype=torch.float64)
    hessian = InverseHessian(vector, 4)
    for step, change in zip(steps, changes, strict=True):
        hessian.update(step[None, None], change[None, None])

    # SciPy starts from the identity, so it gets changes in units in which that is the right scale.
    scale = float(steps[-1] @ changes[-1] / changes[-1].square().sum())
    peer = scipy.optimize.LbfgsInvHessProduct(steps[-4:].numpy(), scale * changes[-4:].numpy())
    expected = scale * peer.matvec(vector[0, 0])
    np.testing.assert_allclose(hessian.times(vector)[0, 0], expected, rtol=1e-9)


def test_every_start_reaches_the_minimum_of_rosenbrocks_valley():
    x = torch.randn(8, 2, dtype=torch.float64)
    for _ in range(10):
        (x,) = minimise(rosenbrock, [x], 20)
    torch.testing.assert_close(x, torch.ones_like(x), atol=1e-5, rtol=0)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.floats(0.01, 30))
def test_no_value_rises_and_no_problem_feels_another(seed, spread):
    x = spread * torch.randn(3, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    x[2] = torch.nan
    (together,) = minimise(rosenbrock, [x], 6)
    (alone,) = minimise(rosenbrock, [x[:1]], 6)
    assert (rosenbrock(together[:2]) <= rosenbrock(x[:2])).all()
    torch.testing.assert_close(together[:1], alone)


def test_a_step_out_of_the_functions_domain_is_not_taken():
    def barrier(x):
        return (5 * x - x.log()).sum(dim=1)

    (x,) = minimise(barrier, [torch.full((1, 1), 0.9, dtype=torch.float64)], 30)
    torch.testing.assert_close(x, torch.full_like(x, 0.2))
