"""``context``, ``adapt=standardize`` and ``adapt=running``, through a whole run."""

import numpy as np
import pandas as pd
import pytest

import emonet
from emonet.cli.main import main
from tests.support import EIGHT, FEW_CHANNELS, QUICK, TINY, Finished, refusal, train, write_raw

SECONDS = 6  # a trial
SIGNAL = {"sfreq": 200, "ch_names": EIGHT, "unit": "uV"}
UNFILTERED = ("preprocess.l_freq=null", "preprocess.notch=null")
HOLD_OUT_C = ("protocol=fixed", "protocol.column=subject", "protocol.test=c")


def write_sessions(folder, edit=None):
    """Write one continuous file for each of three people, who differ in gain. Class "high" has more power at F7."""
    folder.mkdir()
    rows, signals = [], {}
    labels = ["low", "high", "high", "low"] * 2
    for index, subject in enumerate("abc"):
        signal = 10 * (index + 1) * np.random.default_rng(index).normal(size=(8, len(labels) * SECONDS * 200))
        signal[0] *= np.repeat([1.3 if label == "high" else 1.0 for label in labels], SECONDS * 200)
        if edit:
            edit(subject, signal)
        write_raw(folder / f"{subject}_raw.fif", signal)
        signals[subject] = signal
        for trial, label in reversed(list(enumerate(labels))):  # the table need not be in the order of time
            rows.append((f"{subject}_raw.fif", subject, trial * SECONDS, SECONDS, label, 3 + 4 * (label == "high")))
    pd.DataFrame(rows, columns=["file", "subject", "onset", "duration", "label", "valence"]).to_csv(
        folder / "trials.csv", index=False
    )
    return ("data=table", f"data.path={folder / 'trials.csv'}", *UNFILTERED, *HOLD_OUT_C), signals


def outputs(table):
    return table.sort_values("onset").filter(regex="^p_|^predicted_").to_numpy()


def streamed(decoder, signal):
    stream = decoder.stream(**SIGNAL)
    return pd.concat([*map(stream.push, np.array_split(signal, 11, axis=1)), stream.flush()])


@pytest.mark.parametrize(
    "settings",
    [
        ["model=logistic", "context=3", "adapt=standardize"],
        ["model=hcnn", "context=3", "per_band=true", "features.bands=[beta,gamma]", "smooth=2"],
        ["model=logistic", "context=30", "task=regression", "data.target=valence"],
        [
            "model=ensemble",
            "model.members=['tangent context=2','logistic context=4 magnitudes=true',gru]",
            "adapt=standardize",
        ],
    ],
    ids=["logistic", "bands", "ratings", "ensemble"],
)
def test_a_run_predict_and_a_stream_agree_on_a_trial(settings, tmp_path):
    data, signals = write_sessions(tmp_path / "data")
    run = train(tmp_path / "run", *data, *settings)
    decoder = emonet.load(run.checkpoint("fold-test"))
    second_trial = signals["c"][:, SECONDS * 200 : 2 * SECONDS * 200]
    expected = outputs(run.predictions)[SECONDS : 2 * SECONDS]
    np.testing.assert_allclose(outputs(decoder.predict(second_trial, **SIGNAL)), expected, atol=1e-4)
    np.testing.assert_allclose(outputs(streamed(decoder, second_trial)), expected, atol=1e-4)


@pytest.mark.parametrize(
    "model",
    [["model=logistic"], ["model=tangent"], ["model=eegnet"], ["model=ensemble", "model.members=[tangent,hcnn]"]],
    ids=lambda model: model[0],
)
def test_with_running_adaptation_they_agree_on_a_whole_session_without_calibration(model, tmp_path, caplog):
    data, signals = write_sessions(tmp_path / "data")
    run = train(tmp_path / "run", *data, *model, "adapt=running")
    decoder = emonet.load(run.checkpoint("fold-test"))
    expected = outputs(run.predictions)
    caplog.clear()
    np.testing.assert_allclose(outputs(decoder.predict(signals["c"], **SIGNAL)), expected, atol=1e-3)
    np.testing.assert_allclose(outputs(streamed(decoder, signals["c"])), expected, atol=1e-3)
    assert "calibrate" not in caplog.text

    out = tmp_path / "scored"
    scoring = [*data[:2], "data.subjects=c", "figures=false", f"out={out}"]
    assert main(["score", str(run.checkpoint("fold-test")), *scoring]) == 0
    np.testing.assert_allclose(outputs(Finished(out).predictions), expected, atol=1e-3)


