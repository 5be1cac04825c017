import os
import subprocess
import sys

import mne
import numpy as np
import pandas as pd
import pytest

from emonet.cli.main import main
from tests.data.downloads import write_array
from tests.data.test_seed import write_features
from tests.data.writers import make_raw, write_fif


@pytest.fixture
def inspect(capsys, monkeypatch):
    """Give the exit code, and all the output with its spacing and wrapping undone."""
    monkeypatch.setenv("COLUMNS", "400")

    def run(*arguments):
        capsys.readouterr()
        code = main(["inspect", *map(str, arguments)])
        return code, " ".join(" ".join(capsys.readouterr()).split())

    return run


@pytest.mark.parametrize(
    ("path", "flags", "n_times", "sfreq", "channels"),
    [
        ("mne/test.edf", [], 3072, 512, "no standard name 138: A1, A2"),
        ("mne/test.bdf", [], 2048, 2048, "scalp EEG 64: Fp1, AF7"),
        ("mne/test.vhdr", [], 7900, 1000, "scalp EEG 26: Fp1, Fp2"),
        ("eeglab/eeglab_data.set", [], 30504, 128, "scalp EEG 30: Fpz, F3"),
        ("eeglab/test.bdf", [], 15360, 256, "no standard name 16: A1, A2"),
        ("openbci/OpenBCI_GUI-v6-blinks-jawClench-alpha.txt", [], 22490, 250, "no standard name 8: EXG Channel 0"),
        ("muse/data_2018-04-15-21.21.20.csv", [], 30732, 256, "scalp EEG 4: TP9, AF7, AF8, TP10"),
        ("emotiv/Open_20sx1_201227-102620.csv", ["--sfreq", 128], 5076, 128, "scalp EEG 5: AF3, T7, Pz, T8, AF4"),
        ("bids_eeg", [], 10000, 5000, "scalp EEG 64: Fp1, Fp2"),
        ("bids_ieeg", [], 19001, 1000, "intracranial EEG 9: LFP_RIGHT_0"),
    ],
)
def test_real_files_open_with_their_channels_rate_and_length(inspect, shared, path, flags, n_times, sfreq, channels):
    code, text = inspect(shared / "formats" / path, *flags)
    assert code == 0
    assert f"({n_times} samples) rate {sfreq} Hz" in text
    assert channels in text
    assert ("Implausible" in text) == (path == "bids_ieeg")
    assert "gap" not in text


def test_a_sound_table_is_described_with_its_text_unchanged(inspect, tmp_path):
    write_fif(tmp_path / "a.fif")
    (tmp_path / "t.csv").write_text(
        "file,subject,onset,duration,label\na.fif,01,0,2,[red]x\na.fif,01,2,3,:smile:\x1b[2J"
    )
    code, text = inspect(tmp_path)
    assert code == 0
    for part in ("subjects 1: 01", "trials 2, of 2 to 3 s", "[red]x (1)", r":smile:\x1b[2J (1)", "No problems found"):
        assert part in text


def test_every_fault_of_a_table_is_listed(inspect, tmp_path):
    write_fif(tmp_path / "a.fif")
    rows = ["file,subject", "a.fif,1", "a.fif,1", *(f"absent{i}.fif,1" for i in range(20))]
    (tmp_path / "t.csv").write_text("\n".join(rows))
    code, text = inspect(tmp_path / "t.csv")
    assert code == 2
    assert all(f"row {number}: " in text for number in range(4, 24))
    assert "trials overlap in a.fif" in text


def test_flat_channels_missing_samples_and_a_wrong_unit_are_reported(inspect, tmp_path):
    signal = make_raw().get_data()
    signal[0], signal[1, 250] = 0, np.nan
    np.save(tmp_path / "a.npy", signal)
    arguments = (tmp_path / "a.npy", "--sfreq", 100, "--channels", "Fp1,Fp2,Cz", "--unit")
    code, text = inspect(*arguments, "uV")
    assert code == 0
    for part in ("Flat in a.npy: Fp1", "NaN or infinite samples in Fp2", "Implausible"):
        assert part in text
    assert "Implausible" not in inspect(*arguments, "V")[1]


