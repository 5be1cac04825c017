"""Turn a protocol's folds into tasks: validation splits, bands, and pretraining on other subjects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from emonet.data.channels.montage import standard_positions
from emonet.data.study import Study
from emonet.errors import InputError, listing
from emonet.evaluation.protocols import Fold
from emonet.evaluation.splits import Split, validation_splits
from emonet.features.frontend.extraction import StudyWindows
from emonet.models.base import Model
from emonet.models.columns import Computed, TrialColumns
from emonet.models.spec import ModelSpec
from emonet.notes import note
from emonet.own_code import check_plain
from emonet.progress import Progress
from emonet.runtime.devices import requested_devices
from emonet.seeds import derive_seed
from emonet.study.experiment import Experiment
from emonet.training.augment import Layout
from emonet.training.fit import Fit
from emonet.training.selection import Selection
from emonet.training.setup import Setup
from emonet.training.strategies import Strategy, prepare
from emonet.training.trainer import uses_ddp

_TRIED = 64  # rows


class Plan(NamedTuple):
    """The ``tasks`` of each fold, what they share, whether they train ``together``, and the columns that they need."""

    tasks: dict[Fold, list[Selection]]
    setup: Setup
    together: bool
    needs: set[str]
    saveable: bool


def plan_fits(experiment: Experiment, windows: StudyWindows, folds: Sequence[Fold], progress: Progress) -> Plan:
    """Check that every candidate suits the windows, and lay out all the fits. Nothing is trained yet."""
    study, features, x = windows.study, windows.frontend.features, windows.x
    bands = list(features.bands) if experiment.per_band else ["all"]
    if experiment.per_band:
        x = x[:].movedim(features.band_axis, 1).flatten(0, 1).unsqueeze(features.band_axis)
    spec = experiment.model.bind(**_facts(windows, x.shape[1:]))
    needs: set[str] = set()
    computed: dict[str, Computed] = {}
    for built in (candidate.build() for candidate in spec.candidates()):
        if not built.supervised:
            raise InputError(f"{spec.cls.__name__} is no classifier. Fit it with emonet.fit, or change model.")
        built.check(x if isinstance(x, Tensor) else x[:64])
        if not needs.issuperset(built.needs):
            computed |= built.computed_fields(windows, folds[0].units, progress)
        needs.update(built.needs)
    rows = windows.table.loc[windows.table.index.repeat(len(bands))]
    setup = Setup(
        x,
        labels_of(rows, study),
        experiment.trainer,
        TrialColumns(needs, study, rows["trial"].to_numpy(), computed),
        optimization=experiment.optimization,
        layout=Layout(features.channel_axes(x.shape[1:], len(study.channels)), features.timed, features.stationary),
        n_outputs=len(study.targets or study.classes),
        subjects=torch.from_numpy(pd.factorize(rows["subject"])[0]),
    )
    # A try on the CPU, in which any fault of the model shows before the run's folder is made.
    tried = Fit(built, torch.arange(0, len(x), -(-len(x) // _TRIED), device="cpu"))
    strategy = prepare(
        tried, replace(setup, trainer={**setup.trainer, "accelerator": "cpu", "devices": 1, "strategy": "auto"})
    )
    _check(experiment, built, spec, strategy, windows, folds)
    return Plan(
        _tasks(experiment, folds, windows.table, spec, bands, strategy.epochs),
        setup,
        strategy.together,
        needs,
        built.saveable,
    )


def labels_of(rows: pd.DataFrame, study: Study) -> Tensor:
    """Give the class indices (windows,) or the ratings (windows, targets) of rows of a table of windows."""
    if study.targets:
        return torch.from_numpy(rows[study.targets].to_numpy(np.float32, copy=True))
    return torch.from_numpy(pd.Index(study.classes).get_indexer(rows["label"]))


def _facts(windows: StudyWindows, shape: torch.Size) -> dict[str, Any]:
    """Give what a model's constructor may ask for, for one window's features of this ``shape``."""
    study, frontend = windows.study, windows.frontend
    features, n_outputs, places = frontend.features, len(study.targets or study.classes), study.positions
    if not set(places) >= set(study.channels):
        places = {
            name: standard_positions()[name].tolist() for name in study.channels if name in standard_positions()
        } | places
    unknown = [float("nan")] * 3
    return {
        "channels": study.channels,
        "positions": places,
        "n_channels": len(study.channels),
        "n_bands": shape[features.band_axis],
        "n_features": shape.numel(),
        "n_times": shape[-1],
        "sfreq": frontend.sfreq,
        "n_classes": n_outputs,
        "regression": bool(study.targets),
        # As braindecode calls them. MNE's kind 2 is EEG.
        "n_chans": len(study.channels),
        "n_outputs": n_outputs,
        "chs_info": [
            {"ch_name": n, "kind": 2, "loc": [*map(float, places.get(n, unknown)), *[0.0] * 9]} for n in study.channels
        ],
        **features.facts(frontend.sfreq),
    }


def _check(
    experiment: Experiment,
    model: Model,
    spec: ModelSpec,
    strategy: Strategy,
    windows: StudyWindows,
    folds: Sequence[Fold],
) -> None:
    name = spec.cls.__name__
    if uses_ddp(experiment.trainer) and not strategy.epochs:
        raise InputError(
            f"DDP splits minibatches, and {name} has none. "
            "Drop trainer=ddp; trainer.devices=2 alone spreads the folds over two devices."
        )
    if model.saveable:
        check_plain("model", spec.settings)
        check_plain("features", windows.frontend.features.origin()[1])
    elif len(requested_devices(experiment.trainer)) > 1:
        raise InputError(f"{name} gets no checkpoint, so other processes cannot hand it back. Set trainer.devices=1.")
    else:
        note(f"{name} is scored, but gets no checkpoint: only a pickle could hold it.")
    subjects = windows.table["subject"].to_numpy()
    if experiment.optimization.align != "none" and all(
        f.pretrain is None and len(set(subjects[f.train])) < 2 for f in folds
    ):
        raise InputError(
            "align needs two or more training subjects in a fold. Use protocol=cross_subject, or align=none."
        )


def _tasks(
    experiment: Experiment,
    folds: Sequence[Fold],
    table: pd.DataFrame,
    spec: ModelSpec,
    bands: Sequence[str],
    epochs: bool,
) -> dict[Fold, list[Selection]]:
    """Give each fold one task for each of ``bands``. Row ``w * len(bands) + b`` is band b of window w.

    ``epochs`` is that of the model's ``Strategy``.
    """
    candidates, validation, seed = spec.candidates(), experiment.validation, experiment.seed

    def split(name: str, rows: np.ndarray, units: Sequence[str]) -> list[Split]:
        found = validation_splits(table.loc[rows], units, validation.folds, derive_seed(seed, name))
        if len(candidates) > 1 and not (found and validation.use):
            cause = f"fold {name} has too few trials to hold any out" if validation.use else "validation.use is 0"
            raise InputError(f"Cannot choose model.{listing(spec.searched)}: {cause}. Give one value instead.")
        if validation.use and not found:
            note("Some folds have too few trials for validation. They train for all of trainer.max_epochs.")
        return found[: validation.use]

    def tasks(name: str, rows: np.ndarray, splits: list[Split]) -> list[Selection]:
        made, n_validated = [], sum(table.loc[held, "trial"].nunique() for _, held in splits)
        for index, band in enumerate(bands):
            own = f"{name}/{band}" if len(bands) > 1 else name
            pairs = [(of_band(train, index), of_band(held, index)) for train, held in splits]
            made.append(Selection(own, of_band(rows, index), pairs, derive_seed(seed, own), candidates, n_validated))
        return made

    def of_band(windows: np.ndarray, band: int) -> Tensor:
        return torch.from_numpy(windows * len(bands) + band)

    planned: dict[Fold, list[Selection]] = {}
    pretrained: dict[str | None, list[Selection]] = {}
    for fold in folds:
        nothing_to_choose = fold.is_final and len(candidates) == 1 and not (epochs or experiment.keep_held_out)
        rows, splits = fold.train, [] if nothing_to_choose else split(fold.name, fold.train, fold.units)
        if fold.pretrain is not None and not epochs:
            note("This model cannot be fine-tuned, so it is fitted on the other subjects and the new one together.")
            rows = np.concatenate([fold.pretrain, rows])
            splits = [(np.concatenate([fold.pretrain, train]), held) for train, held in splits]
        planned[fold] = tasks(fold.stem, rows, splits)
        if fold.pretrain is not None and epochs:
            if fold.subject not in pretrained:
                others = split(f"without {fold.subject}", fold.pretrain, ("subject",))
                pretrained[fold.subject] = tasks(f"without-{fold.subject}", fold.pretrain, others)
            for task, start in zip(planned[fold], pretrained[fold.subject], strict=True):
                task.start = start
    return planned
