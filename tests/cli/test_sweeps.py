"""Real sweeps, real parallel processes, and the comparison of their runs."""

import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

import emonet
from emonet.cli.main import main
from emonet.runtime.leases import core_share
from tests.support import FEW_CHANNELS, QUICK, TINY, Finished, refusal, train

SMALL = (*TINY, FEW_CHANNELS)


def sweep(out, *overrides):
    return main(["train", "-m", *QUICK, *SMALL, *overrides, f"out={out}"])


@pytest.fixture(scope="module")
def basic(tmp_path_factory):
    out = tmp_path_factory.mktemp("sweep")
    assert sweep(out, "model=knn", "model.k=1,5000,9,15") == 1
    return out


def test_a_failing_job_stops_no_other(basic):
    assert [(basic / job / "results.json").exists() for job in "0123"] == [True, False, True, True]
    assert "model.k is 5000" in (basic / "1" / "failed.txt").read_text()


def test_repeating_a_sweep_skips_finished_jobs_and_lists_the_failure(basic, capsys):
    assert sweep(basic, "model=knn", "model.k=1,5000,9,15") == 1
    printed = capsys.readouterr().err
    assert printed.count("already finished") == 3
    assert f"1 job(s) failed.\n  {basic / '1'}: model.k is 5000" in printed


def test_a_sweep_answers_only_for_its_own_jobs_and_spoils_no_finished_run(basic, tmp_path, capsys):
    out = shutil.copytree(basic, tmp_path / "copy")
    assert sweep(out, "model=knn", "model.k=1") == 0
    assert sweep(out, "model=knn", "model.k=2") == 1
    assert "already holds another run" in capsys.readouterr().err
    assert not (out / "0" / "failed.txt").exists()


def test_a_bug_in_one_job_is_kept_with_its_traceback(tmp_path):
    assert sweep(tmp_path, "model._target_=tests.own_models.Buggy,tests.own_models.Plain") == 1
    assert "Traceback" in (tmp_path / "0" / "failed.txt").read_text()
    assert (tmp_path / "1" / "results.json").exists()


def test_joblib_jobs_share_cores_and_features_and_two_devices_give_the_result_of_one(tmp_path, capfd):
    assert sweep(tmp_path / "out", "launcher=joblib", "trainer.devices=2,1", f"cache={tmp_path / 'cache'}") == 0
    assert capfd.readouterr().err.count("Features (18)") == 1
    spread, alone = (Finished(tmp_path / "out" / job) for job in "01")
    assert [run.results["resources"]["threads"] for run in (spread, alone)] == [core_share(2)] * 2
    np.testing.assert_allclose(spread.probabilities, alone.probabilities, atol=1e-4)
    logs = (pd.read_csv(path).filter(regex="train_loss/[^/]*$") for path in spread.out.glob("logs/device-*/*/*.csv"))
    assert [len(log.columns) for log in logs] == [2, 2]


def test_submitits_local_executor(tmp_path):
    assert sweep(tmp_path, "hydra/launcher=submitit_local", "model=knn", "model.k=3,5000") == 1
    assert Finished(tmp_path / "0").results["model"] == "KNN"
    assert (tmp_path / "1" / "failed.txt").exists()


def test_the_slurm_config_composes(capsys):
    assert main(["train", "launcher=slurm", "hydra.launcher.partition=gpu", "--cfg", "hydra"]) == 0
    launcher = yaml.safe_load(capsys.readouterr().out)["hydra"]["launcher"]
    assert (launcher["_target_"].rpartition(".")[2], launcher["gpus_per_node"]) == ("SlurmLauncher", 1)


def test_optuna_maximises_the_validation_score(tmp_path):
    assert (
        sweep(
            tmp_path, "search=optuna", "hydra.sweeper.n_trials=4", "model=svm", "model.gamma=tag(log,interval(0.001,1))"
        )
        == 0
    )
    results = [Finished(tmp_path / job).results for job in "0123"]
    best = yaml.safe_load((tmp_path / "optimization_results.yaml").read_text())["best_value"]
    assert best == max(each["validation_score"] for each in results)
    assert best not in [each["metrics"]["window"]["balanced_accuracy"]["mean"] for each in results]
    assert main(["compare", str(tmp_path)]) == 0
    assert "flattered" in (tmp_path / "comparison.md").read_text()


def test_ddp_in_a_sweep_scores_every_window_once_and_as_one_process_does(tmp_path):
    # EEGNet has batch normalisation and dropout. Adam would magnify the rounding in gradients that are zero.
    settings = ("model=eegnet", "model.n_temporal=2", "model.optimizer=sgd", "model.min_steps=0", "augment=eeg")
    settings += ("model.batch_size=15", "protocol.folds=2")  # uneven halves, and ragged members
    alone = train(tmp_path / "alone", *SMALL, *settings)
    assert sweep(tmp_path / "d dé", *settings, "trainer=ddp") == 0
    ddp = Finished(tmp_path / "d dé" / "0")
    assert len(ddp.predictions) == len(ddp.predictions.drop_duplicates(["trial", "onset"])) == 72
    np.testing.assert_allclose(ddp.probabilities, alone.probabilities, atol=1e-4)


