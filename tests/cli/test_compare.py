"""The tables and figures of ``emonet compare``, on run folders with real configs and planted scores."""

import json
import re
import shutil
from copy import deepcopy
from functools import cache
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
import yaml
from omegaconf import OmegaConf
from scipy import stats

import emonet
from emonet.cli.main import main
from emonet.config.composing import compose
from emonet.files import OVERRIDES
from tests.support import MODELS, Finished, refusal

RELEASED = Finished(Path(__file__).parents[1] / "golden" / "v1" / "run")
SUBJECTS = np.linspace(-0.1, 0.1, 8)
HOSTILE = "[<script>$_x^{&%#~\\"


@cache
def composed(*overrides):
    return OmegaConf.to_container(compose([*overrides, "out=somewhere"]), resolve=True)


def write_run(folder, overrides, mean=0.6, seed=0, *, typed=False, **results):
    """Write a run whose subjects score about ``mean``, and give their scores. ``typed`` makes it a sweep's job."""
    scores = mean + SUBJECTS + np.random.default_rng([seed, *overrides.encode()]).normal(0, 0.01, len(SUBJECTS))
    estimate = {"mean": scores.mean(), "ci_low": scores.mean() - 0.05, "ci_high": scores.mean() + 0.05, "chance": 1 / 3}
    planted = {
        "metrics": {"window": {"balanced_accuracy": estimate}},
        "per_subject": {str(name): {"window": {"balanced_accuracy": score}} for name, score in enumerate(scores)},
        "shared_training": False,
        "seed": seed,
    }
    folder.mkdir(parents=True)
    (folder / "config.yaml").write_text(yaml.safe_dump(deepcopy(composed(*overrides.split())) | {"seed": seed}))
    (folder / "results.json").write_text(json.dumps(RELEASED.results | planted | results))
    (folder / "report.html").write_text("")
    if typed:
        (folder / OVERRIDES).parent.mkdir()
        (folder / OVERRIDES).write_text(yaml.safe_dump([*overrides.split(), f"seed={seed}"]))
    return scores


def names(folder, *runs, typed=False):
    """Give the names of runs with these overrides, in their order."""
    for job, overrides in enumerate(runs):
        write_run(folder / str(job), overrides, 0.8 - 0.02 * job, typed=typed)
    return list(emonet.compare(folder)["overrides"])


def other_data(name):
    return {"fingerprint": name, "data": {"name": name, "simulated": False}}


MEANS = {"knn none": 0.5, "knn subject": 0.6, "lowrank none": 0.7, "lowrank subject": 0.5}


@pytest.fixture
def grid(tmp_path):
    """Two models by two adaptations by three seeds. Gives the scores (seeds, subjects) of each row."""
    scores = {}
    for row, (name, mean) in enumerate(MEANS.items()):
        overrides = "model={} adapt={}".format(*name.split())
        scores[overrides] = np.array(
            [write_run(tmp_path / str(3 * row + seed), overrides, mean, seed) for seed in range(3)]
        )
    return scores


def test_seeds_are_one_row_with_their_spread_apart_from_that_of_subjects(grid, tmp_path):
    table = emonet.compare(tmp_path).set_index("overrides")
    assert set(table.index) == set(grid)
    for name, scores in grid.items():
        expected = [3, scores.mean(), scores.mean(axis=0).std(ddof=1), scores.mean(axis=1).std(ddof=1)]
        assert list(table.loc[name, ["n_seeds", "mean", "sd", "sd_seeds"]]) == pytest.approx(expected)
    assert list(table["ci_high"] - table["ci_low"]) == pytest.approx([0.1] * 4)
    assert not list(tmp_path.glob("comparison*"))


def test_the_luckiest_seed_does_not_win(tmp_path):
    for seed, mean in enumerate([0.8, 0.4, 0.45]):
        write_run(tmp_path / f"erratic{seed}", "model=hcnn", mean, seed)
        write_run(tmp_path / f"steady{seed}", "model=svm", 0.6, seed)
    table = emonet.compare(tmp_path)
    assert list(table["overrides"]) == ["model=svm", "model=hcnn"]
    assert table["p"][1] > 0.5  # though all subjects agree on the average


@pytest.mark.parametrize(
    "runs",
    [
        [f"model={name}" for name in MODELS[::4]],
        ["model=lowrank", "model=gpfa", "model=csp_lda", "model=csp_qda"],
        ["model.lr=0.1", "model.lr=0.02"],
        ["model=svm features=de", "model=svm features=dasm", "model=tangent features=filter_bank"],
        ["model=hcnn adapt=none", "model=svm adapt=subject"],
        ["optimizer=adamw", "optimizer=sgd"],
        ["model=custom model._target_=my.Net", "model=hcnn"],
    ],
)
@pytest.mark.parametrize("typed", [False, True])
def test_rows_are_named_as_they_were_typed_even_without_a_record(tmp_path, runs, typed):
    assert names(tmp_path, *runs, typed=typed) == runs


