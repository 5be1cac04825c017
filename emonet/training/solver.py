"""A solver's steps as a Lightning module."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, cast

import lightning
import torch

from emonet.errors import listing
from emonet.models.base import Solved, TrainingSet, balancing_weights
from emonet.notes import note
from emonet.runtime.devices import is_automatic
from emonet.runtime.precision import full_precision
from emonet.training.fit import Fit
from emonet.training.setup import Setup
from emonet.training.trainer import make_trainer, on_device

# Options about minibatches would cut a solver short, or make Lightning refuse it.
_OPTIONS = ("accelerator", "devices", "logger", "deterministic", "profiler", "detect_anomaly")
# Numbers in a fit's features. A CPU passes over fewer in about the time that a GPU takes to launch a step's kernels
# and hand back the figure that decides whether to go on.
_WORTH_A_GPU = 1 << 22


def solver_device(job: Fit, setup: Setup) -> torch.device:
    """Keep a small fit on the CPU, unless the user has named the accelerator."""
    small = len(job.rows) * math.prod(setup.x.shape[1:]) < _WORTH_A_GPU
    if setup.device.type == "cuda" and small and is_automatic(setup.trainer):
        note("Solvers with this little data run on the CPU. trainer=gpu puts them on the GPU.")
        return torch.device("cpu")
    return setup.device


def fit_solvers(jobs: Iterable[Fit], setup: Setup) -> Iterator[Fit]:
    options = {name: value for name, value in setup.options.items() if name in _OPTIONS} | {"max_epochs": -1}
    for job in jobs:
        callbacks = setup.callbacks()
        if idle := [each for each in callbacks if hasattr(each, "monitor")]:
            note(f"A solver has no epochs, so these do nothing: {listing(type(each).__name__ for each in idle)}.")
        logger = {"logger": setup.logs.of_fit("", lightning.pytorch)} if setup.logs else {}
        device = solver_device(job, setup)
        own = (
            (options if device == setup.device else on_device(options, device))
            | (logger if job.kept else {"logger": False})
            | {"callbacks": [c for c in callbacks if c not in idle]}
        )
        if job.kept or own["callbacks"]:
            trainer = make_trainer(own)
        else:  # the unlogged fits of a search share a Trainer: making one takes longer than a small fit does
            trainer = setup.memo[Solver, device] = setup.memo.get((Solver, device)) or make_trainer(own)
            trainer.should_stop = False
        solver = Solver(job, setup)
        setup.fit(trainer, solver, job.seed)
        vars(solver).pop("_steps", None)  # and the data with it: a module and its Trainer form a cycle
        del solver.job
        setup.report(finished=1)
        yield job


class Solver(lightning.LightningModule):
    """Each training step advances ``model.solve`` to its next yield, until the solver ends."""

    def __init__(self, job: Fit, setup: Setup) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.job, self.model, self.shared = job, cast(Solved, job.model), setup

    def configure_optimizers(self) -> None:
        return None

    def train_dataloader(self) -> Iterator[int]:
        return itertools.count()

    def on_train_start(self) -> None:
        rows, setup = self.job.rows, self.shared
        x = setup.take(rows) if self.device == setup.device else setup.x[rows.to(setup.x.device)]
        x, y = x.to(self.device), setup.y[rows]
        fields = setup.columns(self.model.needs, rows) if setup.columns else {}
        weight = balancing_weights(y, setup.n_outputs).to(x)
        self._steps = self.model.solve(TrainingSet(x, y.to(self.device), weight, self.job.memo, fields))

    def training_step(self, batch: Any, batch_idx: int) -> None:
        # Factorisations and line searches need full precision, whatever the trainer's is.
        with full_precision(torch.empty(0, device=self.device)):
            figures = next(self._steps, None)
        if figures is None:
            self.trainer.should_stop = True
        elif figures and self.job.kept:
            values = {name: float(value) for name, value in figures.items()}
            for name, value in values.items():
                curve = self.job.curves.setdefault(name, [])
                curve.append((len(curve) + 1, value))
            if self.logger is not None:
                self.logger.log_metrics({f"{name}/{self.job.name}": value for name, value in values.items()}, batch_idx)
