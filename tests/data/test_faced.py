import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emonet.data import read_faced
from emonet.data.datasets.layouts import detect
from emonet.data.study import make_study, presentation_order
from emonet.errors import InputError
from emonet.features.frontend.extraction import extract_windows
from emonet.features.frontend.preparation import make_frontend
from emonet.features.preprocess import Preprocess
from emonet.features.stored import SuppliedFeatures
from emonet.features.windows import Windowing
from tests.data.downloads import write_array, write_remarks
from tests.data.writers import cut_short, samples, write_fif, write_mat

SIGNALS = np.arange(28 * 32 * 50.0).reshape(28, 32, 50)
FEATURES = np.arange(28 * 32 * 30 * 5.0).reshape(28, 32, 30, 5)
CLIPS = range(1, 29)


def scores(clips):
    return [clip / 4 - np.arange(12) / 100 for clip in clips]


@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
def test_clips_have_their_signals_and_classes(tmp_path, protocol, caplog):
    write_array(tmp_path / "Processed_data/sub000.pkl", SIGNALS, protocol)
    write_array(tmp_path / "Clisa_data/sub000.pkl", -SIGNALS[:, :30])
    dataset = read_faced(tmp_path)
    assert detect(tmp_path) == "faced"
    for trial, stored in zip(dataset.trials, SIGNALS, strict=True):
        np.testing.assert_array_equal(samples(trial.recording, ["Fp1", "CP1", "O2", "A1"]), stored[[0, 16, 29, 31]])
    order = ["anger", "disgust", "fear", "sadness", "neutral", "amusement", "inspiration", "joy", "tenderness"]
    assert [t.columns["label"] for t in dataset.trials] == np.repeat(order, [3, 3, 3, 3, 4, 3, 3, 3, 3]).tolist()
    assert [t.columns["polarity"] for t in dataset.trials] == ["negative"] * 12 + ["neutral"] * 4 + ["positive"] * 12
    assert len(make_study(dataset).channels) == 30
    for note in ("lacks subject(s) 1, 2", "no valence or arousal", "at 250 Hz"):
        assert note in caplog.text
    with pytest.raises(InputError, match="After_remarks"):
        make_study(dataset, target="valence", threshold=3.5)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.permutations(CLIPS))
def test_ratings_follow_the_clip_whatever_the_order_shown(tmp_path_factory, shown):
    root = tmp_path_factory.mktemp("faced")
    file = write_array(root / "Processed_data/sub012.pkl", SIGNALS)
    write_remarks(root / "Data/sub012/After_remarks.mat", shown, scores(shown))
    write_remarks(root / "Data/sub011/After_remarks.mat", shown, np.zeros((28, 12)))
    for path in (root, file.parent, file):
        found = [[float(trial.columns[key]) for key in ("arousal", "valence")] for trial in read_faced(path).trials]
        np.testing.assert_allclose(found, np.array(scores(CLIPS))[:, 8:10])


def test_an_unrated_clip_is_blank(tmp_path, caplog):
    write_array(tmp_path / "sub000.pkl", SIGNALS)
    write_remarks(tmp_path / "Data/sub000/After_remarks.mat", [3, 1], [*scores([3]), []])
    assert [trial.columns["valence"] for trial in read_faced(tmp_path).trials[:3]] == ["", "", "0.66"]
    assert "lacks clip(s) 2, 4" in caplog.text


def test_features_are_chosen_by_their_folder(tmp_path, caplog):
    write_array(tmp_path / "EEG_Features/DE/sub000.pkl.pkl", FEATURES)
    write_array(tmp_path / "EEG_Features/PSD/sub000.pkl", -FEATURES)
    write_remarks(tmp_path / "Data/sub000/After_remarks.mat", CLIPS, scores(CLIPS))
    for path, name, sign in ((tmp_path, None, 1), (tmp_path, "psd", -1), (tmp_path / "EEG_Features/PSD", None, -1)):
        trial = read_faced(path, name).trials[4]
        assert trial.supplied.read()[20, 7, 3] == sign * FEATURES[4, 7, 20, 3]
        assert (trial.duration, trial.supplied.bands["gamma"], trial.columns["valence"]) == (30, (30, 47), "1.16")
    assert "features de are used" in caplog.text
    assert detect(tmp_path) == "faced"
    write_array(tmp_path / "Processed_data/sub000.pkl", SIGNALS)
    assert read_faced(tmp_path).trials[0].supplied is None
    with pytest.raises(InputError, match="EEG_Features/DE"):
        read_faced(tmp_path / "Processed_data", "de")


