"""The tutorial's study: simulated EEG, saved as the recordings and the trial table that a lab would have."""

from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from emonet.data.simulate.eeg import simulate_eeg
from emonet.data.trial import Trial
from emonet.errors import InputError
from emonet.files import to_csv, write_text

N_FILMS = 18  # that every subject watches: six of each class
N_NEW_FILMS = 9  # that only the new person watches
FILM_SECONDS = 10

_SFREQ = 128.0
_CHANNELS = (
    *("Fp1", "Fp2", "AF3", "AF4", "F7", "F3", "Fz", "F4", "F8", "FC5", "FC1", "FC2", "FC6", "T7", "C3", "Cz"),
    *("C4", "T8", "CP5", "CP1", "CP2", "CP6", "P7", "P3", "Pz", "P4", "P8", "PO3", "PO4", "O1", "Oz", "O2"),
)
_EFFECT = 0.45  # of simulate_eeg. It puts the scores about halfway between chance and perfect.
_STIMULUS_SPREAD = 0.1  # lets a model recognise the films, as it can in real studies
_NOTICE = "Simulated EEG, written by emonet simulate. No person was recorded."


def write_example_study(folder: Path, *, n_subjects: int, effect: float, seed: int) -> None:
    """Write a recording for each subject with ``trials.csv``, and ``new_person.fif`` with ``truth.csv``.

    All subjects watch the same films, each in a random order of their own. The new person watches other films.

    Args:
        folder: A new or empty folder.
        n_subjects: The number of subjects, without the new person.
        effect: The size of the emotion's effect, relative to the tutorial's. At 0, only the films leave a trace.
        seed: The seed of the signals and of the orders.
    """
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is not an empty folder. Name a new folder, so that no files are mixed.")
    dataset = simulate_eeg(
        n_subjects=n_subjects + 1,
        n_sessions=1,
        n_trials=N_FILMS + N_NEW_FILMS,
        duration=FILM_SECONDS,
        sfreq=_SFREQ,
        effect=effect * _EFFECT,
        stimulus_spread=_STIMULUS_SPREAD,
        seed=seed,
    )
    by_subject: dict[str, list[Trial]] = {}
    for trial in dataset.trials:
        by_subject.setdefault(trial.subject, []).append(trial)
    _, new_person = by_subject.popitem()

    rng = np.random.default_rng(seed)
    write_text(
        folder / "README.txt", f"{_NOTICE}\nSettings: --subjects {n_subjects} --effect {effect:g} --seed {seed}\n"
    )
    tables = []
    for subject, trials in by_subject.items():
        tables.append(_write_recording(folder, f"eeg/sub-{subject}.fif", trials[:N_FILMS], rng))
    truth = _write_recording(folder, "new_person.fif", new_person[N_FILMS:], rng)
    write_text(folder / "truth.csv", to_csv(truth))
    write_text(folder / "trials.csv", to_csv(pd.concat(tables)))  # last, so that it marks a complete study


def _write_recording(folder: Path, name: str, trials: Sequence[Trial], rng: np.random.Generator) -> pd.DataFrame:
    """Save one person's trials end to end in a random order, and give their rows of the trial table."""
    signals = []
    rows = []
    for position, index in enumerate(rng.permutation(len(trials))):
        trial = trials[index]
        picks = [trial.recording.channels.index(channel) for channel in _CHANNELS]
        signals.append(trial.recording.read(picks, 0, trial.recording.n_times))
        rows.append(
            {
                "file": name,
                "subject": trial.subject,
                "onset": position * FILM_SECONDS,
                "duration": FILM_SECONDS,
                "stimulus": f"film{trial.stimulus}",
                "label": trial.columns["label"],
            }
        )
    info = mne.create_info(list(_CHANNELS), _SFREQ, "eeg")
    info["description"] = _NOTICE
    volts = 1e-6 * np.concatenate(signals, axis=1)
    path = folder / name
    path.parent.mkdir(exist_ok=True)
    mne.io.RawArray(volts, info, verbose="error").save(path, verbose="error")
    return pd.DataFrame(rows)
