"""What a design does to its splits, and what the result says of it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.calibration.studies import PROTOCOLS, Cell, simulate
from emonet.evaluation import protocols
from emonet.evaluation.drift import time_alone
from emonet.evaluation.outcomes import Outcomes, Ties
from emonet.evaluation.statistics import permutation_test
from tests.evaluation.test_protocols import share, windows
from tests.support import FEW_CHANNELS, train


def held_out(protocol, table, seed=0):
    return [fold for fold in protocol.plan(table, seed) if not fold.is_final]


@pytest.mark.parametrize("protocol", [protocols.WithinSubject(), protocols.RepeatedSplits(3, unit="auto")])
def test_repeats_stay_together_for_each_subject_whose_stimuli_allow_it(protocol):
    table = windows(3, 2, 6)
    table = table[(table["subject"] != "01") | (table["session"] == "0")]
    table = table.assign(stimulus=table["stimulus"].where(table["subject"] != "02", table["label"]))
    folds = held_out(protocol, table)
    assert {fold.subject: fold.units for fold in folds} == {"00": ("stimulus",), "01": ("trial",), "02": ("trial",)}
    assert not any(share(table, "stimulus", fold.train, fold.test) for fold in folds if fold.subject == "00")


@pytest.mark.parametrize(
    ("protocol", "first"),
    [
        (protocols.WithinSubject(3, "trial"), ["0.0.0", "0.0.1", "0.0.4", "0.1.3"]),
        (protocols.RepeatedSplits(unit="trial"), ["0.0.1", "0.1.0", "0.1.2", "0.1.3"]),
    ],
)
def test_saved_settings_keep_the_splits_of_the_first_release(protocol, first):
    table = windows(1, 2, 6)
    assert list(table["trial"][held_out(protocol, table)[0].test].unique()) == first


@given(st.integers(6, 17), st.integers(2, 3), st.integers(0, 99))
def test_every_fold_trains_on_equally_many_stimuli_of_a_class(stimuli, classes, seed):
    table = windows(2, 2, stimuli, classes)
    for protocol in (protocols.CrossSubjectStimulus(), protocols.WithinSubject()):
        folds = held_out(protocol, table, seed)
        assert len({tuple(table.loc[fold.train].groupby("label")["stimulus"].nunique()) for fold in folds}) == 1
        assert sorted(np.concatenate([fold.test for fold in folds])) == list(table.index)


def test_stimuli_that_people_rate_differently_are_dealt_by_their_commonest_class():
    table = windows(5, 1, 12)
    usual = table["label"].copy()
    table.loc[table["subject"] == "00", "label"] = usual.map({"c0": "c1", "c1": "c0"})
    for seed in range(5):
        for fold in held_out(protocols.CrossSubjectStimulus(), table, seed):
            assert (usual[fold.test] == "c0").mean() == 0.5


@pytest.mark.parametrize("protocol", [protocols.WithinSubject(3), protocols.RepeatedSplits(5, 1 / 3, "auto")])
def test_each_fold_takes_alike_from_each_sessions_classes(protocol):
    table = windows(1, 2, 6).assign(stimulus="")
    for fold in held_out(protocol, table):
        assert list(table.loc[fold.test].groupby(["session", "label"])["trial"].nunique()) == [1] * 4


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_stimulus_on_both_sides_is_named(protocol):
    caveats = next(simulate(Cell("classification", protocol, "stimulus", 4), 0, 1))["caveats"]
    assert ("stimulus" in caveats) == (protocol in ("cross_subject", "cross_session", "finetune", "fixed"))


def test_too_few_stimuli_are_named_and_give_no_small_p():
    found = next(simulate(Cell("classification", "cross_subject_stimulus", "effect", 15), 0, 1, stimuli=6))
    assert "too few stimuli for any p below 0.05" in found["caveats"]["few"]
    assert found["p_value"] > 0.05


def test_sessions_of_one_class_are_shuffled_whole():
    session = np.repeat(np.arange(4), 10)
    outcomes = Outcomes(np.eye(2)[session % 2], session % 2, 0 * session, 0 * session, Ties(session))
    test = permutation_test(outcomes, 0)
    assert (test.over, test.p) == ("sessions", pytest.approx(1 / 6, abs=0.015))


@pytest.mark.parametrize(
    ("orders", "score"),
    [
        (["ab"] * 6, 1),
        (["ab", "ba"] * 3, 0.5),
        (["aaaabbbb", "bbbbaaaa"], 5 / 6),
        (["abbaabba"] * 2, 0.5),
        (["aaaa"], None),
    ],
)
def test_time_alone_sees_a_fixed_order_and_blocks(orders, score):
    label, names = pd.factorize(np.array(list("".join(orders))))
    subject = np.repeat(np.arange(len(orders)), len(orders[0]))
    outcomes = Outcomes(np.eye(len(names))[label], label, subject, subject)
    assert time_alone(outcomes, np.arange(len(label))) == pytest.approx(score, abs=0.05)


def test_recognising_films_is_prevented_by_default_and_named_otherwise(tmp_path, capsys):
    data = ("data.effect=0", "data.stimulus_spread=0.4", "data.n_subjects=2", "data.n_trials=12", "data.duration=2")
    settings = (*data, FEW_CHANNELS, "model=knn", "model.k=1", "validation.use=0", "protocol=within_subject")
    sound = train(tmp_path / "auto", *settings)
    assert sound.results["p_value"] > 0.05
    assert "can come from" not in capsys.readouterr().out
    flattered = train(tmp_path / "trial", *settings, "protocol.unit=trial")
    assert flattered.score > 0.7 > sound.score
    assert "but the score can come from recognising the stimuli" in capsys.readouterr().out
    assert flattered.results["caveats"]["stimulus"] in flattered.results["notes"]
