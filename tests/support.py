"""Running emonet in the test's own process, on data that is small enough to be quick."""

import json
from dataclasses import dataclass
from pathlib import Path

import mne
import pandas as pd

from emonet.cli.main import main
from emonet.config.composing import CONF
from emonet.data import simulate_eeg

TINY = ("data.n_subjects=3", "data.n_sessions=1", "data.n_trials=6", "data.duration=4")
QUICK = ("trainer.max_epochs=2", "figures=false", "trainer.accelerator=cpu", "new_stimuli=false")
EIGHT = ("F7", "F8", "F3", "F4", "T7", "T8", "O1", "O2")
FEW_CHANNELS = f"data.picks=[{','.join(EIGHT)}]"
MODELS = sorted({path.stem for path in (CONF / "model").glob("*.yaml")} - {"custom", "ensemble"})
SMALL_IEEG = ("data=simulated_ieeg", "data.n_probes=2", "data.n_contacts=8", "data.n_broken=0", "data.sfreq=250")

_SUITED = {
    "spectrum": ("features.electrodes=[F7,F8,T7]", "features.segment=0.25", "model.restarts=2"),
    "hilbert": ("features.bands=[14,50]", "features.rate=5", "per_band=false"),
    "emg": ("features.bands=[14,50]", "features.before=0", "features.mains=null"),
}
_ALSO = {
    "gnmf_isc": ["validation.use=0"],  # ISC needs both training subjects
    "csp_qda": ["model.n_filters=2"],  # a class has too few windows for a larger covariance
    # Small, and quick to learn in a few steps.
    "eegnet": ["model.n_temporal=4"],
    "tsception": ["model.n_temporal=3", "model.lr=0.01", "model.batch_size=12"],
    "valence_tracker": ["model.max_iter=5"],
    "gpfa_private": ["model.n_latents=1"],  # more would take the whole effect
}


def suited(model):
    """Give overrides that point a model's features at the effect in simulated scalp EEG."""
    files = (CONF / "model" / f"{name}.yaml" for name in (model, model.partition("_")[0]))
    text = "".join(file.read_text() for file in files if file.exists())
    overrides = [each for kind, own in _SUITED.items() if f"features: {kind}" in text for each in own]
    return overrides + _ALSO.get(model, [])


@dataclass
class Finished:
    out: Path

    @property
    def results(self):
        return json.loads((self.out / "results.json").read_text())

    @property
    def predictions(self):
        text = dict.fromkeys(("subject", "session", "trial", "fold", "label", "prediction"), str)
        return pd.read_csv(self.out / "predictions.csv", dtype=text, keep_default_na=False)

    @property
    def probabilities(self):
        return self.predictions.filter(regex="^p_").to_numpy()

    @property
    def score(self):
        return self.results["metrics"]["window"]["balanced_accuracy"]["mean"]

    def checkpoint(self, stem):
        return self.out / "checkpoints" / f"{stem}.ckpt"


def train(out, *overrides):
    assert main(["train", *QUICK, *overrides, f"out={out}"]) == 0
    return Finished(Path(out))


def refusal(capsys, *arguments):
    """Run a command that must end as a user's mistake, and give its message."""
    capsys.readouterr()
    assert main([str(each) for each in arguments]) == 2
    error = capsys.readouterr().err
    assert "Traceback" not in error
    return error.partition("error: ")[2]


def to_raw(signal, channels=EIGHT, sfreq=200.0):
    """Make a Raw from a signal in µV."""
    return mne.io.RawArray(signal * 1e-6, mne.create_info(list(channels), sfreq, "eeg"), verbose="error")


def write_raw(path, signal, channels=EIGHT, sfreq=200.0):
    to_raw(signal, channels, sfreq).save(path, overwrite=True, verbose="error")


def signal_of(trial, channels=EIGHT):
    recording = trial.recording
    return recording.read([recording.channels.index(name) for name in channels], 0, recording.n_times)


def write_study(folder, *, edit=None, **settings):
    """Write simulated trials as FIF files with a trial table, and give the overrides that read it.

    ``edit(row, signal)`` may change either in place.
    """
    folder.mkdir(parents=True, exist_ok=True)
    rows = []
    for trial in simulate_eeg(**{"n_subjects": 3, "n_sessions": 1, "n_trials": 6, "duration": 4.0} | settings).trials:
        row, signal = trial.fields | {"file": f"{trial.recording.name}_raw.fif"}, signal_of(trial)
        del row["trial"]
        if edit:
            edit(row, signal)
        write_raw(folder / row["file"], signal, sfreq=trial.recording.sfreq)
        rows.append(row)
    pd.DataFrame(rows).to_csv(folder / "trials.csv", index=False)
    return "data=table", f"data.path={folder / 'trials.csv'}"
