import itertools
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import emonet
from emonet.cli.main import main
from emonet.data.formats import from_array
from emonet.live.replay import Replay
from emonet.live.session import Session
from tests.live.device import signal
from tests.support import EIGHT, refusal, write_raw


def played(decoder, recording):
    """Play by a clock that gains 0.7 s at each look."""
    clock = itertools.count(100, 0.7)
    session = Session(decoder, Replay(recording, decoder.frontend, lambda: next(clock)))
    return pd.concat([rows for rows in session.run() if len(rows)], ignore_index=True)


def recording_of(seconds):
    return from_array(signal(8, seconds * 200), 200, EIGHT, "uV", "noise")


@pytest.mark.parametrize("causal", [True, False])
def test_a_replay_gives_the_rows_of_predict(checkpoint, causal):
    decoder = emonet.load(checkpoint)
    decoder.frontend.preprocess.causal = causal
    recording = replace(recording_of(8), bads=("F3",))
    rows = played(decoder, recording)
    np.testing.assert_allclose(rows.pop("timestamp"), 100 + np.arange(1, 9) - 1 / 200)
    pd.testing.assert_frame_equal(rows, decoder.predict(recording), atol=1e-4)


@pytest.mark.parametrize("causal", [True, False])
def test_onsets_count_a_gap_of_any_length(checkpoint, causal):
    decoder = emonet.load(checkpoint)
    decoder.frontend.preprocess.causal = causal
    rows = played(decoder, recording_of(6).with_joins({500: 1.0, 800: 3600.0}))
    assert list(rows["onset"]) == [0, 1, 4, 3605, 3606]
    np.testing.assert_allclose(rows["timestamp"], 100 + np.array([1, 2, 4, 5, 6]) - 1 / 200)


def test_the_command_needs_no_lsl_and_stops_after_its_duration(checkpoint, tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "mne_lsl", None)
    write_raw(tmp_path / "a_raw.fif", signal(8, 2000))
    command = ["live", str(checkpoint), "--replay", str(tmp_path / "a_raw.fif"), "--out", str(tmp_path / "rows.csv")]
    assert main([*command, "--duration", "1"]) == 0
    assert "quality" in capsys.readouterr().err
    assert list(pd.read_csv(tmp_path / "rows.csv")["onset"]) == [0]
    assert "--force" in refusal(capsys, *command)
    assert "one of the inputs" in refusal(capsys, *command[:-1], tmp_path / "a_raw.fif", "--force")
    assert ".[live]" in refusal(capsys, "live", checkpoint, "--stream", "cap")


def test_ctrl_c_ends_with_a_summary(checkpoint, tmp_path, capsys, monkeypatch):
    pull = Replay.pull

    def interrupted(replay, n_awaited):
        if len(pd.read_csv(tmp_path / "rows.csv")):
            raise KeyboardInterrupt
        return pull(replay, n_awaited)

    monkeypatch.setattr(Replay, "pull", interrupted)
    file = tmp_path / "a_raw.fif"
    write_raw(file, signal(8, 20_000))
    assert main(["live", str(checkpoint), "--replay", str(file), "--out", str(tmp_path / "rows.csv")]) == 0
    assert f"{len(pd.read_csv(tmp_path / 'rows.csv'))} row(s)" in capsys.readouterr().err


def test_a_kill_leaves_a_whole_csv(checkpoint, tmp_path):
    write_raw(tmp_path / "a_raw.fif", signal(8, 60_000))
    out = tmp_path / "rows.csv"
    command = [sys.executable, "-m", "emonet", "live", checkpoint, "--replay", tmp_path / "a_raw.fif", "--out", out]
    with subprocess.Popen(command) as process:
        while process.poll() is None and not (out.exists() and out.read_text().count("\n") > 1):
            time.sleep(0.05)
        process.kill()
    assert out.read_text().endswith("\n")
    rows = pd.read_csv(out)
    assert 0 < len(rows) < 300
    assert rows.notna().all(axis=None)
