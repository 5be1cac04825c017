"""The one choice of a strategy to fit a model: in a stack, alone, or by its solver."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from emonet.errors import InputError, listing
from emonet.models.base import Network
from emonet.notes import note
from emonet.training.align import Alignment
from emonet.training.fit import Fit
from emonet.training.losses import evaluating
from emonet.training.setup import Setup
from emonet.training.single import fit_singly, lightning_module, overrides
from emonet.training.solver import fit_solvers
from emonet.training.stacked import fit_stacks, too_large, why_alone

_NEVER_CALLED = ("train_dataloader", "val_dataloader", "test_dataloader", "test_step", "predict_step")
_UNEVEN = 1.5  # windows of the commonest class for each of the rarest


class Strategy(NamedTuple):
    """With ``epochs``, a model learns from minibatches: validation chooses where it stops, and a fitted model can go
    on learning. ``together`` says that fits gain by being handed over all at once."""

    fit: Callable[[Iterable[Fit], Setup], Iterator[Fit]]
    epochs: bool
    together: bool


STACKED, SINGLE, SOLVER = (
    Strategy(fit_stacks, True, True),
    Strategy(fit_singly, True, False),
    Strategy(fit_solvers, False, False),
)


def train(jobs: Iterable[Fit], setup: Setup) -> Iterator[Fit]:
    """Yield each job once its model is fitted.

    Jobs are drawn only as they are needed, so a search over many models holds few of them at once.
    """
    for strategy, alike in groupby(jobs, lambda job: prepare(job, setup)):
        for job in strategy.fit(alike, setup):
            if setup.optimization.align != "none" and strategy.epochs:
                del job.model.alignment
            job.model.eval()
            yield job


def prepare(job: Fit, setup: Setup) -> Strategy:
    """Ready a job's model for training, and give the strategy to fit it. Whatever that strategy leaves unused is noted."""
    network, optimization = job.model, setup.optimization
    if not isinstance(network, Network):
        if optimization.chosen:
            note(f"{type(network).__name__} has no minibatches, so these do nothing: {listing(optimization.chosen)}.")
        return SOLVER
    if not job.fitted:
        network.scaler.fit(setup.features, job.rows.to(setup.features.device), stationary=setup.layout.stationary)
        if network.ratings:
            network.ratings.fit(setup.y[job.rows])
    if not network.cpu().training:
        network.train()
    example = network.scaler(setup.take(job.rows[:4]).cpu())
    with evaluating(network), torch.random.fork_rng(devices=[]):
        if job.group not in setup.memo or any(map(torch.nn.parameter.is_lazy, network.parameters())):
            torch.default_generator.manual_seed(job.seed)  # lazy layers draw their weights now
            _check_outputs(network, example, setup)
        if optimization.align != "none":
            n_subjects = int(torch.as_tensor(setup.subjects).max()) + 1
            network.alignment = Alignment(
                optimization.align, optimization.align_weight, network, example, n_subjects, job.seed
            )
    if job.group not in setup.memo:
        setup.memo[job.group] = _choose(job, network, example, setup)
    return setup.memo[job.group]


def _choose(job: Fit, network: Network, example: Tensor, setup: Setup) -> Strategy:
    name = type(getattr(network, "module", network)).__name__
    if setup.optimization.augment and (idle := setup.optimization.augment.idle(setup.layout)):
        note(f"These features have no axis for {listing(idle)}. For changes in time, use features=raw.")
    if module := lightning_module(network):
        _check_module(module, setup)
    reason = (
        "it is a LightningModule, whose own steps and hooks run" * (module is not None)
        or "callbacks expect one model" * bool(setup.callbacks())
        or setup.optimization.why_alone()
        or why_alone(network, example)
        or "it is too large to gain by one on a CPU" * too_large(job, setup)
    )
    if reason:
        note(f"Each {name} trains alone under a plain Trainer, not in a stack: {reason}.")
    return SINGLE if reason else STACKED


def _check_outputs(network: Network, example: Tensor, setup: Setup) -> None:
    outputs = network.logits(example.clone())
    what = "ratings" if network.ratings else "classes"
    if not isinstance(outputs, Tensor) or outputs.ndim != 2 or len(outputs) != len(example):
        got = f"shape {tuple(outputs.shape)}" if isinstance(outputs, Tensor) else f"a {type(outputs).__name__}"
        raise InputError(
            f"The model must turn features {tuple(example.shape)} into ({len(example)} windows, {what}); got {got}."
        )
    # Without a study, classes that ``y`` lacks may exist.
    if outputs.shape[1] < setup.n_outputs or (outputs.shape[1] > setup.n_outputs and setup.subjects is not None):
        raise InputError(
            f"The model has {outputs.shape[1]} outputs, but there are {setup.n_outputs} {what}. "
            "Let its constructor take n_classes."
        )
    setup.n_outputs = outputs.shape[1]


def _check_module(module: torch.nn.Module, setup: Setup) -> None:
    name, chosen = type(module).__name__, setup.optimization.chosen
    if "align" in chosen:
        raise InputError(
            f"align adds to the training step, which {name} decides. Use a plain nn.Module, or align=none."
        )
    if overrides(module, "configure_optimizers") and (unused := [n for n in ("optimizer", "scheduler") if n in chosen]):
        note(f"{name} configures its own optimisers, so these do nothing: {listing(unused)}.")
    if "compile" in chosen and overrides(module, "training_step"):
        note(f"{name} has its own training step, so compile does nothing. Call torch.compile inside it.")
    if uncalled := [hook for hook in _NEVER_CALLED if overrides(module, hook)]:
        note(f"emonet supplies the data and tests through forward, so it never calls {name}'s {listing(uncalled)}.")
    counts = setup.y.bincount() if not setup.y.is_floating_point() else setup.y.new_ones(1)
    if overrides(module, "training_step") and counts.max() > _UNEVEN * counts.min():
        note(f"The classes have {listing(counts.tolist())} windows. {name} has its own loss, so weigh them there.")
