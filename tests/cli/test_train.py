import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import emonet
from emonet.config.composing import CONF
from emonet.training.stack import Stack
from tests.support import FEW_CHANNELS, QUICK, TINY, refusal, train, write_raw, write_study


def test_the_run_folder(tmp_path, capsys):
    run = train(tmp_path, *TINY)
    assert sorted(path.name for path in tmp_path.glob("checkpoints/*")) == [
        f"{stem}.ckpt" for stem in ("final", "fold-01", "fold-02", "fold-03")
    ]
    assert list(run.predictions)[:8] == ["subject", "session", "trial", "file", "fold", "label", "onset", "prediction"]
    assert len(run.predictions) == 3 * 6 * 4
    results = run.results
    for level in ("window", "trial"):
        for name in ("accuracy", "balanced_accuracy", "macro_f1"):
            score = results["metrics"][level][name]
            assert 0 <= score["ci_low"] <= score["mean"] <= score["ci_high"] <= 1
    assert (results["chance"], list(results["per_subject"])) == (1 / 3, ["01", "02", "03"])
    assert results["versions"]["torch"] == torch.__version__
    assert "train_loss/fold-01" in pd.read_csv(tmp_path / "logs" / "version_0" / "metrics.csv")
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("simulated", "chance", f"{run.score:.3f}"))


def test_the_default_simulation_is_neither_at_chance_nor_perfect(tmp_path):
    assert 0.5 < train(tmp_path, "model=svm", "validation.use=0").score < 0.95


def test_all_folds_subjects_and_bands_train_in_one_stack(tmp_path, monkeypatch):
    sizes = []
    monkeypatch.setattr(Stack, "on_fit_start", lambda self: sizes.append(len(self.fits)))
    run = train(tmp_path, *TINY, "experiment=li2016", "figures=true")
    assert sizes == [3 * (2 + 1) * 5]
    assert list(run.results["bands"]) == ["delta", "theta", "alpha", "beta", "gamma"]
    assert len(emonet.load(run.checkpoint("final-02")).model.members) == 5
    assert (tmp_path / "figures" / "error-by-band.png").stat().st_size > 10_000


def test_finetuning_starts_from_the_other_subjects(tmp_path):
    settings = (*TINY, FEW_CHANNELS, "validation.use=0")
    tuned, others = (train(tmp_path / name, *settings, f"protocol={name}") for name in ("finetune", "cross_subject"))
    own = [emonet.load(tuned.checkpoint(f"fold-01-{fold}")).model for fold in (1, 2)]
    torch.testing.assert_close(own[0].scaler.mean, emonet.load(others.checkpoint("fold-01")).model.scaler.mean)
    assert not own[0].head.weight.equal(own[1].head.weight)


def test_adaptation_removes_differences_between_subjects(tmp_path, capsys):
    def amplify(row, signal):
        signal *= np.random.default_rng(int(row["subject"])).uniform(0.2, 5, (8, 1))

    settings = ("model=svm", "adapt=subject")
    plain = train(tmp_path / "plain", *write_study(tmp_path / "a"), *settings)
    amplified = train(tmp_path / "amplified", *write_study(tmp_path / "b", edit=amplify), *settings)
    np.testing.assert_allclose(plain.probabilities, amplified.probabilities, atol=5e-3)
    assert "Adapted" in capsys.readouterr().out


def test_baseline_correction_removes_the_gain_of_each_trial(tmp_path):
    def edit(gain):
        def change(row, signal):
            row.update(baseline_onset=0, baseline_duration=1, onset=1, duration=3)
            signal *= gain ** int(row["stimulus"])

        return change

    runs = [
        train(tmp_path / f"run{g}", *write_study(tmp_path / str(g), edit=edit(g)), "model=svm", "adapt=baseline")
        for g in (1, 2)
    ]
    np.testing.assert_allclose(runs[0].probabilities, runs[1].probabilities, atol=5e-3)


