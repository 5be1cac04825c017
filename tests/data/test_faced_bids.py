import shutil

import numpy as np
import pandas as pd
import pytest

from emonet.data import read_faced
from emonet.data.datasets.layouts import detect
from emonet.data.study import common_rate, make_study, presentation_order
from emonet.errors import InputError
from tests.data.writers import samples, write_edf

HEADER = "onset\tduration\ttrial_type\tbinary_label\tvideo_index\tArousal\tValence"
EVENTS = [
    "1\t0\tExperiment start\tn/a\tn/a\tn/a\tn/a",
    "2\t34.5\tTotoro\tpositive\t23\t4.25\t6.5",
    "40\t35\tBlue\tneutral\t13\t0\tn/a",
]


def write_subject(root, subject="000", events=EVENTS, channels=("Fp1", "T3", "A1"), sfreq=10, seconds=80):
    stem = f"sub-{subject}/eeg/sub-{subject}_task-watchingVideoClips"
    signal = np.random.default_rng(int(subject)).integers(-99, 99, (len(channels), sfreq * seconds))
    write_edf(root / f"{stem}_eeg.edf", dict(zip(channels, signal, strict=True)), [sfreq] * len(channels))
    (root / f"{stem}_events.tsv").write_text("\n".join([HEADER, *events]))
    return signal


def test_a_trial_is_the_last_30_s_of_its_clip(tmp_path):
    signal = write_subject(tmp_path)
    assert detect(tmp_path) == "faced"
    neutral, joy = read_faced(tmp_path).trials
    assert (joy.id, joy.subject, joy.stimulus) == ("0-23", "0", "23")
    assert joy.columns == {"label": "joy", "polarity": "positive", "valence": "6.5", "arousal": "4.25"}
    assert neutral.columns == {"label": "neutral", "polarity": "neutral", "valence": "", "arousal": "0"}
    np.testing.assert_allclose(samples(joy.recording, span=(joy.onset, joy.duration)), signal[:, 65:365])


def test_both_cohorts_make_one_study(tmp_path):
    write_subject(tmp_path)
    write_subject(tmp_path, "061", channels=("Fp1", "T7", "HEOR"), sfreq=40)
    study = make_study(read_faced(tmp_path))
    assert (study.channels, common_rate(study)) == (["Fp1", "T7"], 10)
    assert study.order_known
    assert list(presentation_order(study)) == [1, 0, 3, 2]


def test_incomplete_and_repeated_clips_are_reported(tmp_path, caplog):
    more = ["37\t2\tBlue\tneutral\t13\t1\t1", "76\t60\tBlue\tneutral\t14\t1\t1", "75\t1\tBlue\tneutral\t15\t1\t1"]
    write_subject(tmp_path, events=[*EVENTS, *more])
    assert [(trial.stimulus, trial.onset) for trial in read_faced(tmp_path).trials] == [("13", 45), ("23", 6.5)]
    assert "clip 13 more than once" in caplog.text
    assert "left out clip(s) 14" in caplog.text


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("2\t35\tx\tpositive\t29\t1\t1", "video_index 29"),
        ("2\t35\tx\tpositive\t1\t1\t1", "clips 1-12 are negative"),
        ("2\t35\tx\tnegative\t1\thigh\t1", "arousal at 2 s is 'high'"),
    ],
)
def test_events_that_are_not_faceds_are_refused(tmp_path, event, message):
    write_subject(tmp_path, events=[event])
    with pytest.raises(InputError, match=message):
        read_faced(tmp_path)


def test_what_the_copy_lacks_is_named(tmp_path):
    write_subject(tmp_path)
    with pytest.raises(InputError, match="no stored features"):
        read_faced(tmp_path, "de")
    recording = next(tmp_path.glob("*/eeg/*.edf"))
    recording.write_bytes(b"")
    with pytest.raises(InputError, match=r"subject\(s\) 0 are not downloaded"):
        make_study(read_faced(tmp_path))
    recording.unlink()
    with pytest.raises(InputError, match="Download the recordings"):
        read_faced(tmp_path)


def test_real_sidecars_agree_with_the_original_release(shared, tmp_path):
    for subject in ("038", "039"):
        write_subject(tmp_path, subject, channels=["Cz"], sfreq=2, seconds=5100)
        events = next(tmp_path.glob(f"sub-{subject}/eeg/*events.tsv"))
        shutil.copyfile(shared / "faced_bids" / events.relative_to(tmp_path), events)
    copy = make_study(read_faced(tmp_path))
    original = make_study(read_faced(shared / "faced"), subjects=[38, 39])
    pd.testing.assert_frame_equal(copy.table.drop(columns="file"), original.table.drop(columns="file"))
    np.testing.assert_array_equal(presentation_order(copy), presentation_order(original))
