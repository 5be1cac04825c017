"""Damaged signals in training, ``predict``, ``score`` and streams. The EEG is simulated."""

import mne
import numpy as np
import pandas as pd
import pytest
import torch

import emonet
from emonet.cli.main import main
from emonet.data import simulate_eeg
from emonet.data.formats import from_array
from emonet.data.trial import Dataset, Trial
from emonet.notes import collect_notes
from tests.quality.test_repair import C3, NAMES
from tests.support import signal_of, to_raw, write_raw

TRIALS = simulate_eeg(n_subjects=4, n_sessions=1, n_trials=3, duration=12).trials
SIGNALS = [signal_of(trial, NAMES) for trial in TRIALS]
NEW = SIGNALS[-1]
NOISE = np.random.default_rng(0).standard_normal(NEW.shape)
HINTS = {"sfreq": 200, "ch_names": NAMES, "unit": "uV"}


def run(edit=None, model="logistic", **settings):
    """Train on three subjects. ``edit(index, trial, signal)`` changes a signal in place, or gives a Raw."""
    trials = []
    for index, (trial, signal) in enumerate(zip(TRIALS[:9], SIGNALS, strict=False)):
        signal = signal.copy()
        raw = edit(index, trial, signal) if edit else None
        recording = from_array(signal, 200, NAMES, "uV", f"file{index}")
        if raw is not None:
            recording = emonet.data.formats.from_raw(raw, f"file{index}")
        trials.append(Trial(recording, str(index), f"trial {index}", 0, 12, trial.subject, columns=trial.columns))
    return emonet.evaluate(Dataset("study", trials), model, new_stimuli=False, validation__use=0, **settings)


@pytest.fixture(scope="module")
def decoder():
    return run().decoder


def predict(decoder, signal):
    with collect_notes() as notes:
        table = decoder.predict(signal) if isinstance(signal, mne.io.BaseRaw) else decoder.predict(signal, **HINTS)
    return table, " ".join(notes)


def probabilities(table):
    return table.filter(regex="^p_").to_numpy()


def damaged():
    """A noisy channel from 2 s on, a burst at 5 s, a lost packet at 8 s, and zeros at 10 s."""
    signal = NEW.copy()
    signal[C3, 400:] += 200 * NOISE[C3, 400:]
    signal[:, 1050:1150] += 1000 * NOISE[:, 1050:1150]
    signal[:, 1650:1662] = np.nan
    signal[:, 2000:2200] = 0
    return signal


def test_a_new_persons_clean_windows_are_ok(decoder):
    for signal in SIGNALS[9:]:
        table, notes = predict(decoder, signal)
        assert (set(table["quality"]), notes) == ({"ok"}, "")


def test_each_damage_is_named_where_it_is(decoder):
    table, notes = predict(decoder, damaged())
    quality = dict(zip(table["onset"], table["quality"], strict=True))
    assert list(quality) == [0, 1, 2, 3, 4, 5, 6, 7, 9, 11]
    assert [quality[second] for second in (0, 2, 5, 11)] == ["ok", "repaired: C3", "amplitude", "repaired: C3"]
    assert "C3 (noisy" in notes
    assert "left out 2 window(s) that touch a gap" in notes


def test_a_marked_channel_is_rebuilt_like_an_absent_one(decoder):
    marked = to_raw(NEW, NAMES)
    marked.info["bads"] = ["C3"]
    table, notes = predict(decoder, marked)
    assert set(table["quality"]) == {"repaired: C3"}
    assert "C3 (marked bad" in notes
    assert "all the same" not in notes
    pd.testing.assert_frame_equal(predict(decoder, marked.drop_channels("C3"))[0], table)


@pytest.mark.parametrize("gain", [24, 0.1])
def test_a_wrong_gain_is_flagged_with_its_ratio(decoder, gain):
    table, notes = predict(decoder, gain * NEW)
    assert set(table["quality"]) == {"amplitude"}
    assert float(notes.partition("its amplitude is ")[2].split()[0]) == pytest.approx(gain, rel=0.3)


def test_another_reference_is_noted(decoder):
    table, notes = predict(decoder, NEW - NEW.mean(axis=0))
    assert set(table["quality"]) == {"reference"}
    assert "only it has an average reference" in notes
    assert "at or near Fz" in predict(decoder, NEW - NEW[NAMES.index("Fz")])[1]


@pytest.mark.parametrize("n_bad", [5, 11])
@pytest.mark.parametrize(("scale", "cause"), [(0, "flat"), (0.5, "flat"), (500, "noisy")])
def test_too_many_bad_channels_are_refused(decoder, n_bad, scale, cause):
    signal = NEW.copy()
    signal[:n_bad] = scale * NOISE[:n_bad]
    with pytest.raises(emonet.InputError, match=f"too many bad channels.*Fp1 \\({cause}.*At most 4 of 18"):
        predict(decoder, signal)


def test_without_repair_a_bad_channel_is_still_named():
    table, notes = predict(run(preprocess__repair=False).decoder, damaged())
    assert table["quality"][3] == "bad: C3"
    assert "could not rebuild C3" in notes