def test_yano2016_runs_on_a_table_and_draws_its_figures(tmp_path):
    data = write_study(tmp_path / "data", n_subjects=2, n_sessions=2, duration=8.0)
    overrides = ("experiment=yano2016", "data.classes=[negative,positive]", "model.rank=[1,2]", "model.penalty=0.3")
    run = train(tmp_path / "run", *data, *overrides, "model.max_iter=15", "validation.use=1", "figures=true")
    assert run.score > 0.7
    assert list(run.predictions["onset"][:3]) == [0, 3, 0]
    drawn = {path.stem for path in (tmp_path / "run" / "figures").iterdir()}
    assert drawn == {
        "quality",
        "error-by-rank",
        "importance",
        "importance-bands",
        "filters-01",
        "filters-02",
        "filter-clusters",
        "subjects",
        "confusion",
        "learning",
    }


@pytest.mark.parametrize("model", [["model=gnmf_isc", "validation.use=0"], ["model=gnmf_ratings"], ["model=svm"]])
def test_hajlaoui2018_takes_each_trial_whole_whatever_its_length(model, tmp_path):
    data = write_study(tmp_path / "data", edit=lambda row, _: row.update(duration=1 if row["subject"] == "01" else 0.5))
    spectra = ["features.electrodes=[F7,F8]", "model.max_iter=20", "figures=true"] if "gnmf" in model[0] else []
    run = train(tmp_path / "run", *data, "experiment=hajlaoui2018", *model, *(spectra or ["features=dasm"]))
    assert (len(run.predictions), run.results["classes"]) == (18, ["low", "high"])
    assert (tmp_path / "run" / "figures" / "atoms.png").exists() == bool(spectra)


def test_users_text_stays_text(tmp_path):
    def rename(row, signal):
        row["subject"] = {"01": "../up", "02": "a=b [red]", "03": "Zoë"}[row["subject"]]
        row["label"] = {"negative": "=1+1", "neutral": "-1", "positive": "$^$ [/b]"}[row["label"]]

    run = train(
        tmp_path / "résultats (1)", *write_study(tmp_path / "données", edit=rename), "model=csp", "figures=true"
    )
    names = {path.name for path in run.out.glob("checkpoints/*")}
    assert names == {"final.ckpt", "fold-..%2Fup.ckpt", "fold-a%3Db%20%5Bred%5D.ckpt", "fold-Zo%C3%AB.ckpt"}
    assert set(run.predictions["label"]) == {"'=1+1", "-1", "$^$ [/b]"}
    assert "=1+1" in emonet.load(run.checkpoint("final")).classes


def test_flat_channels_and_rejected_windows_are_reported(tmp_path):
    def spoil(row, signal):
        if row["subject"] == "01":
            signal[7] = 25.0
        if row["stimulus"] == "01":
            signal[0, 300] = 5000

    data = write_study(tmp_path / "data", edit=spoil)
    run = train(tmp_path / "run", *data, "preprocess.reject=2000", "preprocess.repair=false")
    notes = " ".join(run.results["notes"])
    assert "Channel O2 is flat in 6 trial(s), in sub-01" in notes
    assert "Left out 3 window(s) above 2000 µV" in notes
    assert len(run.predictions) == 72 - 3
    assert np.isfinite(run.probabilities).all()


def test_mixed_rates_go_to_the_lowest(tmp_path):
    data = write_study(tmp_path / "data")
    write_raw(min((tmp_path / "data").glob("*.fif")), 20 * np.random.default_rng(0).normal(size=(8, 2000)), sfreq=500)
    run = train(tmp_path / "run", *data, "model=knn")
    assert (run.results["data"]["sfreq"], len(run.predictions)) == (200, 72)


def put_nan(row, signal):
    if row["subject"] == "02":
        signal[2, 700] = np.nan


