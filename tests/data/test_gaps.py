"""Time that is not continuous."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emonet.data import read_recordings
from emonet.data.channels.screening import screen_channels
from emonet.data.formats import clock, from_array, read_recording
from emonet.data.study import make_study
from emonet.data.trial import Dataset, Trial
from emonet.errors import InputError
from emonet.features import BandPower
from emonet.features.frontend.extraction import extract_windows
from emonet.features.frontend.pipeline import Frontend
from emonet.features.isc.showings import line_up, sum_products
from emonet.features.preprocess import Preprocess
from emonet.features.windows import Windowing
from emonet.inference.sources import as_recordings
from emonet.models import GNMF
from emonet.progress import silent
from tests.data.writers import make_raw, noise, spans, write_bdf, write_edf, write_fif, write_xdf

JITTERS = {
    "rounded": lambda i, rng: np.zeros(len(i)),
    "noisy": lambda i, rng: rng.normal(0, 0.001, len(i)),
    "late packets": lambda i, rng: rng.uniform(0, 0.008, i[-1] // 12 + 1)[i // 12],
    "stamped on arrival": lambda i, rng: (11 - i % 12) / 256,
    "drifting": lambda i, rng: i % 512 / 512 * 0.016,
}


@pytest.mark.parametrize("jitter", JITTERS)
@given(seed=st.integers(0, 99), packets=st.sets(st.integers(1, 9), max_size=3), lost=st.sampled_from([36, 120, 2400]))
def test_jitter_hides_neither_the_rate_nor_the_gaps(jitter, seed, packets, lost):
    joins = [300 * packet for packet in sorted(packets)]
    index = np.arange(3000) + lost * np.searchsorted(joins, np.arange(3000), "right")
    rate, gaps = clock.timing((1.7e9 + index / 256 + JITTERS[jitter](index, np.random.default_rng(seed))).round(3))
    assert (rate, list(gaps)) == (256, joins)
    np.testing.assert_allclose(list(gaps.values()), lost / 256, atol=0.05)


@pytest.mark.parametrize(("jitter", "lost"), [("rounded", 1), ("late packets", 12), ("drifting", 12)])
def test_one_lost_packet_is_found(jitter, lost):
    index = np.r_[:1200, 1200 + lost : 3000]
    assert list(clock.timing((index / 256 + JITTERS[jitter](index, np.random.default_rng(0))).round(3))[1]) == [1200]


def test_samples_that_were_only_held_up_are_no_gap():
    seconds = np.arange(3000) / 256
    seconds[1000:1256] = seconds[1256]
    assert clock.timing(seconds)[1] == {}


def discontinuous(path, seed=0):
    """Four seconds, a gap of ten, and six more."""
    signal = np.r_[noise(400, seed=seed), noise(600, seed=9) + 9000]
    marks = [(1, 3, "calm"), (7, 0, "lost"), (14, 3, "tense")]
    return write_edf(path, {"Cz": signal}, [100], starts=[*range(4), *range(14, 20)], marks=marks)


def test_events_of_discontinuous_edf_land_on_their_own_samples(tmp_path, caplog):
    path = discontinuous(tmp_path / "a.edf")
    assert spans(read_recordings(path)) == [(1, 3, "calm"), (4, 3, "tense")]
    assert spans(read_recordings(path, duration=5)) == [(1, 3, "calm"), (4, 5, "tense")]
    assert "1 gap(s) between its records: 10 s at 4.00 s" in caplog.text
    assert [(start, piece.duration) for piece, start in as_recordings(path, None, None, None)] == [(0, 4), (4, 6)]


def windows_of(study):
    frontend = Frontend(
        ["Cz"], 100.0, Preprocess.only(l_freq=1, h_freq=40), Windowing(1.0), BandPower(bands={"a": (8, 13)})
    )
    return extract_windows(study, frontend, ())


def test_no_filter_reaches_across_a_join(tmp_path):
    first, second = (windows_of(make_study(read_recordings(discontinuous(tmp_path / "a.edf", s)))) for s in (0, 1))
    assert (first.x[3:] == second.x[3:]).all()
    assert (first.x[:3] != second.x[:3]).all()


def test_no_window_spans_a_join(tmp_path):
    raw = make_raw().set_annotations(mne.Annotations([0, 1.5, 6], [5, 0, 2], ["calm", "boundary", "tense"]))
    onsets = windows_of(make_study(read_recordings(write_fif(tmp_path / "a.fif", raw)))).table["onset"]
    assert onsets.tolist() == [0, 1.5, 2.5, 3.5, 6, 7]


def test_a_biosemi_pause_ends_a_trial(tmp_path):
    status = np.full(1000, 0x100000)
    status[np.r_[:100, 500:600]] += 1 << 16
    status[[300, 480, 700]] += [1, 3, 2]
    dataset = read_recordings(write_bdf(tmp_path / "a.bdf", ["Cz", "Status"], np.vstack([noise(1000), status]), 100), 3)
    assert (dataset.trials[0].recording.joins, spans(dataset)) == ((500,), [(3, 2, "1"), (7, 3, "2")])


def test_xdf_markers_follow_the_clock_offsets_across_a_gap(tmp_path):
    stamps = 500 + np.r_[:300, 350:800] / 100 + np.random.default_rng(0).uniform(-0.002, 0.002, 750)
    eeg = {"name": "amp", "type": "EEG", "rate": 100, "stamps": stamps, "values": noise(750, 2), "unit": "microvolts"}
    eeg["labels"] = ["C3", "C4"]
    marks = {"name": "task", "type": "Markers", "rate": 0, "stamps": [201, 205.5], "values": ["a", "b"], "offset": 300}
    keys = marks | {"name": "keys", "values": ["x", "y"]}
    path = write_xdf(tmp_path / "a.xdf", marks, eeg | {"name": "motion", "type": "ACC"}, eeg, keys)
    dataset = read_recordings(tmp_path, duration=1, marker="task")
    assert (dataset.trials[0].recording.joins, spans(dataset)) == ((300,), [(1, 1, "a"), (5, 1, "b")])
    write_xdf(path, eeg, eeg | {"name": "other", "rate": 50})
    with pytest.raises(InputError, match=r"'amp'.*'other'.*data\.variable"):
        read_recording(path)
    assert read_recording(path, variable="other").sfreq == 50


def test_a_jump_at_a_join_does_not_condemn_a_contact():
    signal = np.random.default_rng(0).normal(size=(6, 1600)).cumsum(axis=1)
    signal[0, 600:] += 5000
    recording = from_array(signal, 400, list("abcdef"), "uV", "file").with_joins({600: np.inf})
    assert screen_channels([Trial(recording, "1", "file", 0, 4, "1")], recording.channels, {}) == {}


def viewings(lost):
    """One film, and the same response in everyone. Each subject loses that many samples after 2 s."""
    response, trials = np.random.default_rng(0).normal(size=(2, 500)), []
    for subject, count in enumerate(lost):
        signal = response + np.random.default_rng(1 + subject).normal(size=response.shape)
        recording = from_array(np.delete(signal, np.s_[200 : 200 + count], 1), 100, ["Cz", "C4"], "uV", f"s{subject}")
        recording = recording.with_joins({200: count / 100} if count else {})
        trials.append(
            Trial(recording, str(subject), recording.name, 0, 4, str(subject), "", "film", {"label": "ab"[subject % 2]})
        )
    return make_study(Dataset("films", trials))


def test_a_viewing_that_a_gap_puts_out_of_step_has_no_isc(caplog):
    study = viewings([0, 0, 30])
    (moments,) = sum_products(study, line_up(study), Preprocess.only(), 100, progress=silent)
    assert moments.present.tolist() == [[True, True, False]]
    assert "1 trial(s) hold a gap" in caplog.text
    with pytest.raises(InputError, match=r"without a gap.*end before"):
        line_up(viewings([30, 0, 30]))


def test_groups_by_isc_have_a_level_for_a_trial_with_a_gap():
    fields = GNMF(2, groups=["label", "isc"]).computed_fields(windows_of(viewings([0, 0, 30])), [], silent)
    assert fields["isc"](np.arange(3))[2] == "low"
