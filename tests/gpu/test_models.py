"""Every model of conf/model trains and predicts on a pretended GPU as it does on the CPU. The data is simulated."""

import numpy as np
import pytest

from emonet.config.composing import CONF
from tests.gpu.pretend import request_for, train_on
from tests.support import FEW_CHANNELS, MODELS, suited

STUDY = (
    *("data.n_subjects=3", "data.n_sessions=1", "data.n_trials=3", "data.duration=4", "data.effect=3", FEW_CHANNELS),
    *("protocol=fixed", "protocol.column=subject", "protocol.test=1", "window.length=1", "logger=none"),
)
SETTINGS = {name: ["validation.use=0", *suited(name)] for name in MODELS}
SETTINGS["custom"] = ["validation.use=0", "model._target_=tests.own_models.Plain"]
SETTINGS["ensemble"] = ["model.members=['logistic model.max_iter=3',knn,hcnn]"]
MOST_ITERATIONS = 3  # an operator takes the tool a tenth of a millisecond


def test_no_model_is_left_out():
    assert set(SETTINGS) == {path.stem for path in (CONF / "model").glob("*.yaml")}


@pytest.mark.parametrize("name", SETTINGS)
def test_the_gpu_agrees_with_the_cpu(name, gpu, tmp_path):
    request = request_for(tmp_path, f"model={name}", *STUDY, *SETTINGS[name])
    if "max_iter" in request.config["model"]:
        request.config["model"]["max_iter"] = MOST_ITERATIONS
    counted = gpu.call(train_on, "gpu", request)
    assert counted.value.results["resources"]["device"].startswith("cuda")
    assert counted.training_operators > 0
    expected = train_on("cpu", request).probabilities
    assert np.ptp(expected, axis=0).max() > 1e-3  # or any two devices would agree
    ends_in_svm = "nmf" in name  # libsvm stops within 1e-3 of its optimum, so rounding moves its result
    np.testing.assert_allclose(counted.value.probabilities, expected, atol=1e-3 if ends_in_svm else 1e-4)
