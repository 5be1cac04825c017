"""A researcher brings a model, features or data of their own."""

import sys

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

import emonet
from emonet.cli.main import main
from emonet.data.formats import from_raw
from emonet.features.frontend import rows
from emonet.features.frontend.pipeline import Extractor
from tests import own_models
from tests.data.writers import write_mat
from tests.support import EIGHT, FEW_CHANNELS, QUICK, TINY, refusal, to_raw, train, write_raw, write_study

DATA = (*TINY, FEW_CHANNELS, "data.effect=3")
ONE_FOLD = ("protocol=fixed", "protocol.column=subject", "protocol.test=1")
SIGNAL = own_models.read_epochs().get_data()[0] * 1e6  # the first trial of DATA
STOPPING = "{_target_: lightning.pytorch.callbacks.EarlyStopping, monitor: val_loss, patience: 1, min_delta: 10}"


def own(group, name):
    return f"{group}=custom", f"{group}._target_={name if '.' in name else f'tests.own_models.{name}'}"


def notes(run):
    return " ".join(run.results["notes"])


@pytest.fixture(autouse=True)
def _forget():
    own_models.SEEN.clear()


@pytest.mark.parametrize(
    ("settings", "allowed"),
    [
        ([*own("model", "Convolutional"), "features=raw", "augment=eeg", "adapt=subject"], ["Convolutional"]),
        ([*own("model", "Lit"), *own("features", "log_power"), "+features.lag=2"], ["Lit", "log_power"]),
        ([*own("model", "MaxNorm"), *own("features", "LogPower"), "+features.lag=2"], ["MaxNorm", "LogPower"]),
    ],
)
def test_a_checkpoint_predicts_streams_and_exports_once_its_code_is_allowed(settings, allowed, tmp_path, capsys):
    run = train(tmp_path / "run", *DATA, *ONE_FOLD, *settings)
    path, flags = run.checkpoint("fold-test"), [f"--allow=tests.own_models.{name}" for name in allowed]
    assert f"--allow tests.own_models.{allowed[-1]}" in refusal(
        capsys, "export", path, tmp_path / "a.onnx", *flags[:-1]
    )
    write_raw(tmp_path / "a_raw.fif", SIGNAL)
    assert main(["predict", str(path), str(tmp_path / "a_raw.fif"), "--out", str(tmp_path / "p.csv"), *flags]) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv").filter(like="p_"), run.probabilities[:4], atol=1e-4)
    decoder = emonet.load(path, allow=[getattr(own_models, name) for name in allowed])
    stream = decoder.stream(sfreq=200, ch_names=EIGHT, unit="uV")
    streamed = pd.concat([*map(stream.push, np.array_split(SIGNAL, 7, axis=1)), stream.flush()])
    np.testing.assert_allclose(streamed.filter(like="p_"), run.probabilities[:4], atol=1e-4)
    assert main(["export", str(path), str(tmp_path / "a.onnx"), *flags]) == 0


def test_a_plain_module_gets_neutral_settings_and_the_facts_that_it_names(tmp_path):
    run = train(tmp_path / "run", *write_study(tmp_path / "data"), *own("model", "Convolutional"), "features=raw")
    assert emonet.load(run.checkpoint("final"), allow=[own_models.Convolutional]).model.lr == 0.001
    facts = own_models.SEEN[0]
    assert (facts["n_times"], facts["sfreq"], list(facts["positions"])) == (200, 200, list(EIGHT))
    assert facts["positions"]["F7"][0] < 0 < facts["positions"]["F8"][0]
    assert "alone" not in notes(run)


def test_a_lightning_modules_own_step_decides_what_is_learned(tmp_path):
    right, wrong = (train(tmp_path / n, *DATA, *own("model", n), "trainer.max_epochs=8") for n in ("Lit", "Contrary"))
    assert right.score > 0.8 > 0.2 > wrong.score
    assert own_models.SEEN[:8] == list(range(8))
    assert "Each Lit trains alone" in notes(right)
    assert set(pd.read_csv(right.out / "logs/version_0/metrics.csv")["mine/fold-01"].dropna()) == {7}


def test_settings_that_a_lightning_module_overrules_are_noted(tmp_path):
    run = train(tmp_path, *DATA, *ONE_FOLD, *own("model", "Lit"), "model.weight_decay=0.1", "scheduler=cosine")
    assert "takes no model.weight_decay" in notes(run)
    assert "do nothing: scheduler" in notes(run)


