"""Scores hold up: nothing about a test fold reaches its model."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import emonet
from emonet.cli.main import main
from emonet.evaluation.protocols import Finetune
from tests.own_models import Plain, read_epochs
from tests.support import FEW_CHANNELS, TINY, Finished, train, write_raw, write_study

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


def rate(row, signal, relabel):
    """Add a rating. With ``relabel``, subject 02 gets other labels and ratings for the same signals."""
    row["valence"] = int(row["stimulus"]) % 3 + int(row["subject"])
    if row["subject"] == "02" and relabel:
        row["label"] = {"positive": "neutral", "neutral": "negative", "negative": "positive"}[row["label"]]
        row["valence"] = 9 - 2 * row["valence"]


@pytest.mark.parametrize(
    "settings",
    [
        ["model=ensemble", "model.members=[tangent,hcnn,'logistic context=2']", "adapt=standardize"],
        ["model=ensemble", "model.members=[logistic,knn]", "task=regression", "data.target=valence", "adapt=running"],
        ["model=hcnn", "task=regression", "data.target=valence"],
    ],
    ids=["ensemble", "ensemble of ratings", "regression"],
)
def test_other_labels_for_the_test_subject_change_none_of_its_predictions(settings, tmp_path):
    predictions = []
    for relabel in (False, True):
        home = tmp_path / str(relabel)
        run = train(home / "run", *write_study(home / "data", edit=partial(rate, relabel=relabel)), *settings)
        predictions.append(run.predictions.set_index("subject").filter(regex="^p_|^predicted_"))
    before, after = predictions
    pd.testing.assert_frame_equal(before.loc["02"], after.loc["02"], atol=1e-6)
    assert np.abs(before.loc["01"] - after.loc["01"]).to_numpy().max() > 1e-3


@pytest.mark.parametrize("model", ["hcnn", "logistic"])
def test_other_labels_for_the_test_trials_change_no_prediction_after_fine_tuning(model, tmp_path):
    """The folds of protocol=finetune are stratified by label, so they are held fixed here."""
    plan = Finetune.plan
    planned = {}

    def same_folds(protocol, table, seed):
        return planned.setdefault(len(table), plan(protocol, table, seed))

    def swap(row, signal):
        if row["file"] in tested_files:
            row["label"] = {"positive": "neutral", "neutral": "negative", "negative": "positive"}[row["label"]]

    runs, tested_files = [], set()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Finetune, "plan", same_folds)
        for name in ("before", "after"):
            data = write_study(tmp_path / name / "data", edit=swap)
            run = train(tmp_path / name / "run", *data, f"model={model}", "protocol=finetune", "protocol.folds=2")
            runs.append(run.predictions.set_index("fold"))
            tested_files = {Path(file).name for file in runs[0].loc["02-1", "file"]}
    before, after = runs
    assert (before.loc["02-1", "label"] != after.loc["02-1", "label"]).all()
    pd.testing.assert_frame_equal(*(run.loc["02-1"].filter(like="p_") for run in runs), atol=1e-6)
    assert np.abs(before.loc["02-2"].filter(like="p_") - after.loc["02-2"].filter(like="p_")).to_numpy().max() > 1e-4


NOISE = (*TINY, FEW_CHANNELS, "data.effect=0", "validation.use=0")


def test_starting_from_weights_that_have_seen_the_test_trials_is_marked(tmp_path, capsys):
    first = train(tmp_path / "first", *NOISE)
    again = train(tmp_path / "again", *NOISE, f"init={first.checkpoint('final')}")
    assert (again.results["leaky"], again.results["leak"]) == (True, "weights")
    assert "does not show that the model beats chance" in capsys.readouterr().out
    assert any("trained on 18 of these 18 trials" in note for note in again.results["notes"])

    others = train(tmp_path / "others", *NOISE, "data.seed=1", f"init={first.checkpoint('final')}")
    assert others.results["leaky"] is False
    # What the first run saw is still known two checkpoints later.
    back = train(tmp_path / "back", *NOISE, f"init={others.checkpoint('final')}")
    assert back.results["leaky"] is True


def test_weights_that_saw_only_the_training_trials_are_no_leak(tmp_path):
    held_out = (*NOISE, "protocol=fixed", "protocol.column=subject", "protocol.test=1")
    first = train(tmp_path / "first", *held_out)
    assert train(tmp_path / "again", *held_out, f"init={first.checkpoint('fold-test')}").results["leaky"] is False


def test_a_module_taken_out_of_a_decoder_brings_its_history():
    epochs = read_epochs()
    quick = {"trainer__max_epochs": 1, "validation__use": 0, "new_stimuli": False}
    trained = emonet.evaluate(epochs, Plain, **quick).decoder.model.module
    assert emonet.evaluate(epochs, trained, **quick).scores["leak"] == "weights"


def test_other_people_of_eegmat_raise_no_alarm(shared, tmp_path):
    data = ("data=table", f"data.path={shared / 'eegmat' / 'trials.csv'}", "figures=false")
    run = train(tmp_path / "run", *data, "data.subjects=[00,01,02,03,04,05]", "model=logistic", "protocol.folds=2")
    for subjects, leaky in {"[06,07,08,09,10,11]": False, "[05,06]": True}.items():
        out = tmp_path / str(leaky)
        assert main(["score", str(run.checkpoint("final")), *data, f"data.subjects={subjects}", f"out={out}"]) == 0
        assert Finished(out).results["leaky"] is leaky
