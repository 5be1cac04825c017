from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from emonet.data.channels.matching import choose_channels, find_channels
from emonet.data.channels.montage import CAP_CHANNELS, standard_name
from emonet.data.channels.roles import role_of
from emonet.data.formats import from_raw
from emonet.errors import InputError
from tests.data.writers import make_raw


def recording(*channels, **fields):
    return replace(from_raw(make_raw(channels, seconds=1), "a.edf"), **fields)


@given(
    st.sampled_from(CAP_CHANNELS),
    st.sampled_from(["{}", "EEG {}", "EEG.{}", "{}..", "{}-REF", "EEG {}-A1", " {} "]),
    st.sampled_from([str, str.upper, str.lower]),
)
def test_an_amplifiers_spelling_gives_the_standard_name(name, form, case):
    assert standard_name(case(form.format(name))) == name
    assert role_of(case(form.format(name))) == "eeg"


@pytest.mark.parametrize(("label", "name"), [("T3", "T7"), ("T6", "P8"), ("Fp1-F7", None), ("ECG", None)])
def test_old_names_are_updated_and_bipolar_pairs_are_not_electrodes(label, name):
    assert standard_name(label) == name


def test_only_scalp_eeg_is_chosen_and_the_rest_is_reported(caplog):
    place = dict.fromkeys(("E17", "VEOG"), (0.0, 0.1, 0.0))
    assert choose_channels([recording("EEG Cz", "M1", "ECG", "E17", "VEOG", "X", positions=place)], None, {}) == [
        "Cz",
        "E17",
    ]
    assert "Left out as not scalp EEG: M1, ECG, VEOG, X." in caplog.text


def test_c3_of_a_lettered_cap_is_not_the_c3_of_the_10_20_system():
    with pytest.raises(InputError, match="no channel with a 10-05 name"):
        choose_channels([recording("A3", "B3", "C3")], None, {})


def test_emg_is_the_default_only_where_there_is_no_eeg():
    assert choose_channels([recording("EMG zyg", "ECG")], None, {}) == ["EMG zyg"]
    with pytest.raises(InputError, match="no channel with a 10-05 name"):
        choose_channels([recording("EMG zyg", "Ch1")], None, {})


def test_channels_are_found_by_name_after_renaming():
    files = [recording("Ch1", "CZ"), recording("Cz", "Ch1")]
    channels = choose_channels(files, ["cz", "Ch1"], {"Ch1": "Fp1"})
    assert channels == ["Cz", "Fp1"]
    assert [find_channels(file, channels, {"Ch1": "Fp1"}) for file in files] == [[1, 0], [0, 1]]


def test_picks_keep_a_bad_channel_with_a_warning(caplog):
    assert choose_channels([recording("Cz", "Pz", bads=("Cz",))], ["Cz"], {}) == ["Cz"]
    assert "marks Cz as bad" in caplog.text


@pytest.mark.parametrize(
    ("files", "rename", "message"),
    [
        ([recording("Cz", "Pz"), recording("Cz")], {}, "lacks 1 of the 2 channels needed: Pz"),
        ([recording("T3", "T7")], {}, "T3, T7 all stand for T7"),
        ([recording("Cz")], {"Ch9": "Pz"}, "Ch9, which no recording has"),
        ([recording("Cz", bads=("Cz",))], {}, "Every channel is marked as bad"),
    ],
)
def test_mistakes_are_named(files, rename, message):
    with pytest.raises(InputError, match=message):
        choose_channels(files, None, rename)