def test_compare_ranks_tests_and_lists_failures(basic, tmp_path, capsys):
    assert main(["compare", str(basic), "--out", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "comparison.csv")
    assert list(table["mean"]) == pytest.approx(sorted((Finished(basic / job).score for job in "023"), reverse=True))
    assert set(table["overrides"]) == {"model.k=1", "model.k=9", "model.k=15"}
    subjects = [
        [each["window"]["balanced_accuracy"] for each in Finished(basic / run).results["per_subject"].values()]
        for run in table["run"]
    ]

    def widened(a, b):
        """These subjects train each other's models, which doubles the variance."""
        return 2 * stats.t.sf(abs(stats.ttest_rel(a, b).statistic) / 2**0.5, len(a) - 1)

    p = [widened(subjects[0], other) for other in subjects[1:]]
    assert list(table["p"][1:]) == pytest.approx(p)
    least = min(*p, widened(*subjects[1:]))
    assert table["p_holm"].min() == pytest.approx(min(3 * least, 1))
    for text in (capsys.readouterr().out, *((tmp_path / f"comparison.{kind}").read_text() for kind in ("md", "tex"))):
        assert "model.k is 5000" in text
    assert (tmp_path / "comparison.png").stat().st_size > 5000


def test_compare_keeps_unlike_runs_apart_and_escapes_names(basic, tmp_path, capsys):
    shutil.copytree(basic / "0", tmp_path / "a_100%|&")
    for name, change in {"b": "protocol=shuffled_windows", "c": "protocol=fixed", "d": "data.seed=1"}.items():
        train(tmp_path / name, *SMALL, "model=knn", change)
    assert main(["compare", str(tmp_path), "--metric", "error"]) == 0
    assert list(pd.read_csv(tmp_path / "comparison.csv")["rank"]) == [1] * 4
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("has other splits", "has other data", "4 is LEAKY"))
    assert r"a\_100\%$|$\&" in (tmp_path / "comparison.tex").read_text()
    assert r"a\_100%\|\&" in (tmp_path / "comparison.md").read_text()


def test_compare_names_a_sweeps_rows_as_typed_and_knows_which_seed_failed(tmp_path):
    assert sweep(tmp_path, "model=csp", "model.n_filters=2", "model.classifier=lda,qda", "seed=0,1") == 0
    (tmp_path / "3" / "results.json").unlink()
    (tmp_path / "3" / "config.yaml").unlink()  # as if it had been killed at its start
    table = emonet.compare(tmp_path).set_index("overrides")
    assert table["n_seeds"].to_dict() == {"model.classifier=lda": 2, "model.classifier=qda": 1}
    assert table.loc["model.classifier=qda", "lacks"] == "seed 1 failed"
    assert table.loc["model.classifier=lda", "mean"] == pytest.approx(
        np.mean([Finished(tmp_path / job).score for job in "01"])
    )


def test_train_subjects_gives_a_learning_curve_whose_rows_are_never_paired(tmp_path):
    assert sweep(tmp_path, "model=knn", "protocol.train_subjects=1,2") == 0
    one, two = (Finished(tmp_path / job) for job in "01")
    pd.testing.assert_frame_equal(one.predictions[["trial", "fold"]], two.predictions[["trial", "fold"]])
    assert 2 * one.results["fits"][0]["n_train"] == two.results["fits"][0]["n_train"]
    assert emonet.compare(tmp_path, out=tmp_path)["p"].isna().all()
    assert "Learning curve" in (tmp_path / "comparison.html").read_text(encoding="utf-8")
    assert (tmp_path / "comparison-by-protocol.train_subjects.pdf").exists()


def test_compare_needs_runs(tmp_path, capsys):
    assert "holds no run" in refusal(capsys, "compare", tmp_path)


def test_the_hcnn_papers_table_2_has_beta_and_gamma_on_top(tmp_path):
    settings = (
        "experiment=li2016",
        "model=knn,sae",
        "data.n_subjects=2",
        "data.n_trials=12",
        "data.effect=2",
        "protocol.folds=2",
    )
    assert sweep(tmp_path, *settings, "trainer.max_epochs=20") == 0
    assert main(["compare", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "comparison-bands.csv").pivot(index="band", columns="overrides", values="mean")
    assert [set(table[model].nlargest(2).index) for model in ("model=knn", "model=sae")] == [{"beta", "gamma"}] * 2
