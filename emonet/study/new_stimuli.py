"""The second score of an emotion study: on stimuli that the model was not trained on."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from emonet.errors import InputError
from emonet.evaluation.design import Design
from emonet.evaluation.new_stimuli import new_stimulus_folds, shares_stimuli
from emonet.evaluation.protocols import Fold
from emonet.features.frontend.extraction import StudyWindows
from emonet.notes import muted_notes
from emonet.progress import Advance, Progress
from emonet.study.checkpoints import Checkpoints
from emonet.study.experiment import Experiment
from emonet.study.fitting import fit_decoders
from emonet.study.planning import Plan, plan_members
from emonet.study.scoring import score_folds


def score_new_stimuli(
    experiment: Experiment,
    windows: StudyWindows,
    folds: Sequence[Fold],
    plans: Sequence[Plan],
    scratch: Path,
    progress: Progress,
) -> dict[str, Any] | None:
    """Fit the experiment again without some stimuli, and test it on those. ``folds`` and ``plans`` are the run's.

    Returns:
        The scores, in the layout of results.json; or under "unchecked" the reason why there are none; or ``None`` if
        the run's own test stimuli are new.
    """
    unnamed = windows.table["stimulus"] == ""
    if unnamed.all():
        return {"unchecked": "no stimulus column is known. Name one with data.stimulus"}
    if unnamed.any():
        return {"unchecked": "some trials name no stimulus. Fill that column"}
    if not shares_stimuli(windows.table, folds):
        return None
    if any(plan.history != [] for plan in plans):
        return {"unchecked": "the weights that the run starts from may know these stimuli"}

    def stage(name: str, total: int) -> Advance:
        return progress(f"{name}, for new stimuli", total)

    experiment = replace(experiment, make_logger=None)
    try:
        # Its notes would repeat the run's, or speak of folds that the user never sees.
        with muted_notes():
            new_folds = new_stimulus_folds(windows.table, folds, experiment.seed)
            new_plans = plan_members(experiment, windows, new_folds, stage)
            folder = scratch / "checkpoints" if all(plan.saveable for plan in plans) else None
            checkpoints = Checkpoints(folder, experiment.device, experiment.code)
            fit_decoders(experiment, windows, new_plans, checkpoints, scratch, scratch / "logs", stage)
            design = Design(windows.study, windows.table, new_folds)
            _, scores = score_folds(checkpoints.load, windows, design, experiment.seed)
    except InputError as error:  # too few stimuli for this model must not cost the run its own score
        return {"unchecked": str(error).rstrip(".")}
    return scores | {"n_folds": len(new_folds)}
