import pickle
import tracemalloc

import numpy as np
import pytest

from emonet.data import read_deap, read_deap_bdf
from emonet.data.datasets.layouts import detect
from emonet.data.study import make_study, presentation_order
from emonet.errors import InputError
from tests.data.writers import cut_short, samples, write_bdf, write_mat, write_python2_pickle

GENEVA = "Fp1 AF3 F3 F7 FC5 FC1 C3 T7 CP5 CP1 P3 P7 PO3 O1 Oz Pz Fp2 AF4 Fz F4 F8 FC6 FC2 Cz C4 T8 CP6 CP2 P4 P8 PO4 O2"
TWENTE = "Fp1 AF3 F7 F3 FC1 FC5 T7 C3 CP1 CP5 P7 P3 Pz PO3 O1 Oz O2 PO4 P4 P8 CP6 CP2 C4 T8 FC6 FC2 F4 F8 AF4 Fp2 Fz Cz"
OTHERS = "EXG1 EXG2 EXG3 EXG4 EXG5 EXG6 EXG7 EXG8 GSR1 GSR2 Erg1 Erg2 Resp Plet Temp"
CONTENT = {
    "data": np.arange(3 * 40 * 512.0).reshape(3, 40, 512),
    "labels": np.array([[7.71, 7.6, 6.9, 7.83], [5, 2, 3, 4], [5.01, 9, 1, 2]]),
}
FORMS = {
    "python2": lambda folder: write_python2_pickle(folder / "s07.dat", CONTENT),
    "v5": lambda folder: write_mat(folder / "s07.mat", CONTENT),
    "v7.3": lambda folder: write_mat(folder / "s07.mat", CONTENT, "7.3"),
    **{
        f"protocol{n}": lambda folder, n=n: (folder / "s07.dat").write_bytes(pickle.dumps(CONTENT, n))
        for n in (2, 4, 5)
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_video_after_its_baseline(tmp_path, form, caplog):
    FORMS[form](tmp_path)
    trials = read_deap(tmp_path).trials
    assert detect(tmp_path) == "deap"
    assert [(t.subject, t.stimulus) for t in trials] == [("7", "1"), ("7", "2"), ("7", "3")]
    assert trials[0].columns == {"valence": "7.71", "arousal": "7.6", "dominance": "6.9", "liking": "7.83"}
    for trial, stored in zip(trials, CONTENT["data"], strict=True):
        rest = trial.baseline
        np.testing.assert_array_equal(samples(trial.recording, span=(trial.onset, trial.duration)), stored[:, 384:])
        np.testing.assert_array_equal(samples(rest.recording, span=(rest.onset, rest.duration)), stored[:, :384])
        np.testing.assert_array_equal(samples(trial.recording, ["zEMG"])[0], stored[34])
    assert "lacks subject(s) 1, 2, 3, 4, 5, 6, 8," in caplog.text


def test_a_rating_of_five_is_low_and_only_eeg_is_chosen(tmp_path):
    FORMS["python2"](tmp_path / "data_preprocessed_python")
    FORMS["v5"](tmp_path / "data_preprocessed_matlab")
    study = make_study(read_deap(tmp_path), target="valence", threshold=5)
    assert list(study.table["label"]) == ["high", "low", "high"]
    assert study.channels == GENEVA.split()


def test_listing_trials_skips_a_pickles_signals(tmp_path):
    write_python2_pickle(tmp_path / "s01.dat", CONTENT | {"data": np.zeros((3, 40, 4000))})
    tracemalloc.start()
    trials = read_deap(tmp_path).trials
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert trials[0].recording.n_times == 4000
    assert peak < 3 * 40 * 4000 * 8 / 4


def test_a_pickle_that_names_a_function_is_refused_and_not_run(tmp_path):
    made = tmp_path / "made"
    (tmp_path / "s01.dat").write_bytes(f"cos\nmkdir\n(V{made}\ntR.".encode())
    with pytest.raises(InputError, match=r"s01\.dat is refused: it names os\.mkdir"):
        read_deap(tmp_path)
    assert not made.exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"<html>Forbidden</html>", "is refused"),
        (pickle.dumps(CONTENT)[:-5000], "truncated"),
        (b"\x80\x05\x96" + (2**40).to_bytes(8, "little"), "truncated"),
        (pickle.dumps({"data": np.array([{}])}), "not of numbers"),
        (pickle.dumps([1]), "not a pickled dict"),
        (pickle.dumps(CONTENT | {"data": np.zeros((3, 32, 400))}), r"shape \(3, 32, 400\)"),
    ],
    ids=["empty", "html", "cut", "claims-a-terabyte", "objects", "list", "shape"],
)
def test_bad_pickles_are_refused(tmp_path, content, message):
    (tmp_path / "s01.dat").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_deap(tmp_path)


SFREQ, ONSETS, VIDEOS = 8, (20, 95, 170), (3, 1, 2)


