"""Add a checkpoint for each model that has none: ``python -m tests.golden.make``.

The files stand for what users have saved. Never make one again; if a test fails on it, write a migration.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np

import emonet
from emonet.migrations import FORMAT_VERSION
from tests.support import MODELS, TINY, suited, train

FOLDER = Path(__file__).parent
CHANNELS = ["F7", "F8", "T7", "T8"]
SMALLER = {
    "sae": ["model.hidden=[8,4]"],
    "eegnet": ["model.n_temporal=2"],
    "tsception": ["model.n_temporal=2", "model.n_spatial=3", "model.hidden=4"],
    "gru": ["model.width=8", "model.hidden=4", "model.memory=4"],
    "dgcnn": ["model.n_filters=4"],
    "lowrank": ["adapt=subject"],
    "logistic": ["adapt=running", "context=2", "magnitudes=true"],
    "hcnn": ["per_band=true", "features.bands=[beta,gamma]"],
}


def predict(checkpoint):
    """Decode four seconds of chirps, which no library's random numbers can change."""
    times = np.arange(1000) / 250
    signal = np.array(
        [
            sum(
                30 / f**0.5 * np.sin(2 * np.pi * f * times * (1 + times / (40 + 9 * row)))
                for f in range(2 + row, 48, 2)
            )
            for row in range(4)
        ]
    )
    return emonet.load(checkpoint).predict(signal, sfreq=250, ch_names=CHANNELS, unit="uV")


if __name__ == "__main__":
    for name in MODELS:
        if not any(FOLDER.glob(f"v*/{name}.ckpt")):
            path = FOLDER / f"v{FORMAT_VERSION}" / f"{name}.ckpt"
            settings = (*TINY, f"data.picks=[{','.join(CHANNELS)}]", "window.length=1", "protocol=fixed", "cache=false")
            with tempfile.TemporaryDirectory() as out:
                run = train(out, *settings, f"model={name}", *suited(name), *SMALLER.get(name, ()))
                path.parent.mkdir(exist_ok=True)
                shutil.copy(run.checkpoint("final"), path)
            predict(path).to_csv(path.with_suffix(".csv"), index=False, float_format="%.7f")
