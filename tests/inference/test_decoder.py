import os
import shutil
import subprocess
import sys

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import resample_poly

import emonet
from emonet.cli.main import main
from emonet.data import simulate_eeg
from emonet.features.frontend import pipeline as frontend
from tests.own_models import Plain
from tests.support import EIGHT, FEW_CHANNELS, TINY, refusal, signal_of, to_raw, train, write_raw, write_study

SIGNAL = signal_of(simulate_eeg(duration=10, seed=5).trials[0])


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return train(tmp_path_factory.mktemp("run"), *TINY, FEW_CHANNELS, "trainer.max_epochs=5").checkpoint("final")


@pytest.fixture
def decoder(checkpoint):
    return emonet.load(checkpoint)


def assert_alike(first, second, tolerance=1e-4):
    np.testing.assert_allclose(*(table.filter(regex="^p_|onset") for table in (first, second)), atol=tolerance)


def test_the_table(decoder):
    table = decoder.predict(to_raw(SIGNAL))
    assert list(table) == ["onset", "prediction", "p_negative", "p_neutral", "p_positive", "quality"]
    assert list(table["onset"]) == list(range(10))
    assert list("p_" + table["prediction"]) == list(table.iloc[:, 2:5].idxmax(axis=1))
    assert table.iloc[:, 2:5].std().max() > 0.01  # or the comparisons below would prove little


@pytest.mark.parametrize(("unit", "scale"), [("uV", 1), ("mV", 1e-3), ("V", 1e-6)])
def test_an_array_in_any_unit_equals_the_raw(decoder, unit, scale):
    assert_alike(decoder.predict(SIGNAL * scale, sfreq=200, ch_names=EIGHT, unit=unit), decoder.predict(to_raw(SIGNAL)))


def test_an_array_has_no_default_rate(decoder):
    with pytest.raises(emonet.InputError, match="sfreq"):
        decoder.predict(SIGNAL, ch_names=EIGHT, unit="uV")


def test_epochs_keep_their_onsets(decoder):
    epochs = mne.make_fixed_length_epochs(to_raw(SIGNAL), 5, preload=True, verbose="error")
    assert_alike(decoder.predict(epochs), decoder.predict(to_raw(SIGNAL)), tolerance=0.1)


def test_reordered_respelled_and_extra_channels_change_nothing(decoder):
    names = [f"EEG {name.replace('T7', 'T3').upper()}-REF" for name in EIGHT]
    other = to_raw(np.vstack([1e3 * SIGNAL[:2], SIGNAL[::-1]]), ["Cz", "ECG", *names[::-1]])
    assert_alike(decoder.predict(other), decoder.predict(to_raw(SIGNAL)), tolerance=0)


def test_too_many_missing_channels_are_named(checkpoint, tmp_path, capsys):
    write_raw(tmp_path / "few_raw.fif", SIGNAL[:-3], EIGHT[:-3])
    message = refusal(capsys, "predict", checkpoint, tmp_path / "few_raw.fif")
    assert "few_raw.fif" in message
    assert "O2" in message


def test_another_rate_is_resampled_unless_it_lacks_the_bands(decoder):
    assert_alike(
        decoder.predict(to_raw(resample_poly(SIGNAL, 5, 2, axis=1), sfreq=500)), decoder.predict(to_raw(SIGNAL)), 0.02
    )
    with pytest.raises(emonet.InputError, match=r"gamma.*Nyquist"):
        decoder.predict(to_raw(SIGNAL, sfreq=80))


def test_a_long_file_is_read_in_blocks_with_the_same_result(decoder, monkeypatch):
    whole = decoder.predict(to_raw(SIGNAL))
    monkeypatch.setattr(frontend, "_BLOCK", 8 * 200 * 3)
    assert_alike(decoder.predict(to_raw(SIGNAL)), whole, tolerance=1e-5)


def test_flat_channels_and_wrong_units_are_reported(decoder, caplog):
    table = decoder.predict(to_raw(np.vstack([1e-6 * SIGNAL[:-1], np.zeros((1, 2000))])))
    assert "O2 (flat" in caplog.text
    assert "implausible" in caplog.text
    assert table.notna().all(axis=None)


