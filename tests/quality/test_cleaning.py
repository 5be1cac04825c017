import sys

import numpy as np
import pandas as pd
import pytest

import emonet
from emonet.cli.main import main
from emonet.data.formats import from_array
from emonet.features.cleaning import Cleaning
from examples.own_cleaning import remove_blinks
from tests.support import refusal, train, write_study

SOURCE = """
calls = []

def clean(raw, gain=1.0):
    calls.append(raw.ch_names)
    return raw.apply_function(lambda x: gain * x)
"""
SIGNAL = np.random.default_rng(0).laplace(0, 5, (4, 3000))
NAMES = ["Fp1", "Fz", "Cz", "Pz"]


def test_it_runs_in_training_and_prediction_and_keys_the_cache(tmp_path, monkeypatch, capsys):
    (tmp_path / "my_cleaning.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    data = write_study(tmp_path / "study", n_trials=3, duration=2.0)
    settings = (*data, "model=logistic", "validation.use=0", "+preprocess._target_=my_cleaning.clean")
    run = train(tmp_path / "a", *settings, "+preprocess.gain=3")
    module = sys.modules["my_cleaning"]
    assert len(module.calls) == 9
    train(tmp_path / "cached", *settings, "+preprocess.gain=3")
    assert len(module.calls) == 9
    train(tmp_path / "other_gain", *settings, "+preprocess.gain=2")
    assert len(module.calls) == 18
    (tmp_path / "my_cleaning.py").write_text(SOURCE + "# edited")
    train(tmp_path / "edited", *settings, "+preprocess.gain=3")
    assert len(module.calls) == 27

    tested = run.predictions[run.predictions["file"] == run.predictions["file"][0]]
    checkpoint = run.checkpoint("fold-01")
    command = ["predict", str(checkpoint), str(tmp_path / "study" / tested["file"][0]), f"--out={tmp_path / 'p.csv'}"]
    assert "--allow my_cleaning.clean" in refusal(capsys, *command)
    assert main([*command, "--allow", "my_cleaning.clean"]) == 0
    predicted = pd.read_csv(tmp_path / "p.csv")
    np.testing.assert_allclose(predicted.filter(regex="^p_"), tested.filter(regex="^p_"), atol=1e-4)

    decoder = emonet.load(checkpoint, allow=[module.clean])
    with pytest.raises(emonet.InputError, match="needs the whole recording"):
        decoder.stream(sfreq=200, ch_names=decoder.channels, unit="uV")
    assert "gian" in refusal(capsys, "train", *settings, "+preprocess.gian=3", f"out={tmp_path / 'typo'}")


def test_the_example_removes_planted_blinks():
    blinks = 200 * np.exp(-(((np.arange(3000) % 300 - 150) / 10) ** 2))
    recording = from_array(SIGNAL + np.outer([1, 0.5, 0.2, 0.1], blinks), 100, NAMES, "uV", "a")
    cleaned = Cleaning(remove_blinks)(recording).read(range(4), 0, 3000)
    assert abs(np.corrcoef(cleaned[1], blinks)[0, 1]) < 0.2
    assert np.corrcoef(cleaned[3], SIGNAL[3])[0, 1] > 0.95


def test_it_may_resample_and_mark_channels():
    def clean(raw):
        raw.info["bads"] = ["Cz"]
        return raw.resample(50)

    cleaned = Cleaning(clean)(from_array(SIGNAL, 100, NAMES, "uV", "a").with_joins({1000: 1.0}))
    assert (cleaned.sfreq, cleaned.duration, cleaned.joins, cleaned.bads) == (50, 30, (500,), ("Cz",))


@pytest.mark.parametrize(("clean", "cause"), [(lambda raw: None, "must return"), (lambda raw: raw.crop(1), "length")])
def test_a_wrong_result_is_refused(clean, cause):
    with pytest.raises(emonet.InputError, match=cause):
        Cleaning(clean)(from_array(SIGNAL, 100, NAMES, "uV", "a"))
