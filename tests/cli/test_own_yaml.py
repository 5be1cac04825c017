"""A user's own YAML files, and the habits of Hydra's and Lightning's users."""

import lightning
import pytest
import yaml

from emonet.cli.main import main
from tests.support import FEW_CHANNELS, QUICK, TINY, Finished, refusal, train, write_study

SMALL = (*TINY, FEW_CHANNELS, *QUICK, "validation.use=0")


def config_of(out):
    return yaml.safe_load((out / "config.yaml").read_text())


@pytest.fixture
def conf(tmp_path):
    folder = tmp_path / "my conf"
    files = {
        "model/soft.yaml": "defaults: [svm, _self_]\nC: 0.1",
        "model/knn.yaml": "_target_: emonet.models.SVM",
        "experiment/mine.yaml": "# @package _global_\ndefaults:\n  - override /model: soft\nadapt: subject",
    }
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def test_own_options_sit_beside_ours_in_one_sweep(conf, tmp_path):
    assert main(["train", "--config-dir", str(conf), "-m", "model=soft,knn", *SMALL, f"out={tmp_path / 'sweep'}"]) == 0
    assert config_of(tmp_path / "sweep" / "0")["model"].items() >= {"C": 0.1, "kernel": "rbf"}.items()
    shadowed = Finished(tmp_path / "sweep" / "1").results
    assert shadowed["model"] == "KNN"
    assert any("knn.yaml is not read" in note for note in shadowed["notes"])


def test_an_own_experiment_and_an_own_member(conf, tmp_path):
    run = train(tmp_path / "a", "--config-dir", str(conf), "experiment=mine", *SMALL)
    assert (config_of(run.out)["model"]["C"], run.results["adapt"]) == (0.1, "subject")
    run = train(tmp_path / "b", "--config-dir", str(conf), "model=ensemble", "model.members=[soft,logistic]", *SMALL)
    assert config_of(run.out)["model"]["members"][0]["model"]["C"] == 0.1
    assert main(["train", str(run.out / "config.yaml"), f"out={tmp_path / 'again'}"]) == 0


@pytest.mark.parametrize(
    "defaults",
    ["[train, _self_, override model: soft]", "[model: soft]", "[/train, override /model: soft]", "[experiment: mine]"],
)
def test_a_files_defaults_list_is_honoured_and_its_own_settings_win(defaults, conf, tmp_path):
    (conf / "train.yaml").write_text(f"defaults: {defaults}\nmodel:\n  gamma: 0.5\nwindow:\n  length: 2")
    assert main(["train", str(conf / "train.yaml"), *SMALL, "protocol=fixed", f"out={tmp_path / 'run'}"]) == 0
    config = config_of(tmp_path / "run")
    assert (config["model"]["C"], config["model"]["gamma"], config["window"]["length"]) == (0.1, 0.5, 2)


def test_a_file_without_a_list_sits_on_our_defaults_and_may_name_its_data_and_folder(tmp_path):
    write_study(tmp_path / "figures")
    settings = {"data": {"path": str(tmp_path / "figures")}, "hydra": {"run": {"dir": str(tmp_path / "run")}}}
    (tmp_path / "mine.yaml").write_text("\ufeff" + yaml.safe_dump(settings), newline="\r\n")
    assert main(["train", str(tmp_path / "mine.yaml"), "model=knn", *QUICK]) == 0
    assert not Finished(tmp_path / "run").results["data"]["simulated"]


@pytest.mark.parametrize(
    ("text", "words"), [("a: [", "not valid YAML"), ("- a", "key: value"), ("defaults: [model: nope]", "model/nope")]
)
def test_a_wrong_file_is_refused(text, words, tmp_path, capsys):
    (tmp_path / "mine.yaml").write_text(text)
    assert words in refusal(capsys, "train", tmp_path / "mine.yaml", f"out={tmp_path / 'run'}")


def test_hydras_keys_name_the_folder(tmp_path, capsys):
    both = (
        f"hydra.run.dir={tmp_path}/run_${{model.k}}",
        f"hydra.sweep.dir={tmp_path / 'sweep'}",
        "model=knn",
        "model.k=3",
    )
    assert main(["train", *SMALL, *both]) == 0
    assert (tmp_path / "run_3" / "results.json").exists()
    assert main(["train", *SMALL, *both, "-m"]) == 0
    assert (tmp_path / "sweep" / "0" / "results.json").exists()
    assert "Give one of them" in refusal(capsys, "train", *both, "out=elsewhere")
    assert "does not apply to a single run" in refusal(capsys, "train", both[1])


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("emonet tr", "train"),
        ("emonet train seed=1 model=tan", "model=tangent"),
        ("emonet analyze analysis=is", "analysis=isc"),
    ],
)
def test_tab_completion(line, expected, monkeypatch, capsys):
    monkeypatch.setenv("COMP_LINE", line)
    assert main(["-sc", "query=bash"]) == 0
    assert capsys.readouterr().out.split() == [expected]


def test_completion_is_installed_for_the_program(capsys):
    assert main(["train", "-sc", "install=bash"]) == 0
    assert capsys.readouterr().out.strip().endswith("hydra_bash_completion emonet")


def test_a_config_with_a_launcher_can_be_printed(capsys):
    assert main(["train", "-c", "job", "launcher=slurm"]) == 0
    assert "emonet.models.HCNN" in capsys.readouterr().out


@pytest.mark.parametrize("model", ["hcnn", "logistic"])
@pytest.mark.parametrize("limit", [2, 0.5])
def test_training_batches_can_be_limited(model, limit, tmp_path):
    settings = (*SMALL, f"model={model}", "protocol=fixed", *(["model.batch_size=6"] if model == "hcnn" else []))
    whole = train(tmp_path / "whole", *settings)
    limited = train(tmp_path / "limited", *settings, f"+trainer.limit_train_batches={limit}")
    # A solver has no batches, and must not be cut short.
    assert (abs(whole.probabilities - limited.probabilities).max() > 1e-3) == (model == "hcnn")


def test_lightnings_loader_points_to_ours(tmp_path):
    class Module(lightning.LightningModule):
        pass

    run = train(tmp_path, *SMALL, "model=knn")
    with pytest.raises(ValueError, match=r"emonet\.load"):
        Module.load_from_checkpoint(run.checkpoint("final"))
