"""The decoder of each fold, as a run keeps it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from emonet.evaluation.protocols import Fold
from emonet.features.frontend.extraction import StudyWindows
from emonet.inference.checkpoint import load
from emonet.inference.decoder import Decoder
from emonet.models.base import Model
from emonet.models.per_band import joined
from emonet.models.spec import ModelSpec
from emonet.runtime.devices import requested_devices
from emonet.study.experiment import Experiment
from emonet.training.selection import Selection

_CURVE_POINTS = 100


class Decoders:
    """Calling it loads a fold's checkpoint, so the scores of a run are those of what users will load.

    Without a ``folder``, decoders stay in memory. ``inherited`` marks what they were trained on before this run.
    """

    def __init__(
        self, folder: Path | None, windows: StudyWindows, experiment: Experiment, inherited: Sequence[int] | None = ()
    ) -> None:
        self._folder, self._kept, self._inherited = folder, dict[str, Decoder](), inherited
        self._frontend, self._centres, self._experiment = windows.frontend, windows.centres, experiment
        self._classes, self._targets, self._marks = windows.study.classes, windows.study.targets, windows.marks
        self._table = windows.table[["trial", *self._targets]]

    def __contains__(self, fold: Fold) -> bool:
        return self._path(fold).exists() if self._folder else fold.stem in self._kept

    def __call__(self, fold: Fold) -> Decoder:
        device = requested_devices(self._experiment.trainer)[0]
        if not self._folder:
            return self._kept[fold.stem].to(device)
        return load(self._path(fold), device, allow=self._experiment.code)

    def add(self, fold: Fold, tasks: list[Selection]) -> None:
        experiment = self._experiment
        model = joined(
            [task.model for task in tasks], self._frontend.features, experiment.per_band, bool(self._targets)
        )
        self.keep(fold, model, [task.spec for task in tasks], [self._record(task) for task in tasks])

    def keep(self, fold: Fold, model: Model, blueprints: list[ModelSpec], fits: list[dict[str, Any]]) -> None:
        centre, smooth = self._centres.for_checkpoint(fold.train, fold.test), self._experiment.smooth
        decoder = Decoder(
            self._frontend, model, blueprints, self._classes, *centre, targets=self._targets, smooth=smooth
        )
        seen = self._table.loc[np.concatenate([fold.train, *([] if fold.pretrain is None else [fold.pretrain])])]
        means = {"training_mean": seen[self._targets].mean().to_dict()} if self._targets else {}
        decoder.fits = [fit | means for fit in fits]
        if self._inherited is not None:
            decoder.trained_on = sorted(
                {*self._inherited, *(m for t in seen["trial"].unique() for m in self._marks[t])}
            )
        if self._folder:
            decoder.save(self._path(fold))
        else:
            self._kept[fold.stem] = decoder

    def _path(self, fold: Fold) -> Path:
        return Path(self._folder or "", f"{fold.stem}.ckpt")

    def _record(self, task: Selection) -> dict[str, Any]:
        tried = [{name: option.settings[name] for name in self._experiment.model.searched} for option in task.options()]
        return {
            "n_train": len(task.rows),
            "chosen": {name: task.spec.settings[name] for name in self._experiment.model.searched},
            "epochs": task.epochs,
            "validation_score": max(task.scores, default=None),
            "candidates": [{"settings": each, "score": score} for each, score in zip(tried, task.scores, strict=False)],
            "curves": {name: points[:: -(-len(points) // _CURVE_POINTS)] for name, points in task.curves.items()},
            **task.model.describe(),
            **({"held_out": task.held_out} if self._experiment.keep_held_out else {}),
        }
