"""Small simulated files under the names that the manual's examples use."""

import mne
import numpy as np
import pandas as pd
from mne_bids import BIDSPath, write_raw_bids

from tests.data import test_amigos, test_deap, test_dreamer, test_mahnob, test_seed
from tests.data.downloads import write_amigos, write_array, write_seed_v_features
from tests.data.test_faced_bids import write_subject
from tests.data.writers import make_raw, write_fif, write_mat
from tests.support import EIGHT, train, write_study


def _table(folder, rows, columns):
    pd.DataFrame(rows, columns=columns.split()).to_csv(folder / "trials.csv", index=False)


def _annotated(labels, seconds, seed):
    raw = make_raw(EIGHT, seconds * len(labels), 200, seed=seed)
    return raw.set_annotations(mne.Annotations(seconds * np.arange(len(labels)), seconds, labels))


def _public(root, rng):
    labels = {"label": np.resize([1, 0, -1], (1, 15))}
    for subject in (1, 2):
        signals = {f"ab_eeg{k}": rng.normal(0, 20, (62, 400)) for k in range(1, 16)}
        supplied = {f"de_LDS{k}": rng.normal(20, 1, (62, 2, 5)) for k in range(1, 16)}
        for folder, content in {"Preprocessed_EEG": signals, "ExtractedFeatures": supplied}.items():
            write_mat(root / "SEED" / folder / f"{subject}_20131027.mat", content)
            write_mat(root / "SEED" / folder / "label.mat", labels)
        deap = {"data": rng.normal(0, 20, (4, 40, 640)), "labels": np.repeat([[2.0], [8], [3], [7]], 4, axis=1)}
        write_mat(root / "DEAP" / f"s0{subject}.mat", deap)


def _faced(root, rng):
    clips = ["negative\t1", "positive\t23", "negative\t2", "positive\t24"]
    events = [f"{1 + 31 * k}\t30\tclip\t{clip}\t3\t4" for k, clip in enumerate(clips)]
    for subject in ("000", "001"):
        write_subject(root / "nm000112", subject, events, channels=("Fp1", "T3"), sfreq=125, seconds=126)
    for subject in range(5):
        write_array(
            root / "FACED" / "EEG_Features" / "DE" / f"sub00{subject}.pkl.pkl", rng.normal(size=(28, 32, 30, 5))
        )


def _muscles(root, rng):
    (root / "emg").mkdir()
    for subject in "ab":
        np.savetxt(root / "emg" / f"{subject}.txt", rng.gamma(4, 0.002, (5400, 3)), delimiter="\t")
    rows = [(f"{s}.txt", s, 3 + 6 * k, 4, ("happy", "sad")[k % 2]) for s in "ab" for k in range(8)]
    _table(root / "emg", rows, "file subject onset duration label")
    write_fif(root / "face.fif", make_raw(["zygomaticus"], 40, 512, "emg"))


def _patient(root, rng):
    contacts = [f"{probe}{k}" for probe in ("LA", "RH") for k in range(1, 5)]
    info = mne.create_info(contacts, 250, "seeg")
    write_fif(root / "patient" / "a.fif", mne.io.RawArray(rng.normal(0, 1e-6, (8, 4000)).cumsum(axis=1), info))
    rows = [("a.fif", "p", 2 * k, 2, *((2, 8), (8, 2))[k % 2]) for k in range(8)]
    _table(root / "patient", rows, "file subject onset duration valence arousal")


def _bids(root):
    for seed, name in enumerate(("ann", "bo")):
        place = BIDSPath(name, task="film", root=root / "my_bids", datatype="eeg")
        write_raw_bids(_annotated(["happy", "sad"] * 2, 2, seed), place, allow_preload=True, format="BrainVision")


def write_downloads(root):
    """Write a small part of every public data set, for the docstrings of their readers."""
    rng = np.random.default_rng(0)
    _public(root, rng)
    _faced(root, rng)
    _bids(root)
    test_seed.write_session(root / "SEED_IV" / "eeg_raw_data" / "1" / "1_20160518.mat", code=1, n_trials=24)
    supplied = {trial: rng.normal(size=(2, 310)) for trial in range(45)}
    write_seed_v_features(root / "SEED-V" / "EEG_DE_features" / "1_123.npz", supplied)
    test_deap.write_original(root / "DEAP", 1, test_deap.TWENTE, ["Status"], high_bits=0)
    test_deap.write_ratings(root / "DEAP", subjects=[1])
    test_mahnob.write_session(root / "MAHNOB-HCI", number=2, subject=1)
    test_dreamer.write_dreamer(root, version="5")
    write_amigos(root / "AMIGOS" / test_amigos.NAME, **test_amigos.content())


def write_examples(root):
    rng = np.random.default_rng(0)
    train(root / "runs" / "first", *write_study(root / "study"))
    write_study(root / "eegmat", n_subjects=2)
    write_study(root / "newcomer", n_subjects=1, seed=1)
    make_raw(EIGHT, 10, 200).export(root / "recording.edf")
    for seed, name in enumerate(("ann", "bo")):
        write_fif(root / "lab" / name / "day1.fif", _annotated(["1", "2"] * 2, 30, seed))
    _bids(root)
    for write in (_public, _faced, _muscles, _patient):
        write(root, rng)
