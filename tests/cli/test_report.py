import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from emonet.cli.main import main
from emonet.evaluation import protocols
from emonet.features.class_maps import class_angles, entropy_charts
from emonet.report.curves import overfitting
from emonet.report.scores import summarise_run
from tests.evaluation.test_ratings import TARGETS, knows_valence, ratings, scored, training_mean
from tests.support import FEW_CHANNELS, TINY, Finished, refusal, suited, train, write_study

HOSTILE = "<script>$_x^{&"
RELEASED = Finished(Path(__file__).parents[1] / "golden" / "v1" / "run")


class Page(HTMLParser):
    def __init__(self, run):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed((run.out / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize(
    ("model", "figures"),
    [
        ("hcnn", {"learning", "entropy", "class-angles"}),
        ("csp_lda", {"filters", "filter-clusters"}),
        ("gnmf", {"learning", "atoms"}),
        ("gpfa", {"learning", "trajectories", "evidence"}),
        ("valence_tracker", {"valence"}),
    ],
)
def test_a_report_holds_the_scores_and_the_methods_figures(model, figures, tmp_path):
    def rename(row, signal):
        row["label"], row["subject"] = row["label"].replace("neutral", HOSTILE), row["subject"].replace("01", "<b>")

    data = write_study(tmp_path / "data", edit=rename)
    settings = (f"model={model}", *suited(model), "data.picks=[F7,F8,T7,T8]", "protocol=fixed", "figures=true")
    run = train(tmp_path / "run", *data, *settings)
    page, drawn = Page(run), {path.stem for path in (run.out / "figures").iterdir()}
    assert drawn >= figures | {"subjects", "confusion"}
    assert [attrs["src"][:22] for _, attrs in page.tags if "src" in attrs] == ["data:image/png;base64,"] * len(drawn)
    assert [tag for tag, _ in page.tags].count("figcaption") == len(drawn)
    assert not {"script", "b", "link", "a"} & {tag for tag, _ in page.tags}
    for text in (HOSTILE, "<b>", f"{run.score:.3f}", "Left out as not in data.picks"):
        assert text in page.text


def test_a_report_says_when_data_is_simulated_or_leaks(tmp_path):
    text = Page(train(tmp_path, *TINY, FEW_CHANNELS, "model=knn", "protocol=shuffled_windows")).text
    assert "This data is simulated" in text
    assert "LEAKY" in text


def test_class_angles_are_those_of_the_mean_cosine():
    a, b = np.random.default_rng(0).normal(0.5, 1, (2, 6, 4, 1))
    cosines = [u @ v / np.linalg.norm(u) / np.linalg.norm(v) for u in a[..., 0] for v in b[..., 0]]
    assert class_angles(a, b)[0] == pytest.approx(np.degrees(np.arccos(np.mean(cosines))))


def test_maps_are_drawn_of_the_classes_that_have_windows():
    x, table = np.random.default_rng(0).normal(size=(6, 4, 1)), pd.DataFrame({"subject": "1", "label": list("acacac")})
    assert len(next(entropy_charts(x, table, list("abc"), ["alpha"])).rows) == 2
    assert not list(entropy_charts(x, table.assign(label=""), [], ["alpha"]))


def changed(low=0.6, **changes):
    results = RELEASED.results | {"p_value": 0.01, "held_out": ["subject"], "shuffled": "stimuli"} | changes
    results["metrics"]["window"]["balanced_accuracy"] |= {"mean": 0.7, "ci_low": low, "chance": 0.5}
    return results


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "beats chance on people that it was not trained on (balanced accuracy 0.70 against 0.50, p = 0.0100)."),
        ({"held_out": ["stimulus"]}, "on new stimuli of the people that it was trained on"),
        ({"p_value": 0.2}, "There is no evidence"),
        ({"p_value": 0.2, "caveats": {"few": ""}}, "too few stimuli to tell"),
        ({"caveats": {"stimulus": "", "time": ""}}, "can come from recognising the stimuli or drift over time."),
        ({"low": 0.4}, "its interval includes chance"),
        ({"leaky": True}, "does not show that the model beats chance"),
        ({"caveats": {"constant": ""}}, "it gave one class"),
    ],
)
def test_the_opening_sentence_says_whether_on_whom_and_with_which_caveats(changes, words):
    assert words in summarise_run(changed(**changes)).verdict