def write_original(root, subject, order, status_names, high_bits):
    """Each channel holds 2000 times the square of its place in the Geneva order, plus the sample's number."""
    names = f"{order} {OTHERS}".split()
    places = np.array([f"{GENEVA} {OTHERS}".split().index(name) for name in names])
    signal = places[:, None] ** 2 * 2000 + np.arange(240 * SFREQ)
    status = np.zeros(240 * SFREQ, int)
    codes = {1: 1, 3: 3, 6: 5, 8: 5, 10: 6, 120: 1}  # a practice run, and stray codes
    for onset, length in zip(ONSETS, (60, 61, 56), strict=True):
        codes |= {onset - 5: 3, onset: 4, onset + length: 5}
    for second, code in codes.items():
        status[second * SFREQ : second * SFREQ + 2] = code
    status += high_bits
    status[90 * SFREQ : 100 * SFREQ] |= 0x400000 if high_bits else 0  # as in s28
    extra = [np.full_like(status, 4)] * (len(status_names) - 1)
    path = root / f"data_original/s{subject:02}.bdf"
    return write_bdf(path, names + status_names, np.vstack([signal, *extra, status]), SFREQ)


def write_ratings(root, subjects, videos=VIDEOS):
    lines = ["Participant_id,Trial,Experiment_id,Start_time,Valence,Arousal,Dominance,Liking,Familiarity"]
    for subject in subjects:
        familiarity = "" if subject == 23 else 4
        lines += [f"{subject},{k},{v},1695918,{v}.5,{k},5,6,{familiarity}" for k, v in enumerate(videos, 1)]
    (root / "metadata_csv").mkdir()
    (root / "metadata_csv/participant_ratings.csv").write_bytes("\r\n".join(lines).encode())


@pytest.mark.parametrize(
    ("subject", "order", "status_names", "high_bits"),
    [
        (1, TWENTE, ["Status"], 0),
        (23, GENEVA, ["Status"], 0),
        (28, GENEVA, [""], 0x18FF00),
        (29, GENEVA, ["", ""], 0x18FF00),
    ],
    ids=["s01", "s23", "s28", "s29"],
)
def test_original_recordings_are_cut_at_videos_and_matched_to_ratings(
    tmp_path, subject, order, status_names, high_bits
):
    write_original(tmp_path, subject, order, status_names, high_bits)
    write_ratings(tmp_path, [1, 23, 28, 29])
    trials = read_deap_bdf(tmp_path / "data_original").trials
    assert detect(tmp_path) == "deap_bdf"
    assert [(t.onset, t.duration, t.stimulus) for t in trials] == [(20, 60, "3"), (95, 60, "1"), (170, 56, "2")]
    assert [(t.baseline.onset, t.baseline.duration) for t in trials] == [(15, 5), (90, 5), (165, 5)]
    assert [(t.columns["valence"], t.columns["arousal"]) for t in trials] == [("3.5", "1"), ("1.5", "2"), ("2.5", "3")]
    assert trials[0].columns["familiarity"] == ("" if subject == 23 else "4")
    expected = np.arange(32)[:, None] ** 2 * 2000 + np.arange(95 * SFREQ, 96 * SFREQ)
    np.testing.assert_allclose(samples(trials[1].recording, GENEVA.split(), (95, 1)), expected, atol=1e-3)
    np.testing.assert_allclose(samples(trials[1].recording, ["zEMG"], (95, 1)), (36**2 - 37**2) * 2000)


def test_original_recordings_need_ratings_that_match(tmp_path):
    file = write_original(tmp_path, 1, TWENTE, ["Status"], 0)
    with pytest.raises(InputError, match=r"no participant_ratings\.csv"):
        read_deap_bdf(tmp_path)
    write_ratings(tmp_path, [1], videos=(3, 1, 2, 4))
    with pytest.raises(InputError, match=r"marks 3 videos, but .* rates 4 trials"):
        read_deap_bdf(tmp_path)
    cut_short(file)
    with pytest.raises(InputError, match="truncated: it holds 239 of its 240"):
        read_deap_bdf(tmp_path)


def test_the_order_of_the_preprocessed_videos_is_known_only_from_the_sheet(tmp_path, caplog):
    def study():
        return make_study(read_deap(tmp_path), target="valence", threshold=5)

    FORMS["v5"](tmp_path)
    assert not study().order_known
    sheet = tmp_path / "participant_ratings.csv"
    header = "Participant_id,Trial,Experiment_id,Valence,Arousal,Dominance,Liking\n"
    sheet.write_text(header + "7,1,3,5,5,5,5\n7,2,1,5,5,5,5\n7,3,2,5,5,5,5\n")
    assert study().order_known
    assert list(presentation_order(study())) == [1, 2, 0]
    sheet.write_text(header + "7,first,3,5,5,5,5\n")
    assert not study().order_known
    assert "videos were shown is unknown" in caplog.text
