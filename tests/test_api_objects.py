"""Keywords, splitters and instances in ``emonet.evaluate``, ``emonet.Classifier`` and ``emonet.fit``."""

import json
import logging
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from lightning.pytorch.callbacks import Callback
from sklearn.base import clone
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, LeaveOneGroupOut, StratifiedKFold
from sklearn.pipeline import make_pipeline
from torch import nn

import emonet
from emonet.cli.main import main
from emonet.features import DifferentialEntropy
from tests.own_models import read_epochs
from tests.support import EIGHT, Finished, write_study

EPOCHS = read_epochs()
X, Y = EPOCHS.get_data() * 1e6, EPOCHS.metadata["label"].to_numpy(str)
evaluate = partial(emonet.evaluate, EPOCHS, new_stimuli=False)
BRIEF = {"trainer__max_epochs": 2, "validation__use": 0}


class Net(nn.Sequential):
    def __init__(self, n_features=40, n_classes=3, width=4):
        super().__init__(nn.Flatten(), nn.Linear(n_features, width), nn.Tanh(), nn.Linear(width, n_classes))


def make_net(n_features, n_classes, width=4):
    return Net(n_features, n_classes, width)


def probabilities(result):
    return result.predictions.filter(regex="^p_").to_numpy()


def test_keywords_do_what_overrides_do():
    by_keyword = evaluate("svm", model__C=np.float64(0.1), window__length=2, adapt="subject", trainer="cpu")
    by_override = evaluate("svm", overrides=["model.C=0.1", "window.length=2", "adapt=subject", "trainer=cpu"])
    np.testing.assert_array_equal(probabilities(by_keyword), probabilities(by_override))
    assert len(by_keyword.predictions) == 2 * len(EPOCHS)


def test_an_array_of_values_is_searched():
    fit = evaluate("svm", model__gamma=np.array([100, 0.02])).scores["fits"][0]
    assert fit["chosen"] == {"gamma": 0.02}


def test_a_list_is_searched_for_a_setting_whose_default_is_none():
    fit = evaluate(RandomForestClassifier(5, random_state=0), model__max_depth=[1, 4]).scores["fits"][0]
    assert [candidate["settings"] for candidate in fit["candidates"]] == [{"max_depth": 1}, {"max_depth": 4}]


def test_a_keyword_reaches_into_a_pipeline_and_leaves_the_callers_alone():
    pipeline = make_pipeline(LogisticRegression())
    weak = evaluate(pipeline, model__logisticregression__C=1e-9)
    assert np.abs(probabilities(weak) - 1 / 3).max() < 0.01
    assert pipeline[0].C == 1


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"adpat": "subject"}, "Did you mean adapt"),
        ({"length": 2}, "Did you mean window__length"),
        ({"window__lenght": 2}, "It takes length, step"),
        ({"model__c": 1}, "no setting c"),
        ({"model__C": object()}, "takes numbers"),
        ({"model__C": 1, "overrides": ["model.C=2"]}, "Set it once"),
        ({"protocol": 5}, "scikit-learn splitter"),
        ({"protocol": GroupKFold(5)}, "18 trials of 3 subject"),
        ({"protocol": GroupKFold(3), "protocol__folds": 2}, "does not reach GroupKFold"),
    ],
)
def test_mistakes(settings, words):
    with pytest.raises(emonet.InputError, match=words):
        evaluate("svm", **settings)


def test_a_group_splitter_gets_the_subjects():
    result = evaluate("knn", LeaveOneGroupOut())
    np.testing.assert_array_equal(probabilities(result), probabilities(evaluate("knn", "cross_subject")))
    assert (result.scores["protocol"], result.scores["held_out"]) == ("LeaveOneGroupOut", ["subject"])


def test_a_shuffling_splitter_keeps_trials_whole_and_its_config_repeats_the_run(tmp_path):
    write_study(tmp_path / "data")
    result = emonet.evaluate(
        tmp_path / "data", "knn", StratifiedKFold(3, shuffle=True), out=tmp_path / "run", figures=False
    )
    assert set(result.predictions.groupby("trial")["fold"].nunique()) == {1}
    assert not result.scores["leaky"]
    assert main(["train", str(tmp_path / "run" / "config.yaml"), f"out={tmp_path / 'again'}"]) == 0
    np.testing.assert_allclose(Finished(tmp_path / "again").probabilities, probabilities(result), atol=1e-6)


def test_a_splitter_that_tests_on_its_training_trials_is_marked():
    class Careless:
        def split(self, x, y, groups):
            yield np.arange(len(x)), np.arange(6)

    assert evaluate("knn", Careless()).scores["leak"] == "windows"


