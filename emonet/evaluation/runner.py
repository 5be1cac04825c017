"""A run: from a study to checkpoints, held-out predictions and scores."""

import logging
import platform
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version
from statistics import fmean
from typing import Any

import pandas as pd
import torch
from torch import Tensor

import emonet
from emonet.data.study import Study
from emonet.errors import check_choice, check_count, listing
from emonet.evaluation.folder import RunFolder
from emonet.evaluation.planning import Validation, plan_tasks
from emonet.evaluation.protocols import Fold, Protocol
from emonet.evaluation.selection import Progress, Task, fit_tasks
from emonet.evaluation.summary import summarise
from emonet.evaluation.windows import extract_windows, fingerprint
from emonet.features.base import Features
from emonet.features.preprocess import Preprocess
from emonet.features.windows import Windowing
from emonet.inference.checkpoint import save
from emonet.inference.decoder import Decoder, logits_of, prediction_table
from emonet.inference.frontend import Frontend
from emonet.models.blueprint import Blueprint
from emonet.models.per_band import PerBand
from emonet.training.engine import Engine, training_device

log = logging.getLogger(__name__)

RESULTS_VERSION = 1
_LIBRARIES = ("torch", "lightning", "mne", "numpy", "scipy", "scikit-learn")
_IDENTITY = ["subject", "session", "trial", "file", "fold", "label"]


@dataclass
class Experiment:
    """Everything that decides a run, apart from the data. The fields are the config's keys."""

    preprocess: Preprocess
    window: Windowing
    features: Features
    model: Blueprint
    protocol: Protocol
    validation: Validation
    adapt: str
    per_band: bool
    trainer: Mapping[str, Any]
    seed: int

    def __post_init__(self) -> None:
        check_choice("adapt", self.adapt, ("none", "subject"))
        check_choice("per_band", self.per_band, (False, True))
        check_count("seed", self.seed, least=0)


