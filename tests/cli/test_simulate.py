import shlex

import mne
import numpy as np
import pandas as pd
import pytest

from emonet.cli.main import main


def simulate(folder, *flags):
    return main(["simulate", str(folder), "--subjects", "2", *flags])


def read(path):
    return mne.io.read_raw_fif(path, verbose="error")


def asymmetry(folder, row):
    """The log ratio of beta and gamma power at F7 and F8, in one row of a table."""
    spectrum = read(folder / row.file).compute_psd(
        fmin=14, fmax=50, tmin=row.onset, tmax=row.onset + row.duration - 0.1, picks=["F7", "F8"], verbose="error"
    )
    left, right = spectrum.get_data().mean(axis=1)
    return np.log(left / right)


@pytest.fixture(scope="module")
def strong(tmp_path_factory):
    folder = tmp_path_factory.mktemp("empty")
    assert simulate(folder, "--effect", "10") == 0
    return folder


def test_all_subjects_watch_the_same_balanced_films_in_orders_of_their_own(strong):
    trials = pd.read_csv(strong / "trials.csv")
    first, second = (list(rows["stimulus"]) for _, rows in trials.groupby("subject"))
    assert sorted(first) == sorted(second)
    assert first != second
    assert list(trials.groupby("label")["stimulus"].nunique()) == [6, 6, 6]


def test_the_new_person_and_their_films_are_not_in_the_study(strong):
    trials = pd.read_csv(strong / "trials.csv")
    truth = pd.read_csv(strong / "truth.csv")
    for column in ("file", "subject", "stimulus"):
        assert set(truth[column]).isdisjoint(trials[column])
    assert list(truth["label"].value_counts()) == [3, 3, 3]


@pytest.mark.parametrize("name", ["trials.csv", "truth.csv"])
def test_each_label_matches_the_signal_at_its_onset(strong, name):
    table = pd.read_csv(strong / name)
    table["asymmetry"] = [asymmetry(strong, row) for row in table.itertuples()]
    by_label = table.groupby("label")["asymmetry"]
    assert by_label.max()["negative"] < by_label.min()["neutral"]
    assert by_label.max()["neutral"] < by_label.min()["positive"]


def test_the_seed_decides_the_study(strong, tmp_path):
    signal = read(strong / "new_person.fif").get_data()
    assert simulate(tmp_path / "same", "--effect", "10") == 0
    assert simulate(tmp_path / "other", "--effect", "10", "--seed", "1") == 0
    assert np.array_equal(read(tmp_path / "same" / "new_person.fif").get_data(), signal)
    assert not np.array_equal(read(tmp_path / "other" / "new_person.fif").get_data(), signal)


def test_it_says_that_the_data_is_simulated_and_gives_a_next_command_that_works(tmp_path, capsys):
    folder = tmp_path / "new parent" / "my study"
    assert simulate(folder) == 0
    printed = capsys.readouterr().out
    assert "simulated" in printed
    assert "Simulated" in (folder / "README.txt").read_text()
    assert "Simulated" in read(folder / "eeg" / "sub-01.fif").info["description"]
    assert main(shlex.split(printed.split("Next: emonet ")[1])) == 0
    assert "No problems found" in capsys.readouterr().out


@pytest.mark.parametrize("target", [".", "notes.txt"])
def test_existing_files_are_left_alone(tmp_path, capsys, target):
    notes = tmp_path / "notes.txt"
    notes.write_text("mine")
    assert simulate(tmp_path / target) == 2
    assert "Name a new folder" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [notes]
    assert notes.read_text() == "mine"


@pytest.mark.parametrize(
    ("flag", "value"), [("--subjects", "1"), ("--effect", "-1"), ("--effect", "nan"), ("--seed", "-1")]
)
def test_a_bad_flag_is_named_and_nothing_is_written(tmp_path, capsys, flag, value):
    assert simulate(tmp_path / "study", flag, value) == 2
    assert f"{flag} must be" in capsys.readouterr().err
    assert not any(tmp_path.iterdir())
