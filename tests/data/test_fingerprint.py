from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from emonet.data import read_faced, read_table, simulate_eeg, simulate_emg, simulate_ieeg
from emonet.data.fingerprint import marks, signal_hashes, was_seen
from emonet.data.recording import Recording, array_reader
from emonet.data.trial import Supplied, Trial

ROWS = [0, 1]
EMG_CHANNELS = ["scl", "zyg_raw", "cor_raw", "zyg", "cor", "angry", "happy", "neutral"]


def format_2(trial, rows):
    return marks(trial, rows, 4)


def as_trial(signal):
    recording = Recording("copy", 1.0, ("a", "b"), signal.shape[1], array_reader(lambda: signal))
    return Trial(recording, "copy", "copy", 0, recording.duration, "someone")


def signal_of(trial, rows=ROWS):
    first = round(trial.onset * trial.recording.sfreq)
    return trial.recording.read(rows, first, first + round(trial.duration * trial.recording.sfreq))


def false_alarms(trials, keep, rows=ROWS):
    """Count the trials that are recognised from the hashes of all the others."""
    kept = [Counter(keep(trial, rows)) for trial in trials]
    everything = Counter(value for hashes in kept for value in hashes.elements())
    return sum(was_seen(set(everything - hashes), trial, rows) for trial, hashes in zip(trials, kept, strict=True))


def made_up(kind):
    noise = np.random.default_rng(0).normal(size=(2, 60_000))
    signal = {
        "white": noise,
        "smooth": gaussian_filter1d(noise, 10),
        "hum": noise + 30 * np.sin(2 * np.pi * 60 / 250 * np.arange(60_000)),
        "quantised": np.round(3 * noise) + 4000,
    }[kind]
    return np.split(signal, 30, axis=1)


@pytest.mark.parametrize("keep", [signal_hashes, format_2])
@pytest.mark.parametrize("kind", ["white", "smooth", "hum", "quantised"])
def test_other_signals_raise_no_alarm(kind, keep):
    assert false_alarms([as_trial(signal) for signal in made_up(kind)], keep) == 0


@pytest.mark.parametrize("kind", ["white", "smooth", "hum", "quantised"])
def test_a_cut_is_found_in_another_unit_and_precision(kind):
    for signal in made_up(kind):
        hashes = signal_hashes(as_trial(signal), ROWS)
        assert 0 < len(hashes) <= 16
        assert all(0 <= value < 2**63 for value in hashes)
        assert was_seen(set(hashes), as_trial(np.float32(-1e-6 * signal[:, 700:1600])), ROWS)


@pytest.mark.parametrize("keep", [signal_hashes, format_2])
@pytest.mark.parametrize("simulate", [simulate_eeg, simulate_emg, simulate_ieeg])
def test_simulated_trials_raise_no_alarm(simulate, keep):
    trials = simulate().trials[:10]
    assert false_alarms(trials, keep, ROWS[: len(trials[0].recording.channels)]) == 0


@pytest.mark.parametrize("keep", [signal_hashes, format_2])
@pytest.mark.parametrize("name", ["eegmat", "facial_emg", "visual_erp"])
def test_real_trials_raise_no_alarm(shared, name, keep):
    hints = {"sfreq": 100, "unit": "mV", "channels": EMG_CHANNELS} if name == "facial_emg" else {}
    assert false_alarms(read_table(shared / name / "trials.csv", **hints).trials, keep) == 0


def test_copies_of_smooth_real_signals_are_found(shared):
    trials = read_table(shared / "eegmat/trials.csv").trials[:12]
    known = {value for trial in trials for value in signal_hashes(trial, ROWS)}
    assert all(was_seen(known, as_trial(3.7 * signal_of(trial)[:, 9000:14000]), ROWS) for trial in trials)
    known = {value for trial in trials for value in format_2(trial, ROWS)}
    assert all(was_seen(known, as_trial(1024 * signal_of(trial)), ROWS) for trial in trials)


def test_hashes_of_both_formats_may_be_mixed():
    first, second, third, *_ = made_up("white")
    known = {*format_2(as_trial(first), ROWS), *signal_hashes(as_trial(second), ROWS)}
    found = [was_seen(known, as_trial(3 * signal[:, 300:1700]), ROWS) for signal in (first, second, third)]
    assert found == [True, True, False]


def test_a_short_trial_is_found_whole():
    first, second = (signal[:, :40] for signal in made_up("white")[:2])
    known = set(signal_hashes(as_trial(first), ROWS))
    assert was_seen(known, as_trial(5 * first), ROWS)
    assert not was_seen(known, as_trial(second), ROWS)


@pytest.mark.parametrize("values", [np.zeros(500), np.arange(500.0), np.full(500, np.nan), np.ones(2)])
def test_a_featureless_channel_has_no_hashes(values):
    trial = as_trial(np.stack([values, values]))
    assert signal_hashes(trial, ROWS) == []
    assert not was_seen({1}, trial, ROWS)


def test_stored_features_are_found_when_rescaled_and_cut():
    def stored(values):
        return replace(as_trial(np.zeros((2, 1))), supplied=Supplied("de", {}, 1.0, lambda: values))

    first, second = np.random.default_rng(0).normal(size=(2, 30, 2, 5))
    known = set(signal_hashes(stored(first), ROWS))
    assert was_seen(known, stored(np.float32(2 * first[10:20] + 7)), ROWS)
    assert not was_seen(known, stored(second), ROWS)


def test_real_stored_features_raise_no_alarm(shared):
    assert false_alarms(read_faced(shared / "faced").trials[:112], signal_hashes) == 0