class Run:
    """Construction checks the input and computes features. ``execute`` trains, and is the first to write."""

    def __init__(self, study: Study, experiment: Experiment, progress: Progress) -> None:
        self.study, self.experiment, self.progress = study, experiment, progress
        protocol, features = experiment.protocol, experiment.features
        device = training_device(experiment.trainer)
        sfreq = experiment.preprocess.sfreq or _common_rate(study)
        self.frontend = Frontend(
            study.channels, sfreq, experiment.preprocess, experiment.window, features, study.rename
        )
        self.bands = list(features.bands) if experiment.per_band else ["all"]
        if protocol.leaky:
            log.warning(
                f"protocol={protocol.name} trains and tests on the same trials. Its scores are inflated."
            )
        else:
            protocol.plan(study.table, experiment.seed)  # refuse now, not after the features

        advance = progress("Features", len(study.trials))
        windows = extract_windows(study, self.frontend, protocol.units(study.table), device, advance)
        self.table, self.x = windows.table, windows.x
        self.centres = self._centre_subjects() if experiment.adapt == "subject" else {}

        x = self.x
        if experiment.per_band:
            x = x.movedim(features.band_axis, 1).flatten(0, 1).unsqueeze(features.band_axis)
        y = torch.from_numpy(pd.Index(study.classes).get_indexer(self.table["label"]))
        self.engine = Engine(x, y.repeat_interleave(len(self.bands)), experiment.trainer)
        blueprint = experiment.model.bind(
            channels=study.channels,
            positions=study.positions,
            n_channels=len(study.channels),
            n_bands=x.shape[features.band_axis],
            n_features=x[0].numel(),
            n_classes=len(study.classes),
        )
        for candidate in blueprint.candidates():
            candidate.build()  # refuses bad settings
        folds = protocol.plan(self.table, experiment.seed)
        self.tasks = plan_tasks(
            folds, self.table, blueprint, experiment.validation, self.bands, experiment.seed
        )

    def execute(self, folder: RunFolder, notes: list[str]) -> dict[str, Any]:
        """Fit and test every fold, fill ``folder``, and give the content of results.json."""
        folder.claim()
        owners = {task: fold for fold, tasks in self.tasks.items() for task in tasks}
        fitted: set[Task] = set()
        tables: dict[Fold, dict[str | None, pd.DataFrame]] = {}
        for task in fit_tasks(list(owners), self.engine, self.progress):
            fitted.add(task)
            fold = owners[task]
            if fitted.issuperset(self.tasks[fold]):
                decoder = self._decoder(fold)
                save(decoder, folder.checkpoint(fold))
                if not fold.is_final:
                    tables[fold] = self._predict(fold, decoder.to(self.engine.device))
                for done in self.tasks[fold]:
                    del done.model  # some models hold their training data

        def joined(band: str | None) -> pd.DataFrame:
            return pd.concat([each[band] for each in tables.values()]).sort_index()

        results = self._results(joined(None), notes)
        if self.experiment.per_band:
            results["bands"] = {
                band: summarise(joined(band), self.study.classes, self.experiment.seed) for band in self.bands
            }
        folder.finish(joined(None), results)
        return results

    def _centre_subjects(self) -> dict[str, Tensor]:
        features, centres = self.experiment.features, {}
        for subject, rows in self.table.groupby("subject").indices.items():
            centres[subject] = features.centre(self.x[rows])
            self.x[rows] = features.recentre(self.x[rows], centres[subject])
        return centres

    def _decoder(self, fold: Fold) -> Decoder:
        tasks, features = self.tasks[fold], self.experiment.features
        members = [task.model for task in tasks]
        model = PerBand(members, features.band_axis) if self.experiment.per_band else members[0]
        centre, whose = None, None
        if self.centres:
            people = self.table["subject"][fold.train if fold.is_final else fold.test].unique()
            if len(people) == 1:
                centre, whose = self.centres[people[0]], f"subject {people[0]}"
            else:
                people = self.table["subject"][fold.train].unique()
                centre = features.centre(torch.stack([self.centres[name] for name in people]))
        return Decoder(
            self.frontend, model, [task.blueprint for task in tasks], self.study.classes, centre, whose
        )

    def _predict(self, fold: Fold, decoder: Decoder) -> dict[str | None, pd.DataFrame]:
        """Give the fold's rows of predictions.csv under ``None``, and those of each band's own model."""
        rows = self.table.loc[fold.test].assign(fold=fold.name)
        x, onsets = self.x[fold.test], rows["onset"].to_numpy()
        tables: dict[str | None, pd.DataFrame] = {None: decoder.tabulate(x, onsets)}
        if isinstance(decoder.model, PerBand):
            logits = logits_of(decoder.model.band_logits, x, self.engine.device)
            for band, each in zip(self.bands, logits.unbind(dim=1), strict=True):
                tables[band] = prediction_table(each.exp().numpy(), onsets, decoder.classes)
        return {band: rows[_IDENTITY].join(table.set_index(rows.index)) for band, table in tables.items()}

    def _results(self, predictions: pd.DataFrame, notes: list[str]) -> dict[str, Any]:
        study, experiment = self.study, self.experiment
        fits = [
            {
                "fold": None if fold.is_final else fold.name,
                "subject": fold.subject,
                "band": band if experiment.per_band else None,
                "n_train": len(task.rows),
                "n_test": len(fold.test),
                "chosen": {name: task.blueprint.settings[name] for name in experiment.model.searched},
                "epochs": task.epochs,
                "validation_score": task.score,
            }
            for fold, tasks in self.tasks.items()
            for band, task in zip(self.bands, tasks, strict=True)
        ]
        validated = [
            t.score
            for f, tasks in self.tasks.items()
            for t in tasks
            if not f.is_final and t.score is not None
        ]
        return {
            "format_version": RESULTS_VERSION,
            "model": experiment.model.cls.__name__,
            "protocol": experiment.protocol.name,
            "adapt": experiment.adapt,
            "leaky": experiment.protocol.leaky,
            "classes": study.classes,
            **summarise(predictions, study.classes, experiment.seed),
            "validation_score": fmean(validated) if validated else None,
            "fits": fits,
            "data": {
                "name": study.name,
                "simulated": study.simulated,
                "subjects": self.table["subject"].nunique(),
                "trials": self.table["trial"].nunique(),
                "windows": len(self.table),
                "channels": study.channels,
                "sfreq": self.frontend.sfreq,
            },
            "fingerprint": fingerprint(study),
            "notes": notes,
            "seed": experiment.seed,
            "versions": {"emonet": emonet.__version__, "python": platform.python_version()}
            | {name: version(name) for name in _LIBRARIES},
        }


def _common_rate(study: Study) -> float:
    rates = sorted({trial.recording.sfreq for trial in study.trials})
    if len(rates) > 1:
        log.warning(
            f"The recordings have rates of {listing(f'{rate:g}' for rate in rates)} Hz. All go to the lowest."
        )
    return rates[0]