def test_a_scikit_learn_classifier_is_scored_as_scikit_learn_would(tmp_path):
    run = train(tmp_path, *DATA, *own("model", "sklearn.linear_model.LogisticRegression"), "+model.C=[0.01,0.01]")
    assert not (tmp_path / "checkpoints").exists()
    assert "gets no checkpoint" in notes(run)
    frontend = emonet.load(train(tmp_path.with_name("knn"), *DATA, "model=knn").checkpoint("final")).frontend
    epochs = own_models.read_epochs()
    x = torch.cat([frontend.extract(from_raw(to_raw(each * 1e6), "trial")).x for each in epochs]).flatten(1).numpy()
    x, y = StandardScaler().fit(x[24:]).transform(x), epochs.metadata["label"].repeat(4)
    expected = LogisticRegression(C=0.01).fit(x[24:], y[24:]).predict_proba(x[:24])
    np.testing.assert_allclose(run.probabilities[:24], expected, atol=2e-3)


def test_callbacks_stop_the_search_and_write_under_the_run(tmp_path, capsys):
    saving = "{_target_: lightning.pytorch.callbacks.ModelCheckpoint, monitor: val_loss}"
    run = train(tmp_path / "a", *DATA, *ONE_FOLD, "trainer.max_epochs=9", f"+trainer.callbacks=[{STOPPING},{saving}]")
    assert [step for step, _ in emonet.load(run.checkpoint("final")).fits[0]["curves"]["val_loss"]] == [1, 2]
    assert len(list(run.out.glob("logs/fits/*/checkpoints/*.ckpt"))) == 4
    blind = ("validation.use=0", f"+trainer.callbacks=[{STOPPING}]", f"out={tmp_path / 'b'}")
    assert "validation.use" in refusal(capsys, "train", *QUICK, *DATA, *blind)


def test_options_for_networks_are_noted_beside_a_solver(tmp_path):
    run = train(tmp_path, *DATA, "model=knn", "augment=eeg", "optimizer=sgd", f"+trainer.callbacks=[{STOPPING}]")
    assert "do nothing: optimizer, augment" in notes(run)
    assert "do nothing: EarlyStopping" in notes(run)


def test_each_job_of_a_sweep_finishes_its_logger_once(tmp_path):
    logger = ("logger._target_=tests.own_models.Service", "~logger.name")
    assert main(["train", "-m", *QUICK, *DATA, *ONE_FOLD, *logger, "seed=0,1", f"out={tmp_path}"]) == 0
    assert [each for each in own_models.SEEN if each != "log"] == ["success", "finish 0"] * 2
    assert (own_models.SEEN[0], own_models.SEEN[-1]) == ("log", "finish 0")


def test_epochs_and_a_frame_give_the_predictions_of_the_same_data_on_disk(tmp_path, monkeypatch):
    table = train(tmp_path / "table", *write_study(tmp_path / "data", effect=3), "model=svm")
    epochs = train(tmp_path / "epochs", *own("data", "read_epochs"), "+data.n_subjects=3", "model=svm")
    monkeypatch.chdir(tmp_path / "data")
    frame = train(
        tmp_path / "frame", *own("data", "pandas.read_csv"), "+data.filepath_or_buffer=trials.csv", "model=svm"
    )
    for run in (epochs, frame):
        np.testing.assert_allclose(run.probabilities, table.probabilities, atol=2e-3)


@pytest.mark.parametrize("extra", [["cache=false", "adapt=subject"], []])
def test_windows_that_stream_from_disk_give_the_same_run(extra, tmp_path, monkeypatch):
    settings = (*DATA, *ONE_FOLD, *own("model", "Convolutional"), "features=raw", *extra)
    held, reads, read = train(tmp_path / "held", *settings), [], rows.DiskRows.__getitem__
    monkeypatch.setattr(rows, "MOST_IN_MEMORY", 1000)
    monkeypatch.setattr(rows.DiskRows, "__getitem__", lambda *args: reads.append(1) or read(*args))
    np.testing.assert_allclose(train(tmp_path / "streamed", *settings).probabilities, held.probabilities, atol=1e-5)
    assert reads


