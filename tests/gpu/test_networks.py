"""Networks on a pretended GPU: stacks, mixed precision, and features that outgrow it. The data is simulated."""

import numpy as np
import pytest

from tests.gpu.pretend import request_for, train_on
from tests.support import FEW_CHANNELS, suited

SMALL = ("data.n_sessions=1", "data.n_trials=3", "data.duration=2", FEW_CHANNELS, "logger=none")


def test_twice_the_folds_cost_eegnet_hardly_more_operators_in_training(gpu, tmp_path):
    study = ("model=eegnet", "data.n_subjects=5", "validation.use=0", "trainer.max_epochs=1", *SMALL)
    few = gpu.train(tmp_path / "few", *study, "protocol.folds=2")
    many = gpu.train(tmp_path / "many", *study, "protocol.folds=5")  # with the final fit, 6 networks against 3
    assert many.training_operators < 1.2 * few.training_operators


@pytest.mark.parametrize(("model", "align"), [("hcnn", "dann"), ("eegnet", "coral")])
def test_mixed_precision_trains_nearly_the_same_network(model, align, gpu, tmp_path):
    study = (f"model={model}", f"align={align}", "data.n_subjects=3", "validation.use=0", *SMALL, *suited(model))
    mixed = gpu.train(tmp_path / "mixed", *study, "trainer.precision=bf16-mixed").value.probabilities
    plain = train_on("cpu", request_for(tmp_path / "plain", *study)).probabilities
    assert np.abs(mixed - plain).max() > 0
    np.testing.assert_allclose(mixed, plain, atol=0.05)
