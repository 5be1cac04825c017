from dataclasses import replace

import numpy as np
import pytest

import emonet
from emonet.data import read_bids, simulate_ieeg
from emonet.data.channels.probes import find_probes
from emonet.data.formats import from_array
from emonet.data.simulate.ieeg import broken_contacts
from emonet.data.study import make_study
from emonet.features import HilbertPower
from emonet.features.frontend.preparation import make_frontend
from emonet.features.preprocess import Preprocess
from emonet.features.windows import Windowing

REASONS = {"flat": "flat", "white": "no fall", "loud": "above", "faint": "below", "ringing": "off a 1/f line"}


def named(*names):
    return from_array(np.zeros((len(names), 99)), 100, names, "uV", "file")


@pytest.mark.parametrize("pattern", ["{}{}", "{}_{:02d}", "{} {}", "EEG {}{}-Ref", "POL {}{}"])
def test_probes_are_found_from_names(pattern):
    probes = {probe: [pattern.format(probe, n) for n in (9, 10, 11)] for probe in ("LH", "LH'", "R2amy")}
    recording = named(*(name for own in probes.values() for name in own), "DC01", "DC02", "DC03", "ECG1", "X1")
    assert find_probes(recording, {}, True) == probes
    assert find_probes(recording, {}, None) == {}


def test_a_probe_called_t_is_not_taken_for_scalp_electrodes():
    names = [f"T{n}" for n in range(1, 9)]
    assert find_probes(named(*names), {}, True) == {"T": names}


@pytest.mark.parametrize(
    ("setting", "message"),
    [({"A": ["x", "z"]}, "names z"), ({"A": ["x"], "B": ["x"]}, "more than once"), (True, "no probe")],
)
def test_mistaken_probes_are_named(setting, message):
    with pytest.raises(emonet.InputError, match=message):
        find_probes(named("x", "y"), {}, setting)


@pytest.mark.parametrize("seed", range(3))
def test_the_broken_contacts_are_the_ones_dropped(seed, caplog):
    study = make_study(simulate_ieeg(n_trials=10, duration=0.5, seed=seed), screen="auto")
    broken = broken_contacts(seed=seed)
    assert set(study.dropped) == set(broken)
    assert len(study.channels) == 91
    assert all(REASONS[fault] in study.dropped[name] and name in caplog.text for name, fault in broken.items())


@pytest.mark.parametrize("probes", [None, {"one": ["LA1", "LA2", "LB1"], "two": ["LA3", "LB2"]}])
def test_each_probe_loses_its_own_mean(probes):
    study = make_study(simulate_ieeg(n_trials=2, n_probes=2, n_contacts=3, n_broken=0), probes=probes)
    frontend = make_frontend(study, Preprocess.only(reference="probe"), Windowing(None), HilbertPower())
    recording = study.trials[0].recording
    margin = frontend.features.margin(frontend.sfreq)
    found = next(frontend.signals(recording, (2.0, 6.1)))[0, :, margin:-margin].numpy()
    assert len(study.probes) == 2
    for contacts in study.probes.values():
        own = recording.read([recording.channels.index(name) for name in contacts], 800, 3240)
        np.testing.assert_allclose(found[[study.channels.index(n) for n in contacts]], own - own.mean(0), atol=1e-3)


def test_quadrants_come_from_valence_and_arousal():
    dataset = simulate_ieeg(n_trials=8, quadrants=["H-", "L+", "H+", "L-"])
    tied = replace(dataset.trials[0], id="9", columns={"valence": "5", "arousal": "8"})
    dataset = replace(dataset, trials=[*dataset.trials, tied])
    for ties, last in (("low", ["H-"]), ("drop", [])):
        study = make_study(dataset, target="quadrant", threshold=5, ties=ties)
        assert list(study.table["label"]) == ["H-", "L+", "H+", "L-"] * 2 + last
    with pytest.raises(emonet.InputError, match=r"data\.threshold"):
        make_study(dataset, target="quadrant")


def test_the_front_end_and_gpfa_run_on_a_real_recording(shared):
    study = make_study(read_bids(shared / "formats" / "bids_ieeg"), target=None, screen=True)
    assert {probe: len(own) for probe, own in study.probes.items()} == {"LFP_RIGHT": 3, "ECOG_RIGHT": 6}
    frontend = make_frontend(study, Preprocess.only(reference="probe"), Windowing(3.0), HilbertPower("beta"))
    y = frontend.extract(study.trials[0].recording).x[:, 0].double()
    model = emonet.fit(emonet.models.GPFA(y.shape[1], 2, rate=20), y[:-2], accelerator="cpu")
    shuffled = y[-2:, :, np.random.default_rng(0).permutation(y.shape[-1])]
    assert (model.log_likelihood(y[-2:]) > model.log_likelihood(shuffled)).all()
