"""Put a fold's decoder together: from the fitted models of a member, or from the members of an ensemble."""

import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from emonet.evaluation.protocols import Fold
from emonet.features.frontend.extraction import StudyWindows
from emonet.features.quality.profile import Profile
from emonet.inference.branch import Branch
from emonet.inference.decoder import Decoder
from emonet.models.base import balancing_weights
from emonet.models.ensemble import Ensemble
from emonet.models.history import history_of
from emonet.notes import note
from emonet.study.inputs import adaptation_of, input_shape, labels_of
from emonet.study.planning import Plan
from emonet.training.selection import Selection, validation_score

_CURVE_POINTS = 100


def member_decoder(plan: Plan, fold: Fold, smooth: float) -> Decoder:
    """Make the decoder of a fold whose selections have their models. It has a branch for each band."""
    member = plan.member
    windows = plan.windows
    selections = plan.selections[fold]
    adaptation, centred_on = adaptation_of(windows, fold)
    branches = []
    for index, selection in enumerate(selections):
        branch = Branch(
            windows.frontend,
            selection.model,
            selection.spec,
            adaptation,
            member.context,
            member=member.name,
            band=index if member.per_band else None,
            shape=input_shape(member, windows),
            magnitudes=member.magnitudes,
        )
        branches.append(branch)

    decoder = Decoder.of(branches, windows.study.classes, windows.study.targets, smooth)
    decoder.adapt = windows.centres.kind
    decoder.centred_on = centred_on
    if windows.quality and windows.frontend.preprocess.quality:
        usable = windows.quality[windows.without_artefacts(fold.learnt)]
        decoder.profile = Profile.fit(usable, bool(windows.frontend.scalp), bool(windows.frontend.preprocess.reference))
    decoder.fits = [
        _record(selection, member.model.searched) | _training_mean(windows, fold) for selection in selections
    ]
    if plan.history is None:
        decoder.trained_on = None
    else:
        trials = windows.table.loc[fold.learnt, "trial"].unique()
        hashes = {value for trial in trials for value in windows.signal_hashes[trial]}
        decoder.trained_on = sorted(hashes.union(plan.history))
    return decoder


def ensemble_decoder(members: Sequence[Decoder], windows: StudyWindows, fold: Fold) -> Decoder:
    """Join the branches of a fold's member decoders, and weigh the members on the fold's validation windows."""
    first = members[0]
    branches = [branch for member in members for branch in member.branches]
    decoder = Decoder.of(branches, first.classes, first.targets, first.smooth)
    decoder.adapt = first.adapt
    decoder.centred_on = first.centred_on
    decoder.profile = first.profile
    decoder.trained_on = history_of(member.model for member in members)

    ensemble = cast(Ensemble, decoder.model)
    score = _weigh(ensemble, members, windows)
    records = {}
    for name, member, weight in zip(ensemble.names, members, ensemble.weights.tolist(), strict=True):
        records[name] = _member_record(member) | {"weight": weight}
    record = {"n_train": len(fold.train), "chosen": {}, "epochs": None, "candidates": [], "curves": {}}
    decoder.fits = [record | {"validation_score": score, "members": records} | _training_mean(windows, fold)]
    return decoder


def _weigh(ensemble: Ensemble, members: Sequence[Decoder], windows: StudyWindows) -> float | None:
    """Fit the members' weights, and give the ensemble's validation score."""
    if not all(fit["held_out"] for member in members for fit in member.fits):
        note("Without validation, the members of an ensemble count alike, and it is not calibrated.")
        return None
    rows = windows.table.loc[_validation_windows(members[0]).numpy()]  # all members have the same splits
    y = labels_of(rows, windows.study)
    of_models = [torch.cat([outputs for _, outputs in fit["held_out"]]) for member in members for fit in member.fits]
    outputs = ensemble.by_member(ensemble.normalised(torch.stack(of_models, dim=1)))
    ensemble.weigh(outputs, y, balancing_weights(y, outputs.shape[-1]), rows["trial"].nunique())
    return validation_score(ensemble.combine(outputs), y)


def _validation_windows(member: Decoder) -> Tensor:
    rows_of_first_band = torch.cat([rows for rows, _ in member.fits[0]["held_out"]])
    return rows_of_first_band // len(member.branches)


def _record(selection: Selection, searched: Sequence[str]) -> dict[str, Any]:
    """Say how a model was chosen, as results.json does."""
    candidates = []
    for option, score in zip(selection.options(), selection.scores, strict=False):
        candidates.append({"settings": {name: option.settings[name] for name in searched}, "score": score})
    curves = {name: points[:: math.ceil(len(points) / _CURVE_POINTS)] for name, points in selection.curves.items()}
    record = {
        "n_train": len(selection.rows),
        "chosen": {name: selection.spec.settings[name] for name in searched},
        "epochs": selection.epochs,
        "validation_score": max(selection.scores, default=None),
        "candidates": candidates,
        "curves": curves,
        **selection.model.describe(),
    }
    if not selection.calibrate:  # its ensemble will, from these
        record["held_out"] = selection.held_out
    return record


def _member_record(member: Decoder) -> dict[str, Any]:
    fits = [{key: value for key, value in fit.items() if key not in ("held_out", "curves")} for fit in member.fits]
    if member.per_band:
        return {"bands": dict(zip(member.parts, fits, strict=True))}
    return fits[0]


def _training_mean(windows: StudyWindows, fold: Fold) -> dict[str, Any]:
    """Give a regression's mean ratings, which are the chance level of its decoder on another study."""
    targets = windows.study.targets
    if not targets:
        return {}
    return {"training_mean": windows.table.loc[fold.learnt, targets].mean().to_dict()}
