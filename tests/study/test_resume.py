import errno
import multiprocessing
import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from filelock import FileLock

from emonet.cli.main import main
from emonet.study.checkpoints import Checkpoints
from emonet.training.snapshots import Snapshots
from emonet.training.stack import Stack
from tests.support import FEW_CHANNELS, QUICK, TINY, Finished, refusal, train, write_raw, write_study

NETWORK = (*TINY, FEW_CHANNELS, "model=sae", "model.hidden=[6,4]", "model.pretrain_epochs=1", "model.min_steps=0")
NETWORK += ("model.batch_size=16", "trainer.max_epochs=3", "snapshot_seconds=0")
SOLVER = (*TINY, FEW_CHANNELS, "model=svm")


def run_until(arguments, nth_write, threads):
    """Run a command, and die by SIGKILL just before it completes a file for the n-th time."""
    torch.set_num_threads(threads)  # another number rounds differently
    writes, fsync = iter(range(1, 1000)), os.fsync
    os.fsync = lambda file: os.kill(os.getpid(), signal.SIGKILL) if next(writes) == nth_write else fsync(file)
    main(arguments)


@pytest.fixture(scope="module")
def processes():
    context = multiprocessing.get_context("forkserver")  # imports once, for all the processes to come
    context.set_forkserver_preload(["emonet.config.experiment", "emonet.cli.train", "emonet.study.run", __name__])
    return context


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """For each kind of model, the predictions of a whole run, and the number of files that it wrote."""
    found = {}
    for settings in (NETWORK, SOLVER):
        folder, writes = tmp_path_factory.mktemp("undisturbed"), []
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(os, "fsync", writes.append)
            found[settings] = train(folder / "run", *settings, f"cache={folder / 'cache'}").predictions, len(writes)
    return found


@pytest.mark.parametrize(
    ("settings", "share"), [*((NETWORK, tenth / 9) for tenth in range(10)), (SOLVER, 0.6), (SOLVER, 0.75)]
)
def test_a_killed_run_ends_with_the_predictions_of_an_undisturbed_one(
    settings, share, processes, undisturbed, tmp_path
):
    expected, writes = undisturbed[settings]
    settings = (*settings, f"cache={tmp_path / 'cache'}")
    arguments = ["train", *QUICK, *settings, f"out={tmp_path / 'run'}"]
    process = processes.Process(
        target=run_until, args=(arguments, 1 + round(share * (writes - 1)), torch.get_num_threads())
    )
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    pd.testing.assert_frame_equal(train(tmp_path / "run", *settings).predictions, expected, check_exact=True)
    assert not [*tmp_path.glob("**/*.partial"), *tmp_path.glob("run/.unfinished")]


def test_a_batch_of_solvers_that_was_partly_saved_ends_as_an_undisturbed_one(tmp_path, monkeypatch):
    settings = (*TINY, FEW_CHANNELS, "model=tangent")
    expected = train(tmp_path / "whole", *settings).probabilities
    saved = []
    save = Checkpoints.save

    def interrupt_the_third(self, fold, decoder):
        saved.append(fold.stem)
        if len(saved) == 3:
            raise KeyboardInterrupt
        save(self, fold, decoder)

    monkeypatch.setattr(Checkpoints, "save", interrupt_the_third)
    assert main(["train", *QUICK, *settings, f"out={tmp_path / 'run'}"]) == 130
    np.testing.assert_allclose(train(tmp_path / "run", *settings).probabilities, expected, atol=1e-5)
    assert saved[3:] == [saved[2], "final"]


def test_an_interrupted_fit_goes_on_from_its_last_snapshot(tmp_path, monkeypatch):
    epochs, start = [], Stack.on_train_epoch_start

    def interrupt_once(self):
        epochs.append(self.epoch)
        if epochs == [0, 1, 2, 3]:
            raise KeyboardInterrupt
        start(self)

    monkeypatch.setattr(Stack, "on_train_epoch_start", interrupt_once)
    assert main(["train", *QUICK, *NETWORK, "validation.use=0", f"out={tmp_path}"]) == 130
    train(tmp_path, *NETWORK, "validation.use=0")
    assert epochs == [0, 1, 2, 3, 3, 4]


