import numpy as np
import pandas as pd
import pytest

import emonet
from tests.golden.make import FOLDER
from tests.live.device import signal
from tests.support import EIGHT


@pytest.mark.parametrize("sfreq", [200, 256, 1000])
def test_a_row_comes_with_its_last_sample_and_equals_predict(checkpoint, sfreq):
    decoder = emonet.load(checkpoint)
    x = signal(8, 7 * sfreq) + 5000
    described = {"sfreq": sfreq, "ch_names": EIGHT, "unit": "uV"}
    stream = decoder.stream(**described)
    rows = []
    for second in np.split(x, 7, axis=1):
        assert stream.push(second[:, :-1]).empty
        assert stream.n_awaited == 1
        rows.append(stream.push(second[:, -1:]))
    assert stream.latency == pytest.approx(0, abs=1e-9)
    pd.testing.assert_frame_equal(pd.concat(rows, ignore_index=True), decoder.predict(x, **described), atol=1e-4)


@pytest.mark.parametrize("name", ["v1/hcnn", "v2/tangent", "v3/gru"])
def test_earlier_checkpoints_are_not_causal(name):
    assert emonet.load(FOLDER / f"{name}.ckpt").frontend.preprocess.causal is False
