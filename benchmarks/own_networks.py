"""A user's own modules: small ones, which gain by a stack, and a large one, which must not lose by it."""

import json
import pickle
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import nn

from benchmarks.networks import BATCH, CLASSES, Study
from benchmarks.plain_study import CLIP_CLASSES, SmallMLP
from benchmarks.timing import Result, timed
from emonet.models.base import Wrapped

SUBJECTS = 25


def small() -> nn.Module:
    """For DE of 32 channels in five bands."""
    return SmallMLP(160, CLASSES)


def large() -> nn.Module:
    """For a second of raw signal from 32 channels: filters in time, then in space."""
    filters = [nn.Conv2d(1, 8, (1, 25)), nn.BatchNorm2d(8), nn.Conv2d(8, 16, (32, 1)), nn.BatchNorm2d(16), nn.ELU()]
    pooled = [nn.AvgPool2d((1, 8)), nn.Dropout(0.3), nn.Flatten()]
    return nn.Sequential(nn.Unflatten(1, (1, 32)), *filters, *pooled, nn.Linear(16 * 13, CLASSES))


def write_features(folder: Path) -> None:
    """Simulate DE in the layout of FACED: 28 clips of 30 s, with a weak effect of the class under those of people."""
    random = np.random.default_rng(0)
    folder.mkdir(parents=True)
    class_effects = 0.1 * random.normal(size=(9, 32, 1, 5))
    for subject in range(SUBJECTS):
        subject_effect = 0.5 * random.normal(size=(32, 1, 5))
        trial_effects = 0.3 * random.normal(size=(28, 32, 1, 5))
        features = class_effects[CLIP_CLASSES] + subject_effect + trial_effects + random.normal(size=(28, 32, 30, 5))
        (folder / f"sub{subject:03d}.pkl").write_bytes(pickle.dumps(features))


def command(module: str, *arguments: str) -> tuple[float, str]:
    """Run a module in a new process. Give the seconds from its start to its end, and what it printed."""
    return timed(lambda: subprocess.check_output([sys.executable, "-m", module, *arguments], text=True))


def whole_study() -> Result:
    """Time both from the command line, imports included.

    emonet has its defaults, so it also fits a final decoder, scores new stimuli, and writes checkpoints and a report.
    """
    with TemporaryDirectory() as temporary:
        features = Path(temporary) / "DE"
        out = Path(temporary) / "run"
        write_features(features)
        data = ["data=faced", f"data.path={features}", "data.features=de", "features=stored"]
        model = ["model=custom", "model._target_=benchmarks.plain_study.SmallMLP"]
        seconds, _ = command("emonet", "train", *data, *model, "trainer=cpu", "cache=false", f"out={out}")
        accuracy = json.loads((out / "results.json").read_text())["metrics"]["window"]["accuracy"]["mean"]
        peer_seconds, printed = command("benchmarks.plain_study", str(features))
    peer_steps, peer_accuracy = printed.split()[-2:]
    detail = f"Accuracy {accuracy:.3f} against {float(peer_accuracy):.3f}, for which the peer took {peer_steps} steps."
    return Result(f"{SUBJECTS} folds of a small MLP, as a command", seconds, "plain Lightning", peer_seconds, detail)


def run(device: torch.device) -> Iterator[Result]:
    if device.type == "cpu":
        yield whole_study()
    study = Study(SUBJECTS, 1500, (32, 5), 5, device)
    yield study.compare("small MLPs, training alone", lambda: Wrapped(small(), batch_size=BATCH), small)
    study = Study(2, 400, (32, 128), 4, device)
    yield study.compare("convolutional networks on raw signal", lambda: Wrapped(large(), batch_size=BATCH), large)
