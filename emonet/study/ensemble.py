"""Fit an ensemble: each member as in a run of its own, on the same splits, and then their weights."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from emonet.evaluation.protocols import Fold
from emonet.features.frontend.adaptation import Centres
from emonet.features.frontend.extraction import StudyWindows
from emonet.features.frontend.rows import gathered, in_pieces
from emonet.features.joined import apart
from emonet.files import file_name
from emonet.inference.decoder import Decoder
from emonet.models.base import balancing_weights
from emonet.models.ensemble import Ensemble
from emonet.notes import note
from emonet.progress import Advance, Progress
from emonet.study.decoders import Decoders
from emonet.study.experiment import Experiment
from emonet.study.fitting import Fits
from emonet.study.planning import labels_of
from emonet.training.selection import validation_score


class Members:
    """The planned fits of all members. It offers a run what the ``Fits`` of one model do."""

    def __init__(
        self, experiment: Experiment, windows: StudyWindows, folds: Sequence[Fold], progress: Progress
    ) -> None:
        self._experiment, self._windows, self._folds = experiment, windows, folds
        self._features: Any = windows.frontend.features
        self._own = {name: self._view(index) for index, name in enumerate(experiment.members)}
        self._plans = {name: Fits(experiment.members[name], own, folds, progress) for name, own in self._own.items()}
        self.needs = {name for plan in self._plans.values() for name in plan.needs}
        self.saveable = all(plan.saveable for plan in self._plans.values())

    def fit(self, decoders: Decoders, scratch: Path, logs: Path, progress: Progress) -> None:
        fitted = []
        for name, plan in self._plans.items():
            member, folder = self._experiment.members[name], scratch / f"member-{file_name(name)}"
            fitted.append(Decoders(folder / "checkpoints" if plan.saveable else None, self._own[name], member))
            plan.fit(fitted[-1], folder, logs / file_name(name), partial(_staged, progress, name))
        for fold in (fold for fold in self._folds if fold not in decoders):
            members = dict(zip(self._plans, (each(fold).cpu() for each in fitted), strict=True))
            regression, shapes = bool(self._windows.study.targets), self._features.shapes
            model = Ensemble([each.model for each in members.values()], list(members), shapes, regression)
            score = self._weigh(model, [_held_out(each) for each in members.values()])
            records = {
                name: _record(member) | {"weight": weight}
                for (name, member), weight in zip(members.items(), model.weights.tolist(), strict=True)
            }
            fit = {"n_train": len(fold.train), "chosen": {}, "epochs": None, "candidates": [], "curves": {}}
            blueprints = [blueprint for each in members.values() for blueprint in each.blueprints]
            decoders.keep(fold, model, blueprints, [fit | {"validation_score": score, "members": records}])

    def _weigh(self, model: Ensemble, held_out: list[tuple[Tensor, Tensor] | None]) -> float | None:
        if len(held := [each for each in held_out if each]) < len(held_out):
            note("Without validation, the members of an ensemble count alike, and it is not calibrated.")
            return None
        study, rows = self._windows.study, self._windows.table.loc[held[0][0].numpy()]
        outputs, y = torch.stack([own for _, own in held], dim=1), labels_of(rows, study)
        model.weigh(outputs, y, balancing_weights(y, outputs.shape[-1]), rows["trial"].nunique())
        return validation_score(model.combine(outputs), y)

    def _view(self, index: int) -> StudyWindows:
        """Give the windows as one member sees them. They are already centred."""
        windows, part = self._windows, self._features.parts[index]

        def copy(store: Any) -> None:
            for piece in in_pieces(windows.x, np.arange(len(windows.x))):
                store(apart(piece, self._features.shapes)[index])

        frontend = replace(windows.frontend, features=part)
        return replace(windows, frontend=frontend, x=gathered(copy)[0], centres=Centres("none", part, windows.table))


def _held_out(member: Decoder) -> tuple[Tensor, Tensor] | None:
    """Give the windows that validated a member, and its outputs there. Those of its bands are averaged."""
    bands = [fit["held_out"] for fit in member.fits]
    if not all(bands):
        return None
    outputs = torch.stack([torch.cat([own for _, own in splits]) for splits in bands])
    windows = torch.cat([rows for rows, _ in bands[0]]) // len(bands)
    return windows, (outputs if member.targets else outputs.log_softmax(dim=-1)).mean(dim=0)


def _record(member: Decoder) -> dict[str, Any]:
    fits = [{key: value for key, value in fit.items() if key not in ("held_out", "curves")} for fit in member.fits]
    return {"bands": dict(zip(member.parts, fits, strict=True))} if member.per_band else fits[0]


def _staged(progress: Progress, member: str, stage: str, total: int) -> Advance:
    return progress(f"{stage} {member}", total)