def test_listing_trials_skips_the_signals(tmp_path):
    write_array(tmp_path / "sub000.pkl", np.zeros((28, 32, 1000)))
    tracemalloc.start()
    trials = read_faced(tmp_path).trials
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert trials[0].duration == 4
    assert peak < 1e6


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: cut_short(write_array(path, SIGNALS), 5000), "truncated"),
        (lambda path: write_array(path, {"data": SIGNALS}), "not a pickled array"),
        (lambda path: write_array(path, FEATURES), "known by their folder"),
        (lambda path: write_array(path, print), r"names builtins\.print"),
    ],
)
def test_bad_arrays_are_recognised_and_refused(tmp_path, write, message):
    write(tmp_path / "Processed_data/sub000.pkl")
    assert detect(tmp_path) == "faced"
    with pytest.raises(InputError, match=rf"sub000\.pkl.*{message}"):
        read_faced(tmp_path)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: write_remarks(path, [1, 1], scores([1, 1])),
        lambda path: write_remarks(path, [0, 1], scores([0, 1])),
        lambda path: write_remarks(path, CLIPS, np.zeros((28, 10))),
        lambda path: write_mat(path, {"other": 1.0}),
    ],
)
def test_bad_ratings_are_refused(tmp_path, write):
    write_array(tmp_path / "sub000.pkl", SIGNALS)
    write(tmp_path / "Data/sub000/After_remarks.mat")
    with pytest.raises(InputError, match=r"After_remarks\.mat must hold"):
        read_faced(tmp_path)


def test_a_labs_pickles_are_not_taken_for_it(tmp_path):
    write_fif(tmp_path / "sub001_raw.fif")
    for content in (np.zeros((4, 32, 9)), {"age": 30}):
        write_array(tmp_path / "sub001.pkl", content)
        assert detect(tmp_path) == "recordings"


def test_trials_stay_sorted_by_clip_and_are_ranked_as_shown(tmp_path):
    shown = np.random.default_rng(0).permutation(CLIPS).tolist()
    for subject in (0, 1):
        write_array(tmp_path / f"sub00{subject}.pkl", SIGNALS + subject * SIGNALS**2)
    write_remarks(tmp_path / "Data/sub000/After_remarks.mat", shown, scores(shown))
    study = make_study(read_faced(tmp_path), copies="keep")
    assert list(study.table["trial"][:28]) == [f"0-{clip}" for clip in CLIPS]
    assert list(presentation_order(study).argsort() + 1) == [*shown, *range(29, 57)]
    assert not study.order_known
    assert make_study(read_faced(tmp_path), subjects=[0], copies="keep").order_known


def stored_windows(root, **window):
    study = make_study(read_faced(root, "de"))
    frontend = make_frontend(study, Preprocess(), Windowing(**window), SuppliedFeatures())
    return extract_windows(study, frontend, ())


def test_a_longer_window_is_the_mean_of_the_stored_ones_or_is_refused(tmp_path):
    write_array(tmp_path / "EEG_Features/DE/sub000.pkl.pkl", FEATURES)
    windows = stored_windows(tmp_path, length=4, step=2)
    assert windows.table["onset"][:14].diff().dropna().eq(2).all()
    assert len(windows.x) == 28 * 14
    np.testing.assert_allclose(windows.x[1], FEATURES[0, :30, 2:6].mean(axis=1))
    for length, words in {1.5: "Use a multiple", 31: "shorter than one window"}.items():
        with pytest.raises(InputError, match=words):
            stored_windows(tmp_path, length=length)
