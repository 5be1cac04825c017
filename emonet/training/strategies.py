"""The one choice of a strategy to fit a model: in a stack, alone, or by its solver."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor

from emonet.errors import InputError, listing
from emonet.models.base import Model, Network, Wrapped
from emonet.models.networks.recurrent import Recurrent
from emonet.notes import note
from emonet.own_code import is_ours
from emonet.training.align import Alignment
from emonet.training.checks import check_network
from emonet.training.fit import Fit
from emonet.training.losses import evaluating
from emonet.training.metrics import METRICS
from emonet.training.probing import class_name, predict
from emonet.training.recurrent import prepare_recurrent
from emonet.training.setup import Setup
from emonet.training.shapes import first_forward
from emonet.training.single import fit_singly, lightning_module, overrides
from emonet.training.solver import fit_solvers
from emonet.training.stacked import fit_stacks, too_large, too_many_weights, why_alone

_NEVER_CALLED = ("train_dataloader", "val_dataloader", "test_dataloader", "test_step", "predict_step")
_TOO_LARGE = "it is too large to gain by one on a CPU"
_UNEVEN = 1.5  # windows of the commonest class for each of the rarest


class Strategy(NamedTuple):
    """A way to fit models.

    Attributes:
        fit: Trains the fits that it is given, and yields each when it is done.
        epochs: The model learns from minibatches: validation chooses where it stops, and a fitted model can go
            on learning.
        together: Fits gain by being handed over all at once.
    """

    fit: Callable[[Iterable[Fit], Setup], Iterator[Fit]]
    epochs: bool
    together: bool


STACKED = Strategy(fit_stacks, epochs=True, together=True)
SINGLE = Strategy(fit_singly, epochs=True, together=False)
SOLVER = Strategy(fit_solvers, epochs=False, together=False)


def train(fits: Iterable[Fit], setup: Setup) -> Iterator[Fit]:
    """Yield each fit once its model is fitted.

    Fits are drawn only as they are needed, so a search over many models holds few of them at once.
    """
    for strategy, consecutive in groupby(fits, lambda fit: prepare(fit, setup)):
        for fit in strategy.fit(consecutive, setup):
            if setup.optimization.align != "none" and strategy.epochs:
                del fit.model.alignment
            fit.model.eval()
            yield fit


def prepare(fit: Fit, setup: Setup) -> Strategy:
    """Ready a fit's model for training, and return the strategy that suits it.

    A network gets its scaling and any alignment, and the first of each group is tried on a few windows. Settings
    that the strategy leaves unused are noted.
    """
    network = fit.model
    optimization = setup.optimization
    if not isinstance(network, Network):
        if optimization.chosen:
            note(f"{type(network).__name__} has no minibatches, so these do nothing: {listing(optimization.chosen)}.")
        return SOLVER
    if not fit.fitted:
        _fit_scaling(network, fit.rows, setup)
    network.cpu()
    if not network.training:  # if it is, the parts that a user has frozen stay so
        network.train()
    if isinstance(network, Recurrent):
        prepare_recurrent(fit, network, setup)
    example = setup.example(network, fit.rows[:4])
    if isinstance(network, Wrapped) and network.n_outputs is None:
        network.n_outputs = setup.n_outputs
    first_of_group = fit.group not in setup.memo
    with evaluating(network), torch.random.fork_rng(devices=[]):
        if first_of_group or any(map(torch.nn.parameter.is_lazy, network.parameters())):
            torch.default_generator.manual_seed(fit.seed)  # lazy layers draw their weights now
            _check_outputs(network, example, setup)
        if is_users(network):
            _apply_checks(network, fit.group, example, setup)
        if optimization.align != "none":
            n_subjects = int(torch.as_tensor(setup.subjects).max()) + 1
            network.alignment = Alignment(
                optimization.align, optimization.align_weight, network, example, n_subjects, fit.seed
            )
    if first_of_group:
        setup.memo[fit.group] = _choose(fit, network, example, setup)
    elif setup.memo[fit.group] is STACKED and isinstance(network, Wrapped):
        predict(network, example)  # as the first has, it makes any tables of its own here, and not under vmap
    return setup.memo[fit.group]


def is_users(model: Model) -> TypeGuard[Network]:
    """Whether a model is a network that a user has written, which is therefore checked before it trains."""
    if isinstance(model, Wrapped):
        return True
    return isinstance(model, Network) and not is_ours(model) and not model.recurrent


def _fit_scaling(network: Network, rows: Tensor, setup: Setup) -> None:
    """Fit it where the features lie at first. A GPU would take dozens of operators and a wait for each fit."""
    if network.standardize:
        network.scaler.fit(setup.x, rows.to(setup.x.device), stationary=setup.layout.stationary)
    else:
        network.scaler.leave_unscaled(setup.x)
    if network.ratings:
        network.ratings.fit(setup.y[rows])


def _apply_checks(network: Network, group: str, example: Tensor, setup: Setup) -> None:
    """Check the first network of a group, and give each what that has found."""
    key = ("findings", group)
    if key not in setup.memo:
        setup.memo[key] = check_network(network, example) if setup.findings is None else setup.findings
    for name, value in setup.memo[key].items():
        setattr(network, name, value)


def _choose(fit: Fit, network: Network, example: Tensor, setup: Setup) -> Strategy:
    """Choose a stack for a network, unless something speaks against it."""
    augment = setup.optimization.augment
    inapplicable = augment.inapplicable(setup.layout) if augment else []
    if inapplicable:
        note(f"These features have no axis for {listing(inapplicable)}. For changes in time, use features=raw.")
    module = lightning_module(network)
    if module is not None:
        _check_module(module, setup)
    if network.batch_extras:
        _check_extras(network, setup)
    _check_monitor(network, setup.optimization.monitor)
    reason = _why_not_stacked(fit, network, example, setup)
    if not reason:
        return STACKED
    note(f"Each {class_name(network)} trains alone under a plain Trainer, not in a stack: {reason}.")
    return SINGLE


def _why_not_stacked(fit: Fit, network: Network, example: Tensor, setup: Setup) -> str:
    if lightning_module(network) is not None:
        return "it is a LightningModule, whose own steps and hooks run"
    if setup.callbacks():
        return "callbacks expect one model"
    limit = setup.options.get("limit_train_batches")
    if isinstance(limit, float) and limit < 1:
        return "trainer.limit_train_batches is a share of its own epoch"
    reason = setup.optimization.why_alone()
    if reason:
        return reason
    if too_many_weights(fit, setup):  # this spares a large network the trial of a stack
        return _TOO_LARGE
    reason = why_alone(network, example)
    if reason:
        return reason
    if too_large(fit, setup):
        return _TOO_LARGE
    return ""


def _check_outputs(network: Network, example: Tensor, setup: Setup) -> None:
    """Require one output for each window and each class or rating, and note their number in ``setup``."""
    weights = dict(network.named_parameters())
    outputs = first_forward(network, class_name(network), example, setup)
    late = [name.removeprefix("module.") for name, _ in network.named_parameters() if name not in weights]
    if late:
        raise InputError(
            f"{class_name(network)} makes {listing(late, 3)} in forward, too late to be trained or loaded. Make every "
            "layer in __init__. nn.LazyLinear finds its own size."
        )
    what = "ratings" if network.ratings else "classes"
    if not isinstance(outputs, Tensor) or outputs.ndim != 2 or len(outputs) != len(example):
        got = f"shape {tuple(outputs.shape)}" if isinstance(outputs, Tensor) else f"a {type(outputs).__name__}"
        raise InputError(
            f"The model must turn features {tuple(example.shape)} into ({len(example)} windows, {what}); got {got}."
        )
    n_outputs = outputs.shape[1]
    in_study = setup.subjects is not None  # outside one, classes that ``y`` lacks may exist
    if n_outputs < setup.n_outputs or (n_outputs > setup.n_outputs and in_study):
        raise InputError(
            f"The model has {n_outputs} outputs, but there are {setup.n_outputs} {what}. "
            "Let its constructor take n_classes."
        )
    setup.n_outputs = n_outputs


def _check_monitor(network: Network, monitor: str | None) -> None:
    """Refuse a schedule that follows a metric of classes where there are ratings, or the reverse."""
    available = ["val_concordance"] if network.ratings else ["val_accuracy", "val_balanced_accuracy"]
    if monitor in METRICS and monitor not in available:
        raise InputError(f"scheduler.monitor is {monitor}, but these labels give only val_loss, {listing(available)}.")


def _check_extras(network: Network, setup: Setup) -> None:
    """Refuse ``model.extras`` that nothing would read, or that would be wrong."""
    module = lightning_module(network)
    if module is None or not overrides(module, "training_step"):
        raise InputError(
            f"model.extras go to the training_step of a LightningModule, and {class_name(network)} has none. "
            "Write one, or use align=dann or align=coral."
        )
    if setup.subjects is None:
        raise InputError("model.extras need a study. Use emonet.evaluate, or emonet train.")
    if "stimulus" in network.batch_extras and (setup.stimuli is None or setup.stimuli.min() < 0):
        raise InputError("model.extras has stimulus, but some trials name none. Name the column with data.stimulus.")
    augment = setup.optimization.augment
    if augment and augment.mixup and set(network.batch_extras) != {"unlabelled"}:
        raise InputError("After mixup, a window has no one subject or stimulus for model.extras. Set augment.mixup=0.")


def _check_module(module: torch.nn.Module, setup: Setup) -> None:
    """Refuse or note the settings that a user's LightningModule overrules, and the hooks that never run."""
    name = type(module).__name__
    chosen = setup.optimization.chosen
    if "align" in chosen:
        raise InputError(
            f"align adds to the training step, which {name} decides. Use a plain nn.Module, or align=none."
        )
    unused = [option for option in ("optimizer", "scheduler") if option in chosen]
    if unused and overrides(module, "configure_optimizers"):
        note(f"{name} configures its own optimisers, so these do nothing: {listing(unused)}.")
    if "compile" in chosen and overrides(module, "training_step"):
        note(f"{name} has its own training step, so compile does nothing. Call torch.compile inside it.")
    uncalled = [hook for hook in _NEVER_CALLED if overrides(module, hook)]
    if uncalled:
        note(f"emonet supplies the data and tests through forward, so it never calls {name}'s {listing(uncalled)}.")
    if overrides(module, "training_step") and not setup.y.is_floating_point():
        counts = setup.y.bincount()
        if counts.max() > _UNEVEN * counts.min():
            note(f"The classes have {listing(counts.tolist())} windows. {name} has its own loss, so weigh them there.")