@pytest.mark.parametrize("model", ["logistic", "gru"])
def test_a_later_signal_changes_no_earlier_prediction(model, tmp_path):
    def spoil(subject, signal):
        if subject == "c":
            signal[:, 21 * 200 :] *= 5

    found = []
    for name, edit in {"clean": None, "spoilt": spoil}.items():
        data, _ = write_sessions(tmp_path / name, edit)
        found.append(
            outputs(train(tmp_path / f"{name}-run", *data, f"model={model}", "context=4", "adapt=running").predictions)
        )
    np.testing.assert_allclose(found[0][:21], found[1][:21], atol=1e-6)
    assert np.abs(found[0][21:] - found[1][21:]).max() > 1e-3


def test_adaptation_and_context_recover_a_weak_effect_under_a_persons_gain(tmp_path):
    data, _ = write_sessions(tmp_path / "data")
    settings = {"plain": [], "standardize": ["adapt=standardize"], "context": ["adapt=standardize", "context=6"]}
    runs = {name: train(tmp_path / name, *data, "model=logistic", *extra) for name, extra in settings.items()}
    assert runs["plain"].score + 0.1 < runs["standardize"].score < runs["context"].score
    assert runs["context"].results["past"] == {"context": 6, "recurrent": False}


def test_magnitudes_find_a_class_that_differs_only_in_how_much_it_varies(tmp_path):
    def vary(subject, signal):
        signal[:] = 20 * np.random.default_rng(ord(subject)).normal(size=signal.shape)
        is_high = np.repeat([0, 1, 1, 0] * 2, SECONDS)
        signal *= np.repeat(np.exp(0.6 * is_high * np.resize([1, -1], len(is_high))), 200)

    data, _ = write_sessions(tmp_path / "data", vary)
    settings = (*data, "model=logistic", "adapt=standardize", "context=6")
    assert train(tmp_path / "plain", *settings).score < 0.85
    assert train(tmp_path / "magnitudes", *settings, "magnitudes=true", "figures=true").score > 0.95


@pytest.mark.parametrize("protocol", ["within_subject", "finetune"])
def test_running_adaptation_keeps_a_subjects_test_trials_out_of_its_training(protocol, tmp_path):
    def weights(name, onsets):
        def spoil(subject, signal):
            for onset in onsets if subject == "c" else ():
                signal[:, int(onset) * 200 : (int(onset) + 1) * 200] *= 9

        data, _ = write_sessions(tmp_path / name, spoil)
        settings = [each for each in data if each not in HOLD_OUT_C]
        run = train(tmp_path / f"{name}-run", *settings, f"protocol={protocol}", "protocol.folds=2", "adapt=running")
        tested = run.predictions.query("fold == 'c-1'")["onset"]
        return emonet.load(run.checkpoint("fold-c-1")).state_dict(), tested

    clean, tested = weights("clean", [])
    spoilt, _ = weights("spoilt", tested)
    for name, value in clean.items():
        np.testing.assert_allclose(spoilt[name], value, atol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["context=4", "protocol=shuffled_windows"], "both sides of a split"),
        (["model=gru", "protocol=shuffled_windows"], "both sides of a split"),
        (["magnitudes=true"], "Set context"),
        (["context=-1"], "context"),
        (["adapt=standardise"], "standardize"),
    ],
)
def test_mistakes(settings, words, tmp_path, capsys):
    assert words in refusal(capsys, "train", *QUICK, *TINY, FEW_CHANNELS, *settings, f"out={tmp_path}")
