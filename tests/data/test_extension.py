from dataclasses import replace

from emonet.data import simulate_eeg
from emonet.data.extension import extend_trials


def test_trials_run_on_until_the_next_one_or_the_end_of_the_file(caplog):
    whole = simulate_eeg(duration=20).trials[0]
    trials = [replace(whole, onset=onset, duration=2) for onset in (10, 0, 13, 17.5)]
    assert [trial.duration for trial in extend_trials(trials, 3)] == [3, 5, 4.5, 2.5]
    assert "3 trial(s) got less" in caplog.text
