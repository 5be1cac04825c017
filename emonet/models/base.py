"""The two ways a model is trained: by minibatch gradient steps, or by a solver that sees all the data."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from emonet.display import Chart
from emonet.errors import InputError, check_choice, check_count, check_number
from emonet.features.frontend.extraction import StudyWindows
from emonet.features.frontend.pipeline import Frontend
from emonet.features.tensors import in_chunks
from emonet.models.arguments import arguments
from emonet.models.axes import DEFAULT_STEPS, Arrangement, parse_grid, parse_input
from emonet.models.columns import Computed
from emonet.models.keyed_random import KeyedRandom
from emonet.models.outputs import find_logits
from emonet.models.scaling import FittedBuffers, Standardize
from emonet.models.weighing import fit_weights
from emonet.notes import note
from emonet.progress import Progress

Weights = Mapping[str, Tensor]
Figures = Mapping[str, Tensor | float]

EXTRAS = ("subject", "stimulus", "unlabelled")

# A network is refitted after its validation, and may then be far more confident than the one that was measured.
_LARGEST_SCALE = 2.0


@dataclass(frozen=True)
class TrainingView:
    """For charts: the ``rows`` of a study that a decoder was fitted on, and its ``members``, one for each band."""

    windows: StudyWindows
    rows: np.ndarray
    members: Sequence[Any]


class Model(FittedBuffers):
    """A classifier: ``forward`` turns features (windows, ...) into logits (windows, classes).

    A model can regress if its constructor takes ``regression``. ``n_classes`` then counts the ratings, and
    ``forward`` gives them in their own units.
    """

    #: Whether its state is tensors alone, which a checkpoint can hold.
    saveable = True
    #: Fields of the training trials, such as "session", that fitting needs besides the labels.
    needs: tuple[str, ...] = ()
    #: A model that is not supervised is fitted without labels, and is no classifier.
    supervised = True
    #: What the model adds to prediction tables.
    extra_columns: tuple[str, ...] = ()
    #: Whether ``temper`` needs validation outputs, so that even a final model with nothing to choose is validated.
    calibrates = False
    #: A recurrent model takes a trial's windows in order, and defines ``advance``. Its ``forward`` takes one trial.
    recurrent = False

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        model = super().__new__(cls)
        vars(model)["_built_with"] = (args, kwargs)  # so that a checkpoint can describe a model given as an instance
        return model

    def constructor_arguments(self) -> dict[str, Any]:
        """Give the arguments that the model was built with, by name."""
        args, kwargs = vars(self)["_built_with"]
        return dict(zip(arguments(type(self)), args, strict=False)) | kwargs

    def advance(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Run a recurrent model over the next windows of some trials.

        Args:
            x: Features, shape (trials, steps, ...).
            state: What the last call gave for these trials, or ``None`` at their start.

        Returns:
            The outputs (trials, steps, outputs), each from the past alone, and the state (trials, ...) after them.
        """
        raise NotImplementedError

    def each_alone(self, x: Tensor) -> Tensor:
        """Give the output of each window (windows, ...) as if it were the first of a trial."""
        if self.recurrent:
            return self.advance(x[:, None])[0][:, 0]
        return self(x)

    def check(self, x: Tensor) -> None:
        """Raise ``InputError`` if features like ``x`` do not suit this model."""

    def describe(self) -> dict[str, Any]:
        """Give plain facts about the fit, which the checkpoint and results.json keep."""
        return {}

    def validation_logits(self, x: Tensor, memo: dict[Any, Any]) -> Tensor:
        """Give ``forward(x)`` for windows that every candidate with this ``memo`` sees, and may prepare once."""
        return in_chunks(self, x)

    def temper(self, held_out: Sequence[tuple[Tensor, Tensor]], n_trials: int) -> None:
        """Calibrate by temperature scaling, on each validation split's (outputs, truth) from ``n_trials`` in all."""

    def extras(self, x: Tensor) -> Tensor:
        """Give the values of ``extra_columns``, shape (windows, columns)."""
        raise NotImplementedError

    def computed_fields(self, windows: StudyWindows, units: Sequence[str], progress: Progress) -> dict[str, Computed]:
        """Give those of ``needs`` that are no column of the study, but come from a fold's training signals."""
        return {}

    def tracking(self, frontend: Frontend, centre: Tensor | None, calibrated: bool) -> Any:
        """Give a ``Tracking`` for a decoder with these parts, if the model has a state to follow through time."""
        raise InputError(f"{type(self).__name__} has no state to track. Train with model=valence_tracker.")

    def charts(self, view: TrainingView) -> Iterable[Chart]:
        """Say what the report shows of a final decoder. Of several bands' models, the last is asked."""
        return ()

    def charts_across(self, views: Iterable[TrainingView], over: str) -> Iterable[Chart]:
        """Say what it shows of several decoders together. ``over`` is "folds" or "subjects"."""
        return ()


