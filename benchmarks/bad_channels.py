"""Which channels emonet and PyPREP find bad: ``python -m benchmarks.bad_channels FOLDER...``. It needs ``pyprep``.

Each folder holds a trials.csv. PyPREP judges a whole recording, without RANSAC. emonet judges each second, and here a
channel counts if it is bad in any. Both see the same channels, and the same stretch of each file.
"""

import argparse
from pathlib import Path

import mne
import numpy as np

from emonet.data import read_table
from emonet.data.channels.matching import find_channels
from emonet.data.study import make_study
from emonet.features.frontend.screening import screen_recordings
from emonet.notes import muted_notes


def compare(folder: Path) -> str:
    from pyprep import NoisyChannels

    study = make_study(read_table(folder / "trials.csv"), target=None)
    overview = screen_recordings([(trial.recording, trial.onset, trial.duration) for trial in study.trials])
    shares = overview.shares[:, : len(study.channels)]
    by_prep = np.zeros(shares.shape, bool)
    for row, name in enumerate(overview.recordings):
        trials = [trial for trial in study.trials if trial.recording.name == name]
        recording = trials[0].recording
        stop = round(max(trial.onset + trial.duration for trial in trials) * recording.sfreq)
        signal = recording.read(find_channels(recording, study.channels, {}), 0, stop)
        raw = mne.io.RawArray(1e-6 * signal, mne.create_info(study.channels, recording.sfreq, "eeg"))
        prep = NoisyChannels(raw, random_state=0, ransac=False)
        prep.find_all_bads()
        by_prep[row] = np.isin(study.channels, prep.get_bads())
    mostly = shares > 0.5
    return (
        f"{folder.name}: of {shares.size} channels, PyPREP finds {by_prep.sum()}. emonet finds {(shares > 0).sum()} "
        f"({(by_prep & (shares > 0)).sum()} of PyPREP's), and {mostly.sum()} in most seconds "
        f"({(by_prep & mostly).sum()} of PyPREP's). It rebuilds {shares.mean():.2%} of the signal."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    mne.set_log_level("error")
    with muted_notes():
        for path in parser.parse_args().folders:
            print(compare(path))
