import numpy as np
import pytest

from emonet.data.formats import from_array
from emonet.data.study import make_study
from emonet.data.trial import Dataset, Trial
from emonet.errors import InputError
from emonet.features import Raw
from emonet.features.frontend.preparation import make_frontend
from emonet.features.preprocess import Preprocess
from emonet.features.windows import Windowing
from emonet.migrations import migrate_config

SIGNAL = np.random.default_rng(0).normal(0, 10, (5, 200))


def referenced(names, **settings):
    recording = from_array(SIGNAL, 100, names, "uV", "a")
    study = make_study(Dataset("study", [Trial(recording, "a", "a", 0, 2, "ann")]), target=None, picks=names)
    frontend = make_frontend(study, Preprocess.only(**settings), Windowing(2.0), Raw())
    return frontend.extract(recording).x[0].numpy()


@pytest.mark.parametrize("others", [["EMG chin", "VEOG"], ["ECG", "zyg"]])
@pytest.mark.parametrize(("reference", "rows"), [("average", [0, 1, 2]), (["Cz"], [1])])
def test_a_reference_neither_takes_in_nor_changes_what_is_not_eeg(others, reference, rows):
    found = referenced(["Fz", "Cz", "Pz", *others], reference=reference)
    np.testing.assert_allclose(found[:3], SIGNAL[:3] - SIGNAL[rows].mean(axis=0), atol=1e-4)
    np.testing.assert_allclose(found[3:], SIGNAL[3:], atol=1e-4)


def test_eeg_with_unknown_names_is_averaged():
    found = referenced(["E1", "E2", "E3", "E4", "EMG"], reference="average")
    np.testing.assert_allclose(found[:4], SIGNAL[:4] - SIGNAL[:4].mean(axis=0), atol=1e-4)


def test_an_average_of_no_eeg_is_refused():
    with pytest.raises(InputError, match=r"none of .* is EEG"):
        referenced([f"EMG{index}" for index in range(5)], reference="average")


def test_a_released_config_keeps_its_average_of_all_channels():
    settings = migrate_config({"preprocess": {"reference": "average"}})["preprocess"]
    found = referenced(["Fz", "Cz", "Pz", "EMG", "ECG"], **settings)
    np.testing.assert_allclose(found, SIGNAL - SIGNAL.mean(axis=0), atol=1e-4)
