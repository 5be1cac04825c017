"""The valence tracker's EM on 23 subjects × 4,800 bins, against the paper's EM as a scalar loop.

Both start alike, and are timed until every subject is within ``CLOSE`` of the converged parameters.
"""

import math
import time
from collections import deque
from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
import torch
from scipy import signal, special

from benchmarks import scalar_em
from benchmarks.timing import Result, in_turns
from emonet.models.tracker.em import fit_sequences
from emonet.models.tracker.filtering import Observed

SUBJECTS, BINS = 23, 4800
CLOSE = 0.01  # in alpha, beta, rho and the standard deviations of drift and noise, for a standardised power
MOST_STEPS = 2000  # of the scalar loop, for each subject


def simulate(n_bins: int) -> tuple[np.ndarray, np.ndarray]:
    rng, z, n = np.random.default_rng(0), [], []
    for _ in range(SUBJECTS):
        rho, spread, beta, noise, bias = rng.uniform([0.9, 0.5, 0.5, 0.3, -1.5], [0.99, 1.2, 1.5, 1.0, -0.5])
        x = signal.lfilter([spread * math.sqrt(1 - rho**2)], [1, -rho], rng.standard_normal(n_bins + 500))[500:]
        power = rng.normal(beta * x, noise)
        z.append((power - power.mean()) / power.std())
        n.append(rng.random(n_bins) < special.expit(bias + x))
    return np.array(z), np.array(n, dtype=float)


def comparable(theta: np.ndarray) -> np.ndarray:
    return np.concatenate([theta[..., :3], np.sqrt(theta[..., 3:5])], axis=-1)


def with_emonet(z: np.ndarray, n: np.ndarray, device: torch.device, tol: float = 1e-3) -> np.ndarray:
    """The whole fit, to its own stopping rule."""
    seen = Observed(*(torch.from_numpy(each).to(device) for each in (z, n, np.ones_like(z), np.ones_like(z))))
    (estimate,) = deque(islice(fit_sequences(seen, tol), 300), maxlen=1)
    return comparable(torch.cat(estimate.parameters, dim=1).cpu().numpy())


def with_loop(z: np.ndarray, n: np.ndarray, goal: np.ndarray) -> int:
    """Give the steps taken. It is told the answer, so it spends nothing on finding that it has converged."""
    theta, data = (0.0, 1.0, math.tanh(1.5), 0.05, 0.5, float(special.logit(n.mean()))), (z.tolist(), n.tolist())
    for steps in range(MOST_STEPS):
        if np.abs(comparable(np.array(theta)) - goal).max() < CLOSE:
            return steps
        theta = scalar_em.step(theta, *data)
    return MOST_STEPS


def run(device: torch.device) -> Iterator[Result]:
    z, n = simulate(BINS)
    goal = with_emonet(z, n, device, tol=1e-5)
    error = np.abs(with_emonet(z, n, device) - goal).max()
    if error >= CLOSE:
        raise RuntimeError(f"Our fit stopped {error:.3f} from the converged parameters")
    ours, longer = in_turns(*(partial(with_emonet, *simulate(k * BINS), device) for k in (1, 10)), rounds=3)
    start = time.perf_counter()
    steps = [with_loop(*each) for each in zip(z, n, goal, strict=True)]
    peer = time.perf_counter() - start
    detail = (
        f"We end within {error:.0e}. The loop takes a median of {np.median(steps):.0f} steps, and "
        f"{steps.count(MOST_STEPS)} subjects were stopped at {MOST_STEPS}."
    )
    yield Result(f"Tracker's EM to within {CLOSE}", ours, "a scalar loop", peer, detail)
    yield Result("Tracker's EM on ten times the length", longer, "ten fits of 4,800 bins", 10 * ours)
