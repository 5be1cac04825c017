"""The valence tracker, from the command line."""

import io

import numpy as np
import pandas as pd
import pytest

import emonet
from emonet.cli.main import main
from emonet.data import simulate_emg
from tests.support import refusal, train

SMALL = ("data=simulated_emg", "model=valence_tracker", "data.duration=6", "validation.use=0")
SIGNAL = {"sfreq": 512, "ch_names": ["zygomaticus"], "unit": "uV"}
FLAGS = ("--sfreq", "512", "--channels", "zygomaticus", "--unit", "uV")
HALVES = ("protocol.folds=2",)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(tmp_path_factory.mktemp("run"), *SMALL, *HALVES, "data.effect=4")


@pytest.fixture
def decoder(run):
    return emonet.load(run.checkpoint("final"))


def emg(seconds=90):
    """A muscle that is very quiet from 30 s to 55 s, and active otherwise."""
    times = np.arange(seconds * 512) / 512
    return np.random.default_rng(0).standard_normal((1, len(times))) * np.where((times > 30) & (times < 55), 2, 20)


def test_finds_the_planted_effect_and_none_without_it(run, tmp_path):
    assert run.score > 0.85
    assert 0.35 < train(tmp_path, *SMALL, *HALVES, "data.effect=0").score < 0.65
    assert run.predictions.groupby("label")["state"].mean().diff().iloc[-1] < 0  # low after high


@pytest.mark.parametrize(
    "settings", [("model.classifier=svm", "data.envelope=true"), ("model.classifier=knn", "data.hum=60")]
)
def test_other_classifiers_and_signals(settings, tmp_path):
    assert train(tmp_path, *SMALL, *HALVES, "data.effect=4", "data.n_subjects=2", *settings).score > 0.8


def test_all_of_a_hundred_simulated_subjects_converge(tmp_path):
    many = ("data.n_subjects=100", "data.n_trials=6", "data.duration=10", "protocol=fixed", "protocol.column=subject")
    final = train(tmp_path, *SMALL, *many, "protocol.test=1").results["fits"][-1]
    assert [each["converged"] for each in final["subjects"]] == [True] * 100


def test_all_real_subjects_converge_and_beat_chance(shared, tmp_path):
    data = ["data=table", f"data.path={shared / 'facial_emg'}", "data.sfreq=100", "data.unit=mV", "data.picks=[zyg]"]
    data += ["data.channels=[scl,zyg_raw,cor_raw,zyg,cor,angry,happy,neutral]", "data.classes=[angry,happy]"]
    run = train(tmp_path, *data, "data.envelope=true", "model=valence_tracker", "validation.use=0", "protocol.folds=3")
    assert [each["converged"] for each in run.results["fits"][-1]["subjects"]] == [True] * 18
    assert run.results["p_value"] < 0.05


def test_the_paper_repeats_its_splits_and_says_that_it_adapts(tmp_path, capsys):
    run = train(tmp_path, "experiment=yadav2019", "data.n_subjects=1", "data.duration=10", "protocol.repeats=5")
    assert run.predictions.groupby(["fold", "label"]).size().tolist() == [2] * 10
    assert run.results["metrics"]["trial"] == run.results["metrics"]["window"]  # each repeat votes alone
    assert "test windows included" in capsys.readouterr().out


def test_the_filter_is_causal_and_the_smoother_is_surer(decoder):
    whole, early = (decoder.track(emg()[:, : seconds * 512], causal=True, **SIGNAL) for seconds in (90, 40))
    pd.testing.assert_frame_equal(early[:76], whole[:76], atol=1e-4)  # the notch filters look 1.65 s ahead
    smooth = decoder.track(emg(), **SIGNAL)
    assert (smooth["state_high"] - smooth["state_low"]).mean() < (whole["state_high"] - whole["state_low"]).mean()


@pytest.mark.parametrize("track", [False, True])
def test_streams(decoder, track):
    stream, cuts = decoder.stream(**SIGNAL, track=track), np.sort(np.random.default_rng(0).integers(0, 40 * 512, 60))
    rows = [*map(stream.push, np.split(emg(40), cuts, axis=1)), stream.flush()]
    expected = decoder.track(emg(40), causal=True, **SIGNAL) if track else decoder.predict(emg(40), **SIGNAL)
    pd.testing.assert_frame_equal(pd.concat(rows, ignore_index=True), expected, atol=1e-4)


def test_predict_lists_low_episodes_and_plots_the_state(run, tmp_path, capsys):
    np.save(tmp_path / "emg.npy", emg())

    def predict(*flags):
        capsys.readouterr()
        assert main(["predict", str(run.checkpoint("final")), str(tmp_path / "emg.npy"), *FLAGS, *flags]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    table = predict("--plot", str(tmp_path / "state.png"))
    assert ((table["state_low"] < table["state"]) & (table["state"] < table["state_high"])).all()
    assert (tmp_path / "state.png").stat().st_size > 5000
    np.testing.assert_allclose(predict("--low-for", "20")[["onset", "duration"]], [[30, 25]], atol=1)
    assert predict("--low-for", "30").empty


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["data.sfreq=100"], "data.envelope=true"),
        (["data.envelope=true", "model=svm"], "need a raw signal"),
        (["data.envelope=true", "preprocess.l_freq=1"], "keep its level"),
        (["window.length=0.2"], "shorter than features.bin"),
    ],
)
def test_mistakes_are_named(settings, message, tmp_path, capsys):
    assert message in refusal(capsys, "train", *SMALL, *settings, f"out={tmp_path}")


def test_simulated_labels_follow_the_ratings():
    trials = simulate_emg(n_subjects=1).trials
    assert [float(t.columns["valence"]) > 5 for t in trials] == [t.columns["label"] == "high" for t in trials]
    assert sum(t.columns["label"] == "high" for t in trials) == 8
