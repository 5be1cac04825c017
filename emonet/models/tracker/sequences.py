"""Turn training windows into one sequence for each subject and state."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from emonet.errors import InputError
from emonet.models.tracker.scaling import Scaling, within_fences
from emonet.notes import note

_FEWEST_BINS = 8


def training_drives(
    features: Tensor, fields: Mapping[str, Any], n_before: int, scaling: Scaling | None, robust: bool
) -> dict[tuple[str, int], Tensor]:
    """Fit the scaling, and give what drives each subject's states, (2, bins), unless it is flat.

    ``features`` has shape (windows, muscles, 2, bins), and ``fields`` gives each window's subject and order.
    """
    bins = _subjects_bins(features, fields, n_before)
    live = {subject: _varies(x) for subject, x in bins.items()}
    for muscle in range(features.shape[1]):
        flat_subjects = [subject for subject, is_live in live.items() if not is_live[muscle]]
        if len(flat_subjects) == len(live):
            raise InputError(
                f"Muscle {muscle + 1} is flat in every training subject, or has under {_FEWEST_BINS} bins. "
                "Check the channel in data.picks, or add trials."
            )
        for subject in flat_subjects:
            note(f"Subject {subject} is left out of EM for muscle {muscle + 1}, which is flat or too brief.")
    if scaling is not None:
        scaling.fit(list(bins.values()), list(live.values()), features)
        bins = {subject: scaling.of_itself(x) for subject, x in bins.items() if any(live[subject])}
    drives = {}
    for subject, x in bins.items():
        for state, varies in enumerate(_varies(x)):
            if varies:
                drives[subject, state] = within_fences(x[state]) if robust else x[state]
    return drives


def pad_drives(drives: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """Pad drives (2, bins) with zeros to one length.

    Returns:
        The log power, the log amplitude, and a mask that is 0 in the padding. Each has shape (drives, bins).
    """
    longest = max(drive.shape[-1] for drive in drives)
    padded = []
    for drive in drives:
        with_mask = F.pad(drive, (0, 0, 0, 1), value=1)
        padded.append(F.pad(with_mask, (0, longest - drive.shape[-1])))
    stacked = torch.stack(padded)
    return stacked[:, 0], stacked[:, 1], stacked[:, 2]


def _subjects_bins(features: Tensor, fields: Mapping[str, Any], n_before: int) -> dict[str, Tensor]:
    """Join each subject's windows in their order, as (muscles, 2, bins)."""
    subjects = np.asarray(fields["subject"])
    order = np.argsort(fields["order"], kind="stable")
    joined = {}
    for subject in np.unique(subjects):
        rows = torch.from_numpy(order[subjects[order] == subject]).to(features.device)
        windows = features.index_select(0, rows)[..., n_before:]
        joined[str(subject)] = windows.double().permute(1, 2, 0, 3).flatten(2)
    return joined


def _varies(x: Tensor) -> list[bool]:
    """Say for each row of (rows, 2, bins) whether EM has anything to fit."""
    spreads = (x[:, 0].amax(dim=1) - x[:, 0].amin(dim=1)).tolist()
    return [spread > 1e-4 and x.shape[-1] >= _FEWEST_BINS for spread in spreads]
