"""A run: from a study to checkpoints, held-out predictions, scores and a report."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from emonet.data.study import Study
from emonet.evaluation.controls import control_caveats
from emonet.evaluation.design import Design
from emonet.evaluation.protocols import Fold
from emonet.features.frontend.extraction import StudyWindows, extract_windows
from emonet.features.frontend.preparation import make_frontends
from emonet.inference.decoder import Decoder
from emonet.notes import note
from emonet.progress import Progress, silent
from emonet.report.reports import report_run
from emonet.runtime.devices import memory_advice
from emonet.study.checkpoints import Checkpoints
from emonet.study.controls import score_controls
from emonet.study.experiment import Experiment
from emonet.study.fitting import fit_decoders
from emonet.study.folder import RunFolder
from emonet.study.leaks import find_leak
from emonet.study.new_stimuli import score_new_stimuli
from emonet.study.planning import plan_members
from emonet.study.pretrained import start_from
from emonet.study.provenance import (
    code_hashes,
    describe_decoders,
    describe_plans,
    describe_run,
    describe_windows,
    inputs_hash,
    named_file_hashes,
)
from emonet.study.result import Result
from emonet.study.scoring import score_folds


@memory_advice()
def run_study(study: Study, experiment: Experiment, folder: RunFolder, progress: Progress, notes: list[str]) -> Result:
    """Fit and test every fold that an earlier attempt has not, and write the run's folder.

    ``notes`` is the list that ``collect_notes`` fills meanwhile. results.json keeps it.
    """
    experiment, windows = extract(study, experiment, progress, controls=True)
    folds = experiment.protocol.plan(windows.table, experiment.seed)
    plans = plan_members(experiment, windows, folds, progress)
    leak = find_leak(windows, folds, [plan.history for plan in plans])
    if experiment.protocol.leaky:
        leak = "windows"
    saveable = all(plan.saveable for plan in plans)
    checkpoints = Checkpoints(folder.path / "checkpoints" if saveable else None, experiment.device, experiment.code)

    needs = {name for plan in plans for name in plan.needs}
    inputs = inputs_hash(windows, folds, needs, experiment.init)
    with folder.claim(inputs, code_hashes(experiment.code) | named_file_hashes(plans)) as finished:
        if finished:
            note(f"{folder.path} holds this run, already finished. Nothing was trained.")
            predictions = folder.read_predictions(finished)
            if saveable:
                report_run(folder.path, finished, predictions, folder.config, windows, folds, checkpoints.load)
            return Result(finished, predictions, _final_decoders(checkpoints, folds))

        fit_decoders(experiment, windows, plans, checkpoints, folder.scratch, folder.path / "logs", progress)
        design = Design(windows.study, windows.table, folds)
        predictions, scores = score_folds(checkpoints.load, windows, design, experiment.seed)
        scores["new_stimuli"] = None
        if experiment.new_stimuli and not leak:
            scratch = folder.scratch / "new-stimuli"
            scores["new_stimuli"] = score_new_stimuli(experiment, windows, folds, plans, scratch, progress)

        results = describe_decoders(checkpoints.load, folds) | describe_run(experiment, leak) | scores
        results |= describe_plans(plans)
        results |= describe_windows(windows, folds, notes, experiment.seed) | folder.identity
        results["controls"] = {} if leak else score_controls(windows, folds)
        results["caveats"] |= control_caveats(results)
        folder.write_table("predictions", predictions)
        report_run(folder.path, results, predictions, folder.config, windows, folds, checkpoints.load)
        results = folder.finish(results)
    return Result(results, predictions, _final_decoders(checkpoints, folds))


@memory_advice()
def fit_everything(study: Study, experiment: Experiment) -> Decoder:
    """Fit the one fold of a protocol that tests nothing. Nothing stays on disk."""
    experiment, windows = extract(study, experiment, silent)
    (fold,) = experiment.protocol.plan(windows.table, experiment.seed)
    plans = plan_members(experiment, windows, [fold], silent)
    checkpoints = Checkpoints(None, experiment.device)
    with TemporaryDirectory() as scratch:
        fit_decoders(experiment, windows, plans, checkpoints, Path(scratch), Path(scratch), silent)
    return checkpoints.load(fold)


def extract(
    study: Study, experiment: Experiment, progress: Progress, *, controls: bool = False
) -> tuple[Experiment, StudyWindows]:
    """Compute each member's features for every window.

    With ``init``, the checkpoint's preprocessing, features and network replace the configured ones. That is why the
    experiment is given back.
    """
    if experiment.init:
        study, experiment, frontend = start_from(experiment.init, study, experiment)
        frontends = {"": frontend}
    else:
        features = {member.name: member.features for member in experiment.members}
        frontends = make_frontends(study, experiment.preprocess, experiment.window, features)
    protocol = experiment.protocol
    if protocol.leaky:
        note(f"protocol={protocol.name} trains and tests on the same trials. Its scores are inflated.")
    else:
        protocol.plan(study.table, experiment.seed)  # so that too few trials are refused before the features
    windows = extract_windows(
        study,
        frontends,
        protocol.units(study.table),
        adapt=experiment.adapt,
        device=experiment.device,
        cache=experiment.cache,
        progress=progress,
        controls=controls,
    )
    return experiment, windows


def _final_decoders(checkpoints: Checkpoints, folds: Sequence[Fold]) -> dict[str | None, Decoder]:
    return {fold.subject: checkpoints.load(fold) for fold in folds if fold.is_final and fold in checkpoints}
