"""The one check of whether a score comes from weights that have seen its test trials.

Every score passes it: those of a run, of ``init=``, of a model given with fitted weights, and of ``emonet score``.
"""

from collections.abc import Sequence

import numpy as np

from emonet.data.fingerprint import was_seen
from emonet.errors import listing
from emonet.evaluation.protocols import Fold
from emonet.features.frontend.extraction import StudyWindows, hashed_channels
from emonet.models.history import History
from emonet.notes import note


def find_leak(windows: StudyWindows, folds: Sequence[Fold], histories: Sequence[History]) -> str | None:
    """Name the leak, if there is one, and note what to do about it.

    Args:
        windows: The study.
        folds: What is trained on and tested on in this run.
        histories: For each model that the run starts from, the trials that its weights have already learned from.

    Returns:
        "windows" if a fold trains and tests on one trial, "weights" if the starting weights have seen a test trial,
        and ``None`` otherwise.
    """
    trial = windows.trial_rank
    if any(np.isin(trial[fold.test], trial[fold.learnt]).any() for fold in folds):
        return "windows"
    if None in histories:
        note(
            "This checkpoint does not record its training data, so it cannot tell whether the study holds any. "
            "If it does, the scores are inflated."
        )
    known = {value for history in histories for value in history or ()}
    if not known:
        return None
    tested_ids = set(windows.table.loc[np.concatenate([fold.test for fold in folds]), "trial"])
    tested = [trial for trial in windows.study.trials if trial.id in tested_ids]
    seen = [trial for trial in tested if was_seen(known, trial, hashed_channels(windows.frontend, trial))]
    if not seen:
        return None
    files = dict.fromkeys(trial.recording.name for trial in seen)
    note(
        f"The checkpoint was trained on {len(seen)} of these {len(tested)} trials, in {listing(files, 5)}. "
        "The scores are inflated. Leave them out, with data.subjects."
    )
    return "weights"
