"""Lay out the training of a member: for each fold and band, a selection with its validation splits.

Nothing is trained here. Every fault that can be found beforehand is found, so that a wrong run leaves no folder.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from emonet.errors import InputError, listing
from emonet.evaluation.protocols import Fold
from emonet.evaluation.splits import Split, validation_splits
from emonet.features.frontend.extraction import StudyWindows
from emonet.models.base import Model, Network, Wrapped
from emonet.models.columns import Computed, TrialColumns
from emonet.models.history import History, history_of
from emonet.models.spec import ModelSpec
from emonet.notes import note
from emonet.own_code import check_plain, is_from_library
from emonet.progress import Progress
from emonet.runtime.devices import requested_devices
from emonet.seeds import derive_seed
from emonet.study.alternatives import other_inputs, rebuilt_for, usual_shapes
from emonet.study.experiment import Experiment, Member
from emonet.study.facts import axes_of, bind_to_data
from emonet.study.inputs import labels_of, model_inputs
from emonet.study.rebuilding import check_fresh_weights, check_rebuilding
from emonet.training.augment import Layout
from emonet.training.ddp import check_ddp
from emonet.training.fit import Fit
from emonet.training.selection import Selection
from emonet.training.setup import Setup
from emonet.training.strategies import Strategy, is_users, prepare
from emonet.training.trainer import uses_ddp

_ROWS_TRIED = 64


@dataclass(frozen=True)
class Plan:
    """The training of one member in all folds.

    Attributes:
        member: Its model knows the facts of the data.
        windows: The study, with this member's features.
        selections: For each fold, one for each band.
        setup: What all the fits share.
        together: Whether the fits gain by training all at once.
        needs: The columns of the study that the model reads.
        saveable: Whether a checkpoint can hold the model.
        adapts_to_test: Whether the model trains on the test windows too, without their labels.
        history: The trials that the weights have learned from before this run.
    """

    member: Member
    windows: StudyWindows
    selections: dict[Fold, list[Selection]]
    setup: Setup
    together: bool
    needs: set[str]
    saveable: bool
    adapts_to_test: bool
    history: History


def plan_members(
    experiment: Experiment, windows: StudyWindows, folds: Sequence[Fold], progress: Progress
) -> list[Plan]:
    return [_plan(experiment, member, windows.of_member(member.name), folds, progress) for member in experiment.members]


def _plan(
    experiment: Experiment, member: Member, windows: StudyWindows, folds: Sequence[Fold], progress: Progress
) -> Plan:
    study = windows.study
    features = windows.frontend.features
    bands = list(features.bands) if member.per_band else ["all"]
    x = model_inputs(member, windows)
    axes = axes_of(features, x.shape[1:], len(study.channels))
    spec = bind_to_data(member.model, windows, x.shape[1:], axes, min(len(fold.train) for fold in folds))

    needs: set[str] = set()
    computed: dict[str, Computed] = {}
    for candidate in spec.candidates():
        model = _build(candidate)
        if not model.supervised:
            raise InputError(f"{spec.name} is no classifier. Fit it with emonet.fit, or change model.")
        model.check(x if isinstance(x, Tensor) else x[:_ROWS_TRIED])
        if not needs.issuperset(model.needs):
            computed |= model.computed_fields(windows, folds[0].units, progress)
        needs.update(model.needs)

    rows = windows.table.loc[windows.table.index.repeat(len(bands))]
    setup = Setup(
        x,
        labels_of(rows, study),
        experiment.trainer,
        TrialColumns(needs, study, rows["trial"].to_numpy(), computed),
        optimization=member.optimization,
        layout=Layout(features.channel_axes(x.shape[1:], len(study.channels)), features.timed, features.stationary),
        n_outputs=len(study.targets or study.classes),
        subjects=torch.from_numpy(pd.factorize(rows["subject"])[0]),
        trials=pd.factorize(rows["trial"])[0],
        stimuli=pd.factorize(rows["stimulus"].where(rows["stimulus"] != ""))[0],
        rows_per_window=len(bands),
    )
    if is_users(model):
        check_fresh_weights(model, candidate)
    strategy = _try_model(model, member, windows, setup, axes)
    if is_users(model):
        example = setup.example(model, torch.arange(min(len(x), 4), device="cpu"))
        unneeded = check_rebuilding(model, candidate, example)
        # Only the last candidate was tried, and other files may hold other architectures.
        spec = replace(spec, when_fitted={name: None for name in unneeded if name not in spec.searched})
        if not spec.searched:
            setup = replace(setup, findings=model.findings() if isinstance(model, Wrapped) else {})
    member = replace(member, model=spec)
    _check_devices(experiment, model, spec, strategy, windows)
    _check_folds(member, model, windows, folds)
    adapts_to_test = isinstance(model, Network) and "unlabelled" in model.batch_extras
    if adapts_to_test and windows.centres.kind == "running":
        raise InputError(
            "adapt=running lets a window see its past alone, and model.extras=unlabelled shows it all test windows. "
            "Use adapt=standardize."
        )

    is_validated = strategy.epochs or model.calibrates or experiment.is_ensemble
    selector = _Selector(experiment, member, windows, bands, strategy.epochs, is_validated)
    selections = {fold: selector.of_fold(fold) for fold in folds}
    history = history_of([model, *member.start])
    return Plan(member, windows, selections, setup, strategy.together, needs, model.saveable, adapts_to_test, history)


def _try_model(model: Model, member: Member, windows: StudyWindows, setup: Setup, axes: list[str]) -> Strategy:
    """Run a model on a few windows on the CPU, so that any fault shows, and find how it trains on the run's device."""
    n_rows = len(setup.x)
    rows = torch.arange(0, n_rows, math.ceil(n_rows / _ROWS_TRIED), device="cpu")
    trial_setup = replace(
        setup,
        other_features=usual_shapes(windows),
        rebuild=partial(rebuilt_for, member.model, windows),
        other_inputs=other_inputs(member.model, windows, tuple(setup.x.shape[1:]), axes),
    )
    strategy = prepare(Fit(model, rows), trial_setup)
    n_devices = len(requested_devices(setup.trainer))
    if isinstance(model, Network) and uses_ddp(setup.trainer) and n_devices > 1:
        check_ddp(model, setup.example(model, rows[:6]), setup.optimization, n_devices)
    return strategy


