from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf

import emonet
from emonet.cli.main import main
from emonet.config.composing import compose
from emonet.config.members import suited_to
from emonet.config.reading import read_training_study
from emonet.data import simulate_ieeg
from emonet.data.study import make_study
from emonet.features import DifferentialEntropy, HilbertPower, MuscleActivity
from emonet.features.frontend.pipeline import Extractor
from emonet.features.frontend.preparation import make_frontends
from emonet.features.preprocess import Preprocess
from emonet.features.windows import Windowing
from emonet.models import KNN
from emonet.models.ensemble import Ensemble
from tests.own_models import read_epochs
from tests.support import EIGHT, FEW_CHANNELS, QUICK, SMALL_IEEG, TINY, Finished, refusal, train

DATA = (*TINY, FEW_CHANNELS, "data.effect=3", "adapt=subject", "validation.folds=2")
MEMBERS = "model.members=[tangent,'svm features=bandpower model.C=[1,10]','sae model.hidden=[4]']"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(tmp_path_factory.mktemp("ensemble"), *DATA, "model=ensemble", MEMBERS, "figures=true")


def test_each_member_scores_as_in_a_run_of_its_own(run, tmp_path):
    alone = train(tmp_path, *DATA, "model=svm", "features=bandpower", "model.C=[1,10]", "validation.use=3")
    assert run.results["members"]["svm"]["metrics"] == alone.results["metrics"]


def test_an_untrained_member_does_little_harm(run):
    scores = {
        name: own["metrics"]["window"]["balanced_accuracy"]["mean"] for name, own in run.results["members"].items()
    }
    assert scores["sae"] < 0.6
    assert run.score > max(scores.values()) - 0.05


def test_one_checkpoint_goes_from_the_signal_to_the_runs_predictions(run):
    table = emonet.load(run.checkpoint("fold-01")).predict(
        read_epochs().get_data()[0], sfreq=200, ch_names=EIGHT, unit="V"
    )
    np.testing.assert_allclose(table.filter(like="p_"), run.probabilities[:4], atol=1e-3)


def test_inspect_lists_the_members(run, capsys):
    assert main(["inspect", str(run.checkpoint("final"))]) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("Tangent(", "SAE(", "BandPower(", "ensemble"))


def test_its_config_spells_the_members_out_and_repeats_it(run, tmp_path):
    assert "emonet.features.BandPower" in (run.out / "config.yaml").read_text()
    assert main(["train", str(run.out / "config.yaml"), "figures=false", f"out={tmp_path}"]) == 0
    np.testing.assert_array_equal(Finished(tmp_path).probabilities, run.probabilities)


def test_features_that_read_around_a_window_are_joined_as_each_is_alone():
    study = make_study(simulate_ieeg(n_trials=2, n_probes=1, n_contacts=3, n_broken=0, sfreq=250))
    muscle = partial(MuscleActivity, bands=[[14, 50]], mains=None)
    parts = [
        DifferentialEntropy(),
        muscle(before=1.0, baseline="trial"),
        muscle(before=1.5, baseline="window"),
        HilbertPower(bands=[[14, 50]], covariate="sound", mains=None),
    ]
    frontends = list(make_frontends(study, Preprocess.only(), Windowing(1.0), dict(enumerate(parts))).values())
    recording, span = study.trials[0].recording, (2.0, 4.0)
    together = Extractor(frontends).extract(recording, span).features
    for frontend, found in zip(frontends, together, strict=True):
        torch.testing.assert_close(found, frontend.extract(recording, span).x, atol=1e-3, rtol=0)


def test_muscles_get_the_tracker_with_its_own_windows_and_the_checkpoint_streams(tmp_path):
    data = ("data=simulated_emg", "data.n_subjects=4", "data.n_trials=6", "data.duration=6", "protocol.folds=2")
    run, alone = (train(tmp_path / model, *data, f"model={model}") for model in ("ensemble", "valence_tracker"))
    assert run.results["members"]["valence_tracker"]["metrics"] == alone.results["metrics"]
    decoder, signal = emonet.load(run.checkpoint("final")), 9 * torch.randn(1, 9000).numpy()
    described = {"sfreq": 512, "ch_names": ["zygomaticus"], "unit": "uV"}
    stream = decoder.stream(**described)
    rows = pd.concat([*map(stream.push, np.array_split(signal, 7, axis=1)), stream.flush()])
    np.testing.assert_allclose(
        rows.filter(like="p_"), decoder.predict(signal, **described).filter(like="p_"), atol=1e-3
    )