def test_nans_outside_every_trial_do_no_harm(tmp_path):
    data = write_study(tmp_path / "data", edit=lambda row, signal: put_nan(row, signal) or row.update(duration=3))
    assert np.isfinite(train(tmp_path / "run", *data, "model=svm").probabilities).all()


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda _, signal: signal[:, 50::100].fill(np.nan), ["row 2", "every window", "NaN", "F7", "0.250 s"]),
        (lambda row, _: row.update(label="calm"), ["only the class 'calm'"]),
        (lambda row, _: row.update(duration=9), ["row 2", "past the end", "4 s"]),
        (lambda row, _: row.update(duration=0.5), ["row 2", "shorter than one window", "window.length"]),
        (lambda row, _: row.update(file="same_raw.fif"), ["overlap in same_raw.fif"]),
    ],
)
def test_faults_in_the_data(edit, words, tmp_path, capsys):
    message = refusal(capsys, "train", *QUICK, *write_study(tmp_path / "data", edit=edit), f"out={tmp_path / 'run'}")
    assert [word for word in words if word not in message] == []
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (["data.target=mood"], ["'mood'", "label"]),
        (["data.sfreq=64"], ["gamma", "Nyquist", "features.bands"]),
        (["preprocess.h_freq=120"], ["h_freq", "Nyquist"]),
        (["preprocess.reject=1"], ["leaves no window"]),
        (["protocol=cross_session"], ["Too few", "sessions"]),
        (["protocol=within_subject", "model.lr=[0.1,0.2]"], ["Cannot choose model.lr"]),
        (["model=hcn"], ["hcnn", "svm"]),
        (["modle=svm"], ["modle"]),
        (["model=hcnn,svm"], ["--multirun"]),
        (["model.lr=fast"], ["model.lr", "'fast'"]),
        (["+model.depth=3"], ["no setting depth"]),
        (["model._target_=nowhere.Net"], ["cannot be imported"]),
        (["model=lowrank", "features=de"], ["features=covariance"]),
        (["model=gnmf", "model.groups=[label,mood]"], ["mood", "valence"]),
        (["model=nmf", "per_band=true"], ["per_band=false"]),
        (["adapt=yes"], ["adapt must be one of"]),
        (["adapt=baseline"], ["baseline_onset"]),
        (["window.length=-1"], ["window.length"]),
        (["trainer.precision=7"], ["Lightning refuses"]),
        (["trainer=ddp", "model=svm"], ["trainer.devices=2"]),
        (["logger._target_=lightning.pytorch.loggers.Nothing"], ["cannot be imported"]),
    ],
)
def test_mistakes_in_the_settings(overrides, words, tmp_path, capsys):
    message = refusal(capsys, "train", *QUICK, *TINY, *overrides, f"out={tmp_path / 'run'}")
    assert [word for word in words if word not in message] == []
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("overrides", "word"),
    [
        (["data=table"], "data.path"),
        (["data=table", "data.path=no.csv"], "no.csv"),
        (["data.path=no.csv"], "no.csv"),
        (["out=null"], "Name a folder"),
    ],
)
def test_a_missing_table_or_folder(overrides, word, capsys):
    assert word in refusal(capsys, "train", *overrides)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_asking_for_a_gpu_where_there_is_none(capsys):
    assert "trainer=cpu" in refusal(capsys, "train", "trainer=gpu")


def test_a_folder_with_other_files_is_refused(tmp_path, capsys):
    (tmp_path / "thesis.tex").write_text("mine")
    for flags in ([], ["-m"]):
        assert "already holds" in refusal(capsys, "train", *TINY, f"out={tmp_path}", *flags)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


@pytest.mark.parametrize(("logger", "pattern", "count"), [("tensorboard", "**/events.*", 1), ("none", "logs", 0)])
def test_loggers(logger, pattern, count, tmp_path):
    train(tmp_path, *TINY, f"logger={logger}", "trainer=mixed", "validation.use=0")
    assert len(list(tmp_path.glob(pattern))) == count


@pytest.mark.parametrize("arguments", [["--help"], ["train", "--help"], ["predict", "--help"], ["compare", "--help"]])
def test_help_imports_no_torch(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "emonet", *arguments], capture_output=True, text=True
    )
    assert "usage: emonet" in done.stdout
    assert " torch" not in done.stderr


def test_train_py_is_emonet_train():
    command = [sys.executable, CONF.parent / "train.py", "model=sae", "--cfg", "job"]
    assert "emonet.models.SAE" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
