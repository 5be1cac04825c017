import inspect

import numpy as np
import pytest
from omegaconf import OmegaConf

import emonet.data
from emonet.config.composing import CONF
from emonet.data.datasets.layouts import READERS, detect
from emonet.data.study import make_study
from emonet.errors import InputError
from tests.data.writers import write_bdf, write_mat


@pytest.mark.parametrize("name", READERS)
def test_each_layout_has_a_config_with_its_readers_arguments(name):
    config = OmegaConf.to_container(OmegaConf.load(CONF / "data" / f"{name}.yaml"))
    assert getattr(emonet.data, config.pop("_target_").removeprefix("emonet.data.")) is READERS[name]
    own = set(config) - set(inspect.signature(make_study).parameters)
    assert own == set(inspect.signature(READERS[name]).parameters)


@pytest.mark.parametrize("name", READERS)
def test_each_reader_names_an_empty_or_absent_folder(tmp_path, name):
    for path in (tmp_path, tmp_path / "absent"):
        assert detect(path) is None
        with pytest.raises(InputError, match=path.name):
            READERS[name](path)


def test_a_labs_files_are_not_taken_for_public_data(tmp_path):
    write_mat(tmp_path / "s01.mat", {"eeg": np.zeros((2, 9))})
    write_mat(tmp_path / "ann_20240101.mat", {"eeg": np.zeros((2, 9))})
    write_bdf(tmp_path / "s01.bdf", ["Cz"], np.zeros((1, 8)), 8)
    (tmp_path / "signal.csv").write_text("subject,Fp1,Fp2\n1,0.5,0.25\n")
    assert {detect(path) for path in (tmp_path, *tmp_path.iterdir())} == {"recordings"}
    (tmp_path / "people.csv").write_text("subject,age\n1,30\n")
    assert detect(tmp_path) == "recordings"
