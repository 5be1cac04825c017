"""A constructor is told about the data under the names that it uses, and never a wrong value."""

import json

from torch import nn

from tests.published.support import evaluate
from tests.support import FEW_CHANNELS, TINY, train


class Named(nn.Sequential):
    def __init__(self, num_classes=2, num_electrodes=32, chunk_size=128, sampling_rate=128, n_bands=9, channels=4):
        filters = nn.Conv1d(num_electrodes, channels * n_bands, sampling_rate // 2, stride=chunk_size)
        super().__init__(filters, nn.Flatten(), nn.Linear(channels * n_bands, num_classes))


def needs_bands(n_features, n_classes, n_bands):
    return nn.Sequential(nn.Flatten(), nn.Linear(n_features, n_classes))


def _make_class():
    class Local(nn.Sequential):
        def __init__(self, n_features, n_classes):
            super().__init__(nn.Flatten(), nn.Linear(n_features, n_classes))

    return Local


Made = _make_class()


def test_torcheegs_names_are_supplied_and_names_with_another_meaning_are_not(tmp_path):
    evaluate(Named, features="raw", out=tmp_path)
    supplied = json.loads((tmp_path / "results.json").read_text())["supplied"]
    assert supplied == {"Named": {"num_classes": 3, "num_electrodes": 8, "chunk_size": 200, "sampling_rate": 200}}


def test_the_signal_is_one_band_for_a_network_that_must_be_told():
    assert evaluate(needs_bands, features="raw").scores["supplied"]["needs_bands"]["n_bands"] == 1
    assert evaluate(needs_bands, features="de").scores["supplied"]["needs_bands"]["n_bands"] == 5


class Released(nn.Sequential):
    def __init__(self, n_features, num_classes=3, n_bands=9):
        super().__init__(nn.Flatten(), nn.Linear(n_features, num_classes), nn.Softmax(dim=1))


def test_a_config_of_the_last_release_tells_a_network_what_it_did(tmp_path):
    own = ("model=custom", f"model._target_={__name__}.Released", "features=raw", "validation.use=0")
    run = train(tmp_path, *TINY, FEW_CHANNELS, *own, "format_version=2")
    assert run.results["supplied"] == {"Released": {"n_features": 1600, "n_bands": 1}}
    assert run.probabilities.max() < 0.58  # e / (e + 2), as its probabilities were taken for logits


def test_a_class_that_a_function_made_trains_by_name(tmp_path):
    run = train(tmp_path, *TINY, FEW_CHANNELS, "model=custom", f"model._target_={__name__}.Made", "validation.use=0")
    assert len(run.predictions) == 72
