"""Penalties that make the training subjects look alike in a network's feature layer."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from emonet.errors import InputError
from emonet.models.base import Network, Weights, one_hot

ALIGNMENTS = ("none", "dann", "coral")
_HIDDEN = 64  # units of the adversary
_REVERSAL = 0.3  # at a strength of one; the full gradient makes a small network and its adversary oscillate


class Alignment(nn.Module):
    """A domain-adaptation penalty, with the training subjects as the domains.

    A network carries this as ``alignment`` while it trains, so that the adversary's weights train with its own.

    Args:
        kind: "dann" reverses the gradient of a classifier of subjects (Ganin et al. 2016). "coral" pulls each
            subject's mean and covariance towards the others' (Sun and Saenko 2016).
        strength: The weight of the penalty.
        network: The network to align.
        example: A batch of standardised features, which shows the width of the feature layer.
        n_subjects: Subjects that the adversary tells apart.
        seed: Decides the adversary's initial weights.
    """

    def __init__(
        self, kind: str, strength: float, network: Network, example: Tensor, n_subjects: int, seed: int
    ) -> None:
        super().__init__()
        self.kind = kind
        self.strength = strength
        self.layer = network.feature_layer or _last_layer(network, example)
        try:
            _, features = self.logits_and_features(network, lambda: network.logits(example))
        except AttributeError as error:
            raise InputError(f"feature_layer must name a module of the network: {error}.") from error
        if kind == "dann":
            with torch.random.fork_rng(devices=[]), torch.device("cpu"):
                torch.default_generator.manual_seed(seed)
                self.hidden = nn.Linear(features.shape[1], _HIDDEN)
                self.head = nn.Linear(_HIDDEN, n_subjects)
            self.to(example.dtype)

    def logits_and_features(self, network: Network, forward: Callable[[], Tensor]) -> tuple[Tensor, Tensor]:
        """Call ``forward``. Return its logits, and the input of the feature layer, shape (windows, width)."""
        layer_inputs = []
        layer = network.get_submodule(self.layer)
        with layer.register_forward_pre_hook(lambda _, inputs: layer_inputs.append(inputs[0])):
            logits = forward()
        return logits, layer_inputs[-1].reshape(len(logits), -1)

    def penalty(self, weights: Weights, features: Tensor, subjects: Tensor, progress: float) -> Tensor:
        """Return each member's penalty, shape (members,).

        Args:
            weights: The members' tensors by name, the adversary's among them.
            features: The input of the feature layer, shape (members, windows, width).
            subjects: Each window's subject as an index, shape (members, windows).
            progress: The share of the epochs that is done, from 0 to 1.
        """
        features = _standardised(features.to(weights["scaler.mean"].dtype))
        if self.kind == "coral":
            return self.strength * _moment_distance(features, subjects)
        # The reversal is phased in, since an adversary that knows nothing yet gives only noise.
        reversal = _REVERSAL * self.strength * min(1.0, 10 * progress)
        return _adversary_loss(weights, _reverse_gradient(features, reversal), subjects)


def _moment_distance(features: Tensor, subjects: Tensor) -> Tensor:
    """Estimate the squared distance between the subjects' first two moments, shape (members,).

    It is the mean of a quadratic kernel over pairs of windows of one subject, less that over pairs of two subjects.
    That has no bias, even with a few windows a subject.
    """
    _, n_windows, width = features.shape
    products = features @ features.mT / width
    kernel = products + products.square()
    same_subject = (subjects[..., None] == subjects[:, None]).to(features.dtype)
    within = same_subject - torch.eye(n_windows, dtype=features.dtype, device=features.device)
    across = 1 - same_subject

    def mean_over(pairs: Tensor) -> Tensor:
        return (kernel * pairs).sum(dim=(1, 2)) / pairs.sum(dim=(1, 2)).clamp_min(1)

    return mean_over(within) - mean_over(across)


def _reverse_gradient(features: Tensor, factor: float) -> Tensor:
    """Keep the values, and multiply their gradient by ``-factor``."""
    return (1 + factor) * features.detach() - factor * features


def _adversary_loss(weights: Weights, features: Tensor, subjects: Tensor) -> Tensor:
    """Return the cross-entropy of each member's classifier of subjects, shape (members,)."""

    def linear(name: str, inputs: Tensor) -> Tensor:
        bias = weights[f"alignment.{name}.bias"]
        matrix = weights[f"alignment.{name}.weight"]
        return torch.baddbmm(bias[:, None], inputs, matrix.mT)

    hidden = linear("hidden", features).relu()
    log_probabilities = linear("head", hidden).to(features.dtype).log_softmax(dim=-1)
    truth = one_hot(subjects, log_probabilities.shape[-1])
    return -(log_probabilities * truth).sum(dim=-1).mean(dim=1)


def _standardised(features: Tensor) -> Tensor:
    """Scale each member's batch as a whole, or shrinking the features would evade the penalty.

    The gradient does not grow with that scale. If it did, it would drown the labels' while the features are faint.
    """
    centred = features - features.mean(dim=1, keepdim=True)
    spread = (centred.square().mean(dim=(1, 2), keepdim=True) + 1e-8).sqrt()
    scaled = centred / spread
    gradient_factor = spread.detach().clamp_max(1)
    return scaled.detach() + gradient_factor * (scaled - scaled.detach())


def _last_layer(network: Network, example: Tensor) -> str:
    """Name the linear or convolutional layer that a forward pass calls last."""
    called: list[str] = []
    hooks = []
    for name, module in network.named_modules():
        if isinstance(module, nn.Linear | nn.Conv1d | nn.Conv2d | nn.Conv3d):
            hooks.append(module.register_forward_pre_hook(lambda *_, name=name: called.append(name)))
    network.logits(example)
    for hook in hooks:
        hook.remove()
    learned_layers = [module for module in network.modules() if list(module.parameters(recurse=False))]
    if not called or len(learned_layers) < 2:
        raise InputError(
            "align needs a network with learned features before its last linear layer. Name the module that takes "
            "them in the network's attribute feature_layer, or set align=none."
        )
    return called[-1]