@dataclass(frozen=True)
class TrainingSet:
    """What a solver is given.

    Attributes:
        x: Features, shape (windows, ...).
        y: Class indices, shape (windows,), or ratings, shape (windows, targets).
        weight: Weights that balance the classes, shape (windows,), with a mean of one.
        memo: Shared by the candidates of a search on these windows, for warm starts and prepared data.
        fields: For each name in the model's ``needs``, every window's value.

    Examples:
        Take a solver's steps yourself, without Lightning:

        >>> import torch
        >>> from emonet.models import Logistic
        >>> from emonet.models.base import TrainingSet
        >>> x = torch.tensor([[0.0], [1.0], [2.0], [3.0]])
        >>> data = TrainingSet(x, y=torch.tensor([0, 0, 1, 1]), weight=torch.ones(4))
        >>> steps = list(Logistic(n_classes=2).solve(data))
        >>> steps[-1]["stationarity"] < 0.001
        True
    """

    x: Tensor
    y: Tensor
    weight: Tensor
    memo: dict[Any, Any] = field(default_factory=dict)
    fields: Mapping[str, Any] = field(default_factory=dict)


class Solved(Model):
    """A model fitted on all its training data at once.

    Examples:
        A classifier by the nearest class mean, which needs one step:

        >>> import emonet
        >>> import torch
        >>> from emonet.models import Solved
        >>> class NearestMean(Solved):
        ...     def __init__(self, n_classes):
        ...         super().__init__()
        ...         self.n_classes = n_classes
        ...         self.register_fitted("means")  # a buffer, which a checkpoint keeps
        ...     def solve(self, data):
        ...         self.means = torch.stack([data.x[data.y == k].mean(dim=0) for k in range(self.n_classes)])
        ...         yield {}
        ...     def forward(self, x):
        ...         return -torch.cdist(x, self.means)
        >>> model = emonet.fit(NearestMean(2), torch.tensor([[0.0], [2.0], [9.0]]), [0, 0, 1])
        >>> model.means.tolist()
        [[1.0], [9.0]]
    """

    def solve(self, data: TrainingSet) -> Iterator[Figures]:
        """Fit in steps, yielding figures to log after each. A Lightning Trainer takes the steps."""
        raise NotImplementedError


