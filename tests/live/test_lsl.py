"""Against real outlets in another process. tests/conftest.py keeps LSL to loopback."""

import time
from importlib.util import find_spec
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

import emonet
from emonet.cli.main import main
from emonet.data.formats.hints import make_hints
from emonet.errors import InputError
from emonet.live import inlet, lsl
from emonet.live.inlet import Inlet
from emonet.live.session import Session
from emonet.notes import collect_notes
from tests.live.device import Devices, signal
from tests.support import EIGHT, refusal

pytestmark = pytest.mark.skipif(not find_spec("mne_lsl"), reason="needs the extra live")


@pytest.fixture(scope="module")
def process():
    devices = Devices()
    yield devices
    devices.stop()


@pytest.fixture
def devices(process):
    yield process
    process("close")


def wait_for(condition):
    """The deadline only keeps a failing test from hanging."""
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline


def see(monkeypatch, count):
    """Search until all streams have answered, and keep that answer, so that a busy machine changes nothing."""
    streams = []

    def all_answer():
        streams[:] = lsl.visible_streams()
        return len(streams) == count

    wait_for(all_answer)
    monkeypatch.setattr(lsl, "visible_streams", lambda: streams)


def test_the_command_writes_the_rows_of_predict(checkpoint, devices, tmp_path, monkeypatch):
    names = ["ECG", *EIGHT[::-1]]
    origin = devices("open", key="a", name="cap", channels=names, sfreq=500, unit="0")  # volts, to mne-lsl
    see(monkeypatch, 1)
    monkeypatch.setattr(inlet, "_STALL", 120)
    devices.start("send", key="a", start=0, stop=4000, sfreq=500, scale=1e-6)
    assert main(["live", str(checkpoint), "--stream", "cap", "--duration", "6", "--out", f"{tmp_path}/rows.csv"]) == 0
    devices.finish()

    rows = pd.read_csv(tmp_path / "rows.csv")
    # LSL's estimate of the offset between the two processes' clocks is not exactly 0.
    np.testing.assert_allclose(rows.pop("timestamp") - origin, np.arange(1, 7), atol=0.25)
    expected = emonet.load(checkpoint).predict(signal(9, 3000), sfreq=500, ch_names=names, unit="uV")
    pd.testing.assert_frame_equal(rows, expected, atol=1e-4, check_dtype=False)


def test_drops_a_stall_and_a_restart_cost_only_their_windows(checkpoint, devices, monkeypatch):
    decoder = emonet.load(checkpoint)
    devices("open", key="a", name="cap", channels=EIGHT)
    wait_for(lsl.visible_streams)
    source = Inlet("cap", make_hints())
    session = Session(decoder, source)
    monkeypatch.setattr(inlet, "_STALL", 0.2)
    running = session.run()
    tables = []

    def has_reached(onset):
        rows = next(running)
        if len(rows):
            tables.append(rows)
        return (rows["onset"] >= onset).any()

    with collect_notes() as notes:
        devices("send", key="a", start=0, stop=900)
        devices("send", key="a", start=903, stop=1300)
        wait_for(lambda: has_reached(5))
        wait_for(lambda: next(running).empty and source.is_stalled)
        devices("send", key="a", start=1300, stop=1600)
        wait_for(lambda: has_reached(7))

        devices("close")
        # LSL does not always report that an outlet has gone. The inlet then takes it for a stall.
        wait_for(lambda: next(running).empty and source.is_stalled)
        devices("open", key="a", name="cap", channels=EIGHT)
        devices.start("send", key="a", start=1900, stop=2500)
        wait_for(lambda: has_reached(11))
        devices.finish()

        devices("close")
        devices("open", key="a", name="cap", channels=EIGHT, sfreq=250)
        with pytest.raises(InputError, match="came back with other"):
            wait_for(lambda: has_reached(99))

    rows = pd.concat(tables, ignore_index=True).drop(columns="timestamp")
    assert list(rows["onset"]) == [0, 1, 2, 3, 5, 6, 7, 10, 11]
    for event in ("gap of 0.015 s at 4.50 s", "has stalled", "is back", " s at 8.00 s"):
        assert event in " ".join(notes)
    x = signal(8, 1600).copy()
    x[:, 900:903] = np.nan
    pd.testing.assert_frame_equal(rows[:7], decoder.predict(x, sfreq=200, ch_names=EIGHT, unit="uV"), atol=1e-4)


def test_an_outlet_that_lsl_reports_as_gone_is_noted_and_waited_for(devices, monkeypatch):
    devices("open", key="a", name="cap", channels=EIGHT)
    see(monkeypatch, 1)
    source = Inlet("cap", make_hints())
    monkeypatch.setattr(source._inlet, "pull_chunk", Mock(side_effect=RuntimeError("The stream has been lost.")))
    with collect_notes() as notes:
        assert source.pull(8) == []
    assert source.is_stalled
    assert "has closed" in " ".join(notes)


def test_streams_are_listed_and_mistakes_are_named(checkpoint, devices, capsys, monkeypatch):
    devices("open", key="a", name="twin", channels=EIGHT)
    devices("open", key="b", name="twin", channels=EIGHT)
    devices("open", key="c", name="few", channels=EIGHT[:4])
    devices("open", key="d", name="bare", channels=EIGHT, unit=None, labelled=False)
    devices("open", key="e", name="markers", channels=["marker"], sfreq=0, unit=None, dtype="string")
    see(monkeypatch, 5)
    monkeypatch.setattr(inlet, "_STALL", 120)
    assert main(["live", str(checkpoint)]) == 0
    assert "'few': 4 channel(s) of type 'EEG' at 200 Hz" in capsys.readouterr().out

    def message(*arguments):
        return refusal(capsys, "live", checkpoint, "--stream", *arguments)

    assert "Visible streams: 'bare', 'few'" in message("absent")
    assert "2 streams are named 'twin'" in message("twin")
    assert "holds text" in message("markers")
    assert "T7, T8, O1, O2" in message("few")
    assert "--channels" in message("bare")
    assert "--unit" in message("bare", "--channels", ",".join(EIGHT))

    monkeypatch.undo()
    devices("close")
    devices("open", key="f", name="slow", channels=EIGHT, sfreq=400, unit=None, labelled=False)
    see(monkeypatch, 1)
    devices.start("send", key="f", start=0, stop=1500, sfreq=200)
    wrong_rate = message("slow", "--channels", ",".join(EIGHT), "--unit", "uV")
    devices.finish()
    assert "read at 400 Hz, but its timestamps give 200 Hz" in wrong_rate


def test_an_outlet_publishes_the_probabilities_at_the_rows_timestamps(checkpoint):
    decoder = emonet.load(checkpoint)
    rows = decoder.predict(signal(8, 400), sfreq=200, ch_names=EIGHT, unit="uV")
    rows = rows.assign(timestamp=[11.0, 12.0], quality=["ok", "flat"])
    outlet = lsl.Outlet("mood", rows[:0])
    reader = lsl.library().StreamInlet(lsl.find_stream("mood", attempts=60))
    reader.open_stream(60)
    outlet.write(rows)
    values, timestamps = reader.pull_chunk(60, 2)

    columns = [f"p_{name}" for name in decoder.classes]
    assert reader.get_sinfo(60).get_channel_names() == [*columns, "ok"]
    np.testing.assert_allclose(values, np.column_stack([rows[columns], [1, 0]]), atol=1e-6)
    assert list(timestamps) == [11, 12]
