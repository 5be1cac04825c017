"""Turn training windows into one sequence for each subject and state."""

import numpy as np
import torch
from torch import Tensor

from emonet.errors import InputError
from emonet.models.base import TrainingSet
from emonet.models.tracker.scaling import Scaling, within_fences
from emonet.notes import note

_FEWEST_BINS = 8


def training_drives(
    data: TrainingSet, n_before: int, scaling: Scaling | None, robust: bool
) -> dict[tuple[str, int], Tensor]:
    """Fit the scaling, and give what drives each subject's states, (2, bins), unless it is flat."""
    bins = _subjects_bins(data, n_before)
    live = {subject: _varies(own) for subject, own in bins.items()}
    for muscle in range(data.x.shape[1]):
        if not any(flags[muscle] for flags in live.values()):
            raise InputError(
                f"Muscle {muscle + 1} is flat in every training subject, or has under {_FEWEST_BINS} bins. "
                "Check the channel in data.picks, or add trials."
            )
        for subject in (subject for subject, flags in live.items() if not flags[muscle]):
            note(f"Subject {subject} is left out of EM for muscle {muscle + 1}, which is flat or too brief.")
    if scaling is not None:
        scaling.fit(list(bins.values()), list(live.values()), data.x)
        bins = {subject: scaling.of_itself(own) for subject, own in bins.items() if any(live[subject])}
    return {
        (subject, state): within_fences(own[state]) if robust else own[state]
        for subject, own in bins.items()
        for state, varies in enumerate(_varies(own))
        if varies
    }


def _subjects_bins(data: TrainingSet, n_before: int) -> dict[str, Tensor]:
    """Join each subject's windows in their order, as (muscles, 2, bins)."""
    subjects, order = np.asarray(data.fields["subject"]), np.argsort(data.fields["order"], kind="stable")
    joined = {}
    for subject in np.unique(subjects):
        rows = torch.from_numpy(order[subjects[order] == subject]).to(data.x.device)
        own = data.x.index_select(0, rows)[..., n_before:]
        joined[str(subject)] = own.double().permute(1, 2, 0, 3).flatten(2)
    return joined


def _varies(x: Tensor) -> list[bool]:
    """Say for each row of (rows, 2, bins) whether EM has anything to fit."""
    spreads = (x[:, 0].amax(dim=1) - x[:, 0].amin(dim=1)).tolist()
    return [spread > 1e-4 and x.shape[-1] >= _FEWEST_BINS for spread in spreads]