class Network(Model):
    """A model trained on minibatches, in a stack with others of its architecture.

    A subclass defines ``logits``. It may train faster if it also writes its own ``stacked_logits``.

    Args:
        lr: Learning rate.
        batch_size: Windows in a step.
        optimizer: "adam" (with decoupled weight decay) or "sgd".
        weight_decay: As torch's optimisers take it.
        patience: Epochs without a better validation loss before training stops; 0 never stops early.
        min_steps: Steps before validation may choose an epoch. On a few noisy validation subjects, a network
            that has learned nothing often has the lowest loss.
        loss: "cross_entropy", or "squared" for the squared error of sigmoid outputs.
        label_smoothing: Share of each training label that is spread over all classes. A window that is classified
            with enough confidence then teaches nothing more. It does not touch ratings, or the validation loss.
        regression: Fit ratings, standardised, by their squared error.
        input_noise: Standard deviation of the noise that training adds to the standardised features.
        temperature_scaling: Scale the logits by what makes the validation windows most likely. No class changes.

    Examples:
        A linear network, on simulated features:

        >>> import emonet
        >>> import torch
        >>> from emonet.models import Network
        >>> _ = torch.manual_seed(0)
        >>> class Linear(Network):
        ...     def __init__(self, n_features, n_classes):
        ...         super().__init__(lr=0.05)
        ...         self.layer = torch.nn.Linear(n_features, n_classes)
        ...     def logits(self, x):
        ...         return self.layer(x)
        >>> y = torch.arange(100) % 2
        >>> x = torch.randn(100, 3) + 4 * y[:, None]
        >>> model = emonet.fit(Linear(3, 2), x[:80], y[:80], max_epochs=10)
        >>> bool((model(x[80:]).argmax(dim=1) == y[80:]).float().mean() > 0.9)
        True
    """

    #: Epochs of each unsupervised stage that comes before training on labels.
    pretraining: tuple[int, ...] = ()
    #: The name of the module whose input ``align`` works on, if not the last linear or convolutional one.
    feature_layer: str | None = None
    #: Whether ``scaler`` standardises the features, or leaves them as they are.
    standardize = True
    #: What the batches of a LightningModule hold besides the features and the labels.
    batch_extras: Sequence[str] = ()
    #: With ``temperature_scaling``, the factor on the logits, shape (1,).
    tempering: Tensor | None

    def __init__(
        self,
        *,
        lr: float = 0.003,
        batch_size: int = 50,
        optimizer: str = "adam",
        weight_decay: float = 0.0,
        patience: int = 10,
        min_steps: int = 200,
        loss: str = "cross_entropy",
        label_smoothing: float = 0.0,
        regression: bool = False,
        input_noise: float = 0.0,
        temperature_scaling: bool = False,
    ) -> None:
        super().__init__()
        check_number("model.lr", lr)
        check_count("model.batch_size", batch_size)
        check_choice("model.optimizer", optimizer, ("adam", "sgd"))
        check_number("model.weight_decay", weight_decay, least=0)
        check_count("model.patience", patience, least=0)
        check_count("model.min_steps", min_steps, least=0)
        check_choice("model.loss", loss, ("cross_entropy", "squared"))
        check_number("model.label_smoothing", label_smoothing, least=0, most=0.9)
        check_number("model.input_noise", input_noise, least=0)
        check_choice("model.temperature_scaling", temperature_scaling, (False, True))
        self.lr = lr
        self.batch_size = batch_size
        self.optimizer = optimizer
        self.weight_decay = weight_decay
        self.loss = loss
        self.label_smoothing = label_smoothing
        self.patience = patience
        self.min_steps = min_steps
        self.training_noise = input_noise
        self.scaler = Standardize()
        self.ratings = Standardize() if regression else None
        self.register_buffer("tempering", torch.ones(1) if temperature_scaling and not regression else None)

    def logits(self, x: Tensor) -> Tensor:
        """Turn standardised features (windows, ...) into logits (windows, classes)."""
        raise NotImplementedError

    def forward(self, x: Tensor, *, standardized: bool = False) -> Tensor:
        if standardized:
            return self.logits(x)
        return self.outputs_of(self.logits(self.scaler(x)))

    def without_past(self, x: Tensor) -> Tensor:
        """Give what ``logits`` takes for standardised windows, each as if it were the first of a trial."""
        return x

    def outputs_of(self, logits: Tensor) -> Tensor:
        """Scale ``logits`` by the temperature or, for ratings, back to their own units."""
        if self.ratings:
            return self.ratings.restore(logits)
        return logits if self.tempering is None else logits * self.tempering

    def temper(self, held_out: Sequence[tuple[Tensor, Tensor]], n_trials: int) -> None:
        if self.tempering is not None:
            scale = temperature(held_out, n_trials).to(self.tempering)
            self.tempering = (self.tempering * scale).clamp_max(_LARGEST_SCALE)

    def member_logits(self, weights: Weights, x: Tensor) -> Tensor:
        """Run ``logits`` with the weights of one member of a stack."""
        own = {name: value for name, value in weights.items() if name != "keys"}
        with KeyedRandom(weights["keys"]) if "keys" in weights else nullcontext():
            outputs = torch.func.functional_call(self, own, x, {"standardized": True})
        for name, value in own.items():
            if value is not weights[name]:  # a buffer that was assigned to
                weights[name].copy_(value.detach())
        return outputs

    def stacked_logits(self, weights: Weights, x: Tensor) -> Tensor:
        """Run many networks of this architecture, each on its own batch.

        Args:
            weights: Every parameter and buffer by name, with the members along a new first axis. In training, it
                also holds the ``keys`` of their ``KeyedRandom``.
            x: Standardised features, shape (members, windows, ...).

        Returns:
            Shape (members, windows, classes).
        """
        # In training, a random draw that does not come from a member's own keys would tie the members together.
        randomness = "error" if "keys" in weights else "different"
        return torch.vmap(self.member_logits, randomness=randomness)(dict(weights), x)

    def pretraining_loss(self, weights: Weights, x: Tensor, stage: int) -> Tensor:
        """Give each member's loss in an unsupervised stage, shape (members,)."""
        raise NotImplementedError

    def errors(self, logits: Tensor, y: Tensor) -> Tensor:
        """Give the loss of each window, for logits (..., classes).

        ``y`` holds class indices (...), or is shaped like the logits: probabilities, or standardised ratings.
        """
        target = (y if y.is_floating_point() else one_hot(y, logits.shape[-1])).to(logits.dtype)
        if self.ratings:
            return (logits - target).square().mean(dim=-1)
        if self.training and self.label_smoothing:
            target = (1 - self.label_smoothing) * target + self.label_smoothing / logits.shape[-1]
        if self.loss == "squared":
            return 0.5 * (logits.sigmoid() - target).square().sum(dim=-1)
        return -(logits.log_softmax(dim=-1) * target).sum(dim=-1)


