"""What training needs of a network that reads a trial's windows in order."""

from typing import Any

import torch
from torch import Tensor, nn

from emonet.errors import check_choice, check_count
from emonet.models.base import Network, Weights


class Recurrent(Network):
    """A network that trains on sequences: the consecutive windows of a trial.

    A subclass defines ``stacked_features``, and has a linear layer ``head`` that turns them into logits.

    Args:
        memory: The most windows in a sequence. A longer trial is cut into several.
        epochs: Epochs over which the learning rate falls to zero. A small study gets enough for ``min_steps``.
        viewings: How many viewings of a stimulus are mixed into one training sequence; 1 mixes none.
        time_locked: Whether it learns what happens at each moment of the stimuli. That takes trials that share a
            stimulus, and none longer than ``memory``.
        training: The settings of ``Network``. Here ``batch_size`` counts sequences.
    """

    recurrent = True
    feature_layer = "head"
    head: nn.Linear
    #: The number of windows in the longest sequence that the network was trained on, shape ().
    span: Tensor
    #: The number of windows after a trial's start for which it has learned something of their own, shape ().
    timed_span: Tensor

    def __init__(self, *, memory: int, epochs: int, viewings: int, time_locked: bool, **training: Any) -> None:
        super().__init__(**training)
        check_count("model.memory", memory)
        check_count("model.epochs", epochs)
        check_count("model.viewings", viewings)
        check_choice("model.time_locked", time_locked, (False, True))
        self.memory = memory
        self.epochs = epochs
        self.viewings = viewings
        self.time_locked = time_locked
        self.register_buffer("span", torch.ones(()))
        self.register_buffer("timed_span", torch.zeros(()))

    def stacked_features(self, weights: Weights, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Run many networks of this architecture up to their last layer, each on its own sequences.

        Args:
            weights: As ``stacked_logits`` takes them.
            x: Standardised features, shape (members, sequences, steps, ...).
            state: What the last call gave for these sequences. Without it they start here, and ``steps`` may not
                exceed ``span``.

        Returns:
            The input of ``head``, shape (members, sequences, steps, width), each from the past alone; and the state
            after the last step, shape (members, sequences, size).
        """
        raise NotImplementedError

    def initial_state(self, x: Tensor) -> Tensor:
        """Give the state (trials, size) before the first window of trials ``x`` (trials, steps, ...)."""
        raise NotImplementedError

    def stacked_logits(self, weights: Weights, x: Tensor) -> Tensor:
        """Turn sequences (members, sequences, steps, ...) into logits (members, sequences × steps, classes)."""
        features, _ = self.stacked_features(weights, x)
        return linear(weights, "head", features).flatten(1, 2)

    def logits(self, x: Tensor) -> Tensor:
        """Turn the standardised features of one trial (windows, ...) into logits (windows, classes)."""
        logits, _ = self._run(x[None], None)
        return logits[0]

    def advance(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        standardised = self.scaler(x.flatten(0, 1)).view(x.shape)
        logits, state = self._run(standardised, state)
        return self.outputs_of(logits), state

    def as_stack(self) -> dict[str, Tensor]:
        """Give the network's own tensors as the weights of a stack of one."""
        tensors = [*self.named_parameters(), *self.named_buffers()]
        return {name: tensor[None] for name, tensor in tensors}

    def _run(self, x: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        """As ``advance``, from standardised features to logits."""
        if state is None:
            state = self.initial_state(x)
        features, states = self.stacked_features(self.as_stack(), x[None], state[None])
        logits = self.head(features[0].flatten(0, 1))
        return logits.unflatten(0, x.shape[:2]), states[0]


def linear(weights: Weights, layer: str, x: Tensor) -> Tensor:
    """Apply each member's linear ``layer`` to the last axis of ``x`` (members, ..., inputs)."""
    rows = x.flatten(1, -2)
    outputs = torch.baddbmm(weights[f"{layer}.bias"][:, None], rows, weights[f"{layer}.weight"].mT)
    return outputs.unflatten(1, x.shape[1:-1])