def test_the_numbers_of_a_search_are_rounded_unless_that_makes_two_alike(tmp_path):
    runs = ["model.lr=0.031415926535", "model.lr=0.027182818284", "model.lr=0.027182999999"]
    assert names(tmp_path, *runs) == ["model.lr=0.03142", *runs[1:]]


def test_what_an_ensemble_settles_for_itself_is_not_in_its_name(tmp_path):
    settled = "model=ensemble validation.folds=3 validation.use=3 window.length=1.0 preprocess.l_freq=1.0"
    assert names(tmp_path, settled, "model=knn") == ["model=ensemble", "model=knn"]


def test_a_record_names_what_the_config_cannot(tmp_path):
    runs = ["experiment=li2016", "experiment=yano2016"]
    assert names(tmp_path, *runs, typed=True) == runs


def test_a_released_run_is_a_seed_of_the_same_config_today(tmp_path):
    shutil.copytree(RELEASED.out, tmp_path / "old")
    new = shutil.copytree(RELEASED.out, tmp_path / "new")
    config = yaml.safe_load((new / "config.yaml").read_text()) | {"seed": 1, "smooth": 0, "figures": True}
    config["protocol"]["train_subjects"] = None
    (new / "config.yaml").write_text(yaml.safe_dump(config))
    assert list(emonet.compare(tmp_path)["n_seeds"]) == [2]


def test_a_repeated_seed_or_edited_code_is_no_further_seed(tmp_path):
    write_run(tmp_path / "a", "model=knn")
    write_run(tmp_path / "b", "model=knn")
    write_run(tmp_path / "c", "model=knn", seed=1, code={"my.features": "edited"})
    table = emonet.compare(tmp_path, tmp_path / "a" / ".." / "b")
    assert sorted(table["overrides"]) == [f"run={tmp_path / name}" for name in "abc"]
    assert list(emonet.compare(tmp_path, against=str(tmp_path / "b")).query("reference")["run"]) == [
        str(tmp_path / "b")
    ]