def test_a_member_may_have_a_model_for_each_band(tmp_path):
    data = (*SMALL_IEEG, "data.n_trials=16", "data.duration=2", "protocol.folds=2")
    run, alone = (train(tmp_path / model, *data, f"model={model}") for model in ("ensemble", "qda"))
    assert run.results["members"]["qda"]["metrics"] == alone.results["metrics"]
    assert list(run.results["fits"][0]["members"]["qda"]["bands"]) == list(alone.results["bands"])


def weighed(outputs, y, n_trials):
    model = Ensemble([KNN(2)] * outputs.shape[1], "ab", [], regression=y.is_floating_point())
    model.weigh(outputs, y, torch.ones(len(y)), n_trials)
    return model


def test_weights_recover_the_true_odds_from_an_overconfident_member_and_a_useless_one():
    odds = torch.randn(8000)
    y = (torch.rand(8000) < odds.sigmoid()).long()
    outputs = torch.stack([torch.zeros(8000, 2), torch.stack([3 * odds, torch.randn(8000)], dim=1)], dim=2)
    assert weighed(outputs, y, 8000).weights.tolist() == pytest.approx([1 / 3, 0], abs=0.04)
    few = weighed(outputs, y, 4).weights * torch.tensor([3, 1])
    assert few[0] < 1.5 * few[1]


def test_ratings_are_weighed_by_their_precision():
    y = torch.randn(8000, 1)
    outputs = y[:, None] + torch.randn(8000, 2, 1) * torch.tensor([[1.0], [2.0]])
    assert weighed(outputs, y, 8000).weights.tolist() == pytest.approx([0.8, 0.2], abs=0.02)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("model.members=[svm]", "two or more"),
        ("model.members=[svm,nothing]", "nothing"),
        ("model.members=[svm,'knn window.length=2']", "share window"),
        ("model.members=[svm,valence_tracker]", "raw EMG"),
        ("model.members=[svm,ensemble]", "other than ensemble"),
        ("model.members=['qda features.covariate=a','qda features.covariate=b']", "covariates a, b"),
        ("per_band=true", "per_band"),
    ],
)
def test_mistakes(setting, words, tmp_path, capsys):
    message = refusal(capsys, "train", *QUICK, *DATA, "model=ensemble", setting, f"out={tmp_path}")
    assert words in message


def test_the_result_gives_each_members_alignment(tmp_path):
    members = "model.members=['hcnn align=coral',logistic]"
    run = train(tmp_path, *TINY, FEW_CHANNELS, "model=ensemble", members, "validation.use=0", "protocol=fixed")
    assert run.results["align"] == "hcnn: coral, logistic: none"


@pytest.mark.parametrize(
    ("settings", "members", "n_splits"),
    [
        (["data.n_subjects=2", "data.n_trials=6", "data.duration=20"], "tangent lowrank", 3),
        (["data.n_subjects=6", "data.n_trials=18", "data.duration=4"], "tangent lowrank", 3),
        (["data.n_subjects=28", "data.n_trials=18", "data.duration=20"], "tangent lowrank gru logistic", 1),
        (["data.n_subjects=6", "data.n_trials=18", "data.duration=20", "window.length=null"], "tangent lowrank", 3),
        (
            ["data.n_subjects=6", "data.n_trials=18", "data.duration=20", "protocol=cross_subject_stimulus"],
            "tangent lowrank logistic-3 logistic-4",
            3,
        ),
    ],
)
def test_the_members_and_the_validation_suit_the_study(settings, members, n_splits):
    config = OmegaConf.to_container(compose(["model=ensemble", "data.n_sessions=1", *settings]), resolve=True)
    suited = suited_to(config, read_training_study(config))
    assert [member["name"] for member in suited["model"]["members"]] == members.split()
    assert suited["validation"]["use"] == n_splits


@pytest.mark.parametrize(("subjects", "members"), [("[0,1,2]", "logistic sae"), ("[0,1,2,3]", "gru logistic")])
def test_it_runs_on_stored_features_in_longer_windows(subjects, members, shared, tmp_path):
    data = ("data=faced", f"data.path={shared / 'faced'}", f"data.subjects={subjects}", "window.length=5")
    run = train(tmp_path, *data, "model=ensemble", "adapt=standardize", "protocol.folds=2", "validation.use=1")
    assert list(run.results["members"]) == members.split()
    assert run.results["data"]["windows"] == 6 * run.results["data"]["trials"]
