"""``emonet.evaluate`` and ``emonet.Classifier``."""

import pickle
import tempfile

import hydra
import mne
import numpy as np
import pytest
from hydra.core.global_hydra import GlobalHydra
from matplotlib import pyplot
from mne.decoding import CSP
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils import estimator_checks

import emonet
from tests.own_models import Plain, log_power, read_epochs
from tests.support import EIGHT, FEW_CHANNELS, MODELS, TINY, suited, train, write_study

EPOCHS = read_epochs()
X, Y, GROUPS = EPOCHS.get_data() * 1e6, EPOCHS.metadata["label"].to_numpy(str), EPOCHS.metadata["subject"]


def classifier(model="svm", **settings):
    return emonet.Classifier(model, sfreq=200, ch_names=list(EIGHT), unit="uV", **settings)


def test_evaluate_gives_the_commands_predictions_and_leaves_no_file(tmp_path, monkeypatch):
    expected = train(tmp_path / "run", *TINY, FEW_CHANNELS, "data.effect=3", "window.length=2")
    (home := tmp_path / "home").mkdir()
    monkeypatch.chdir(home)
    monkeypatch.setenv("EMONET_CACHE", str(home))
    monkeypatch.setattr(tempfile, "tempdir", str(home))
    result = emonet.evaluate(EPOCHS, model="hcnn", overrides=["window.length=2", "trainer.max_epochs=2"])
    np.testing.assert_allclose(result.predictions.filter(regex="^p_"), expected.probabilities, atol=1e-4)
    assert [path for path in home.rglob("*") if path.is_file()] == []
    assert len(result.decoder.predict(EPOCHS[0])) == 2
    assert f"{expected.score:.3f}" in repr(result)


def test_evaluate_works_inside_a_hydra_application_on_a_path(tmp_path):
    write_study(tmp_path / "a, b")
    (tmp_path / "mine.yaml").write_text("answer: 42")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        before = GlobalHydra.instance().hydra
        result = emonet.evaluate(tmp_path / "a, b", "knn", "within_subject", out=tmp_path / "run")
        assert (GlobalHydra.instance().hydra, hydra.compose("mine").answer) == (before, 42)
    assert list(result.decoders) == ["01", "02", "03"]
    assert (tmp_path / "run" / "report.html").exists()
    with pytest.raises(emonet.InputError, match="decoders"):
        result.decoder  # noqa: B018


@pytest.mark.parametrize("model", [Plain, make_pipeline(StandardScaler(), LogisticRegression(C=10))])
def test_evaluate_takes_classes_estimators_and_functions(model):
    named = EPOCHS.copy()
    named.metadata = named.metadata.replace({"label": {"neutral": "=<b>"}})
    result = emonet.evaluate(
        named,
        model,
        features=log_power,
        overrides=["trainer.max_epochs=25", "validation.use=0", *["model.lr=0.03"] * (model is Plain)],
    )
    assert result.scores["metrics"]["trial"]["balanced_accuracy"]["mean"] > 0.7
    assert "=<b>" in set(result.predictions["label"])
    assert "<table" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    assert len(result.plot().axes) == 2
    pyplot.close()


def test_missing_metadata_names_the_columns():
    bare = EPOCHS.copy()
    bare.metadata = None
    with pytest.raises(emonet.InputError, match="subject"):
        emonet.evaluate(bare, "svm")


def test_cross_validation_by_subject_gives_the_trial_scores_of_evaluate():
    scores = cross_val_score(classifier(), X, Y, groups=GROUPS, cv=GroupKFold(3), scoring="balanced_accuracy")
    expected = emonet.evaluate(EPOCHS, "svm").scores["per_subject"]
    assert sorted(scores) == pytest.approx(sorted(each["trial"]["balanced_accuracy"] for each in expected.values()))


def test_a_grid_search_over_a_pipeline_and_over_epochs():
    steps = make_pipeline(FunctionTransformer(np.negative), classifier())
    grid = {"classifier__overrides": [["model.gamma=100"], ["model.gamma=0.02"]]}
    assert GridSearchCV(steps, grid, cv=2).fit(X, Y).best_index_ == 1
    assert cross_val_score(emonet.Classifier("knn"), EPOCHS, Y, cv=2).min() > 0.6


