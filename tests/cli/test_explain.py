import numpy as np
import pandas as pd
import pytest

from emonet.cli.main import main
from tests.support import train, write_study


def study(folder, seed, planted=True):
    """Only the beta band of F3 tells the classes apart."""
    rng = np.random.default_rng(seed)

    def edit(row, signal):
        signal[:] = rng.normal(0, 10, signal.shape)
        tone = np.sin(2 * np.pi * 20 * np.arange(signal.shape[1]) / 200 + rng.uniform(0, 7))
        signal[2] += planted * {"negative": 0, "neutral": 8, "positive": 20}[row["label"]] * tone

    return write_study(folder, edit=edit, n_trials=9)


def explained(checkpoint, source, out):
    assert main(["explain", str(checkpoint), str(source), "--out", str(out), "--windows", "100"]) == 0
    assert (out / "importance.png").stat().st_size > 5000
    return pd.read_csv(out / "importance.csv").set_index(["channel", "band"])


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("explain")
    return root, study(root / "own", 0), study(root / "other", 1), study(root / "null", 2, planted=False)


@pytest.mark.parametrize(("model", "beta"), [("svm", "beta"), ("tangent", "11-34")])
def test_it_finds_the_planted_channel_and_band_and_nothing_without_an_effect(model, beta, folders, tmp_path):
    root, own = folders[:2]
    run = train(tmp_path / "run", *own, f"model={model}", "validation.use=0", "protocol=fixed")
    table = explained(run.checkpoint("final"), root / "other" / "trials.csv", tmp_path / "labelled")
    table = table.drop("4-47", level="band", errors="ignore")  # the tangent model's broad band contains beta too
    assert set(table.query("p <= 0.05").nlargest(2, "importance").index) == {("F3", beta), ("all", beta)}
    assert explained(run.checkpoint("final"), root / "null" / "trials.csv", tmp_path / "nothing")["p"].min() > 0.05


def test_a_recording_without_labels_gets_no_test(folders, tmp_path, capsys):
    run = train(tmp_path / "run", *folders[1], "model=svm", "validation.use=0", "protocol=fixed", "figures=true")
    assert "held-out evidence" in (run.out / "report.html").read_text()
    table = explained(run.checkpoint("final"), min((folders[0] / "other").glob("*.fif")), tmp_path / "plain")
    assert list(table) == ["importance"]
    assert "Without labels" in capsys.readouterr().out