def test_fits_are_counted_by_subject_not_by_muscle():
    fits = [
        {"subject": name, "muscle": muscle, "converged": (name, muscle) != ("a", 2)}
        for name in "abc"
        for muscle in (1, 2)
    ]
    assert "2 of 3 subjects' fits converged." in summarise_run(changed(fits=[{"fold": None, "subjects": fits}])).remarks


@pytest.mark.parametrize(("chosen", "warnings"), [(2, 0), (9, 1)])
def test_overfitting_is_judged_at_the_chosen_epoch(chosen, warnings):
    curves = {"train_loss": [(1, 0.7), (2, 0.4), (9, 0.0)], "val_loss": [(1, 0.7), (2, 0.6), (9, 5.0)]}
    assert len(overfitting([{"epochs": chosen, "curves": curves}], 2)) == warnings


def write_regression(folder, predict, **changes):
    predictions, scores = scored(ratings(), protocols.CrossSubject(), predict)
    facts = {"task": "regression", "targets": TARGETS, "classes": [], "train_accuracy": None, "fits": []}
    folder.mkdir()
    (folder / "results.json").write_text(json.dumps(RELEASED.results | facts | scores | changes))
    (folder / "config.yaml").write_text("data: {}")
    predictions.to_csv(folder / "predictions.csv", index=False)
    return Finished(folder)


def test_a_scored_regression_shows_its_variants_and_no_model(tmp_path):
    def rate(row, signal):
        row["valence"] = {"negative": 2, "neutral": 5, "positive": 8}[row["label"]]

    settings = ("task=regression", "data.target=valence", "model=ensemble", "model.members=[tangent,logistic]")
    run = train(tmp_path / "run", *write_study(tmp_path / "a", edit=rate, effect=3), *settings, "protocol=fixed")
    other = write_study(tmp_path / "b", edit=rate, effect=3, seed=1)
    assert main(["score", str(run.checkpoint("final")), *other, "smooth=4", f"out={tmp_path / 'scored'}"]) == 0
    scored = Finished(tmp_path / "scored")
    assert {"subjects", "ratings", "importance"} <= {path.stem for path in (scored.out / "figures").iterdir()}
    text = Page(scored).text
    assert [words for words in ("on this study", "concordance", "4 s", "tangent") if words not in text] == []
    assert "What the method sees" not in text


def test_compare_ranks_regressions_and_sets_classifiers_aside(tmp_path, capsys):
    runs = [write_regression(tmp_path / each.__name__, each) for each in (knows_valence, training_mean)]

    def best(*flags):
        assert main(["compare", str(tmp_path), *map(str, flags), "--out", str(tmp_path)]) == 0
        return pd.read_csv(tmp_path / "comparison.csv")["mean"][0]

    scores = [run.results["metrics"]["window"] for run in runs]
    assert best() == pytest.approx(scores[0]["valence"]["r"]["mean"])
    assert best("--metric", "rmse", "--target", "arousal") == pytest.approx(scores[1]["arousal"]["rmse"]["mean"])
    assert best(RELEASED.out) == pytest.approx(RELEASED.score)
    assert "a regression of valence, arousal. Rank it with --metric r" in capsys.readouterr().out
    assert "one of valence, arousal" in refusal(capsys, "compare", tmp_path, "--target", "liking")
    assert "None of these runs is a regression" in refusal(capsys, "compare", RELEASED.out, "--metric", "r")


def test_results_of_the_first_release_still_print():
    assert f"{RELEASED.score:.2f}" in summarise_run(RELEASED.results).verdict