@pytest.mark.parametrize(
    "way", [(), ("+trainer.callbacks=[{_target_: lightning.Callback}]",)], ids=["stacked", "single"]
)
def test_a_resumed_run_has_the_predictions_and_the_log_of_an_undisturbed_one(way, tmp_path, monkeypatch):
    settings = (*NETWORK, "model.pretrain_epochs=0", "validation.use=0", "scheduler=cosine", "augment=eeg", *way)
    whole, saves, save = train(tmp_path / "whole", *settings), [], Snapshots.save

    def interrupt_once(*args):
        save(*args)
        saves.append(1)
        if len(saves) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(Snapshots, "save", interrupt_once)
    assert main(["train", *QUICK, *settings, f"out={tmp_path / 'run'}"]) == 130
    pd.testing.assert_frame_equal(train(tmp_path / "run", *settings).predictions, whole.predictions, check_exact=True)
    resumed, expected = (pd.read_csv(*out.glob("logs/*/metrics.csv")) for out in (tmp_path / "run", whole.out))
    pd.testing.assert_frame_equal(resumed, expected, check_like=True)


def test_results_are_written_last(tmp_path, monkeypatch):
    names, replace = [], Path.replace
    monkeypatch.setattr(Path, "replace", lambda self, path: names.append(path.name) or replace(self, path))
    train(tmp_path, *SOLVER)
    assert names[-2:] == ["report.html", "results.json"]


def snapshot(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.glob("**/[!.]*") if path.is_file()}


def test_a_full_disk_leaves_finished_folds_whole_and_they_are_not_fitted_again(
    tmp_path, monkeypatch, capsys, undisturbed
):
    def fill_up(descriptor):
        if len(list(tmp_path.glob("checkpoints/*.ckpt"))) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        assert "No space left" in refusal(capsys, "train", *QUICK, *SOLVER, f"out={tmp_path}")
    before = snapshot(tmp_path / "checkpoints")
    pd.testing.assert_frame_equal(train(tmp_path, *SOLVER).predictions, undisturbed[SOLVER][0])
    assert len(before) == 2
    assert before.items() <= snapshot(tmp_path / "checkpoints").items()
    assert "Training (3)" in capsys.readouterr().err  # one fold with its validation, and the final model


def test_a_finished_run_is_left_alone(tmp_path, capsys):
    train(tmp_path, *SOLVER)
    before = snapshot(tmp_path)
    train(tmp_path, *SOLVER)
    assert "already finished" in capsys.readouterr().err
    assert "model.C was 1.0, now 2" in refusal(capsys, "train", *QUICK, *SOLVER, "model.C=2", f"out={tmp_path}")
    assert snapshot(tmp_path) == before


def test_changed_data_is_refused(tmp_path, capsys):
    data = (*write_study(tmp_path / "data"), "model=knn")
    train(tmp_path / "run", *data)
    write_raw(min((tmp_path / "data").glob("*.fif")), pd.DataFrame([range(800)] * 8).to_numpy())
    assert "have changed since" in refusal(capsys, "train", *QUICK, *data, f"out={tmp_path / 'run'}")


def test_an_edited_split_is_refused(tmp_path, capsys):
    data = (*write_study(tmp_path / "data"), "model=knn", "protocol=fixed")
    train(tmp_path / "run", *data)
    table = pd.read_csv(tmp_path / "data" / "trials.csv", dtype=str)
    table.assign(split=table["split"].to_numpy()[::-1]).to_csv(tmp_path / "data" / "trials.csv", index=False)
    assert "have changed since" in refusal(capsys, "train", *QUICK, *data, f"out={tmp_path / 'run'}")


def test_options_about_minibatches_leave_a_solver_alone(tmp_path, capsys, undisturbed):
    options = ("trainer.gradient_clip_val=1", "+trainer.accumulate_grad_batches=2", "+trainer.limit_train_batches=0")
    pd.testing.assert_frame_equal(train(tmp_path / "a", *SOLVER, *options).predictions, undisturbed[SOLVER][0])
    assert "not supported" in refusal(capsys, "train", *SOLVER, "+trainer.min_epochs=3", f"out={tmp_path / 'b'}")


def test_a_folder_in_use_is_refused(tmp_path, capsys):
    with FileLock(tmp_path / ".lock"):
        assert "in use" in refusal(capsys, "train", *QUICK, *SOLVER, f"out={tmp_path}")


def test_the_saved_config_repeats_the_run_from_anywhere(tmp_path, monkeypatch):
    write_study(tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    first = train(tmp_path / "first", "data.path=data/trials.csv", "seed=3")
    monkeypatch.chdir(tmp_path / "data")
    assert main(["train", str(first.out / "config.yaml"), f"out={tmp_path / 'again'}"]) == 0
    pd.testing.assert_frame_equal(Finished(tmp_path / "again").predictions, first.predictions, check_exact=True)
    assert not train(tmp_path / "other", "data.path=trials.csv", "seed=4").predictions.equals(first.predictions)
