import numpy as np
import pytest

from emonet.errors import InputError
from emonet.live.timestamps import TimestampChecker
from emonet.notes import collect_notes

STEADY = 1000 + np.arange(5000) / 250


def gaps_in(timestamps, chunk=10):
    checker = TimestampChecker("The stream", 250)
    found = {}
    for start in range(0, len(timestamps), chunk):
        for index, n_lost in checker.gaps(timestamps[start : start + chunk]).items():
            found[start + index] = n_lost
    return found


@pytest.mark.parametrize("chunk", [1, 37, 5000])
def test_a_steady_clock_shows_every_lost_sample(chunk):
    timestamps = np.delete(STEADY, [*range(100, 600), 2000, *range(3000, 3007)])
    assert gaps_in(timestamps, chunk) == {100: 500, 1500: 1, 2499: 7}


def test_jitter_is_no_gap_but_a_long_loss_within_it_is():
    timestamps = STEADY + np.repeat(np.random.default_rng(0).uniform(0, 0.06, 500), 10)
    assert gaps_in(timestamps) == {}
    assert gaps_in(np.delete(timestamps, range(2000, 2250))) == {2000: pytest.approx(250, abs=15)}


def test_bursts_that_are_stamped_on_arrival_are_no_gaps():
    assert gaps_in(np.repeat(STEADY[49::50], 50)) == {}


def test_a_clock_that_jumps_back_is_a_break():
    assert gaps_in(np.concatenate([STEADY, STEADY])) == {5000: 1}


def test_a_rate_that_is_far_off_is_refused_and_one_a_little_off_is_noted():
    with pytest.raises(InputError, match="read at 250 Hz, but its timestamps give 500 Hz"):
        gaps_in(STEADY / 2)
    with collect_notes() as notes:
        assert gaps_in(STEADY * 250 / 256) == {}
    assert "give 256 Hz" in notes[0]
