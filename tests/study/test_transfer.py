"""``emonet score``."""

import numpy as np
import pytest

from emonet.cli.main import main
from tests.golden.make import FOLDER
from tests.support import EIGHT, Finished, refusal, train, write_raw, write_study


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    data = write_study(folder / "data", effect=3)
    return train(folder / "run", *data, "model=svm", "adapt=subject", "validation.use=0"), data


def score(checkpoint, out, *settings):
    assert main(["score", str(checkpoint), "figures=false", *settings, f"out={out}"]) == 0
    return Finished(out)


def test_a_folds_checkpoint_gives_its_runs_predictions(source, tmp_path):
    run, data = source
    scored = score(run.checkpoint("fold-02"), tmp_path, *data, "data.subjects=[2]", "figures=true")
    np.testing.assert_allclose(scored.probabilities, run.probabilities[24:48], atol=1e-5)
    assert (scored.results["leaky"], scored.results["adapt"]) == (False, "subject")
    assert (tmp_path / "report.html").exists()
    assert not (tmp_path / "checkpoints").exists()


def test_another_rate_and_other_names_are_matched(source, tmp_path, capsys):
    def rename(row, signal):
        row["label"] = {"positive": "happy", "neutral": "NEUTRAL"}.get(row["label"], "sad")

    data, checkpoint = (
        write_study(tmp_path / "data", edit=rename, effect=3, sfreq=256.0, seed=1),
        source[0].checkpoint("final"),
    )
    assert "class_map={happy:" in refusal(capsys, "score", checkpoint, *data, f"out={tmp_path / 'a'}")
    scored = score(checkpoint, tmp_path / "a", *data, "class_map={happy:positive,sad:negative}")
    assert scored.score > 0.8
    assert scored.results["p_value"] < 0.05
    assert not scored.results["leaky"]


def test_training_data_is_recognised_when_it_is_renamed_rescaled_and_cut(source, tmp_path):
    def disguise(row, signal):
        row.update(subject=f"x{row['subject']}", file=f"x{row['file']}", onset=1, duration=3)
        signal *= 3

    scored = score(
        source[0].checkpoint("fold-01"), tmp_path / "a", *write_study(tmp_path / "data", edit=disguise, effect=3)
    )
    assert scored.results["leaky"]
    assert "trained on 12 of these 18 trials" in " ".join(scored.results["notes"])


def test_an_old_checkpoint_says_that_it_cannot_tell(source, tmp_path):
    assert "cannot tell" in " ".join(score(FOLDER / "v1" / "svm.ckpt", tmp_path, *source[1]).results["notes"])


def test_missing_channels_say_what_to_train_with(source, tmp_path, capsys):
    data = write_study(tmp_path / "data")
    write_raw(min((tmp_path / "data").glob("*.fif")), np.random.default_rng(0).normal(0, 20, (3, 800)), EIGHT[:3])
    assert "data.picks=[F7,F8,F3]" in refusal(
        capsys, "score", source[0].checkpoint("final"), *data, f"out={tmp_path / 'a'}"
    )