def _build(spec: ModelSpec) -> Model:
    """Build a model. If a library's constructor objects, say what it was given. A user's own keeps its traceback."""
    try:
        return spec.build()
    except FileNotFoundError as error:
        for name, value in spec.own_settings.items():
            if isinstance(value, str) and value and value in str(error):
                raise InputError(f"model.{name} is {value}, but there is no such file in {Path.cwd()}.") from error
        raise
    except (AssertionError, RuntimeError, ValueError) as error:
        if isinstance(error, InputError) or not is_from_library(spec.cls):
            raise
        numbers = [name for name in spec.supplied if isinstance(spec.settings[name], int | float)]
        given = listing(f"{name}={spec.settings[name]:g}" for name in numbers) or "these settings"
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise InputError(
            f"{spec.name} cannot be built with {given}: {cause}. "
            "Change its settings under model, or window.length, preprocess.sfreq or data.picks."
        ) from error


def _check_devices(
    experiment: Experiment, model: Model, spec: ModelSpec, strategy: Strategy, windows: StudyWindows
) -> None:
    """Refuse what cannot be split over the devices, or be saved."""
    if uses_ddp(experiment.trainer) and not strategy.epochs:
        raise InputError(
            f"DDP splits minibatches, and {spec.name} has none. "
            "Drop trainer=ddp; trainer.devices=2 alone spreads the folds over two devices."
        )
    if model.saveable:
        check_plain("model", spec.settings)
        check_plain("features", windows.frontend.features.origin()[1])
    elif len(requested_devices(experiment.trainer)) > 1:
        raise InputError(
            f"{spec.name} gets no checkpoint, so other processes cannot hand it back. Set trainer.devices=1."
        )
    else:
        note(f"{spec.name} is scored, but gets no checkpoint: only a pickle could hold it.")


def _check_folds(member: Member, model: Model, windows: StudyWindows, folds: Sequence[Fold]) -> None:
    """Refuse settings that these folds or windows cannot serve, and note those that can do nothing."""
    subjects = windows.table["subject"].to_numpy()
    if member.optimization.align != "none" and all(len(set(subjects[fold.learnt])) < 2 for fold in folds):
        raise InputError(
            "align needs two or more training subjects in a fold. Use protocol=cross_subject, or align=none."
        )
    if windows.centres.kind == "running" and not windows.study.order_known:
        note("The order in which these trials were recorded is not known, so adapt=running takes them as listed.")
    if not (member.context or model.recurrent):
        return
    setting = "context" if member.context else member.model.name
    if "window" in folds[0].units:
        raise InputError(
            f"{setting} reads the earlier windows of a trial, and this protocol puts those on both sides of a split. "
            "Use a protocol that holds out whole trials, such as cross_subject or within_subject."
        )
    if windows.table["trial"].is_unique:
        note(f"Each trial is one window, so {setting} has no past to use. Set a shorter window.length.")
    elif member.context and windows.frontend.features.timed:
        note("context averages these features sample by sample, which cancels rhythms. It suits features=de.")


