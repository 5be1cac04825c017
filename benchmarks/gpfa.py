"""GPFA at the size of Huang's thesis, against 100 EM iterations of Elephant."""

import contextlib
import io
import time
import warnings
from collections.abc import Iterator
from statistics import median
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from benchmarks.timing import Result, timed
from emonet.models import GPFA
from emonet.models.base import TrainingSet

TRIALS, CHANNELS, TIMES, LATENTS = 80, 91, 122, 10


def planted(n_latents: int = LATENTS) -> GPFA:
    """Time scales of 2 to 20 steps, and about as much private variance as shared."""
    torch.manual_seed(0)
    model = GPFA(CHANNELS, n_latents).double().requires_grad_(False)
    model.log_timescales.copy_(torch.linspace(np.log(2), np.log(20), n_latents))
    model.log_noise.uniform_(-0.7, 0.7)
    model.mean.normal_()
    return model


def with_elephant(y: Tensor, *, whole: bool) -> tuple[float, GPFA]:
    """Give its time, and its parameters in our module, whose likelihood the tests show to be Elephant's."""
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        from elephant.gpfa import gpfa_core, gpfa_util

        trials = np.array([(TIMES, each) for each in y.numpy()], dtype=[("T", int), ("y", object)])
        with mock.patch.object(gpfa_util, "cut_trials", np.copy) if whole else contextlib.nullcontext():
            seconds, (p, _) = timed(lambda: gpfa_core.fit(trials, LATENTS, bin_width=50, em_max_iters=100))
    model = GPFA(CHANNELS, LATENTS).double()
    state = {"loadings": p["C"], "mean": p["d"], "log_noise": np.log(p["R"].diagonal())}
    state["log_timescales"] = -0.5 * np.log(p["gamma"])
    model.load_state_dict(model.state_dict() | {name: torch.tensor(value) for name, value in state.items()})
    return seconds, model


def with_emonet(y: Tensor) -> tuple[list[tuple[float, float]], GPFA]:
    """Give the log-likelihood of a time step after each evaluation, with the seconds until then."""
    model, ones = GPFA(CHANNELS, LATENTS).to(y), y.new_ones(len(y))
    start, steps = time.perf_counter(), model.solve(TrainingSet(y, ones, ones))
    return [(float(step["log_likelihood"]), time.perf_counter() - start) for step in steps], model


@torch.no_grad()
def score(model: GPFA, y: Tensor) -> float:
    return float(model.cpu().log_likelihood(y).mean()) / y.shape[-1]


def run(device: torch.device) -> Iterator[Result]:
    y, held = planted().sample(2 * TRIALS, TIMES)[0].split(TRIALS)
    for name, whole in {"whole trials": True, "its default 20-bin pieces": False}.items():
        peer, theirs = with_elephant(y, whole=whole)
        goal, fits = score(theirs, y), [with_emonet(y.to(device)) for _ in range(3)]
        ours = median(next((seconds for value, seconds in path if value >= goal), np.inf) for path, _ in fits)
        path, model = fits[-1]
        first = f"Our starting point has {path[0][0]:.3f}."
        yield Result(f"GPFA to a log-likelihood of {goal:.3f} a step", ours, f"Elephant on {name}", peer, first)
        detail = f"On whole held-out trials: {score(model, held):.3f} against {score(theirs, held):.3f}."
        ours = median(path[-1][1] for path, _ in fits)
        yield Result(f"GPFA to convergence, at {path[-1][0]:.3f}", ours, f"Elephant on {name}", peer, detail)
