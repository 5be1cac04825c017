"""Timing two things fairly on a noisy machine."""

import logging
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from importlib import import_module
from statistics import median
from typing import Any

import torch


@dataclass(frozen=True)
class Result:
    name: str
    seconds: float
    peer: str
    peer_seconds: float
    detail: str = ""

    @property
    def ratio(self) -> float:
        return self.peer_seconds / self.seconds

    def __str__(self) -> str:
        times = f"{self.seconds:.3g} s against {self.peer_seconds:.3g} s for {self.peer}"
        return f"{self.name}: {times}, {self.ratio:.1f}×. {self.detail}"


def measure(name: str, device: str) -> list[dict[str, Any]]:
    module, rows = import_module(f"benchmarks.{name}"), []
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    for result in module.run(torch.device(device)):
        print(result, flush=True)
        rows.append({"benchmark": name} | asdict(result) | {"ratio": result.ratio})
    return rows


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    value = work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start, value


def peak_memory(process: subprocess.Popen | None = None) -> float:
    """Give the most memory in GB that this process has held, or wait for another. This needs Linux or macOS."""
    usage = os.wait4(process.pid, 0)[2] if process else resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def in_turns(*works: Callable[[], Any], rounds: int) -> list[float]:
    """Give each one's median time. They take turns, so that a slow spell of the machine hits all alike."""
    times = [[timed(work)[0] for work in works] for _ in range(rounds)]
    return [median(each) for each in zip(*times, strict=True)]