def test_a_row_says_which_seeds_failed_or_are_missing(grid, tmp_path, capsys):
    (tmp_path / "1" / "results.json").unlink()
    (tmp_path / "1" / "failed.txt").write_text("out of memory\n")
    shutil.rmtree(tmp_path / "5")
    assert main(["compare", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "comparison.csv", keep_default_na=False).set_index("overrides")
    assert list(table.loc[list(grid), "lacks"]) == ["seed 1 failed", "seed 2 missing", "", ""]
    files = [(tmp_path / f"comparison.{kind}").read_text(encoding="utf-8") for kind in ("md", "tex", "html")]
    for text in (capsys.readouterr().out, *files):
        assert "model=knn adapt=none: seed 1 failed" in text
        assert "model=knn adapt=subject: seed 2 missing" in text
        assert "out of memory" in text


def test_against_tests_each_row_against_that_one_and_corrects_for_those_tests_only(tmp_path):
    scores = [write_run(tmp_path / str(k), f"model=svm model.C={k}.0", 0.6 + 0.005 * k) for k in (1, 2, 3, 4)]
    table = emonet.compare(tmp_path, against="model=svm model.C=1e0").sort_values("run")
    p = [stats.ttest_rel(scores[0], other).pvalue for other in scores[1:]]
    assert list(table["reference"]) == [True, False, False, False]
    assert list(table["p"][1:]) == pytest.approx(p)
    assert table["p_holm"].min() == pytest.approx(3 * min(p))


def test_bad_flags_list_the_choices(grid, tmp_path, capsys):
    def refused(*flags):
        return refusal(capsys, "compare", tmp_path, *flags)

    assert all(name in refused("--against", "model=hcnn") for name in ("no row", *grid))
    several = refused("--against", "model=knn")
    assert "'model=knn adapt=none'" in several
    assert "lowrank" not in several
    assert "differ in: model, adapt" in refused("--rows", "modle")
    assert "averaged" in refused("--columns", "seed")
    assert "in both" in refused("--rows", "model", "--columns", "model")
    assert "Add adapt to --rows or --columns" in refused("--rows", "model", "--columns", "protocol")
    with pytest.raises(emonet.InputError, match="balanced_accuracy"):
        emonet.compare(tmp_path, metric="auc")


def test_a_two_way_table_marks_the_best_and_what_differs(grid, tmp_path):
    table = emonet.compare(tmp_path, rows="model", columns="adapt", against="model=knn adapt=none", out=tmp_path)
    assert (list(table.index), list(table.columns)) == (["knn", "lowrank"], ["none", "subject"])
    np.testing.assert_allclose(table.to_numpy().ravel(), [scores.mean() for scores in grid.values()])

    latex = (tmp_path / "comparison.tex").read_text(encoding="utf-8")
    body = latex.partition("\\midrule\n")[2].partition("\\bottomrule")[0]
    cells = [cell for line in body.splitlines() for cell in line.split(" & ")[1:]]
    assert [r"\textbf" in cell for cell in cells] == [False, False, True, False]
    assert ["*" in cell for cell in cells] == [False, True, True, False]
    assert [r"\dagger" in cell for cell in cells] == [True, False, False, False]
    caption = re.search(r"\\caption\{(.*)\}", latex)[1]
    assert all(text in caption for text in (r"cross\_subject", "8 subjects", "3 seeds", "paired t-test", "simulated"))
    assert "With adapt=subject, the test subjects' unlabelled data is used" in caption


def test_each_data_set_has_a_column_and_its_own_reference(tmp_path):
    write_run(tmp_path / "0", "model=knn data.effect=1", 0.5, **other_data("first"))
    write_run(tmp_path / "1", "model=svm data.effect=1", 0.7, **other_data("first"))
    write_run(tmp_path / "2", "model=knn data.effect=2", 0.8, **other_data("second"))
    table = emonet.compare(tmp_path, against="model=knn", out=tmp_path)
    assert list(table["reference"]) == [False, True, True]
    lines = (tmp_path / "comparison.md").read_text(encoding="utf-8").splitlines()
    assert lines[2] == "| overrides | first data.effect=1 | second data.effect=2 |"
    assert re.fullmatch(r"\| model=svm \| \*\*0\.\d+ \(0\.\d+\)\*\* \\\* \| - \|", lines[5])
    assert list(emonet.compare(tmp_path, rows="model", columns="data.effect").columns) == ["1", "2"]


def test_rows_with_other_splits_are_never_paired(tmp_path, caplog):
    scores = {}
    for model, seeds in {"knn": (0, 1), "svm": (1, 2), "sae": (2,), "hcnn": (3,)}.items():
        for seed in seeds:
            scores[model, seed] = write_run(tmp_path / f"{model}{seed}", f"model={model}", 0.6, seed, splits=str(seed))
    table = emonet.compare(tmp_path, against="model=knn").set_index("model")
    assert table.loc["svm", "p"] == pytest.approx(stats.ttest_rel(scores["knn", 1], scores["svm", 1]).pvalue)
    assert table.loc[["sae", "hcnn"], "p"].isna().all()
    assert table.loc["hcnn", "group"] != table.loc["knn", "group"]
    assert "only on the 1 seed(s) that both have" in caplog.text
    assert "model=sae shares no split with model=knn" in caplog.text


class Tags(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))


def test_the_page_links_to_every_run_and_users_text_stays_text(tmp_path):
    runs = [tmp_path / "a #1?%" / str(k) for k in (1, 3, 9)]
    for run in runs:
        write_run(run, f"model=knn model.k={run.name}", **other_data(HOSTILE))
    out = tmp_path / "out"
    assert main(["compare", str(runs[0].parent), "--out", str(out)]) == 0

    tags = Tags(out / "comparison.html").tags
    linked = {(out / unquote(attributes["href"])).resolve() for tag, attributes in tags if tag == "a"}
    assert all(path.exists() for path in linked)
    assert linked >= {run / "report.html" for run in runs}
    assert "script" not in [tag for tag, _ in tags]
    for name in ("comparison", "comparison-subjects", "comparison-by-model.k"):
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert b"/MediaBox [ 0 0 244.8 " in (out / f"{name}.pdf").read_bytes()  # 3.4 inches
    escaped = r"[$<$script$>$\$\_x\textasciicircum{}\{\&\%\#\textasciitilde{}\textbackslash{}"
    assert escaped in (out / "comparison.tex").read_text(encoding="utf-8")


def test_a_damaged_run_is_listed_and_stops_no_other(tmp_path, caplog):
    for job in "012":
        write_run(tmp_path / job, "model=knn", seed=int(job))
    (tmp_path / "0" / "config.yaml").write_text("{")
    (tmp_path / "1" / "results.json").write_text('{"inputs": "", "metrics": {}}')
    assert list(emonet.compare([tmp_path])["run"]) == [str(tmp_path / "2")]
    assert caplog.text.count("is damaged") == 2