def test_each_fold_starts_from_a_copy_of_an_instances_weights(tmp_path):
    net = Net(width=7)
    before = {name: value.clone() for name, value in net.state_dict().items()}
    result = evaluate(net, model__lr=1e-7, out=tmp_path, figures=False, **BRIEF)
    torch.testing.assert_close(net.state_dict(), before, atol=0, rtol=0)
    for path in (tmp_path / "checkpoints").iterdir():
        decoder = emonet.load(path, allow=[Net(width=7)])
        torch.testing.assert_close(decoder.model.module.state_dict(), before, atol=1e-5, rtol=0)
    assert len(result.decoder.predict(EPOCHS[0])) == 4
    with pytest.raises(emonet.InputError, match="instance"):
        emonet.load(path, allow=[Net])
    with pytest.raises(emonet.InputError, match="another run"):
        evaluate(Net(width=7), model__lr=1e-7, out=tmp_path, figures=False, **BRIEF)


def test_an_instance_of_a_built_in_model_keeps_its_settings():
    found = evaluate(emonet.models.SVM(n_classes=3, C=0.1))
    np.testing.assert_array_equal(probabilities(found), probabilities(evaluate("svm", model__C=0.1)))


def test_a_factory_trains_as_the_class_that_it_builds():
    from_class = evaluate(Net, model__width=6, **BRIEF)
    for factory, settings in {make_net: {"model__width": 6}, partial(make_net, width=6): {}}.items():
        np.testing.assert_array_equal(probabilities(evaluate(factory, **settings, **BRIEF)), probabilities(from_class))


def test_an_instance_of_features_is_used_and_recorded(tmp_path):
    found = evaluate("knn", features=DifferentialEntropy(bands=["beta", "gamma"]), out=tmp_path, figures=False)
    np.testing.assert_array_equal(
        probabilities(found), probabilities(evaluate("knn", features__bands=["beta", "gamma"]))
    )
    assert list(yaml.safe_load((tmp_path / "config.yaml").read_text())["features"]["bands"]) == ["beta", "gamma"]


def test_each_fit_gets_its_own_copy_of_a_callback():
    starts = []

    class Counting(Callback):
        n_fits = 0

        def on_fit_start(self, trainer, module):
            self.n_fits += 1
            starts.append(self.n_fits)

    evaluate(Net, trainer__callbacks=[Counting()], **BRIEF)
    assert starts == [1] * 4


def test_a_shape_that_does_not_fit_names_the_features_that_would():
    def convolutional(n_channels, n_classes):
        return nn.Sequential(nn.Conv1d(n_channels, n_classes, 15), nn.AdaptiveAvgPool1d(1), nn.Flatten())

    with pytest.raises(emonet.InputError, match=r"shape \(windows, 8, 5\).*features=raw \(windows, 8, 200\)"):
        evaluate(convolutional)


def test_notes_are_kept_when_logging_is_turned_down(tmp_path):
    logging.disable(logging.CRITICAL)
    try:
        result = evaluate("knn", "shuffled_windows", out=tmp_path, figures=False)
    finally:
        logging.disable(logging.NOTSET)
    assert any("inflated" in note for note in result.scores["notes"])
    assert json.loads((tmp_path / "results.json").read_text()) == result.scores


def test_a_finished_folder_gives_the_same_result_again(tmp_path):
    first, again = (evaluate("knn", out=tmp_path, figures=False) for _ in range(2))
    assert again.scores == first.scores
    pd.testing.assert_frame_equal(again.predictions, first.predictions, atol=1e-6)


def test_evaluate_imports_nothing_from_the_command_line(tmp_path):
    write_study(tmp_path)
    script = (
        "import sys, emonet; emonet.evaluate(sys.argv[1], 'knn'); "
        "print([name for name in sys.modules if name.startswith('emonet.cli')])"
    )
    assert (
        subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True).stdout.strip() == "[]"
    )


def test_a_grid_search_takes_config_keys():
    classifier = emonet.Classifier("svm", sfreq=200, ch_names=list(EIGHT), unit="uV", window__length=2)
    search = GridSearchCV(classifier, {"model__gamma": [100, 0.02]}, cv=2).fit(X, Y)
    assert search.best_params_ == {"model__gamma": 0.02}
    assert clone(search.best_estimator_).get_params().items() >= {"model__gamma": 0.02, "window__length": 2}.items()
    assert search.best_estimator_.decoder_.frontend.window.length == 2
    assert "model__gamma" not in classifier.get_params()


def test_fit_takes_a_learning_rate_and_a_batch_size():
    x, y = torch.randn(60, 40), torch.arange(60) % 3

    def largest_step(**settings):
        net = Net()
        before = net[1].weight.detach().clone()
        fitted = emonet.fit(net, x, y, max_epochs=1, accelerator="cpu", **settings)
        return float((fitted.module[1].weight.detach() - before).abs().max())

    # Adam's first step moves each weight by the learning rate.
    assert largest_step(lr=0.05, batch_size=60) == pytest.approx(0.05, rel=0.01)
    assert largest_step(lr=0.05, batch_size=10) > 0.1
    with pytest.raises(emonet.InputError, match="solver"):
        emonet.fit(emonet.models.KNN(3), x, y, lr=0.1)