def test_a_public_data_set_is_recognised(inspect, tmp_path):
    write_features(tmp_path / "ExtractedFeatures/1_20131027.mat")
    code, text = inspect(tmp_path)
    assert code == 0
    for part in ("data=seed", "features de_LDS", "negative (5), neutral (5), positive (5)", "lacks subject(s) 2"):
        assert part in text
    assert inspect(tmp_path, "--unit", "V")[0] == 2


@pytest.mark.parametrize("name", ["absent.edf", "."])
def test_a_path_with_nothing_to_read_is_a_users_mistake(inspect, tmp_path, name):
    code, text = inspect(tmp_path / name)
    assert code == 2
    assert str(tmp_path) in text


def test_inspecting_a_recording_imports_nothing_heavy(tmp_path):
    script = (
        "import sys; from emonet.cli.main import main; main(['inspect', sys.argv[1]]);"
        "print(sorted({'torch', 'mne_bids', 'pymatreader', 'openpyxl'} & set(sys.modules)))"
    )
    run = subprocess.run([sys.executable, "-c", script, write_fif(tmp_path / "a.fif")], capture_output=True, text=True)
    assert run.stdout.endswith("No problems found.\n[]\n")


def test_annotated_files_train_a_checkpoint_that_is_described_and_predicts_on_text(inspect, tmp_path):
    for seed in range(3):
        raw = make_raw(seconds=16, sfreq=128, seed=seed)
        raw.set_annotations(mne.Annotations([0, 4, 8, 12], 4, ["calm", "tense"] * 2))
        file = write_fif(tmp_path / f"study/{seed}/a.fif", raw)
    overrides = ["data=recordings", f"data.path={tmp_path / 'study'}", "model=knn", f"out={tmp_path / 'run'}"]
    assert main(["train", *overrides]) == 0
    checkpoint = tmp_path / "run/checkpoints/final.ckpt"
    code, text = inspect(checkpoint)
    assert code == 0
    assert "classes calm, tense channels 3: Fp1, Fp2, Cz rate 128 Hz" in text

    np.savetxt(tmp_path / "a.txt", raw.get_data()[::-1].T * 1e3)
    flags = ["--sfreq", "128", "--unit", "mV", "--channels", "Cz,Fp2,Fp1"]
    assert main(["predict", str(checkpoint), str(tmp_path / "a.txt"), *flags, "--out", str(tmp_path / "1.csv")]) == 0
    assert main(["predict", str(checkpoint), str(file), "--out", str(tmp_path / "2.csv")]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "1.csv"), pd.read_csv(tmp_path / "2.csv"), atol=1e-4)


def test_a_console_that_cannot_print_a_label_shows_an_escape(tmp_path):
    write_fif(tmp_path / "a.fif")
    (tmp_path / "t.csv").write_text("file,subject,label\na.fif,01,я", encoding="utf-8")
    command = [sys.executable, "-m", "emonet", "inspect", tmp_path]
    run = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert (run.returncode, rb"\u044f (1)" in run.stdout) == (0, True)


def test_copies_are_listed(inspect, tmp_path):
    for name in ("a.fif", "b.fif"):
        write_fif(tmp_path / name)
    assert "a.fif and b.fif hold the same samples" in inspect(tmp_path)[1]


@pytest.mark.parametrize(("shift", "message"), [(0, None), (5, "subject(s) 2 ("), (np.nan, "subject(s) 2 hold NaN")])
def test_a_subject_with_outlying_features_is_flagged(inspect, tmp_path, shift, message):
    rng = np.random.default_rng(0)
    for subject in range(6):
        features = rng.normal(size=(28, 32, 2, 5)) + 0.3 * rng.normal(size=(32, 1, 5))
        write_array(tmp_path / f"DE/sub00{subject}.pkl", features + (shift if subject == 2 else 0))
    code, text = inspect(tmp_path)
    assert code == 0
    assert f"read it with data=faced data.path={tmp_path}" in text
    assert f"stored features of {message}" in text if message else "stored features of" not in text
