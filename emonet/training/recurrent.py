"""Ready a recurrent network for the trials that it is about to train on."""

import torch
from torch import nn

from emonet.models.networks.recurrent import Recurrent
from emonet.notes import note
from emonet.training.fit import Fit
from emonet.training.sequences import Sequences, shared_stimuli
from emonet.training.setup import Setup


def prepare_recurrent(fit: Fit, network: Recurrent, setup: Setup) -> None:
    """Set the network's spans, give it any layer that only training needs, and note the options that cannot apply."""
    _set_spans(network, Sequences.of(fit.rows, network, setup), setup)
    if network.stimulus_weight:
        _add_stimulus_head(network, setup)

    name = type(network).__name__
    optimization = setup.optimization
    if optimization.augment and optimization.augment.mixup:
        note(f"{name} reads whole trials, so augment.mixup does nothing. It mixes them itself: see model.viewings.")
    if optimization.align != "none" and network.viewings > 1:
        note(f"align needs each trial to be one subject's, so {name} mixes no viewings.")


def _set_spans(network: Recurrent, sequences: Sequences, setup: Setup) -> None:
    """A network that is already fitted keeps its spans, if they are longer."""
    longest = int(sequences.real.sum(dim=1).max())
    network.span.clamp_(min=longest)
    all_start_at_onset = sequences.place.max() == 0
    if not (network.time_locked and all_start_at_onset):
        network.timed_span.zero_()
    elif shared_stimuli(sequences, setup).max() >= 0:
        network.timed_span.clamp_(min=longest)


def _add_stimulus_head(network: Recurrent, setup: Setup) -> None:
    """Add the layer that names the stimulus, if any is shared. All fits get one size, so that they can be stacked."""
    all_rows = torch.arange(len(setup.y), device="cpu")
    n_stimuli = int(shared_stimuli(Sequences.of(all_rows, network, setup), setup).max()) + 1
    if n_stimuli < 2:
        return
    head = nn.utils.skip_init(nn.Linear, network.head.in_features, n_stimuli)
    for parameter in head.parameters():
        nn.init.zeros_(parameter)
    network.stimulus_head = head.to(network.head.weight)
