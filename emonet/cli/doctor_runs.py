"""The runs of ``emonet doctor``: silent, timed, and without a folder that stays."""

import io
import time
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

from emonet.config.composing import compose
from emonet.config.request import resolve
from emonet.config.running import run
from emonet.study.result import Result

_NO_EXTRAS = ("figures=false", "cache=false", "logger=none", "new_stimuli=false")


def timed(work: Callable[[], Any], device: str) -> tuple[float, Any]:
    """Give the seconds that ``work`` takes until ``device`` has finished it, and what it returns."""
    _synchronize(device)
    start = time.perf_counter()
    value = work()
    _synchronize(device)
    return time.perf_counter() - start, value


def _synchronize(device: str) -> None:
    if device != "cpu":
        torch.cuda.synchronize(device)


def timed_study(settings: Sequence[str], device: str) -> tuple[float, Result]:
    """Run ``emonet train`` with some overrides on "cpu" or "cuda:N". Give its seconds and its result."""
    kind, _, index = device.partition(":")
    overrides = [*settings, *_NO_EXTRAS, f"trainer.accelerator={kind}"]
    if index:
        overrides.append(f"trainer.devices=[{index}]")
    with TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
        request = resolve("train", compose(overrides), overrides, Path(folder))
        return timed(lambda: run(request), device)
