"""Ready a recurrent network for the trials that it is about to train on."""

from emonet.models.networks.recurrent import Recurrent
from emonet.notes import note
from emonet.training.fit import Fit
from emonet.training.sequences import Sequences, shared_stimuli
from emonet.training.setup import Setup


def prepare_recurrent(fit: Fit, network: Recurrent, setup: Setup) -> None:
    """Set the network's spans, and note the options that cannot apply."""
    _set_spans(network, Sequences.of(fit.rows, network, setup), setup)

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
