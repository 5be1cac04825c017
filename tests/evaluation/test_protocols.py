from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emonet import InputError
from emonet.evaluation import protocols
from emonet.evaluation.new_stimuli import new_stimulus_folds
from emonet.evaluation.splits import validation_splits

SOUND = [
    (protocols.WithinSubject(), ["trial"]),
    (protocols.WithinSubject(unit="stimulus"), ["stimulus"]),
    (protocols.Finetune(), ["trial"]),
    (protocols.CrossSession(), ["session"]),
    (protocols.CrossSubject(), ["subject"]),
    (protocols.CrossSubject(folds=3), ["subject"]),
    (protocols.CrossSubjectStimulus(), ["subject", "stimulus"]),
]


def windows(subjects=5, sessions=3, stimuli=12, classes=2):
    rows = [
        {
            "subject": f"{a:02d}",
            "session": str(b),
            "stimulus": str(c),
            "trial": f"{a}.{b}.{c}",
            "label": f"c{c % classes}",
        }
        for a, b, c, _ in product(range(subjects), range(sessions), range(stimuli), range(2))
    ]
    return pd.DataFrame(rows).assign(window=lambda table: table.index)


def share(table, column, first, second):
    return set(table[column][first]) & set(table[column][second])


@given(st.sampled_from(SOUND), st.integers(5, 6), st.integers(3, 4), st.integers(2, 3), st.integers(0, 99))
def test_each_window_is_tested_once_and_no_unit_crosses_a_split(case, subjects, sessions, classes, seed):
    (protocol, units), table = case, windows(subjects, sessions, 6 * classes, classes)
    folds = [fold for fold in protocol.plan(table, seed) if not fold.is_final]
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(table.index)
    for fold in folds:
        assert not any(share(table, unit, fold.train, fold.test) for unit in units)
        assert fold.pretrain is None or not share(table, "subject", fold.pretrain, fold.test)
    train, held = validation_splits(table.loc[folds[0].train], folds[0].units, 5, seed)[0]
    assert {*train, *held} <= set(folds[0].train)
    assert not any(share(table, unit, train, held) for unit in units)


def test_within_a_subject_every_fold_has_every_class():
    table = windows(1, 1, 9, 3)
    folds = [fold for fold in protocols.WithinSubject(5).plan(table, 0) if not fold.is_final]
    assert [table["label"][fold.test].nunique() for fold in folds] == [3, 3, 3]


@pytest.mark.parametrize(
    ("protocol", "stems"),
    [
        (protocols.CrossSubject(), ["fold-00", "fold-01", "final"]),
        (protocols.CrossSession(), ["fold-00-0", "fold-00-1", "final-00", "fold-01-0", "fold-01-1", "final-01"]),
    ],
)
def test_names_of_checkpoints(protocol, stems):
    assert [fold.stem for fold in protocol.plan(windows(2, 2), 0)] == stems


def test_a_fixed_split_validates_by_the_unit_that_it_tests_by():
    table = windows().assign(split=lambda rows: np.where(rows["subject"] == "01", "Test", "train"))
    for protocol in (protocols.Fixed(), protocols.Fixed("subject", 1)):
        fold = protocol.plan(table, 0)[0]
        assert (set(table["subject"][fold.test]), fold.units) == ({"01"}, ("subject",))


def test_one_training_session_is_validated_on_whole_trials():
    table = windows(1, 1)
    train, held = validation_splits(table, ("session",), 5, 0)[0]
    assert not share(table, "trial", train, held)


def test_groups_of_people_can_be_validated():
    table = windows(8).assign(label=lambda rows: np.where(rows["subject"] < "04", "patient", "control"))
    train, held = validation_splits(table, ("subject",), 5, 0)[0]
    assert not share(table, "subject", train, held)
    assert table["label"][held].nunique() == 2


@pytest.mark.parametrize(
    ("protocol", "table", "message"),
    [
        (protocols.WithinSubject(), windows(2, 1, 2), "subject 00 has c0 in 1, c1 in 1.*cross_subject"),
        (protocols.CrossSubject(), windows(1), "two or more subjects.*within_subject"),
        (protocols.CrossSession(), windows(2, 1), "two or more sessions"),
        (protocols.CrossSession(), windows().assign(session=""), "needs a session for every trial"),
        (protocols.Finetune(), windows(1), "two or more subjects"),
        (protocols.Fixed(), windows(), "column 'split'.*protocol.column"),
        (protocols.Fixed("session", [7]), windows(), "7 in protocol.test"),
        (protocols.Fixed("label", "c0"), windows(), "no trial of c0"),
    ],
)
def test_refusals(protocol, table, message):
    with pytest.raises(InputError, match=message):
        protocol.plan(table, 0)


@pytest.mark.parametrize(
    "protocol",
    [
        protocols.CrossSubject(),
        protocols.CrossSubject(folds=3),
        protocols.CrossSubjectStimulus(),
        protocols.Fixed("subject", ["00", "01"]),
        protocols.Finetune(),
    ],
)
def test_train_subjects_takes_nested_subsets_and_keeps_the_test_folds(protocol):
    table = windows(subjects=6, sessions=1)
    plans = [replace(protocol, train_subjects=count).plan(table, 0) for count in (1, 3, None)]
    for one, three, whole in zip(*plans, strict=True):
        np.testing.assert_array_equal(one.test, whole.test)
        assert set(one.learnt) <= set(three.learnt) <= set(whole.learnt)
        if not whole.is_final:
            others = [set(table["subject"][fold.learnt]) - {fold.subject} for fold in (one, three)]
            assert [len(subjects) for subjects in others] == [1, 3]


def test_train_subjects_also_holds_for_the_score_on_new_stimuli():
    table = windows(subjects=12, sessions=1)
    folds = new_stimulus_folds(table, protocols.CrossSubject(train_subjects=2).plan(table, 0), 0)
    assert {table["subject"][fold.train].nunique() for fold in folds} == {2}


def test_train_subjects_balances_classes_that_belong_to_subjects():
    table = windows(subjects=12, sessions=1)
    table["label"] = np.where(table["subject"] < "03", "patient", "control")
    for fold in protocols.CrossSubject(train_subjects=4).plan(table, 0)[:-1]:
        assert list(table.loc[fold.train].groupby("label")["subject"].nunique()) == [2, 2]


@pytest.mark.parametrize(("count", "message"), [(5, "has only 4"), (0, "at least 1"), (0.5, "whole number")])
def test_train_subjects_must_be_a_number_that_there_are(count, message):
    with pytest.raises(InputError, match=message):
        protocols.CrossSubject(train_subjects=count).plan(windows(), 0)


def test_train_subjects_is_refused_where_a_fold_has_one_subject():
    with pytest.raises(InputError, match="trains on one subject"):
        protocols.Fixed(per_subject=True, train_subjects=2)
