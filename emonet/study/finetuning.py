"""``init=CHECKPOINT``: go on training a saved network on a new study."""

import hashlib
import inspect
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from emonet.data.channels.matching import find_channels
from emonet.data.study import Study
from emonet.errors import InputError, listing
from emonet.features.frontend.pipeline import Frontend
from emonet.inference.checkpoint import load
from emonet.models.base import Network
from emonet.models.spec import ModelSpec
from emonet.notes import note
from emonet.own_code import is_ours
from emonet.study.experiment import Experiment
from emonet.training.selection import Selection


class Pretrained:
    """The run as the checkpoint at ``path`` dictates it: ``study``, ``experiment`` and ``frontend`` replace the given.

    The checkpoint decides what the network is and what it sees. The config decides how it goes on training.
    """

    frontend: Frontend

    def __init__(self, path: Path, study: Study, experiment: Experiment) -> None:
        cls, decoder = (
            experiment.model.cls,
            load(
                path, allow=experiment.code, model_class=None if is_ours(experiment.model.cls) else experiment.model.cls
            ),
        )
        saved = decoder.blueprints[0]
        if not isinstance(decoder.members[0], Network):
            raise InputError(
                f"init={path} holds {type(decoder.members[0]).__name__}, which a solver fits from nothing. Only "
                "networks go on training. Put both sets of trials in one table, and use protocol=finetune."
            )
        if saved.cls is not cls:
            raise InputError(f"init={path} holds {saved.cls.__name__}, not {cls.__name__}. Set model to match.")
        if study.targets != decoder.targets:
            raise InputError(
                f"init={path} gives {listing(decoder.targets) or 'classes'}, and this run asks for "
                f"{listing(study.targets) or 'classes'}. Set task and data.target to match."
            )
        if set(study.classes) != set(decoder.classes):
            raise InputError(
                f"init={path} knows the classes {listing(decoder.classes)}, and {study.name} has "
                f"{listing(study.classes)}. Use the same names, and choose them with data.classes."
            )
        if (decoder.centre is None) != (experiment.adapt == "none"):
            wanted = "adapt=none" if decoder.centre is None else "the same adapt: subject or baseline"
            raise InputError(
                f"init={path} was trained with{'out' * (decoder.centre is None)} adaptation. Use {wanted}."
            )
        self.frontend = replace(decoder.frontend, rename=decoder.frontend.rename | study.rename)
        for recording in dict.fromkeys(trial.recording for trial in study.trials):
            find_channels(recording, decoder.channels, self.frontend.rename, f"init={path} needs them.")
        training = {k: v for k, v in experiment.model.settings.items() if k in inspect.signature(Network).parameters}
        self.study = replace(study, channels=decoder.channels, classes=decoder.classes, rename=self.frontend.rename)
        self.experiment = replace(
            experiment,
            features=self.frontend.features,
            model=ModelSpec(cls, saved.settings | training),
            per_band=decoder.per_band,
        )
        # How far to trust the network is learned anew.
        self._weights = [{k: v for k, v in m.state_dict().items() if k != "tempering"} for m in decoder.members]
        self.trained_on = decoder.trained_on
        self.digest = hashlib.sha256(path.read_bytes()).hexdigest()
        note(
            f"Starting from {path}, with its channels, preprocessing, windows, features and scaling. "
            "If it was trained on any of these trials, the scores are inflated."
        )

    def seed(self, folds: Iterable[list[Selection]]) -> None:
        """Give the saved weights to each fold's tasks, which come one for each band."""
        for tasks in folds:
            for task, weights in zip(tasks, self._weights, strict=True):
                (task.start or task).weights = weights
