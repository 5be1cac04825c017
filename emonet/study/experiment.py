"""The settings of a run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from emonet.errors import InputError, check_choice, check_count, check_number
from emonet.evaluation.protocols import Protocol
from emonet.features.base import Features
from emonet.features.frontend.adaptation import ADAPTATIONS
from emonet.features.preprocess import Preprocess
from emonet.features.stored import SuppliedFeatures
from emonet.features.windows import Windowing
from emonet.models.spec import ModelSpec
from emonet.runtime.devices import requested_devices
from emonet.training.optimization import Optimization
from emonet.training.trainer import make_trainer, on_device


@dataclass
class Validation:
    """Training rows are dealt into ``folds`` parts, and the first ``use`` of them are held out in turn."""

    folds: int = 5
    use: int = 1

    def __post_init__(self) -> None:
        check_count("validation.folds", self.folds, least=2)
        check_count("validation.use", self.use, least=0)


@dataclass
class Experiment:
    """Everything that decides a run, apart from the data. Most fields are the config's keys.

    ``make_logger`` builds a Lightning logger for a folder. ``sharers`` counts the jobs that share the device.
    ``code`` holds the user's classes and functions that decide the result. An ensemble has ``members``, which
    ``keep_held_out``: their outputs on validation rows.
    """

    preprocess: Preprocess
    window: Windowing
    features: Features
    model: ModelSpec
    protocol: Protocol
    validation: Validation = field(default_factory=Validation)
    adapt: str = "none"
    per_band: bool = False
    trainer: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    cache: Path | None = None
    snapshot_seconds: float = 60.0
    make_logger: Callable[[Path], Any] | None = None
    sharers: int = 1
    init: Path | None = None
    optimization: Optimization = field(default_factory=Optimization)
    smooth: float = 0.0
    code: Sequence[Any] = ()
    members: Mapping[str, "Experiment"] = field(default_factory=dict)
    keep_held_out: bool = False

    def __post_init__(self) -> None:
        check_choice("adapt", self.adapt, ADAPTATIONS)
        check_choice("per_band", self.per_band, (False, True))
        check_number("smooth", self.smooth, least=0)
        check_count("seed", self.seed, least=0)
        check_number("snapshot_seconds", self.snapshot_seconds, least=0)
        check_choice("trainer.strategy", self.trainer.get("strategy", "auto"), ("auto", "ddp"))
        check_count("trainer.max_epochs", self.trainer.get("max_epochs", 1))
        if self.per_band and not (
            self.features.separable and (self.features.bands or isinstance(self.features, SuppliedFeatures))
        ):
            raise InputError(f"{type(self.features).__name__} features have no bands to separate. Set per_band=false.")
        make_trainer(
            on_device(self.trainer, requested_devices(self.trainer)[0]) | {"strategy": "auto", "callbacks": None}
        )
