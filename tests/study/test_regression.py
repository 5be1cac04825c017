"""Ratings as numbers, from the data to the export."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.neighbors import KNeighborsRegressor
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

import emonet
from emonet.cli.main import main
from emonet.data import simulate_eeg
from emonet.models import KNN, SAE, SVM
from tests.support import EIGHT, FEW_CHANNELS, QUICK, TINY, refusal, signal_of, train, write_raw

GRADED = {"n_subjects": 3, "n_sessions": 1, "n_trials": 12, "duration": 4, "graded": True, "effect": 2}
DATA = (*(f"data.{key}={value}" for key, value in GRADED.items()), FEW_CHANNELS, "task=regression")
BOTH = (*DATA, "data.target=[valence,arousal]")


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    settings = ("model=sae", "model.hidden=[16]", "model.lr=0.03", "validation.use=0", "trainer.max_epochs=30")
    return train(tmp_path_factory.mktemp("network"), *BOTH, *settings, "smooth=2", "figures=true")


def test_a_network_recovers_both_planted_ratings(network):
    for name in ("valence", "arousal"):
        scores = network.results["metrics"]["trial"][name]
        assert scores["r"]["mean"] > 0.6
        assert scores["rmse"]["mean"] < scores["rmse"]["chance"]
    assert list(network.predictions)[-6:-1] == ["valence", "arousal", "onset", "predicted_valence", "predicted_arousal"]
    assert (network.out / "figures" / "ratings.png").exists()


def test_the_checkpoint_predicts_streams_exports_and_scores(network, tmp_path):
    path, signal = network.checkpoint("fold-01"), signal_of(simulate_eeg(**GRADED).trials[0])
    decoder, expected = emonet.load(path), network.predictions.filter(regex="onset|predicted|quality")[:4]
    stream = decoder.stream(sfreq=200, ch_names=EIGHT, unit="uV")
    streamed = pd.concat([*map(stream.push, np.array_split(signal, 9, axis=1)), stream.flush()], ignore_index=True)
    for table in (decoder.predict(signal, sfreq=200, ch_names=EIGHT, unit="uV"), streamed):
        pd.testing.assert_frame_equal(table, expected, atol=1e-3, check_dtype=False)
    write_raw(tmp_path / "a_raw.fif", signal)
    assert main(["predict", str(path), str(tmp_path / "a_raw.fif"), "--plot", str(tmp_path / "a.png")]) == 0
    assert main(["export", str(path), str(tmp_path / "a.onnx")]) == 0
    held = ("data=simulated_eeg", *DATA[:-2], "data.subjects=[1]", "figures=false", f"out={tmp_path / 'scored'}")
    assert main(["score", str(path), *held]) == 0
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "scored/predictions.csv")[list(expected)][:4], expected, atol=1e-3
    )
    assert main(["compare", str(network.out), "--out", str(tmp_path)]) == 0


def test_a_rating_in_the_recording_gives_each_window_its_own_target(tmp_path):
    run = train(tmp_path, *DATA, "data.target=rating", "model=svm", "validation.use=0")
    recording = simulate_eeg(**GRADED).trials[0].recording
    series = recording.read([recording.channels.index("rating")], 0, 800)[0]
    np.testing.assert_allclose(run.predictions["rating"][:4], series.reshape(4, 200).mean(axis=1), rtol=1e-5)
    within = run.predictions[["rating", "predicted_rating"]] - run.predictions.groupby("trial")[
        ["rating", "predicted_rating"]
    ].transform("mean")
    assert within.corr().iloc[0, 1] > 0.4


@pytest.mark.parametrize(("ours", "theirs"), [(SVM, lambda: SVR(gamma=1 / 6)), (KNN, KNeighborsRegressor)])
def test_the_baselines_equal_scikit_learns(ours, theirs):
    x, new = torch.randn(2, 60, 6, dtype=torch.float64)
    y = 5 + 2 * x[:, :2].sin()
    scaler, ratings = StandardScaler().fit(x), StandardScaler().fit(y)
    columns = [theirs().fit(scaler.transform(x), own).predict(scaler.transform(new)) for own in ratings.transform(y).T]
    found = emonet.fit(ours(2, regression=True), x, y)(new)
    np.testing.assert_allclose(found, ratings.inverse_transform(np.column_stack(columns)), atol=1e-3)


def test_the_unit_of_a_rating_makes_no_difference_to_a_network():
    x, y = torch.randn(60, 4, 1, dtype=torch.float64), torch.randn(60, 1, dtype=torch.float64)

    def fitted(ratings):
        torch.manual_seed(0)
        return emonet.fit(SAE(4, 1, hidden=[4], regression=True).double(), x, ratings, max_epochs=2)(x)

    torch.testing.assert_close(fitted(100 * y + 7), 100 * fitted(y) + 7)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["task=regression", "data.target=valence", "model=csp"], "only classifies"),
        (["task=regression"], "needs a number"),
        (["task=regression", "data.target=mood"], "valence"),
        (["data.target=[valence,arousal]"], "task=regression"),
        (["task=ranking"], "task must be"),
    ],
)
def test_mistakes(settings, words, tmp_path, capsys):
    assert words in refusal(capsys, "train", *QUICK, *TINY, FEW_CHANNELS, *settings, f"out={tmp_path}")


def test_a_rating_column_of_a_csv_is_not_scaled_by_the_signals_unit(tmp_path):
    rng = np.random.default_rng(0)
    for subject in "ab":
        signal = pd.DataFrame(rng.normal(0, 0.02, (1600, 2)), columns=["F3", "F4"])
        signal.assign(Valence=np.arange(1600) // 200 + 1.0).to_csv(tmp_path / f"{subject}.csv", index=False)
    pd.DataFrame({"file": ["a.csv", "b.csv"], "subject": ["a", "b"]}).to_csv(tmp_path / "trials.csv", index=False)
    data = (
        "data=table",
        f"data.path={tmp_path / 'trials.csv'}",
        "data.sfreq=200",
        "data.unit=mV",
        "data.target=valence",
    )
    assert (
        list(train(tmp_path / "run", *data, "task=regression", "model=knn").predictions["valence"])
        == [*range(1, 9)] * 2
    )
