import json

import numpy as np
import onnxruntime
import pytest
import torch

import emonet
from emonet.cli.main import main
from emonet.data import simulate_eeg
from emonet.features.spd import log_by_products, matrix_log
from tests.golden.make import CHANNELS, FOLDER
from tests.support import refusal, signal_of, to_raw


@pytest.mark.parametrize("name", ["hcnn", "sae", "lowrank"])
def test_onnx_runtime_gives_the_decoders_probabilities(name, tmp_path):
    checkpoint, file = FOLDER / "v1" / f"{name}.ckpt", tmp_path / "model.onnx"
    assert main(["export", str(checkpoint), str(file)]) == 0
    decoder, session = emonet.load(checkpoint), onnxruntime.InferenceSession(file)
    trial = simulate_eeg(n_subjects=1, n_trials=1, seed=5).trials[0]
    windows = next(decoder.frontend.signals(trial.recording, (0.0, 12.0))).numpy()
    expected = decoder.predict(to_raw(signal_of(trial))).filter(regex="^p_").to_numpy()
    for count in (1, 12):
        np.testing.assert_allclose(session.run(None, {"windows": windows[:count]})[0], expected[:count], atol=1e-4)
    facts = {key: json.loads(text) for key, text in session.get_modelmeta().custom_metadata_map.items()}
    assert (facts["channels"], facts["sfreq"], facts["classes"]) == (CHANNELS, 200, decoder.classes)
    assert facts["preprocess"]["l_freq"] == 1
    assert b"emonet/models" not in file.read_bytes()


def test_the_logarithm_by_products_is_the_logarithm():
    basis = torch.linalg.qr(torch.randn(6, 6).double())[0]
    matrix = basis * torch.tensor([0, 1e-3, 0.3, 1, 40, 1e5]).double() @ basis.T
    torch.testing.assert_close(log_by_products(matrix, 1e-5), matrix_log(matrix, 1e-5), atol=5e-3, rtol=0)
    whole = matrix + 1e-3 * torch.eye(6)
    torch.testing.assert_close(log_by_products(whole, 1e-5), matrix_log(whole, 1e-5), atol=5e-5, rtol=0)


def test_what_cannot_be_exported_writes_nothing(tmp_path, capsys):
    assert "no ONNX form" in refusal(capsys, "export", FOLDER / "v1" / "gpfa.ckpt", tmp_path / "a.onnx")
    assert "can be exported" in refusal(capsys, "export", FOLDER / "v1" / "knn.ckpt", tmp_path / "a.onnx")
    assert not list(tmp_path.iterdir())
    (tmp_path / "a.onnx").write_text("mine")
    assert "--force" in refusal(capsys, "export", FOLDER / "v1" / "sae.ckpt", tmp_path / "a.onnx")
