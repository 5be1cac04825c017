"""braindecode's models work by class name. It comes with the extra ``braindecode``."""

import numpy as np
import pytest

import emonet
from emonet.config.settings import prepare
from emonet.own_code import name_of
from tests.own_models import read_epochs
from tests.support import FEW_CHANNELS, TINY, refusal, train

models = pytest.importorskip("braindecode.models", exc_type=(ImportError, OSError))


@pytest.mark.parametrize("name", ["ShallowFBCSPNet", "EEGNet", "DGCNN", "FBMSNet"])
def test_a_model_trains_and_its_checkpoint_predicts(name, tmp_path):
    own = ("model=custom", f"model._target_=braindecode.models.{name}", "features=raw", "trainer.max_epochs=1")
    run = train(tmp_path, *TINY, FEW_CHANNELS, "data.effect=3", *own, "validation.use=0")
    table = emonet.load(run.checkpoint("fold-01"), allow=[getattr(models, name)]).predict(read_epochs()[0])
    np.testing.assert_allclose(table.filter(like="p_"), run.probabilities[:4], atol=1e-4)
    assert "n_bands" not in run.results["supplied"][name]


def test_a_constructor_that_objects_is_quoted_with_what_it_was_given(tmp_path, capsys):
    own = ("model=custom", "model._target_=braindecode.models.SleepStagerBlanco2020", "features=raw")
    message = refusal(capsys, "train", *TINY, "data.picks=[F7,F8,T7]", *own, f"out={tmp_path}")
    assert "n_chans=3" in message
    assert "divisible by groups" in message


def test_a_class_that_a_function_made_goes_by_a_name_that_can_be_imported():
    made = prepare("model", {"_target_": "braindecode.models.InterpolatedBIOT"}).func
    assert made is models.InterpolatedBIOT
    assert name_of(made) == "braindecode.models.InterpolatedBIOT"
