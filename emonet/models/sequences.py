"""Run a recurrent model over the trials among some windows, all trials at once."""

import numpy as np
import torch
from torch import Tensor

from emonet.data.recording import runs
from emonet.models.base import Model


def over_trials(model: Model, x: Tensor, trials: np.ndarray, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Give a recurrent model's output for each window, from that window and the earlier ones of its trial.

    Args:
        model: Has ``advance``.
        x: Features (windows, ...). The windows of a trial are adjacent, and in the order of time.
        trials: Each window's trial as a number, shape (windows,).
        state: Where the first trial stands, if it has begun before these windows.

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
        found, states = model.advance(x[torch.from_numpy(rows).to(x.device)], state if batch == 0 else None)
        outputs.append(found.flatten(0, 1))
        places.append(rows.ravel())
        if chosen[-1] == len(starts) - 1:
            final = states[-1:]
    original_order = torch.from_numpy(np.concatenate(places).argsort()).to(x.device)
    return torch.cat(outputs)[original_order], final
