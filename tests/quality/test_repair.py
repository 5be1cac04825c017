"""Finding and rebuilding bad channels, and gaps, in the front end. The EEG is simulated."""

import mne
import numpy as np
import pytest
import torch

from emonet.data import simulate_eeg
from emonet.data.channels.layout import scalp_directions
from emonet.data.formats import from_array, from_raw
from emonet.features import Raw
from emonet.features.covariances import covariance
from emonet.features.frontend.pipeline import Frontend
from emonet.features.preprocess import Preprocess
from emonet.features.quality.measures import Fault
from emonet.features.quality.splines import spline_kernel, spline_weights
from emonet.features.windows import Windowing
from tests.support import signal_of, to_raw

NAMES = ["Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "T7", "C3", "Cz", "C4", "T8", "P7", "P3", "Pz", "P4", "P8", "O1"]
SIGNAL = signal_of(simulate_eeg(duration=12, seed=5).trials[0], NAMES)
NOISE = np.random.default_rng(0).standard_normal(SIGNAL.shape)
C3 = NAMES.index("C3")


def extract(signal, **settings):
    recording = from_array(signal, 200, NAMES, "uV", "a")
    scalp = scalp_directions([recording], NAMES, {})
    return Frontend(NAMES, 200, Preprocess(**settings), Windowing(1.0), Raw(), scalp=scalp).extract(recording)


def with_c3(samples, start=0, stop=None):
    signal = SIGNAL.copy()
    signal[C3, start:stop] = np.broadcast_to(samples, SIGNAL.shape[1])[start:stop]
    return signal


def test_the_spline_is_that_of_mne():
    raw = to_raw(SIGNAL, NAMES).set_montage("colin27_1005")
    directions = np.array(list(scalp_directions([from_raw(raw, "a")], NAMES, {}).values()))
    good = np.delete(np.arange(len(NAMES)), [0, C3])
    found = spline_weights(spline_kernel(directions), good, np.array([0, C3])) @ SIGNAL
    raw.info["bads"] = ["Fp1", "C3"]
    with mne.use_log_level("error"):
        expected = raw.interpolate_bads(origin="auto").get_data(["Fp1", "C3"]) * 1e6
    assert np.std(found - expected) < 0.02 * np.std(expected)


@pytest.mark.parametrize("gain", [1e-3, 1, 24])
def test_sound_channels_and_blinks_are_left_alone_at_any_gain(gain):
    blinks = 400 * np.exp(-(((np.arange(2400) % 600 - 300) / 20) ** 2))
    signal = SIGNAL.copy()
    signal[:7] += np.outer([1, 1, 0.3, 0.3, 0.3, 0.3, 0.3], blinks)
    windows = extract(gain * signal)
    assert not windows.quality.faults.any()
    assert torch.equal(windows.x, extract(gain * signal, repair=False, quality=False).x)


@pytest.mark.parametrize(
    ("samples", "fault"),
    [
        (0.0, Fault.FLAT),
        (0.5 * NOISE[0], Fault.FLAT),
        (SIGNAL[C3].clip(-8, 8), Fault.RAILED),
        (SIGNAL[C3] + 60 * NOISE[0], Fault.NOISY),
        (10 * SIGNAL[C3], Fault.NOISY),
        (SIGNAL[C3, ::-1], Fault.UNCORRELATED),
        (np.nan, Fault.MISSING),
    ],
)
def test_a_bad_channel_is_named_and_rebuilt(samples, fault):
    windows = extract(with_c3(samples))
    assert (windows.quality.faults[3:, C3] == fault).all()
    assert not np.delete(windows.quality.faults, C3, axis=1).any()
    truth = extract(SIGNAL).x
    assert np.corrcoef(windows.x[3:, C3].flatten(), truth[3:, C3].flatten())[0, 1] > 0.5


@pytest.mark.parametrize("samples", [300 * NOISE[0], 0.0, np.nan])
def test_a_passing_fault_is_repaired_where_it_is(samples):
    faults = extract(with_c3(samples, 1000, 1200)).quality.faults
    assert list(np.flatnonzero(faults[:, C3])) == [5]


def test_the_reference_does_not_spread_a_bad_channel():
    noisy = extract(with_c3(500 * NOISE[0]), reference="average").x
    clean = extract(SIGNAL, reference="average").x
    assert (noisy - clean)[:, 0].std() < 0.1 * clean[:, 0].std()


def test_covariances_keep_their_rank():
    def smallest_eigenvalue(signal):
        return torch.linalg.eigvalsh(covariance(extract(signal).x.double(), 200, shrinkage=0))[..., 0].median()

    damaged = SIGNAL.copy()
    damaged[[2, C3, 14]] = 0
    assert 0.5 < smallest_eigenvalue(damaged) / smallest_eigenvalue(SIGNAL) < 2


@pytest.mark.parametrize("sfreq", [None, 128])
@pytest.mark.parametrize(
    ("start", "stop", "lost"), [(1050, 1062, [5]), (800, 1400, [4, 5, 6]), (0, 30, [0]), (2390, 2400, [11])]
)
@pytest.mark.parametrize("filling", ["nan", "inf", "zeros", "held"])
def test_a_gap_costs_only_its_own_windows(filling, start, stop, lost, sfreq):
    offset = SIGNAL + 5000  # so that a step to zero would ring through the neighbours
    signal = offset.copy()
    fillings = {"nan": np.nan, "inf": np.inf, "zeros": 0.0, "held": offset[:, [max(start - 1, 0)]]}
    signal[:, start:stop] = fillings[filling]
    frontend = Frontend(NAMES, sfreq or 200, Preprocess(), Windowing(1.0), Raw())
    found, whole = (frontend.extract(from_array(x, 200, NAMES, "uV", "a")) for x in (signal, offset))
    kept = [second for second in range(12) if second not in lost]
    assert (list(found.onsets), found.lost) == (kept, len(lost))
    assert (found.x - whole.x[kept]).std(dim=(1, 2)).max() < 0.5 * whole.x.std()
