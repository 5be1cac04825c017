"""The check on eyes and muscles, and the picture of quality, on simulated EEG with planted effects."""

import numpy as np
import pytest

import emonet
from emonet.cli.main import main
from emonet.data.formats import from_array
from emonet.data.trial import Dataset, Trial
from emonet.features.quality.overview import Overview
from emonet.report.canvas import Gallery
from emonet.report.quality import draw_quality
from tests.quality.test_repair import C3, NAMES, NOISE, SIGNAL, extract
from tests.support import write_raw

CHANNELS = ["Fp1", "Fp2", "T7", "T8", "C3", "Pz"]
TIMES = np.arange(512) / 128


def blinks(rng):
    pulses = np.exp(-(((TIMES % 1 - rng.uniform(0.3, 0.7)) / 0.08) ** 2))
    return np.outer([1, 1, 0.1, 0.1, 0.1, 0, 2], 40 * pulses)


def clenching(rng):
    return np.array([0, 0, 1, 1, 0, 0, 0])[:, None] * np.diff(rng.normal(0, 10, (7, 513)))


def alpha(rng):
    return np.outer([0.1, 0.1, 0.3, 0.3, 0.7, 1, 0], 15 * np.sin(2 * np.pi * (10 * TIMES + rng.random())))


def run(effect, names=CHANNELS, **settings):
    rng = np.random.default_rng(0)
    trials = []
    for index in range(36):
        signal = rng.normal(0, 10, (7, 512)) + index % 2 * effect(rng)
        recording = from_array(signal[: len(names)], 128, names, "uV", f"file{index}")
        columns = {"label": "ab"[index % 2], "valence": str(index % 2 + rng.normal(0, 0.1))}
        trials.append(Trial(recording, str(index), str(index), 0, 4, str(index // 12), columns=columns))
    return emonet.evaluate(Dataset("study", trials), "logistic", validation__use=0, model__C=1.0, **settings)


@pytest.mark.parametrize(("effect", "blamed"), [(blinks, {"eyes"}), (clenching, {"muscles"}), (alpha, set())])
def test_only_the_planted_source_is_blamed(effect, blamed):
    result = run(effect)
    assert result.scores["metrics"]["window"]["balanced_accuracy"]["mean"] > 0.85
    assert {"eyes", "muscles"} & set(result.scores["caveats"]) == blamed
    for kind, control in result.scores["controls"].items():
        assert control["score"] > 0.85 if kind in blamed else control["score"] < 0.65
    assert "from frontal slow activity alone" in " ".join(repr(result).split())


def test_an_eog_channel_is_used_and_ratings_are_scored():
    eyes = run(blinks, [*CHANNELS, "VEOG"], task="regression", data__target="valence").scores["controls"]["eyes"]
    assert (eyes["channels"], eyes["chance"]) == (["VEOG"], 0)
    assert eyes["score"] > 0.8


def damaged():
    signal = SIGNAL.copy()
    signal[C3] += 200 * NOISE[C3]
    signal[:, 400:1000] = 0
    return signal


def test_the_overview_has_the_shares_that_were_planted(tmp_path):
    windows = extract(damaged())
    overview = Overview.of(NAMES, {"bad": windows.quality, "good": extract(SIGNAL).quality}, {"good": 0, "bad": 3})
    expected = np.zeros((2, len(NAMES) + 2))
    expected[1, [C3, -1]] = 1, 0.25
    np.testing.assert_allclose(overview.shares, expected)
    assert overview.worst(1).recordings == ["bad"]
    draw_quality(overview, Gallery(tmp_path, "study"))
    assert (tmp_path / "quality.png").stat().st_size > 1000


def test_inspect_draws_the_bad_channel_and_the_gap(tmp_path, capsys):
    write_raw(tmp_path / "a_raw.fif", damaged(), NAMES)
    assert main(["inspect", str(tmp_path / "a_raw.fif")]) == 0
    text = capsys.readouterr().out
    assert " ".join("·" * C3 + "█" + "·" * (len(NAMES) - C3) + "▒") in text
    assert "C3 (noisy" in text


def test_inspect_draws_no_grid_for_a_clean_recording(tmp_path, capsys):
    write_raw(tmp_path / "a_raw.fif", SIGNAL, NAMES)
    assert main(["inspect", str(tmp_path / "a_raw.fif")]) == 0
    text = capsys.readouterr().out
    assert "no bad channel" in text
    assert "·" not in text
