"""EM for the sequences of several fits at once, in parts that the device has room for."""

from collections.abc import Generator, Sequence
from itertools import islice

import torch
from torch import Tensor
from torch.nn import functional as F

from emonet.models.base import Figures
from emonet.models.tracker.em import Estimate, fit_sequences
from emonet.models.tracker.filtering import Observed, Parameters

BYTES_PER_BIN = 400  # of a sequence under EM: some fifty arrays of float64


def fit_all(
    of_fits: Sequence[Observed], tol: float, max_iter: int, device: torch.device, budget: int
) -> Generator[list[Figures], None, list[Estimate]]:
    """Run EM on the device, and return each fit's estimate on the CPU. Yield the figures of every fit after a round.

    Args:
        of_fits: Each fit's features (sequences, bins), on the CPU.
        tol: As in ``fit_sequences``.
        max_iter: Most rounds for any sequence.
        device: Where to compute.
        budget: The bytes that may be taken there.
    """
    sizes = [len(seen.z) for seen in of_fits]
    joined = Observed(*(_joined(of_field) for of_field in zip(*of_fits, strict=True)))
    n_sequences, n_bins = joined.z.shape
    n_at_once = max(1, budget // (BYTES_PER_BIN * n_bins))
    converged = torch.zeros(n_sequences, dtype=torch.bool, device="cpu")
    tables = []
    for start in range(0, n_sequences, n_at_once):
        part = slice(start, start + n_at_once)
        seen = Observed(*(field[part].to(device) for field in joined))
        for estimate in islice(fit_sequences(seen, tol), max_iter):
            has_run = torch.zeros_like(converged)
            has_run[part] = ~converged[part]
            converged[part] = estimate.converged.cpu()
            yield _figures(has_run.split(sizes), converged.split(sizes))
        tables.append(torch.cat([*estimate.parameters, estimate.steps[:, None]], dim=1).cpu())

    estimates = []
    for table, has_converged in zip(torch.cat(tables).split(sizes), converged.split(sizes), strict=True):
        *parameters, steps = table.split(1, dim=1)
        estimates.append(Estimate(Parameters(*parameters), has_converged, steps[:, 0]))
    return estimates


def _joined(arrays: Sequence[Tensor]) -> Tensor:
    """Pad arrays (sequences, bins) with zeros to one length, and join their sequences."""
    longest = max(array.shape[1] for array in arrays)
    return torch.cat([F.pad(array, (0, longest - array.shape[1])) for array in arrays])


def _figures(has_run: Sequence[Tensor], converged: Sequence[Tensor]) -> list[Figures]:
    """Count the converged sequences of each fit that took part in a round."""
    figures: list[Figures] = []
    for ran, has_converged in zip(has_run, converged, strict=True):
        figures.append({"converged_subjects": int(has_converged.sum())} if ran.any() else {})
    return figures