def test_predict_does_not_replace_a_file_unasked(checkpoint, tmp_path, capsys):
    write_raw(tmp_path / "a_raw.fif", SIGNAL)
    (tmp_path / "out.csv").write_text("mine")
    assert "--force" in refusal(capsys, "predict", checkpoint, tmp_path / "a_raw.fif", "--out", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "mine"


def test_predict_imports_neither_lightning_nor_hydra(checkpoint, tmp_path):
    write_raw(tmp_path / "a_raw.fif", SIGNAL)
    script = "import sys; from emonet.cli.main import main; main(); print({'lightning', 'hydra'} & {*sys.modules})"
    command = [sys.executable, "-c", script, "predict", checkpoint, tmp_path / "a_raw.fif"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert (len(lines), lines[-1]) == (12, "set()")


@pytest.mark.parametrize("model", ["hcnn", "lowrank"])
def test_calibration_reproduces_adaptation(model, tmp_path, caplog):
    run = train(
        tmp_path / "run", *write_study(tmp_path / "data"), "adapt=subject", f"model={model}", "validation.use=1"
    )
    files, decoder = sorted((tmp_path / "data").glob("sub-02*")), emonet.load(run.checkpoint("fold-02"))
    expected = run.predictions.query("file == @files[0].name")
    assert_alike(decoder.predict(files[0]), expected)
    assert "centred on subject 02" in caplog.text
    miscalibrated = decoder.calibrate(files[1]).predict(files[0])
    assert not np.allclose(miscalibrated.filter(regex="^p_"), expected.filter(regex="^p_"), atol=1e-3)
    assert_alike(decoder.calibrate(*files).predict(files[0]), expected)


def test_only_an_adapted_decoder_calibrates(decoder):
    with pytest.raises(emonet.InputError, match="adapt=subject"):
        decoder.calibrate(to_raw(SIGNAL))


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def rewrite(path, change):
    content = torch.load(path, weights_only=True)
    change(content)
    torch.save(content, path)


def flip_a_weight(path):
    data = bytearray(path.read_bytes())
    data[data.index(torch.load(path)["weights"]["head.weight"].numpy().tobytes())] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.unlink(), "no such file"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (flip_a_weight, "damaged"),
        (lambda path: torch.save({"state_dict": {}}, path), "not an emonet checkpoint"),
        (lambda path: torch.save(Payload(path.parent / "ran"), path), "not an emonet checkpoint"),
        (lambda path: rewrite(path, lambda content: content["weights"].pop("head.bias")), "head.bias"),
        (lambda path: rewrite(path, lambda content: content.update(classes=["a"])), "does not hold the decoder"),
        (lambda path: rewrite(path, lambda content: content.update(format_version=99)), "Upgrade emonet"),
        (
            lambda path: rewrite(path, lambda content: content["models"][0].update({"class": "this.Model"})),
            "model_class",
        ),
    ],
)
def test_a_bad_checkpoint_is_refused_and_runs_nothing(damage, message, checkpoint, tmp_path):
    path = shutil.copyfile(checkpoint, tmp_path / "bad.ckpt")
    damage(path)
    with pytest.raises(emonet.InputError, match=f"(?s)bad.ckpt.*{message}"):
        emonet.load(path)
    assert not (tmp_path / "ran").exists()
    assert "this" not in sys.modules


def test_a_users_own_module_trains_and_loads_when_its_class_is_given(tmp_path):
    own = ("model._target_=tests.own_models.Plain", "+model.width=[4,8]", "+model.dropout=0.2")
    run = train(tmp_path / "run", *write_study(tmp_path / "data"), *own)
    with pytest.raises(emonet.InputError, match=r"tests\.own_models\.Plain.*model_class"):
        emonet.load(run.checkpoint("fold-01"))
    table = emonet.load(run.checkpoint("fold-01"), model_class=Plain).predict(min((tmp_path / "data").glob("*.fif")))
    assert_alike(table, run.predictions[:4])


@pytest.mark.parametrize("model", [["model=hcnn"], ["model=lowrank", "model.penalty=0.03", "validation.use=0"]])
def test_a_lone_checkpoint_gives_the_runs_probabilities_for_a_held_out_edf(model, shared, tmp_path, monkeypatch):
    data = ("data=table", f"data.path={shared / 'eegmat' / 'trials.csv'}", "data.subjects=[0,1,2]", "window.length=2")
    run = train(tmp_path / "run", *data, *model, "trainer.max_epochs=10")
    expected = run.predictions.query("file == 'Subject01_1.edf'")
    assert any("EEG A2-A1, ECG ECG" in note for note in run.results["notes"])
    shutil.move(run.checkpoint("fold-01"), tmp_path)
    shutil.rmtree(run.out)
    monkeypatch.chdir(tmp_path)
    assert main(["predict", "fold-01.ckpt", str(shared / "eegmat" / "Subject01_1.edf"), "--out", "p.csv"]) == 0
    assert_alike(pd.read_csv("p.csv")[:30], expected)