def test_features_that_mix_windows_are_noted(tmp_path):
    run = train(tmp_path, *DATA, "model=knn", *own("features", "across_windows"))
    assert "Compute nothing across the first axis" in notes(run)


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """Write modules into the working directory. Each run imports them afresh, as a new command would."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(**modules):
        for name, code in modules.items():
            (tmp_path / f"{name}.py").write_text(code)
        for path in tmp_path.glob("*.py"):
            sys.modules.pop(path.stem, None)

    yield write
    write()


def test_an_edited_helper_changes_the_cache_key_and_the_run(lab, tmp_path, capsys, monkeypatch):
    lab(mine="def f(w, sfreq):\n    from helper import g\n    return g(w)", helper="g = lambda w: w.std(-1).log()")
    settings = (*DATA, "model=svm", *own("features", "mine.f"))
    first = train(tmp_path / "first", *settings)
    with monkeypatch.context() as patch:
        patch.setattr(Extractor, "extract", None)  # so this must come from the cache
        train(tmp_path / "cached", *settings)
    lab(helper="g = lambda w: w.mean(-1)")
    assert not np.allclose(train(tmp_path / "second", *settings).probabilities, first.probabilities, atol=0.01)
    assert "code behind mine.f has changed" in refusal(capsys, "train", *QUICK, *settings, f"out={first.out}")


def test_a_mended_model_may_reuse_the_folder_but_an_edited_one_may_not(lab, tmp_path, capsys):
    code = "from tests.own_models import Lit\nclass Net(Lit):\n    def on_train_start(self):\n        {}"
    settings = (*DATA, *ONE_FOLD, *own("model", "mine.Net"))
    lab(mine=code.format("1 / 0"))
    assert main(["train", *QUICK, *settings, "out=run"]) == 1
    lab(mine=code.format("1 / 1"))
    train("run", *settings)
    lab(mine=code.format("1 / 2"))
    assert "code behind mine.Net has changed" in refusal(capsys, "train", *QUICK, *settings, "out=run")


@pytest.mark.parametrize(
    ("settings", "last"),
    [
        ([*DATA, *own("model", "Buggy")], "ZeroDivisionError: a user's bug"),
        (own("data", "read_missing"), "FileNotFoundError"),
        ([*DATA, *own("features", "broken.f")], "ValueError: at import"),
    ],
)
def test_an_error_in_a_users_code_shows_their_traceback(settings, last, lab, capsys):
    lab(broken="raise ValueError('at import')")
    assert main(["train", *QUICK, *settings, "out=run"]) == 1
    lines = capsys.readouterr().err.partition("Traceback (most recent call last):\n")[2].splitlines()
    assert "own_models.py" in lines[0] or "broken.py" in lines[0]
    assert lines[-1].startswith(last)


@pytest.mark.parametrize(("typo", "key"), [("modle", "model"), ("Seed", "seed"), ("optimiser", "optimizer")])
def test_a_near_miss_of_a_key_is_refused(typo, key, tmp_path, capsys):
    assert f"Did you mean {key}?" in refusal(capsys, "train", f"+{typo}=svm", f"out={tmp_path}")


def test_other_unused_keys_are_noted_and_those_referred_to_are_not(tmp_path):
    run = train(tmp_path, *DATA, "model=knn", "+tag=a", "+k=2", "+few=3", "model.k=${few}")
    unused = [note for note in run.results["notes"] if "changes nothing" in note]
    assert [note.split()[2] for note in unused] == ["tag", "k"]
    assert "Did you mean model.k?" in unused[1]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["model=custom"], "model._target_ must be set"),
        ([*own("model", "torch.nn.Flatten")], "has 40 outputs"),
        ([*own("model", "Plain"), "+model.width={_target_: torch.tensor, data: 3}"], "a checkpoint cannot store"),
        ([*own("features", "log_power"), "+features.lags=2"], "lags"),
        ([*own("features", "one_number")], "must give"),
        (["features=stored"], "ships features"),
        (["optimizer=adam", "+optimizer.betaz=1"], "betaz"),
        (["+trainer.callbacks=[{_target_: lightning.pytorch.callbacks.EarlyStopping}]"], "monitor"),
    ],
)
def test_mistakes(settings, words, tmp_path, capsys):
    assert words in refusal(capsys, "train", *QUICK, *DATA, *settings, f"out={tmp_path}")


def test_stored_features_are_what_the_model_is_fitted_on(tmp_path):
    rng, folder = np.random.default_rng(0), tmp_path / "SEED" / "ExtractedFeatures"
    shipped = [
        {f"{kind}{k}": rng.normal(20, 1, (62, 2, 5)) for k in range(1, 16) for kind in ("de_LDS", "psd_LDS")}
        for _ in "ab"
    ]
    for subject, content in enumerate(shipped, 1):
        write_mat(folder / f"{subject}_20131027.mat", content)
    write_mat(folder / "label.mat", {"label": np.resize([1, 0, -1], (1, 15))})
    for kind, settings in {"de_LDS": [], "psd_LDS": ["features.name=psd_LDS"]}.items():
        run = train(
            tmp_path / kind, "data=seed", f"data.path={folder.parent}", "model=knn", "features=stored", *settings
        )
        expected = np.concatenate([shipped[1][f"{kind}{k}"] for k in range(1, 16)], axis=1).mean(axis=1)
        np.testing.assert_allclose(
            emonet.load(run.checkpoint(f"fold-{run.predictions['fold'][0]}")).model.scaler.mean, expected, rtol=1e-5
        )
    members = "model.members=['knn features=stored','svm features=stored features.bands=[gamma]']"
    run = train(tmp_path / "both", "data=seed", f"data.path={folder.parent}", "model=ensemble", members)
    means = [m.scaler.mean for m in emonet.load(run.checkpoint("final")).model.members]
    np.testing.assert_allclose(means[0][:, -1:], means[1], rtol=1e-5)
