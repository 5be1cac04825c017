"""Run a recurrent model over the trials among some windows, all trials at once."""

import numpy as np
import torch
from torch import Tensor

from emonet.data.recording import runs
from emonet.models.base import Model


def over_trials(
    model: Model, x: Tensor, trials: np.ndarray, state: Tensor | None = None, device: torch.device | None = None
) -> tuple[Tensor, Tensor]:
    """Give a recurrent model's output for each window, from that window and the earlier ones of its trial.

    Args:
        model: Has ``advance``.
        x: Features (windows, ...). The windows of a trial are adjacent, and in the order of time.
        trials: Each window's trial as a number, shape (windows,).
        state: Where the first trial stands, if it has begun before these windows.
        device: Where the model is, if not with ``x``. Only the trials in hand are moved there.

    Returns:
        The outputs (windows, outputs), and the state after the last window.
    """
    starts, lengths = runs(trials)
    # Trials of one length form a batch. One that goes on from a state is a batch of its own.
    batch_of_trial = lengths.copy()
    if state is not None:
        batch_of_trial[0] = 0
    outputs, places, final = [], [], x
    for batch in np.unique(batch_of_trial):
        chosen = np.flatnonzero(batch_of_trial == batch)
        rows = starts[chosen, None] + np.arange(lengths[chosen[0]])
        found, last_state = _advance(model, x, rows, state if batch == 0 else None, device or x.device)
        outputs.append(found)
        places.append(rows.ravel())
        if chosen[-1] == len(starts) - 1:
            final = last_state
    joined = torch.cat(outputs)
    original_order = torch.from_numpy(np.concatenate(places).argsort()).to(joined.device)
    return joined[original_order], final


def _advance(
    model: Model, x: Tensor, rows: np.ndarray, state: Tensor | None, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Run trials of one length, in halves if the GPU runs out of memory. ``rows`` has shape (trials, steps).

    Returns:
        The outputs (trials × steps, outputs), and the state after the last trial.
    """
    try:
        outputs, states = model.advance(x[torch.from_numpy(rows).to(x.device)].to(device), state)
        return outputs.flatten(0, 1), states[-1:]
    except torch.OutOfMemoryError:
        if len(rows) == 1:
            raise
    half = len(rows) // 2
    first, _ = _advance(model, x, rows[:half], None, device)
    second, last_state = _advance(model, x, rows[half:], None, device)
    return torch.cat([first, second]), last_state
