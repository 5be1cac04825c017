"""The time that each low-rank solver takes to reach one objective, on 62 channels and 10,000 windows."""

import time
from collections.abc import Iterator
from itertools import islice

import torch

from benchmarks.lowrank import LENGTH, SFREQ, study_in_memory
from benchmarks.timing import Result
from emonet.features import Covariance
from emonet.features.frontend.extraction import extract_windows
from emonet.features.frontend.pipeline import Frontend
from emonet.features.preprocess import Preprocess
from emonet.features.windows import Windowing
from emonet.models import LowRank
from emonet.models.base import TrainingSet

GAP = 1e-4  # above the worse of the two final objectives


def run(device: torch.device) -> Iterator[Result]:
    study = study_in_memory()
    windows = extract_windows(
        study, Frontend(study.channels, SFREQ, Preprocess.only(), Windowing(LENGTH), Covariance()), []
    )
    x, y = windows.x.to(device), torch.tensor(windows.table["label"].eq("positive").tolist(), device=device).long()
    data = TrainingSet(x, y, x.new_ones(len(x)))
    list(islice(LowRank(62, 2).solve(data), 1))  # takes the logarithms, which both solvers then share

    for rank in (6, 62):
        paths = []
        for solver in ("autograd", "admm"):
            data.memo[LowRank, True].pop("start")
            start, steps = (
                time.perf_counter(),
                LowRank(62, 2, rank=rank, penalty=0.1, ridge=0.0, solver=solver).solve(data),
            )
            paths.append([(float(step["objective"]), time.perf_counter() - start) for step in steps])
        goal = max(path[-1][0] for path in paths) + GAP
        ours, admm = (next(seconds for value, seconds in path if value <= goal) for path in paths)
        finals = f"They end at {paths[0][-1][0]:.5f} and {paths[1][-1][0]:.5f}."
        yield Result(f"Autograd solver to objective {goal:.5f} at rank {rank}", ours, "our ADMM", admm, finals)
