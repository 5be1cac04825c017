from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emonet.data.formats import from_array
from emonet.data.ratings import make_rated_study
from emonet.data.study import make_study, match_values
from emonet.data.trial import Dataset, Trial
from emonet.errors import InputError


def dataset(labels, subjects=None, channels=("Cz",)):
    recording = from_array(np.zeros((len(channels), 10)), 10, channels, "uV", "a")
    rows = enumerate(zip(labels, subjects or ["1"] * len(labels), strict=True))
    return Dataset("t.csv", [Trial(recording, str(i), f"row {i}", 0, 1, s, columns={"label": x}) for i, (x, s) in rows])


@given(st.lists(st.floats(1, 9), max_size=20), st.floats(1, 8.9))
def test_only_ratings_above_the_threshold_are_high(ratings, threshold):
    ratings = [threshold, 9, *ratings]
    study = make_study(dataset([repr(rating) for rating in ratings]), threshold=threshold)
    assert study.classes == ["low", "high"]
    assert list(study.table["label"] == "high") == [rating > threshold for rating in ratings]


def test_na_is_a_label_and_empty_cells_are_reported(caplog):
    assert make_study(dataset(["NA", "None", "", "nan"])).classes == ["NA", "None", "nan"]
    assert "1 trial(s) with no label: row 2" in caplog.text


def test_classes_keep_the_order_given_and_the_rest_are_reported(caplog):
    study = make_study(dataset(["a", "b", "c"]), classes=["c", "a"])
    assert (study.classes, list(study.table["label"])) == (["c", "a"], ["a", "c"])
    assert "not in data.classes: b" in caplog.text


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (dataset(["very sad", "Very  sad"]), {}, "label is spelled both"),
        (dataset(["a", "b"], ["S1", "s1"]), {}, "subject is spelled both"),
        (dataset(["sad", "sad."]), {}, "label is spelled both"),
        (dataset(["a", "a"]), {}, "only the class 'a'"),
        (dataset(["a", "b"]), {"target": "mood"}, "no values under 'mood'"),
        (dataset(["3", "high"]), {"threshold": 5}, "row 1: the label is 'high'"),
        (dataset([str(i / 2) for i in range(13)]), {}, "looks like a rating"),
        (dataset(["a", "b"]), {"subjects": [2]}, "2 in data.subjects is not among them"),
        (dataset(["a", "b"]), {"rename": ["Cz"]}, "Give old and new names"),
    ],
)
def test_mistakes_are_named(data, settings, message):
    with pytest.raises(InputError, match=message):
        make_study(data, **settings)


def test_subjects_that_are_one_number_stay_apart_with_a_warning(caplog):
    assert list(make_study(dataset(["a", "b"], ["01", "1"])).table["subject"]) == ["01", "1"]
    assert "'01' and '1' count as two" in caplog.text


def test_numbers_from_hydra_match_text_by_value():
    assert match_values("data.subjects", [1, "x"], ["01", "02", "x"], "t.csv") == ["01", "x"]
    with pytest.raises(InputError, match="Put it in quotes"):
        match_values("data.subjects", 1, ["01", "1"], "t.csv")
    study = make_study(dataset(["a", "b"], channels=["01", "02"]), picks=[2, "Cz"], rename={1: "Cz"})
    assert study.channels == ["02", "Cz"]


def with_films(*films):
    plain = dataset(["1", "2", "1"])
    pairs = zip(plain.trials, films, strict=True)
    return replace(plain, trials=[replace(t, columns={**t.columns, "film_name": film}) for t, film in pairs])


@pytest.mark.parametrize("make", [make_study, make_rated_study])
def test_any_column_can_name_the_stimulus(make):
    study = make(with_films("up", "jaws", ""), stimulus="Film name")
    assert list(study.table["stimulus"]) == [trial.stimulus for trial in study.trials] == ["up", "jaws", ""]
    with pytest.raises(InputError, match=r"no values under 'clip'\. Set data\.stimulus to one of .*film_name"):
        make(with_films("up", "jaws", ""), stimulus="clip")
    with pytest.raises(InputError, match="Jaws"):
        make(with_films("up", "jaws", "Jaws"), stimulus="film_name")
