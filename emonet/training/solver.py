"""A solver's steps as a Lightning module."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, cast

import lightning
import torch

from emonet.errors import listing
from emonet.models.base import Figures, Solved, TrainingSet, balancing_weights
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


def solver_device(fit: Fit, setup: Setup) -> torch.device:
    """Keep a small fit on the CPU, unless the user has named the accelerator."""
    small = len(fit.rows) * math.prod(setup.x.shape[1:]) < _WORTH_A_GPU
    if setup.device.type == "cuda" and small and is_automatic(setup.trainer):
        note("Solvers with this little data run on the CPU. trainer=gpu puts them on the GPU.")
        return torch.device("cpu")
    return setup.device


def fit_solvers(fits: Iterable[Fit], setup: Setup) -> Iterator[Fit]:
    """Run each model's solver to its end, one after another."""
    for fit in fits:
        trainer = _trainer_for(fit, setup)
        solver = Solver(fit, setup)
        setup.fit(trainer, solver, fit.seed)
        solver.release()
        setup.report(finished=1)
        yield fit


def _trainer_for(fit: Fit, setup: Setup) -> lightning.Trainer:
    options = {name: value for name, value in setup.options.items() if name in _OPTIONS}
    options["max_epochs"] = -1
    options["callbacks"] = _usable_callbacks(setup)
    device = solver_device(fit, setup)
    if device != setup.device:
        options = on_device(options, device)
    if not fit.kept:
        options["logger"] = False
    elif setup.logs:
        options["logger"] = setup.logs.of_fit("", lightning.pytorch)
    if fit.kept or options["callbacks"]:
        return make_trainer(options)

    # The unlogged fits of a search share a Trainer: making one takes longer than a small fit does.
    if (Solver, device) not in setup.memo:
        setup.memo[Solver, device] = make_trainer(options)
    trainer = setup.memo[Solver, device]
    trainer.should_stop = False
    return trainer


def _usable_callbacks(setup: Setup) -> list[Any]:
    """Return the user's callbacks, without those that monitor a figure from epoch to epoch."""
    callbacks = setup.callbacks()
    monitoring = [callback for callback in callbacks if hasattr(callback, "monitor")]
    if monitoring:
        names = listing(type(callback).__name__ for callback in monitoring)
        note(f"A solver has no epochs, so these do nothing: {names}.")
    return [callback for callback in callbacks if callback not in monitoring]


class Solver(lightning.LightningModule):
    """Each training step advances ``model.solve`` to its next yield, until the solver ends."""

    def __init__(self, fit: Fit, setup: Setup) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.fit = fit
        self.model = cast(Solved, fit.model)
        self.shared = setup  # Lightning has a hook called ``setup``

    def release(self) -> None:
        """Let go of the training data now. A module and its Trainer form a cycle, which is collected only later."""
        vars(self).pop("_steps", None)
        del self.fit

    def configure_optimizers(self) -> None:
        return None

    def train_dataloader(self) -> Iterator[int]:
        return itertools.count()

    def on_train_start(self) -> None:
        setup = self.shared
        rows = self.fit.rows
        # A fit that stays on the CPU must not cause all the features to move to the GPU.
        x = setup.take(rows) if self.device == setup.device else setup.x[rows.to(setup.x.device)]
        x = x.to(self.device)
        y = setup.y[rows]
        fields = setup.columns(self.model.needs, rows) if setup.columns else {}
        weight = balancing_weights(y, setup.n_outputs).to(x)
        self._steps = self.model.solve(TrainingSet(x, y.to(self.device), weight, self.fit.memo, fields))

    def training_step(self, batch: Any, batch_idx: int) -> None:
        # Factorisations and line searches need full precision, whatever the trainer's is.
        with full_precision(torch.empty(0, device=self.device)):
            figures = next(self._steps, None)
        if figures is None:
            self.trainer.should_stop = True
        elif figures and self.fit.kept:
            self._record(figures, batch_idx)

    def _record(self, figures: Figures, step: int) -> None:
        values = {name: float(value) for name, value in figures.items()}
        for name, value in values.items():
            curve = self.fit.curves.setdefault(name, [])
            curve.append((len(curve) + 1, value))
        if self.logger is not None:
            self.logger.log_metrics({f"{name}/{self.fit.name}": value for name, value in values.items()}, step)
