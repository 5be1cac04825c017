from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import emonet
from emonet.features.windows import Windowing
from tests.golden.make import CHANNELS, FOLDER

NAMES = ["ECG", *CHANNELS[::-1]]


def load(name, **changes):
    decoder = emonet.load(FOLDER / "v1" / f"{name}.ckpt")
    decoder.frontend = replace(decoder.frontend, **changes)
    return decoder


def volts(sfreq, seconds=9.3):
    return 2e-5 * np.random.default_rng(0).standard_normal((5, round(sfreq * seconds))) + 1e-3


@pytest.mark.parametrize("name", ["hcnn", "lowrank", "gpfa"])
@settings(max_examples=8)
@given(
    sfreq=st.sampled_from([128, 200, 256, 500]),
    step=st.sampled_from([None, 0.3, 2.5]),
    cuts=st.lists(st.floats(0, 1), max_size=25),
)
def test_any_chunks_give_the_rows_of_predict(name, sfreq, step, cuts):
    decoder, x = load(name, window=Windowing(1.0, step)), volts(sfreq)
    stream = decoder.stream(sfreq=sfreq, ch_names=NAMES, unit="V")
    rows = [*map(stream.push, np.split(x, sorted(round(cut * x.shape[1]) for cut in cuts), axis=1)), stream.flush()]
    expected = decoder.predict(x, sfreq=sfreq, ch_names=NAMES, unit="V")
    pd.testing.assert_frame_equal(pd.concat(rows, ignore_index=True), expected, atol=1e-4)


def test_rows_come_within_the_stated_latency_in_bounded_memory():
    stream, x = load("hcnn").stream(sfreq=256, ch_names=NAMES, unit="V"), volts(256, 30)
    delays, held = [], []
    for end in range(8, x.shape[1], 8):
        delays += [end / 256 - onset - 1 for onset in stream.push(x[:, end - 8 : end])["onset"]]
        held.append(stream._buffer.shape[1])
    assert stream.latency - 0.2 < max(delays) <= stream.latency + 8 / 256
    assert max(held) < 256 * (1.1 + 2 * stream.latency)


def test_without_filters_a_row_comes_with_its_last_sample():
    decoder = load("hcnn")
    decoder.frontend.preprocess = replace(decoder.frontend.preprocess, l_freq=None, notch=None)
    stream, x = decoder.stream(sfreq=200, ch_names=NAMES, unit="V"), volts(200)
    assert (stream.latency, len(stream.push(x[:, :199])), len(stream.push(x[:, 199:200]))) == (0, 0, 1)


def test_a_gap_costs_its_own_window_alone():
    stream, x = load("hcnn").stream(sfreq=200, ch_names=NAMES, unit="V"), volts(200)
    x[1, 650] = np.nan
    rows = pd.concat([stream.push(x[:, :1500]), stream.push(x[:, 1500:]), stream.flush()])
    assert list(rows["onset"]) == [0, 1, 2, 4, 5, 6, 7, 8]


def test_mistakes_are_named():
    signal = {"sfreq": 200, "ch_names": NAMES, "unit": "V"}
    with pytest.raises(emonet.InputError, match=r"needs the future.*window\.length"):
        load("nmf", window=Windowing(None)).stream(**signal)
    with pytest.raises(emonet.InputError, match="F7"):
        load("hcnn").stream(**signal | {"ch_names": NAMES[:-1]})
    with pytest.raises(emonet.InputError, match="no state"):
        load("hcnn").stream(**signal, track=True)
    stream = load("hcnn").stream(**signal)
    with pytest.raises(emonet.InputError, match="5 channels"):
        stream.push(np.zeros((100, 5)))
    stream.flush()
    with pytest.raises(emonet.InputError, match="flushed"):
        stream.push(np.zeros((5, 1)))