@pytest.mark.parametrize("settings", [{}, {"adapt": "running", "context": 5}])
def test_a_run_predict_and_a_stream_agree(settings, tmp_path):
    def edit(index, trial, signal):
        if index == 0:
            signal[:] = damaged()

    result = run(edit, out=tmp_path, **settings)
    tested = result.predictions.query("file == 'file0'").reset_index()
    decoder = emonet.load(tmp_path / "checkpoints" / f"fold-{tested['fold'][0]}.ckpt")
    expected, _ = predict(decoder, damaged())
    pd.testing.assert_frame_equal(tested[list(expected)], expected, atol=1e-4, check_dtype=False)
    stream = decoder.stream(**HINTS)
    rows = [*map(stream.push, np.array_split(damaged(), 37, axis=1)), stream.flush()]
    pd.testing.assert_frame_equal(pd.concat(rows, ignore_index=True), expected, atol=1e-4)
    assert stream.n_left_out == 2


def test_training_rebuilds_a_channel_in_its_own_recording_alone(decoder):
    def edit(index, trial, signal):
        raw = to_raw(signal, NAMES)
        if index == 0:
            raw.info["bads"] = ["C3"]
        return raw.drop_channels("Fp1") if index == 4 else raw

    result = run(edit)
    assert sorted(result.decoder.channels) == sorted(NAMES)
    quality = result.predictions.groupby("file")["quality"].agg(set)
    assert (quality.pop("file0"), quality.pop("file4")) == ({"repaired: C3"}, {"repaired: Fp1"})
    assert set().union(*quality) == {"ok"}


def test_gaps_are_counted_by_class_with_a_warning_if_uneven():
    def edit(index, trial, signal):
        if trial.columns["label"] == "positive":
            signal[:, 400:1200] = 0
        if index == 8:
            signal[:] = np.nan

    result = run(edit)
    notes = " ".join(result.scores["notes"])
    n_lost = 36 - np.count_nonzero(result.predictions["label"] == "positive")
    assert n_lost >= 12
    assert f"{n_lost} of positive" in notes
    assert "The classes differ in how many windows were left out" in notes
    assert "Left out 1 trial(s)" in notes


@pytest.mark.parametrize(
    ("model", "adapt"), [("logistic", "none"), ("logistic", "standardize"), ("logistic", "running"), ("csp", "subject")]
)
def test_artefacts_move_nothing_that_is_fitted(model, adapt):
    """Without filters, a study with bursts must give the decoder of one in which those windows are missing."""

    def fitted(scale):
        def edit(index, trial, signal):
            if index % 2:
                signal[:, 1000:1200] = scale * np.random.default_rng(index).standard_normal((len(NAMES), 200))

        settings = {"model__C": 1.0} if model == "logistic" else {}
        return run(edit, model, adapt=adapt, preprocess__l_freq=None, preprocess__notch=None, **settings).decoder

    with_bursts = fitted(2000)
    without = fitted(np.nan)
    torch.testing.assert_close(with_bursts.state_dict(), without.state_dict(), atol=1e-3, rtol=1e-3)


def test_an_adapted_decoder_takes_any_gain_and_its_calibration_resists_a_burst():
    decoder = run(adapt="standardize").decoder
    expected, _ = predict(decoder.calibrate(NEW, **HINTS), NEW)
    table, notes = predict(decoder.calibrate(24 * NEW, **HINTS), 24 * NEW)
    np.testing.assert_allclose(probabilities(table), probabilities(expected), atol=1e-3)
    assert (set(table["quality"]), notes) == ({"ok"}, "")

    centre = decoder.calibrate(NEW, **HINTS).centre
    burst = NEW.copy()
    burst[:, 1050:1150] += 1000 * NOISE[:, 1050:1150]
    assert (decoder.calibrate(burst, **HINTS).centre - centre).abs().mean() < 0.05


def test_score_rebuilds_a_channel_that_a_whole_study_lacks(decoder, tmp_path):
    checkpoint = tmp_path / "a.ckpt"
    decoder.save(checkpoint)
    rows = []
    for index, trial in enumerate(TRIALS[9:]):
        write_raw(tmp_path / f"{index}_raw.fif", SIGNALS[9 + index][1:], NAMES[1:])
        rows.append({"file": f"{index}_raw.fif", "subject": "new", "label": trial.columns["label"]})
    pd.DataFrame(rows).to_csv(tmp_path / "trials.csv", index=False)
    study = ["data=table", f"data.path={tmp_path / 'trials.csv'}", "figures=false", f"out={tmp_path / 'out'}"]
    assert main(["score", str(checkpoint), *study]) == 0
    assert set(pd.read_csv(tmp_path / "out" / "predictions.csv")["quality"]) == {"repaired: Fp1"}


def test_the_plot_shades_flagged_windows(decoder):
    from matplotlib.figure import Figure

    from emonet.report.timeline import shade_flagged

    axes = Figure().subplots()
    table, _ = predict(decoder, damaged())
    shade_flagged(axes, table, 1.0)
    starts = {
        shading.get_label(): [path.vertices[0, 0] for path in shading.get_paths()] for shading in axes.collections
    }
    assert 5 in starts["flagged"]
    assert sorted(starts["flagged"] + starts["repaired"]) == list(table.query("quality != 'ok'")["onset"])
