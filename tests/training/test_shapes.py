"""A network that was written for other features says which would fit."""

import pytest
import torch
from torch import nn

import emonet
from emonet.models.base import Wrapped
from emonet.training.fit import Fit
from emonet.training.setup import Setup
from emonet.training.strategies import prepare
from tests.own_models import Plain

OTHERS = {"raw": (8, 200), "covariance": (8, 8)}


def for_raw_signal(n_channels):
    return Wrapped(nn.Sequential(nn.Conv1d(n_channels, 4, 15), nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(4, 3)))


def try_on_de(network, **settings):
    setup = Setup(torch.randn(30, 8, 5), torch.arange(30) % 3, {"accelerator": "cpu"}, **settings)
    prepare(Fit(network, torch.arange(30)), setup)


@pytest.mark.parametrize("rebuild", [None, lambda shape: for_raw_signal(shape[0])])
def test_the_message_has_the_shape_the_cause_and_the_features_that_fit(rebuild):
    with pytest.raises(emonet.InputError, match=r"\(windows, 8, 5\).*Kernel size.*Use features=raw") as refusal:
        try_on_de(for_raw_signal(8), other_features=OTHERS, rebuild=rebuild)
    assert "covariance" not in str(refusal.value)


def test_the_network_is_built_anew_for_each_shape():
    def rebuild(shape):
        return Wrapped(nn.Sequential(nn.Conv1d(8, 1, 7), nn.Flatten(), nn.Linear(max(shape[1] - 6, 1), 3)))

    with pytest.raises(emonet.InputError, match=r"features=raw \(windows, 8, 200\) or features=covariance"):
        try_on_de(rebuild((8, 5)), other_features=OTHERS, rebuild=rebuild)


def test_where_nothing_fits_the_message_points_to_the_users_line():
    with pytest.raises(emonet.InputError, match=r"own_models.py, line \d+.*also fails on features=raw and"):
        try_on_de(Wrapped(Plain(7, 3)), other_features=OTHERS)


@pytest.mark.parametrize(
    "layer",
    [
        nn.Linear(7, 3),
        nn.Conv1d(4, 3, 1),
        nn.Conv2d(1, 3, 1),
        nn.Conv3d(1, 3, 1),
        nn.BatchNorm1d(3),
        nn.BatchNorm2d(3),
        nn.LayerNorm(7),
        nn.MaxPool1d(20),
        nn.AvgPool2d(20),
        nn.GRU(7, 3),
        nn.Flatten(3),
    ],
    ids=lambda layer: type(layer).__name__,
)
def test_the_shape_errors_of_torchs_layers_are_recognised(layer):
    with pytest.raises(emonet.InputError, match=r"cannot take features of shape \(windows, 8, 5\)"):
        try_on_de(Wrapped(layer))


def test_another_runtime_error_keeps_its_traceback():
    with pytest.raises(RuntimeError, match="dtype"):
        try_on_de(Wrapped(nn.Sequential(nn.Linear(5, 5), nn.Linear(5, 3).double())), other_features=OTHERS)
