"""The steps of a batch of solvers as a Lightning module."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, cast

import lightning
import torch

from emonet.errors import listing
from emonet.models.base import Figures, Solved, balancing_weights
from emonet.models.solved import SolvedTogether, TrainingRows, solves_together
from emonet.notes import note
from emonet.runtime.devices import is_automatic
from emonet.runtime.precision import full_precision
from emonet.training.fit import Fit
from emonet.training.setup import Setup
from emonet.training.solver_batches import batches_of, in_rounds
from emonet.training.trainer import make_trainer, on_device

# Options about minibatches would cut a solver short, or make Lightning refuse it.
_OPTIONS = ("accelerator", "devices", "logger", "deterministic", "profiler", "detect_anomaly")
# Numbers in a batch's features. A CPU passes over fewer in about the time that a GPU takes to launch a step's kernels
# and hand back the figures that decide whether to go on.
_WORTH_A_GPU = 1 << 22
_LARGEST_JOINED = 1 << 20  # bytes; a larger tensor is worth a copy of its own


def solver_device(fits: Sequence[Fit], setup: Setup) -> torch.device:
    """Keep a small batch on the CPU, unless the user has named the accelerator."""
    n_windows = sum(len(fit.rows) for fit in fits)
    small = n_windows * math.prod(setup.x.shape[1:]) < _WORTH_A_GPU
    if setup.device.type == "cuda" and small and is_automatic(setup.trainer):
        note("Solvers with this little data run on the CPU. trainer=gpu puts them on the GPU.")
        return torch.device("cpu")
    return setup.device


def fit_solvers(fits: Iterable[Fit], setup: Setup) -> Iterator[Fit]:
    """Run the models' solvers to their end, as many together as can be. The fits come back in their order."""
    for of_round in in_rounds(fits, setup):
        for batch in batches_of(of_round):
            solver = Solver(batch, setup)
            setup.fit(_trainer_for(batch, setup), solver, batch[0].seed)
            solver.release()
            setup.report(finished=len(batch))
        yield from of_round


def _trainer_for(fits: Sequence[Fit], setup: Setup) -> lightning.Trainer:
    options = {name: value for name, value in setup.options.items() if name in _OPTIONS}
    options["max_epochs"] = -1
    options["callbacks"] = _usable_callbacks(setup)
    device = solver_device(fits, setup)
    if device != setup.device:
        options = on_device(options, device)
    is_logged = any(fit.kept for fit in fits)
    if not is_logged:
        options["logger"] = False
    elif setup.logs:
        options["logger"] = setup.logs.of_fit("", lightning.pytorch)
    if is_logged or options["callbacks"]:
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
    """Each training step advances the solver of a batch of models to its next yield, until the solver ends.

    With callbacks, a batch holds one fit, and ``model`` is its model.
    """

    def __init__(self, fits: Sequence[Fit], setup: Setup) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.fits = fits
        self.model = cast(Solved, fits[0].model)
        self.others = torch.nn.ModuleList(fit.model for fit in fits[1:])  # so that Lightning moves them too
        self.shared = setup  # Lightning has a hook called ``setup``

    def release(self) -> None:
        """Let go of the training data now. A module and its Trainer form a cycle, which is collected only later."""
        vars(self).pop("_steps", None)
        del self.fits
        del self.others

    def configure_optimizers(self) -> None:
        return None

    def train_dataloader(self) -> Iterator[int]:
        return itertools.count()

    def on_train_start(self) -> None:
        # The candidates of a search share their memo, and so their rows.
        one_of_each_search = {id(fit.memo): fit for fit in self.fits}
        rows_of_search = {search: self._training_rows(fit) for search, fit in one_of_each_search.items()}
        data = [rows_of_search[id(fit.memo)] for fit in self.fits]
        self._steps: Iterator[Sequence[Figures]]
        if solves_together(type(self.model)):
            models = [cast(SolvedTogether, fit.model) for fit in self.fits]
            self._steps = models[0].solve_together(models, data)
        else:
            self._steps = ([figures] for figures in self.model.solve(data[0].whole()))

    def _training_rows(self, fit: Fit) -> TrainingRows:
        setup = self.shared
        # A batch that stays on the CPU must not cause all the features to move to the GPU.
        features = setup.features if self.device == setup.device else setup.x
        y = setup.y[fit.rows].cpu()
        weight = balancing_weights(y, setup.n_outputs)
        fields = setup.columns(fit.model.needs, fit.rows) if setup.columns else {}
        return TrainingRows(features, fit.rows, y, weight, self.device, setup.budget, fit.seed, fit.memo, fields)

    def training_step(self, batch: Any, batch_idx: int) -> None:
        # Factorisations and line searches need full precision, whatever the trainer's is.
        with full_precision(torch.empty(0, device=self.device)):
            figures_of_fits = next(self._steps, None)
        if figures_of_fits is None:
            self.trainer.should_stop = True
            return
        for fit, figures in zip(self.fits, figures_of_fits, strict=True):
            if figures and fit.kept:
                self._record(fit, figures, batch_idx)

    def on_train_end(self) -> None:
        _tensors_to_host(self)

    def _record(self, fit: Fit, figures: Figures, step: int) -> None:
        values = {name: float(value) for name, value in figures.items()}
        for name, value in values.items():
            curve = fit.curves.setdefault(name, [])
            curve.append((len(curve) + 1, value))
        if self.logger is not None:
            self.logger.log_metrics({f"{name}/{fit.name}": value for name, value in values.items()}, step)


def _tensors_to_host(module: torch.nn.Module) -> None:
    """Move a module's small tensors to the CPU in one copy for each dtype. Lightning would wait once for each."""
    by_dtype = defaultdict(list)
    for part in module.modules():
        for name, tensor in (*part.named_parameters(recurse=False), *part.named_buffers(recurse=False)):
            if tensor.is_cuda and tensor.layout == torch.strided and tensor.nbytes < _LARGEST_JOINED:
                by_dtype[tensor.dtype].append((part, name, tensor))
    for entries in by_dtype.values():
        joined = torch.cat([tensor.detach().flatten() for _, _, tensor in entries]).cpu()
        flat_copies = joined.split([tensor.numel() for _, _, tensor in entries])
        for (part, name, tensor), flat in zip(entries, flat_copies, strict=True):
            copy = flat.reshape(tensor.shape).clone()  # a view would hold the other models' weights
            if isinstance(tensor, torch.nn.Parameter):
                tensor.data = copy
            else:
                setattr(part, name, copy)
