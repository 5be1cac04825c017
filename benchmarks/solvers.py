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
from emonet.models.covariance.lowrank.model import SOLVERS
from emonet.models.covariance.lowrank.objective import Problem
from emonet.models.solved import TrainingRows

GAP = 1e-4  # above the worse of the two final objectives
PENALTY = 0.1


def path_of(solver: str, problem: Problem) -> list[tuple[float, float]]:
    """Give the objective and the seconds after each step, until the solver stops as it would by default."""
    defaults = LowRank(62, 2)
    start = time.perf_counter()
    path = []
    for iterate in islice(SOLVERS[solver](problem), defaults.max_iter):
        path.append((float(iterate.objective), time.perf_counter() - start))
        if all(residual <= defaults.tol for residual in iterate.residuals.values()):
            break
    return path


def run(device: torch.device) -> Iterator[Result]:
    study = study_in_memory()
    windows = extract_windows(
        study, Frontend(study.channels, SFREQ, Preprocess.only(), Windowing(LENGTH), Covariance()), []
    )
    x, y = windows.x.to(device), torch.tensor(windows.table["label"].eq("positive").tolist(), device=device).long()
    data = TrainingRows.of(TrainingSet(x, y, x.new_ones(len(x))))
    loss = LowRank.prepare([LowRank(62, 2).to(device)], [data], ridges=[0.0])  # both solvers share the logarithms
    for solve in SOLVERS.values():  # a first step pays for whatever torch loads lazily
        next(solve(Problem(loss, [PENALTY], [1])))

    for rank in (6, 62):
        paths = [path_of(solver, Problem(loss, [PENALTY], [rank])) for solver in ("autograd", "admm")]
        goal = max(path[-1][0] for path in paths) + GAP
        ours, admm = (next(seconds for value, seconds in path if value <= goal) for path in paths)
        finals = f"They end at {paths[0][-1][0]:.5f} and {paths[1][-1][0]:.5f}."
        yield Result(f"Autograd solver to objective {goal:.5f} at rank {rank}", ours, "our ADMM", admm, finals)