class Wrapped(Network):
    """Trains a plain ``nn.Module`` that maps features to logits.

    Args:
        module: Returns the logits, alone or in a tuple, dict or object.
        lr: Learning rate.
        n_classes: Number of classes or ratings. It tells the logits from other outputs.
        input: The module's axes after the batch, such as "1 channels times". By default, those of the features.
        grid_size: The lengths of its axes ``height`` and ``width``.
        n_steps: The length of its axis ``steps``: a window and those before it in its trial.
        feature_layout: For ``input``, what the axes of the features mean, as ``Arrangement`` takes it.
        output: The position or the name of the logits, if several outputs have their shape.
        standardize: Whether the module gets standardised features, or the features as they are.
        extras: For a LightningModule, any of ``EXTRAS``. Its batches are then ``(x, y, extras)``.
        gives_probabilities: The module ends in a softmax or a sigmoid. If ``None``, training finds out.
        needs_two_windows: The module fails on a batch of one window, which is then doubled. Training finds out.
        training: The other settings of ``Network``.
    """

    def __init__(
        self,
        module: nn.Module,
        lr: float = 0.001,
        *,
        n_classes: int | None = None,
        input: str | Sequence[str] | None = None,
        grid_size: int | Sequence[int] | None = None,
        n_steps: int | None = None,
        feature_layout: Mapping[str, Any] | None = None,
        output: int | str | None = None,
        standardize: bool = True,
        extras: str | Sequence[str] | None = None,
        gives_probabilities: bool | None = None,
        needs_two_windows: bool = False,
        **training: Any,
    ) -> None:
        super().__init__(lr=lr, **training)
        check_choice("model.standardize", standardize, (True, False))
        check_choice("model.gives_probabilities", gives_probabilities, (True, False, None))
        self.module = module
        self.n_outputs = n_classes
        self.output = output
        self.standardize = standardize
        self.batch_extras = parse_extras(extras)
        self.gives_probabilities = gives_probabilities
        self.needs_two_windows = needs_two_windows
        if getattr(module, "feature_layer", None):
            self.feature_layer = f"module.{module.feature_layer}"
        self.n_steps = DEFAULT_STEPS if n_steps is None else n_steps
        self.arrangement: Arrangement | None = None
        if input is not None and feature_layout is not None:
            wanted = parse_input(input)
            self.recurrent = "steps" in wanted
            if self.recurrent:
                check_count("model.n_steps", self.n_steps, least=2)
            grid = parse_grid(grid_size if "height" in wanted else None)
            self.arrangement = Arrangement(wanted, feature_layout, grid, self.n_steps)
        elif input is not None:
            raise InputError("model.input needs the features of a study. Use emonet.evaluate, or emonet train.")

    def findings(self) -> dict[str, Any]:
        """Give the settings that training has found out."""
        return {"gives_probabilities": self.gives_probabilities, "needs_two_windows": self.needs_two_windows}

    def module_input(self, x: Tensor) -> Tensor:
        """Turn standardised features (windows, ...) into what the module takes, in the precision of its weights."""
        if self.arrangement is not None:
            x = self.arrangement(x)
        for weight in self.module.parameters():
            if weight.is_floating_point():
                return x.to(weight.dtype)
        return x

    def logits(self, x: Tensor) -> Tensor:
        if self.needs_two_windows and x.shape[0] == 1:
            return self.logits(torch.cat([x, x]))[:1]
        inputs = self.module_input(x)
        logits = find_logits(self.module(inputs), x.shape[0], self.n_outputs, self.output, type(self.module).__name__)
        if self.gives_probabilities:
            logits = logits.clamp_min(torch.finfo(logits.dtype).tiny).log()
        if inputs.dtype != x.dtype:
            logits = logits.to(x.dtype)
        return logits

    def without_past(self, x: Tensor) -> Tensor:
        if self.recurrent:
            return x[:, None].repeat_interleave(self.n_steps, dim=1)
        return x

    def forward(self, x: Tensor, *, standardized: bool = False) -> Tensor:
        if self.recurrent and not standardized:
            return self.advance(x[None])[0][0]
        return super().forward(x, standardized=standardized)

    def advance(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The state is the last standardised windows. A trial's first window stands in for any before it."""
        windows = self.scaler(x.flatten(0, 1)).unflatten(0, x.shape[:2])
        n_earlier = self.n_steps - 1
        if state is None:
            state = windows[:, :1].repeat_interleave(n_earlier, dim=1)
        joined = torch.cat([state, windows], dim=1)
        steps = joined.unfold(1, self.n_steps, 1).movedim(-1, 2)
        logits = in_chunks(self.logits, steps.flatten(0, 1))
        return self.outputs_of(logits).unflatten(0, x.shape[:2]), joined[:, -n_earlier:]


def parse_extras(setting: str | Sequence[str] | None) -> list[str]:
    """Read ``model.extras``: names, as words or as a list."""
    if setting is None:
        return []
    names = list(setting) if isinstance(setting, list | tuple) else str(setting).split()
    for name in names:
        check_choice("model.extras", name, EXTRAS)
    return names


def one_hot(indices: Tensor, size: int) -> Tensor:
    """Give booleans (..., size). torch's own reads the values to check them, which stalls a GPU."""
    return indices[..., None] == torch.arange(size, device=indices.device)


def balancing_weights(y: Tensor, n_classes: int) -> Tensor:
    """Weigh windows (n,) so that every class present counts alike. The weights have a mean of one."""
    if y.is_floating_point():  # ratings
        return y.new_ones(len(y), dtype=torch.float64)
    counts = one_hot(y, n_classes).sum(dim=0)
    return len(y) / ((counts > 0).sum() * counts.double()[y])


def temperature(held_out: Sequence[tuple[Tensor, Tensor]], n_trials: int) -> Tensor:
    """Give the factor on logits that calibrates them (Guo et al. 2017), shape (1,). Without validation, it is one.

    Args:
        held_out: For each validation split, the logits (windows, classes) and the true classes (windows,).
        n_trials: Number of trials in all the splits.
    """
    if not held_out:
        note("Without validation, model.temperature_scaling does nothing.")
        return torch.ones(1, device="cpu")
    logits = torch.cat([outputs for outputs, _ in held_out]).cpu()
    y = torch.cat([truth for _, truth in held_out]).cpu()
    return fit_weights(logits[:, None], y, balancing_weights(y, logits.shape[1]), n_trials)


def check_shape(model: nn.Module, x: Tensor, features: str, **axes: int) -> None:
    """Require ``x`` to have the given axes after the first, as the config's option ``features`` gives them."""
    if tuple(x.shape[1:]) != tuple(axes.values()):
        raise InputError(
            f"{type(model).__name__} was built for features of shape (windows, "
            f"{', '.join(f'{size} {name}' for name, size in axes.items())}); got {tuple(x.shape)}. "
            f"Use features={features}, and check n_channels and n_bands."
        )
