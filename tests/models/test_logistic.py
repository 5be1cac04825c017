import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.preprocessing import scale

import emonet
from emonet.models import Logistic


def fit(x, y, **settings):
    return emonet.fit(Logistic(tol=1e-6, **settings), x, y, accelerator="cpu")


@pytest.fixture
def data():
    x = torch.randn(400, 3, 4, dtype=torch.float64)
    return x, (x[:, 0, :3] + torch.randn(400, 3) + torch.tensor([1.0, 0, 0])).argmax(dim=1)


@pytest.mark.parametrize("strength", [0.001, 1.0])
def test_it_is_scikit_learns_logistic_regression_with_balanced_classes(data, strength):
    x, y = data
    vectors = scale(x.flatten(1).numpy())
    peer = LogisticRegression(C=strength, class_weight="balanced", tol=1e-10).fit(vectors, y)
    found = fit(x, y, n_classes=3, C=strength, clip=None)(x).softmax(dim=1)
    np.testing.assert_allclose(found, peer.predict_proba(vectors), atol=1e-4)


def test_for_ratings_it_is_scikit_learns_ridge(data):
    x, _ = data
    y = 5 + 2 * x[:, 1, :2] + torch.randn(400, 2)
    vectors = scale(x.flatten(1).numpy())
    found = fit(x, y, n_classes=2, C=0.01, clip=None, regression=True)(x)
    np.testing.assert_allclose(found, Ridge(100).fit(vectors, y).predict(vectors), atol=1e-4)


def test_it_finds_the_planted_features(data):
    weight = fit(*data, n_classes=3).weight
    assert weight.argmax(dim=1).tolist() == [0, 1, 2]


def test_the_units_of_the_features_do_not_matter(data):
    x, y = data
    other = 30 + x * torch.rand(3, 4).add(0.1)
    torch.testing.assert_close(fit(other, y, n_classes=3)(other), fit(x, y, n_classes=3)(x), atol=1e-5, rtol=0)


def test_an_artefact_has_a_bounded_effect(data):
    model = fit(*data, n_classes=3)
    window = data[0][:1].abs()
    torch.testing.assert_close(model(1e4 * window + 10), model(1e6 * window + 10))


@pytest.mark.parametrize("C", [1e5, 1e8])
def test_directions_without_data_get_no_weight_under_a_weak_penalty(C):
    y = torch.arange(60) % 3
    x = torch.randn(60, 200) + torch.randn(3, 200)[y] / 3
    model = emonet.fit(Logistic(3, C=C, clip=None), x, y)
    z = model.scaler(x).double()
    weight = model.weight.double()
    within_the_data = weight @ torch.linalg.pinv(z, rtol=1e-5) @ z
    assert (weight - within_the_data).norm() < 0.05 * weight.norm()
