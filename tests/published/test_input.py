"""``model.input`` gives a network the axes that it was written for."""

import numpy as np
import pytest
import torch
from scipy.signal import fftconvolve
from torch import nn

import emonet
from emonet.features.filters import design_filter
from emonet.models.axes import Arrangement, parse_grid, parse_input
from emonet.models.base import Wrapped
from emonet.training.fit import Fit
from emonet.training.sequences import make_batches
from emonet.training.setup import Setup
from tests.published.support import epochs, evaluate
from tests.support import FEW_CHANNELS, TINY, refusal, train

CAP = {"channels": ["Fp1", "Cz", "O2"], "positions": {}, "sfreq": 200.0, "bands": [[4, 7], [14, 30]]}
DE = CAP | {"axes": ["channels", "bands"], "shape": [3, 2]}
RAW = CAP | {"axes": ["channels", "times"], "shape": [3, 100]}


def arranged(x, words, layout, grid_size=None):
    return Arrangement(parse_input(words), layout, parse_grid(grid_size), 5)(x)


class OnePlane(nn.Sequential):
    """Takes (windows, 1, channels, times), with TorchEEG's names."""

    def __init__(self, num_electrodes=28, num_classes=2, sampling_rate=128, in_channels=1):
        filters = nn.Conv2d(in_channels, 4, (num_electrodes, sampling_rate // 4), stride=50)
        super().__init__(filters, nn.BatchNorm2d(4), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4, num_classes))


class OnScalp(nn.Sequential):
    """Takes (windows, in_channels, height, width)."""

    def __init__(self, in_channels=4, grid_size=(9, 9), num_classes=2):
        n_cells = grid_size[0] * grid_size[1]
        super().__init__(nn.Conv2d(in_channels, 2, 1), nn.Flatten(), nn.Linear(2 * n_cells, num_classes))


class OverSteps(nn.Module):
    def __init__(self, n_steps, n_channels, n_bands, n_classes):
        super().__init__()
        self.head = nn.Linear(n_steps * n_channels * n_bands, n_classes)

    def forward(self, x):
        assert x.ndim == 4
        return self.head(x.view(len(x), -1))


def test_axes_are_reordered_and_added():
    x = torch.randn(4, 3, 2)
    assert torch.equal(arranged(x, "bands 1 channels", DE), x.mT[:, :, None])
    assert torch.equal(arranged(x[..., :1], [1, "channels"], DE | {"shape": [3, 1]}), x[:, None, :, 0])


def test_electrodes_lie_where_they_are_on_the_scalp():
    x = torch.randn(4, 3, 2)
    expected = torch.zeros(4, 2, 9, 9)
    for channel, (row, column) in enumerate([(0, 3), (4, 4), (8, 5)]):
        expected[:, :, row, column] = x[:, channel]
    assert torch.equal(arranged(x, "bands height width", DE), expected)
    doubled = expected.repeat_interleave(2, dim=-1)
    assert torch.equal(arranged(x, "height width bands", DE, [9, 18]), doubled.movedim(1, -1))


def test_the_signal_is_divided_into_bands_as_a_fir_filter_would():
    x = torch.randn(2, 3, 100)
    by_band = arranged(x, "bands channels times", RAW)
    for index, (low, high) in enumerate(RAW["bands"]):
        taps = design_filter(200.0, low, high, ())
        padded = np.pad(x.numpy(), [(0, 0), (0, 0), (len(taps) // 2,) * 2], mode="reflect")
        np.testing.assert_allclose(
            by_band[:, index], fftconvolve(padded, taps[None, None], "valid", axes=-1), atol=1e-5
        )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("batch channels bands", "names the axes after the batch"),
        ("bands height", "both height and width"),
        ("channels bands bands", "bands twice"),
        ("1 channels times", "nothing gives it times. features=raw"),
        ("1 channels", "no place for bands"),
    ],
)
def test_axes_that_the_features_cannot_give_are_refused(words, message):
    with pytest.raises(emonet.InputError, match=message):
        arranged(torch.zeros(1, 3, 2), words, DE)


def test_a_length_without_its_axis_is_refused():
    with pytest.raises(emonet.InputError, match="grid_size does nothing unless"):
        evaluate(OnePlane, model__grid_size=16)


def test_a_network_trains_from_the_command_line_and_its_checkpoint_predicts(tmp_path):
    own = ("model=custom", f"model._target_={__name__}.OnScalp", "validation.use=0", "+model.grid_size=[8,9]")
    by_band = ("+model.input=bands height width", "+model.in_channels=5")
    run = train(tmp_path, *TINY, FEW_CHANNELS, "data.effect=3", *own, *by_band)
    table = emonet.load(run.checkpoint("fold-01"), allow=[OnScalp]).predict(epochs()[0])
    np.testing.assert_allclose(table.filter(like="p_"), run.probabilities[:4], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("OnePlane", "Use features=raw '+model.input=1 channels times'"),
        ("OnScalp", "Use '+model.input=bands height width' +model.in_channels=5,"),
    ],
)
def test_a_failed_first_pass_names_the_input_that_fits(name, advice, tmp_path, capsys):
    own = ("model=custom", f"model._target_={__name__}.{name}")
    message = refusal(capsys, "train", *TINY, FEW_CHANNELS, *own, f"out={tmp_path}")
    assert "shape (windows, 8, 5)" in message
    assert advice in message


@pytest.mark.parametrize(
    ("rows_per_window", "expected"), [(1, [[0, 0, 1], [3, 4, 5], [6, 6, 7]]), (2, [[1, 1, 1], [1, 3, 5], [7, 7, 7]])]
)
def test_steps_are_the_past_of_the_same_trial_and_band(rows_per_window, expected):
    x = torch.arange(12.0)[:, None, None].expand(12, 3, 2)
    setup = Setup(x, torch.arange(12) // 6, {"accelerator": "cpu"}, trials=np.arange(12) // 6)
    setup.rows_per_window = rows_per_window
    network = Wrapped(OverSteps(3, 3, 2, 2), input="steps channels bands", n_steps=3, feature_layout=DE)
    batches = make_batches([Fit(network, torch.arange(12))], setup, x)
    (batch,) = batches.validation({0: torch.tensor([1, 5, 7])})
    steps, y, _ = batches.read(batch, {"scaler.mean": torch.zeros(1, 3, 2), "scaler.gain": torch.ones(1, 3, 2)})
    assert steps[0, :, :, 0, 0].tolist() == expected
    assert y.tolist() == [[0, 0, 1]]


def test_a_network_over_steps_predicts_from_the_past_alone():
    settings = {"model__input": "steps channels bands", "model__n_steps": 3, "validation__use": 1, "augment": "eeg"}
    result = evaluate(OverSteps, **settings)
    assert result.scores["past"]["recurrent"]
    model = result.decoder.model
    x = torch.randn(6, 8, 5)
    steps = model.scaler(x)[torch.tensor([[0, 0, 0], [0, 0, 1], [0, 1, 2], [1, 2, 3], [2, 3, 4], [3, 4, 5]])]
    torch.testing.assert_close(model(x), model.module(steps))
    first, state = model.advance(x[None, :1])
    rest, _ = model.advance(x[None, 1:], state)
    torch.testing.assert_close(torch.cat([first, rest], dim=1)[0], model(x))