@pytest.mark.parametrize(
    "model", [name for name in MODELS if name in ("hcnn", "lowrank", "nmf", "gnmf_ratings", "eegnet")]
)
def test_a_fitted_classifier_pickles_and_saves(model, tmp_path):
    fitted = emonet.Classifier(model, overrides=["trainer.max_epochs=1", "validation.folds=2", *suited(model)]).fit(
        EPOCHS, Y == "neutral"
    )
    expected = fitted.predict_proba(EPOCHS[:2])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict_proba(EPOCHS[:2]), expected)
    fitted.save(tmp_path / "a.ckpt")
    table = emonet.load(tmp_path / "a.ckpt").predict(EPOCHS[0])
    np.testing.assert_allclose(table[["p_False", "p_True"]].mean(), expected[0], atol=1e-5)
    assert fitted.predict(EPOCHS[:2]).dtype == bool


class OnVectors(emonet.Classifier):
    """scikit-learn's checks bring matrices alone. This makes each row the amplitudes of a trial's channels."""

    def _recordings(self, X):
        levels = np.asarray(X, dtype=float)
        signals = np.exp(levels.clip(-9, 9) / 2)[..., None] * np.random.default_rng(0).normal(
            0, 20, (levels.shape[1], 100)
        )
        return emonet.Classifier(sfreq=100, ch_names=(*EIGHT, "Cz", "Pz")[: levels.shape[1]], unit="uV")._recordings(
            signals
        )

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True
        return tags


@pytest.mark.parametrize(
    "check",
    [
        "estimator_cloneable",
        "estimator_repr",
        "valid_tag_types",
        "no_attributes_set_in_init",
        "parameters_default_constructible",
        "do_not_raise_errors_in_init_or_set_params",
        "get_params_invariance",
        "set_params",
        "mixin_order",
        "estimators_unfitted",
        "estimators_fit_returns_self",
        "estimators_overwrite_params",
        "dont_overwrite_parameters",
        "dict_unchanged",
        "fit_score_takes_y",
        "estimators_pickle",
        "classifiers_classes",
        "classifiers_regression_target",
        "supervised_y_2d",
        "requires_y_none",
        "methods_sample_order_invariance",
        "methods_subset_invariance",
    ],
)
def test_scikit_learns_own_checks(check):
    getattr(estimator_checks, f"check_{check}")("Classifier", OnVectors("svm", overrides=("validation.use=0",)))


def test_a_missing_rate_is_not_guessed():
    with pytest.raises(emonet.InputError, match="sfreq"):
        clone(classifier()).set_params(sfreq=None).fit(X, Y)


def plant_desynchronisation(raw):
    """Halve the amplitude over the motor cortex opposite the imagined hand, for the 3 s of each trial."""
    for start, _, hand in mne.find_events(raw, verbose="error"):
        channel = {1: "C4", 2: "C3"}[hand]
        raw[channel, start : start + 3 * 128] = 0.5 * raw.get_data(channel, start, start + 3 * 128)
    return raw


def test_moabb_finds_a_planted_effect_as_with_mnes_csp_and_none_in_noise(tmp_path, monkeypatch):
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))  # MOABB writes to MNE's settings
    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    from moabb.datasets.fake import FakeDataset
    from moabb.evaluations import CrossSubjectEvaluation
    from moabb.paradigms import LeftRightImagery

    class EffectInTwoSubjects(FakeDataset):
        """Subject 3 stays noise. Only a classifier that sees the test labels could decode that subject."""

        def _get_single_subject_data(self, subject):
            sessions = super()._get_single_subject_data(subject)
            if subject != 3:
                plant_desynchronisation(sessions["0"]["0"])
            return sessions

    hands = ["left_hand", "right_hand"]
    dataset = EffectInTwoSubjects(hands, n_sessions=1, n_runs=1, n_subjects=3, n_events=32, sfreq=128, seed=0)
    to_array = FunctionTransformer(lambda epochs: epochs.get_data())
    pipelines = {
        "emonet": make_pipeline(emonet.Classifier("csp_lda", validation__use=0)),
        "mne": make_pipeline(to_array, CSP(n_components=2), LinearDiscriminantAnalysis()),
    }
    evaluation = CrossSubjectEvaluation(LeftRightImagery(), [dataset], hdf5_path=str(tmp_path), return_epochs=True)
    auc = evaluation.process(pipelines).pivot(index="subject", columns="pipeline", values="score")
    assert auc.loc[["1", "2"], "emonet"].min() > 0.95
    np.testing.assert_allclose(auc.loc[["1", "2"], "emonet"], auc.loc[["1", "2"], "mne"], atol=0.05)
    assert auc.loc["3", "emonet"] == pytest.approx(0.5, abs=0.25)  # 2.4 standard errors of an AUC of 32 trials
