"""Scores hold up: nothing about a test fold reaches its model."""

import numpy as np
import pandas as pd
import pytest
import torch

import emonet
from tests.support import FEW_CHANNELS, train, write_raw, write_study

FINGERPRINTS = ("data.effect=0", "data.fingerprint=0.6", "data.n_subjects=4", "data.n_trials=18", "data.duration=5")
SOUND = ["within_subject", "cross_session", "cross_subject", "cross_subject_stimulus", "finetune", "fixed"]


@pytest.mark.parametrize("protocol", SOUND)
def test_fingerprints_without_an_effect_leave_sound_protocols_at_chance(protocol, tmp_path):
    run = train(tmp_path, *FINGERPRINTS, "model=knn", "validation.use=0", f"protocol={protocol}")
    trials = run.predictions["trial"].nunique()
    assert abs(run.score - 1 / 3) < 2.5 * np.sqrt(2 / 9 / trials)
    assert run.results["leaky"] is False


@pytest.mark.parametrize("model", [["model=knn"], ["model=hcnn", "trainer.max_epochs=30"]])
def test_the_same_fingerprints_inflate_shuffled_windows(model, tmp_path, capsys):
    run = train(tmp_path, *FINGERPRINTS, *model, "validation.use=0", "protocol=shuffled_windows", "protocol.folds=3")
    assert run.score > 0.55
    assert run.results["leaky"] is True
    assert "LEAKY" in capsys.readouterr().out


def weights(run, stem):
    return emonet.load(run.checkpoint(stem)).model.state_dict()


def assert_differ(first, second):
    assert any(not torch.equal(first[name], second[name]) for name in first)


@pytest.mark.parametrize(
    "model",
    [
        ["model=hcnn", "model.min_steps=0", "model.lr=[0.02,0.005]"],
        ["model=sae"],
        ["model=svm"],
        ["model=lowrank", "model.penalty=[0.3,0.1]", "validation.use=1"],
        ["model=gnmf_isc", "features.electrodes=T7", "model.max_iter=10", "validation.use=0"],
    ],
)
def test_a_test_folds_signals_and_labels_leave_its_weights_unchanged(model, tmp_path):
    def spoil(row, signal):
        if row["subject"] == "02":
            signal[:] = 50 * np.random.default_rng(int(row["stimulus"])).normal(size=signal.shape)
            row["label"] = "neutral" if row["stimulus"] < "05" else "positive"

    runs = [
        train(tmp_path / name / "run", *write_study(tmp_path / name / "data", edit=edit), *model)
        for name, edit in (("clean", None), ("spoiled", spoil))
    ]
    torch.testing.assert_close(*(weights(run, "fold-02") for run in runs), atol=1e-6, rtol=0)
    assert_differ(*(weights(run, "fold-01") for run in runs))


def test_no_filter_carries_a_test_trial_into_its_neighbours_in_the_same_file(tmp_path):
    rows = {"file": "one_raw.fif", "subject": "1", "onset": 3 * np.arange(8), "duration": 3, "label": list("abababab")}
    pd.DataFrame(rows).assign(split=["train"] * 3 + ["test"] * 2 + ["train"] * 3).to_csv(
        tmp_path / "t.csv", index=False
    )
    signal, runs = 20 * np.random.default_rng(0).normal(size=(8, 4800)), []
    for gain in (1, 100):
        signal[:, 1800:3000] *= gain
        write_raw(tmp_path / "one_raw.fif", signal)
        data = ("data=table", f"data.path={tmp_path / 't.csv'}", "preprocess.sfreq=128")
        runs.append(train(tmp_path / str(gain), *data, "protocol=fixed", "model=knn"))
    torch.testing.assert_close(*(weights(run, "fold-test") for run in runs), atol=0, rtol=0)
    assert_differ(*(weights(run, "final") for run in runs))


def test_a_search_chooses_inside_each_fold_and_refits_on_all_its_rows(tmp_path):
    data = ("data.n_subjects=3", "data.duration=4", "data.effect=2", FEW_CHANNELS)
    searched = train(tmp_path / "searched", *data, "model=svm", "model.gamma=[100,0.02]")
    given = train(tmp_path / "given", *data, "model=svm", "model.gamma=0.02")
    assert [fit["chosen"] for fit in searched.results["fits"]] == [{"gamma": 0.02}] * 4
    np.testing.assert_array_equal(searched.probabilities, given.probabilities)
    assert [fit["n_train"] for fit in searched.results["fits"]] == [144, 144, 144, 216]