class _Selector:
    """Makes the selections of each fold. Row ``w * len(bands) + b`` of the inputs is band b of window w.

    Args:
        can_continue: Whether a fitted model can go on learning.
        is_validated: Whether the model needs validation even when it has no settings to choose among.
    """

    def __init__(
        self,
        experiment: Experiment,
        member: Member,
        windows: StudyWindows,
        bands: Sequence[str],
        can_continue: bool,
        is_validated: bool,
    ) -> None:
        self._experiment = experiment
        self._member = member
        self._windows = windows
        self._table = windows.table
        self._bands = bands
        self._can_continue = can_continue
        self._candidates = member.model.candidates()
        self._validates_final = is_validated or len(self._candidates) > 1
        self._pretrainings: dict[str | None, list[Selection]] = {}

    def of_fold(self, fold: Fold) -> list[Selection]:
        # A tested fold is always validated, since sweepers need its score.
        splits = []
        if self._validates_final or not fold.is_final:
            splits = self._validation_splits(fold.name, fold.train, fold.units)
        tested = None if fold.is_final else fold.test
        if fold.pretrain is None:
            return self._of_bands(fold.stem, fold.train, splits, self._member.start, tested)
        if self._can_continue:
            pretraining = self._pretraining(fold.subject, fold.pretrain)
            return self._of_bands(fold.stem, fold.train, splits, pretraining, tested)
        note("This model cannot be fine-tuned, so it is fitted on the other subjects and the new one together.")
        splits = [(np.concatenate([fold.pretrain, train]), held_out) for train, held_out in splits]
        return self._of_bands(fold.stem, fold.learnt, splits, ())

    def _pretraining(self, subject: str | None, rows: np.ndarray) -> list[Selection]:
        """Give the selections on all other subjects, which the folds of one subject share."""
        if subject not in self._pretrainings:
            splits = self._validation_splits(f"without {subject}", rows, ("subject",))
            self._pretrainings[subject] = self._of_bands(f"without-{subject}", rows, splits, self._member.start)
        return self._pretrainings[subject]

    def _validation_splits(self, name: str, rows: np.ndarray, units: Sequence[str]) -> list[Split]:
        validation = self._experiment.validation
        seed = derive_seed(self._experiment.seed, name)
        splits = validation_splits(self._table.loc[rows], units, validation.folds, seed)[: validation.use]
        if splits:
            return splits
        if len(self._candidates) > 1:
            cause = f"fold {name} has too few trials to hold any out" if validation.use else "validation.use is 0"
            searched = listing(self._member.model.searched)
            raise InputError(f"Cannot choose model.{searched}: {cause}. Give one value instead.")
        if validation.use:
            note("Some folds have too few trials for validation. They train for all of trainer.max_epochs.")
        return []

    def _of_bands(
        self,
        name: str,
        rows: np.ndarray,
        splits: list[Split],
        starts: Sequence[Model | Selection],
        tested: np.ndarray | None = None,
    ) -> list[Selection]:
        usable = self._windows.without_artefacts(rows)
        if len(usable) < len(rows):
            rows = usable
            splits = [(self._among(train, usable), self._among(held_out, usable)) for train, held_out in splits]
        n_validated = sum(self._table.loc[held_out, "trial"].nunique() for _, held_out in splits)
        selections = []
        for index, band in enumerate(self._bands):
            band_name = f"{name}/{band}" if len(self._bands) > 1 else name
            selection = Selection(
                band_name,
                self._band_rows(rows, index),
                [(self._band_rows(train, index), self._band_rows(held_out, index)) for train, held_out in splits],
                derive_seed(self._experiment.seed, band_name),
                self._candidates,
                n_validated,
                calibrate=not self._experiment.is_ensemble,
                start=starts[index] if starts else None,
                unlabelled=None if tested is None else self._band_rows(tested, index),
            )
            selections.append(selection)
        return selections

    def _among(self, rows: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """Keep the ``usable`` rows of one side of a split, unless it would lose a class."""
        kept = rows[np.isin(rows, usable)]
        labels = self._table["label"]
        return kept if set(labels[kept]) == set(labels[rows]) else rows

    def _band_rows(self, windows: np.ndarray, band: int) -> Tensor:
        return torch.from_numpy(windows * len(self._bands) + band)
