"""The settings of a run, as plain objects."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from emonet.errors import InputError, check_choice, check_count, check_number
from emonet.evaluation.protocols import Protocol
from emonet.features.adaptation import ADAPTATIONS
from emonet.features.base import Features
from emonet.features.preprocess import Preprocess
from emonet.features.stored import SuppliedFeatures
from emonet.features.windows import Windowing
from emonet.models.base import Model
from emonet.models.spec import ModelSpec
from emonet.runtime.devices import requested_devices
from emonet.training.optimization import Optimization
from emonet.training.trainer import make_trainer, on_device


@dataclass
class Validation:
    """Training rows are split into ``folds`` parts, and the first ``use`` of them are held out in turn."""

    folds: int = 5
    use: int = 1

    def __post_init__(self) -> None:
        check_count("validation.folds", self.folds, least=2)
        check_count("validation.use", self.use, least=0)


@dataclass
class Member:
    """Features, and a model to fit to them. An experiment has one member, or several if it is an ensemble.

    Attributes:
        features: What is computed from each window.
        model: How to build the model.
        name: Its name in an ensemble.
        per_band: Whether each band of the features gets a model of its own.
        context: Seconds of the past over which the features are averaged.
        magnitudes: Whether their absolute values are averaged too.
        optimization: How a network learns.
        start: Fitted models to go on training, one for each band.
    """

    features: Features
    model: ModelSpec
    name: str = ""
    per_band: bool = False
    context: float = 0.0
    magnitudes: bool = False
    optimization: Optimization = field(default_factory=Optimization)
    start: Sequence[Model] = ()

    def __post_init__(self) -> None:
        check_choice("per_band", self.per_band, (False, True))
        check_number("context", self.context, least=0)
        check_choice("magnitudes", self.magnitudes, (False, True))
        if self.magnitudes and (self.per_band or not self.context):
            raise InputError("magnitudes are averaged over the context. Set context, and per_band=false.")
        has_bands = bool(self.features.bands) or isinstance(self.features, SuppliedFeatures)
        if self.per_band and not (self.features.separable and has_bands):
            raise InputError(f"{type(self.features).__name__} features have no bands to separate. Set per_band=false.")


@dataclass
class Experiment:
    """Everything that decides a run, apart from the data. The fields that are not listed are the config's keys.

    Attributes:
        members: What is fitted in each fold.
        make_logger: Builds a Lightning logger for a folder.
        jobs_on_device: How many jobs of a sweep share the device's memory.
        code: The user's classes, functions and instances that decide the result.
    """

    members: Sequence[Member]
    protocol: Protocol
    preprocess: Preprocess = field(default_factory=Preprocess)
    window: Windowing = field(default_factory=Windowing)
    validation: Validation = field(default_factory=Validation)
    adapt: str = "none"
    smooth: float = 0.0
    new_stimuli: bool = True
    init: Path | None = None
    trainer: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    cache: Path | None = None
    snapshot_seconds: float = 60.0
    make_logger: Callable[[Path], Any] | None = None
    jobs_on_device: int = 1
    code: Sequence[Any] = ()

    def __post_init__(self) -> None:
        check_choice("adapt", self.adapt, ADAPTATIONS)
        check_number("smooth", self.smooth, least=0)
        check_choice("new_stimuli", self.new_stimuli, (False, True))
        check_count("seed", self.seed, least=0)
        check_number("snapshot_seconds", self.snapshot_seconds, least=0)
        check_choice("trainer.strategy", self.trainer.get("strategy", "auto"), ("auto", "ddp"))
        check_count("trainer.max_epochs", self.trainer.get("max_epochs", 1))
        # Lightning refuses wrong options now, before any features are computed.
        make_trainer(on_device(self.trainer, self.device) | {"strategy": "auto", "callbacks": None})

    @property
    def is_ensemble(self) -> bool:
        return len(self.members) > 1

    @property
    def device(self) -> torch.device:
        """Where features and predictions are computed: the first of the trainer's devices."""
        return requested_devices(self.trainer)[0]
