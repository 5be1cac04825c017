"""The second score of a study whose subjects all saw the same stimuli."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emonet.evaluation.new_stimuli import new_stimulus_folds
from emonet.evaluation.protocols import CrossSession, CrossSubject
from tests.support import FEW_CHANNELS, train, write_study

DATA = ("data.n_subjects=5", "data.n_sessions=1", "data.n_trials=18", "data.duration=3", FEW_CHANNELS)
CHECKED = ("model=knn", "validation.use=0", "new_stimuli=true")


def new_score(run):
    return run.results["new_stimuli"]["metrics"]["window"]["balanced_accuracy"]["mean"]


@given(st.integers(2, 14), st.integers(2, 5), st.sampled_from([CrossSubject(), CrossSession()]), st.integers(0, 9))
def test_every_stimulus_is_tested_by_few_folds_that_never_met_it(n_subjects, per_class, protocol, seed):
    design = pd.MultiIndex.from_product([range(n_subjects), ["x", "y"], range(2 * per_class)])
    table = design.to_frame(index=False, name=["subject", "session", "stimulus"]).astype(str)
    table = table.assign(trial=table.index.astype(str), label=(table["stimulus"].astype(int) % 2).astype(str))
    folds = new_stimulus_folds(table, protocol.plan(table, seed), seed)
    for fold in folds:
        for unit in ("stimulus", *protocol.units(table)):
            assert not set(table[unit][fold.train]) & set(table[unit][fold.test])
        assert table["label"][fold.test].nunique() == 2
    tested = table.loc[np.concatenate([fold.test for fold in folds])]
    assert tested["stimulus"].nunique() == 2 * per_class
    assert tested["subject"].nunique() == n_subjects
    assert len(folds) <= 6 * (n_subjects if protocol.per_subject else 1)


def test_recognising_the_film_scores_only_on_seen_stimuli(tmp_path, capsys):
    run = train(tmp_path, *DATA, *CHECKED, "data.effect=0", "data.stimulus_spread=1.5", "adapt=subject")
    assert run.score > 0.8
    assert new_score(run) < 0.5
    assert run.results["new_stimuli"]["held_out"] == ["subject", "stimulus"]
    assert "On new stimuli there is no evidence" in capsys.readouterr().out
    assert "On seen and on new stimuli" in (run.out / "report.html").read_text()


def test_a_true_effect_holds_on_new_stimuli_and_the_runs_own_score_is_unchanged(tmp_path):
    checked = train(tmp_path / "checked", *DATA, *CHECKED, "data.effect=3")
    plain = train(tmp_path / "plain", *DATA, *CHECKED, "data.effect=3", "new_stimuli=false")
    assert new_score(checked) > 0.8
    assert checked.results["new_stimuli"]["p_value"] < 0.05
    assert plain.results["new_stimuli"] is None
    np.testing.assert_array_equal(checked.probabilities, plain.probabilities)
    assert {path.name for path in checked.out.rglob("*")} == {path.name for path in plain.out.rglob("*")}


def test_a_protocol_that_holds_out_stimuli_needs_no_second_score(tmp_path):
    run = train(tmp_path, *DATA, *CHECKED, "protocol=cross_subject_stimulus", "protocol.folds=2")
    assert run.results["new_stimuli"] is None


@pytest.mark.parametrize(
    ("stimulus", "reason"),
    [(lambda row: "", "data.stimulus"), (lambda row: row["label"], "two stimuli of each class")],
    ids=["no column", "one a class"],
)
def test_the_summary_says_why_it_could_not_be_checked(stimulus, reason, tmp_path, capsys):
    data = write_study(tmp_path / "data", edit=lambda row, signal: row.update(stimulus=stimulus(row)))
    run = train(tmp_path / "run", *data, *CHECKED)
    assert reason in run.results["new_stimuli"]["unchecked"]
    assert "could not be checked" in capsys.readouterr().out
