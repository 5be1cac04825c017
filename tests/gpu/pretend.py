"""Run code on a pretended GPU: ../shared/tools/pretend_cuda.py computes on the CPU, and counts what CUDA would do.

The tool changes a process for good, so the code runs in a process of its own, which all the tests share:

    def test_something(gpu, tmp_path):
        run = gpu.train(tmp_path, "model=tangent", *TINY, free_bytes=300e6)
        assert run.operators < 10_000 and run.value.score > 0.5
"""

import os
import pickle
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pytest

from emonet.config.composing import compose
from emonet.config.request import resolve
from emonet.config.running import run
from tests.support import QUICK, Finished

ROOT = Path(__file__).resolve().parents[2]
TOOL = ROOT.parent / "shared" / "tools" / "pretend_cuda.py"
GIGABYTES = 4


@dataclass
class Counted:
    """What a call returned, and what it cost the device.

    Attributes:
        value: What it returned.
        operators: Kernels that a GPU would launch.
        training_operators: Those of them that ran inside a Lightning fit.
        host_reads: Times that the host waited for a value.
        peak_bytes: The most memory that it had in use on the device.
    """

    value: Any
    operators: int
    training_operators: int
    host_reads: int
    peak_bytes: int


def request_for(out, *overrides):
    """Compose a run as ``tests.support.train`` would. One request can serve two devices, which saves time."""
    overrides = [*QUICK, *overrides]
    return resolve("train", compose(overrides), overrides, Path(out))


def train_on(accelerator, request):
    """Carry out a request, in the folder ``accelerator`` of its own."""
    trainer = request.config["trainer"] | {"accelerator": accelerator}
    out = request.out / accelerator
    run(replace(request, config=request.config | {"trainer": trainer}, out=out))
    return Finished(out)


class PretendGpu:
    """A process with one GPU of ``GIGABYTES``. What it prints goes to the file ``log``."""

    def __init__(self, log):
        self.log = log
        settings = {"PRETEND_CUDA_GB": str(GIGABYTES), "OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}
        command = [sys.executable, TOOL, Path(__file__).with_name("worker.py")]
        with log.open("w") as file:
            self.process = subprocess.Popen(
                command, env=os.environ | settings, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=file
            )

    def call(self, function, *arguments, free_bytes=None):
        """Count ``function(*arguments)``. It must be importable, and return nothing that is on the GPU.

        With ``free_bytes``, the rest of the GPU's memory is taken meanwhile, as by another job.
        """
        start_of_log = self.log.stat().st_size
        pickle.dump((function, arguments, free_bytes), self.process.stdin)
        self.process.stdin.flush()
        try:
            counted = pickle.load(self.process.stdout)
        except EOFError:  # the process has died
            counted = None
        if counted is None:
            printed = self.log.read_bytes()[start_of_log:].decode(errors="replace")
            pytest.fail(f"It failed on the GPU:\n{printed}", pytrace=False)
        return counted

    def train(self, out, *overrides, free_bytes=None):
        """Count a whole run, from the features to the predictions. Its ``value`` is a ``Finished``."""
        return self.call(train_on, "gpu", request_for(out, *overrides), free_bytes=free_bytes)

    def close(self):
        self.process.kill()
        self.process.communicate()
