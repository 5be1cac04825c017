"""A run: from a study to checkpoints, held-out predictions, scores and a report."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import pandas as pd
import torch

from emonet.analysis.importance import importance_charts
from emonet.data.study import Study
from emonet.evaluation.design import Design
from emonet.evaluation.protocols import Fold
from emonet.features.frontend.extraction import StudyWindows, extract_windows
from emonet.features.frontend.preparation import joined_frontend, make_frontend
from emonet.inference.decoder import Decoder
from emonet.notes import note
from emonet.progress import Progress, silent
from emonet.report.reports import report_run
from emonet.runtime.devices import memory_advice, requested_devices
from emonet.study.decoders import Decoders
from emonet.study.ensemble import Members
from emonet.study.experiment import Experiment
from emonet.study.finetuning import Pretrained
from emonet.study.fitting import Fits
from emonet.study.folder import RunFolder
from emonet.study.provenance import code_hashes, describe_windows, inputs_hash
from emonet.study.scoring import score_folds


class Run(NamedTuple):
    """``results`` is the content of results.json."""

    results: dict[str, Any]
    folds: Sequence[Fold]
    decoders: Decoders
    folder: Path

    def predictions(self) -> pd.DataFrame:
        """Read predictions.csv, with its text as it was before spreadsheets were guarded against."""
        texts = [
            "subject",
            "session",
            "trial",
            "file",
            "fold",
            *([] if self.results.get("targets") else ["label", "prediction"]),
        ]
        table = pd.read_csv(self.folder / "predictions.csv", dtype=dict.fromkeys(texts, str), keep_default_na=False)
        return table.assign(**{name: table[name].str.replace(r"^'(?=[=+\-@\t\r])", "", regex=True) for name in texts})


@memory_advice()
def run_study(study: Study, experiment: Experiment, folder: RunFolder, progress: Progress, notes: list[str]) -> Run:
    """Fit and test every fold that an earlier attempt has not."""
    experiment, windows, folds, fits, start = _prepare(study, experiment, progress)
    checkpoints = folder.path / "checkpoints" if fits.saveable else None
    decoders = Decoders(checkpoints, windows, experiment, start.trained_on if start else ())
    uses = {"What the model uses": importance_charts(decoders, windows, folds, experiment.seed)}
    report = partial(
        report_run, folder.path, config=folder.config, windows=windows, folds=folds, decoder_of=decoders, extra=uses
    )

    inputs = inputs_hash(windows, folds, fits.needs, start.digest if start else "")
    with folder.claim(inputs, code_hashes(experiment.code)) as results:
        if results:
            note(f"{folder.path} holds this run, already finished. Nothing was trained.")
            if fits.saveable:
                report(results)
        else:
            fits.fit(decoders, folder.scratch, folder.path / "logs", progress)
            design = Design(windows.study, windows.table, folds)
            predictions, scores = score_folds(decoders, windows, design, experiment.seed)
            results = (
                _describe(experiment, folds, decoders)
                | scores
                | describe_windows(windows, folds, notes, experiment.seed)
            )
            folder.finish({"predictions": predictions}, results, partial(report, results))
    return Run(results, folds, decoders, folder.path)


@memory_advice()
def fit_everything(study: Study, experiment: Experiment) -> Decoder:
    """Fit one decoder on all trials, and test none. Nothing stays on disk."""
    experiment, windows, (fold,), fits, start = _prepare(study, experiment, silent)
    decoders = Decoders(None, windows, experiment, start.trained_on if start else ())
    with TemporaryDirectory() as scratch:
        fits.fit(decoders, Path(scratch), Path(scratch), silent)
    return decoders(fold)


def _prepare(
    study: Study, experiment: Experiment, progress: Progress
) -> tuple[Experiment, StudyWindows, Sequence[Fold], Fits | Members, Pretrained | None]:
    """Do all that comes before training. A checkpoint to start from has its say in the experiment."""
    if start := Pretrained(experiment.init, study, experiment) if experiment.init else None:
        study, experiment = start.study, start.experiment
    windows = study_windows(study, experiment, start, progress)
    folds = experiment.protocol.plan(windows.table, experiment.seed)
    if experiment.members:
        return experiment, windows, folds, Members(experiment, windows, folds, progress), None
    fits = Fits(experiment, windows, folds, progress)
    if start:
        start.seed(fits.plan.tasks.values())
    return experiment, windows, folds, fits, start


def study_windows(study: Study, experiment: Experiment, start: Pretrained | None, progress: Progress) -> StudyWindows:
    protocol, device = experiment.protocol, requested_devices(experiment.trainer)[0]
    if start:
        frontend = start.frontend
    elif parts := [member.features for member in experiment.members.values()]:
        frontend = joined_frontend(study, experiment.preprocess, experiment.window, parts)
    else:
        frontend = make_frontend(study, experiment.preprocess, experiment.window, experiment.features)
    if protocol.leaky:
        note(f"protocol={protocol.name} trains and tests on the same trials. Its scores are inflated.")
    else:
        protocol.plan(study.table, experiment.seed)  # refuse now, not after the features
    units = protocol.units(study.table)
    return extract_windows(
        study, frontend, units, adapt=experiment.adapt, device=device, cache=experiment.cache, progress=progress
    )


def _describe(experiment: Experiment, folds: Sequence[Fold], decoders: Decoders) -> dict[str, Any]:
    fits: list[dict[str, Any]] = []
    for fold, decoder in zip(folds, map(decoders, folds), strict=True):
        for part, fit in zip(decoder.parts if decoder.per_band else [""], decoder.fits, strict=True):
            names = {"fold": None if fold.is_final else fold.name, "subject": fold.subject, "band": part or None}
            fits.append(
                names | {key: value for key, value in fit.items() if key != "curves"}
            )  # the checkpoint has those
    validated = [fit["validation_score"] for fit in fits if fit["fold"] and fit["validation_score"] is not None]
    return {
        "model": experiment.model.cls.__name__,
        "protocol": experiment.protocol.name,
        "adapt": experiment.adapt,
        "align": experiment.optimization.align,
        "smooth": experiment.smooth,
        "leaky": experiment.protocol.leaky,
        "validation_score": fmean(validated) if validated else None,
        "fits": fits,
        "resources": {"device": str(requested_devices(experiment.trainer)[0]), "threads": torch.get_num_threads()},
    }
