"""A gated recurrent network that gathers evidence over the windows of a trial."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from emonet.errors import InputError, check_choice, check_count, check_number
from emonet.features.maps import Positions
from emonet.models.base import Weights, one_hot
from emonet.models.keyed_random import KeyedRandom
from emonet.models.networks.hcnn import HCNN
from emonet.models.networks.recurrent import Recurrent, linear

_CLIP = 4.0  # standard deviations
_SLOWEST = 30  # windows: the longest time constant of an untrained unit
_TYPICAL_MAGNITUDE = 0.45  # of an untrained linear encoder's outputs
_TIMING_SCALE = 5.0  # Adam moves all weights alike, and each of these has only one input to move a gain with
_UNTIMED_SHARE = 0.2  # of the training sequences, so that the network also works where the onset is long past


class GRU(Recurrent):
    """An encoder of each window, a GRU (Cho et al. 2014), and a running sum of the codes that the GRU lets in.

        zₜ = encoder(xₜ)
        hₜ = GRU(zₜ, hₜ₋₁)
        sₜ = Σₖ≤ₜ (1 + G hₖ + pₖ) ⊙ zₖ / √t
        outputₜ = W [hₜ, sₜ]

    pₖ is a learned gain for the k-th window after the stimulus's onset. Past the longest sequence that the network
    was trained on, pₖ is zero, and the sum forgets at the rate that keeps its scale.

    It takes features of any shape. With ``encoder="hcnn"`` they must be (windows, channels, bands).

    Args:
        n_features: Number of features in a window.
        n_classes: Number of classes.
        encoder: "linear" or "hcnn".
        width: Numbers in the code of a window.
        hidden: Units of the GRU.
        input_dropout: Share of the features that training drops.
        dropout: Share of the last layer's inputs that training drops.
        channels: Electrode names, for HCNN.
        n_bands: Number of bands, for HCNN.
        positions: Head coordinates in metres, for HCNN's electrodes that have no 10-05 name.
        training: The other settings of ``Recurrent`` and ``Network``.

    Examples:
        Train on 19 simulated trials of 10 windows. The last trial then gets an output for each of its windows:

        >>> import emonet
        >>> import torch
        >>> from emonet.models import GRU
        >>> _ = torch.manual_seed(0)
        >>> trial = torch.arange(200) // 10
        >>> y = trial % 2
        >>> x = torch.randn(200, 6) + 2 * y[:, None]
        >>> model = emonet.fit(GRU(n_features=6, n_classes=2), x[:190], y[:190], fields={"trial": trial[:190]})
        >>> model(x[190:]).argmax(dim=1).tolist()
        [1, 1, 1, 1, 1, 1, 1, 1, 1, 1]
    """

    def __init__(
        self,
        n_features: int,
        n_classes: int,
        encoder: str = "linear",
        width: int = 128,
        hidden: int = 32,
        input_dropout: float = 0.1,
        dropout: float = 0.2,
        channels: Sequence[str] = (),
        n_bands: int = 1,
        positions: Positions | None = None,
        memory: int = 60,
        epochs: int = 15,
        viewings: int = 3,
        time_locked: bool = True,
        lr: float = 0.01,
        batch_size: int = 64,
        weight_decay: float = 0.1,
        min_steps: int = 100,
        label_smoothing: float = 0.1,
        temperature_scaling: bool = True,
        **training: Any,
    ) -> None:
        super().__init__(
            memory=memory,
            epochs=epochs,
            viewings=viewings,
            time_locked=time_locked,
            lr=lr,
            batch_size=batch_size,
            weight_decay=weight_decay,
            min_steps=min_steps,
            label_smoothing=label_smoothing,
            temperature_scaling=temperature_scaling,
            **training,
        )
        check_choice("model.encoder", encoder, ("linear", "hcnn"))
        check_count("model.width", width)
        check_count("model.hidden", hidden)
        check_number("model.input_dropout", input_dropout, least=0, most=0.99)
        check_number("model.dropout", dropout, least=0, most=0.99)
        self.n_features = n_features
        self.width = width
        self.hidden = hidden
        self.input_dropout = input_dropout
        self.dropout = dropout
        self.encoder: nn.Linear | HCNN
        if encoder == "linear":
            self.encoder = nn.Linear(n_features, width)
        elif len(channels) == 0:
            raise InputError("The encoder hcnn needs the names of the electrodes. Pass channels=[...].")
        else:
            self.encoder = HCNN(channels, width, n_bands, positions, temperature_scaling=False)
        # Each holds the reset gate, the update gate and the candidate, in the order of torch.nn.GRU.
        self.from_code = nn.Linear(width, 3 * hidden)
        self.from_hidden = nn.Linear(hidden, 3 * hidden)
        self.gate = nn.Linear(hidden, width)
        self.timing = nn.Parameter(torch.zeros(memory, width))
        self.head = nn.Linear(hidden + width, n_classes)
        with torch.no_grad():
            # The units start with time constants spread over a wide range (Tallec and Ollivier 2018).
            self.from_hidden.bias[hidden : 2 * hidden].uniform_(1, _SLOWEST).log_()

    @property
    def use_kernel(self) -> bool:
        """Whether HCNN, if it is the encoder, may use the CPU's kernel."""
        return isinstance(self.encoder, HCNN) and self.encoder.use_kernel

    @use_kernel.setter
    def use_kernel(self, allowed: bool) -> None:
        if isinstance(self.encoder, HCNN):
            self.encoder.use_kernel = allowed

    def check(self, x: Tensor) -> None:
        if isinstance(self.encoder, HCNN):
            self.encoder.check(x)
        if math.prod(x.shape[1:]) != self.n_features:
            raise InputError(
                f"GRU was built for {self.n_features} features in a window; got shape {tuple(x.shape)}. "
                "Check n_features."
            )

    def initial_state(self, x: Tensor) -> Tensor:
        """The state is the GRU's units, the running mean of the gated codes, and the count of windows so far."""
        return torch.zeros(len(x), self.hidden + self.width + 1, dtype=x.dtype, device=x.device)

    def stacked_features(self, weights: Weights, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        random = KeyedRandom(weights["keys"]) if "keys" in weights else None
        x = _tamed(x)
        if random:
            x = random.dropout(x, self.input_dropout)
        codes = self._encode(weights, x)

        n_steps = x.shape[2]
        if state is None:
            hidden = torch.zeros(*x.shape[:2], self.hidden, dtype=x.dtype, device=x.device)
            mean = None
            n_before = torch.zeros_like(hidden[:, :1, :1])
        else:
            hidden, mean, n_before = state.split([self.hidden, self.width, 1], dim=-1)
        counts = n_before + torch.arange(1, n_steps + 1, device=x.device)  # of each step's windows so far

        units = _gru(weights, linear(weights, "from_code", codes), hidden)
        gains = linear(weights, "gate", units) + _time_locked_gains(weights, counts, x.shape[1], random)
        evidence = torch.addcmul(codes, gains, codes)
        sums, mean = _running_sums(evidence, counts, mean, weights["span"])
        features = torch.cat([units, sums], dim=-1)
        if random:
            features = random.dropout(features, self.dropout)
        n_after = counts[..., -1:].expand(*x.shape[:2], 1)
        return features, torch.cat([units[:, :, -1], mean, n_after], dim=-1)

    def _encode(self, weights: Weights, x: Tensor) -> Tensor:
        """Turn windows (members, sequences, steps, ...) into codes (members, sequences, steps, width)."""
        if isinstance(self.encoder, HCNN):
            own = {name.removeprefix("encoder."): weights[name] for name in weights if name.startswith("encoder.")}
            return self.encoder.stacked_logits(own, x.flatten(1, 2)).unflatten(1, x.shape[1:3])
        # Half of the units give a magnitude, so that their sum over time tells how much the features vary.
        signed, unsigned = linear(weights, "encoder", x.flatten(3)).tensor_split(2, dim=-1)
        return torch.cat([signed, unsigned.abs() - _TYPICAL_MAGNITUDE], dim=-1)


def _tamed(x: Tensor) -> Tensor:
    """Clip windows (members, sequences, steps, ...), and shrink those that are large throughout, as artefacts are."""
    flat = x.flatten(3).clamp(-_CLIP, _CLIP)
    power = torch.linalg.vector_norm(flat, dim=-1, keepdim=True).square() / flat.shape[-1]
    return (flat * ((1 + power) / 2).rsqrt()).view(x.shape)


def _gru(weights: Weights, inputs: Tensor, hidden: Tensor) -> Tensor:
    """Run the recurrence of ``torch.nn.GRU``, which cannot take a stack of weights itself.

    Args:
        weights: The members' tensors by name.
        inputs: The codes after ``from_code``, shape (members, sequences, steps, 3 × units).
        hidden: The units before the first step, shape (members, sequences, units).

    Returns:
        The units after each step, shape (members, sequences, steps, units).
    """
    n_units = hidden.shape[-1]
    sizes = [2 * n_units, n_units]
    matrix = weights["from_hidden.weight"].mT
    bias = weights["from_hidden.bias"][:, None]
    steps = []
    for step_inputs in inputs.unbind(dim=2):
        input_gates, input_candidate = step_inputs.split(sizes, dim=-1)
        hidden_gates, hidden_candidate = torch.baddbmm(bias, hidden, matrix).split(sizes, dim=-1)
        reset, update = (input_gates + hidden_gates).sigmoid().split([n_units, n_units], dim=-1)
        candidate = torch.addcmul(input_candidate, reset, hidden_candidate).tanh()
        hidden = torch.addcmul(candidate, update, hidden - candidate)
        steps.append(hidden)
    return torch.stack(steps, dim=2)


def _time_locked_gains(weights: Weights, counts: Tensor, n_sequences: int, random: KeyedRandom | None) -> Tensor:
    """Give the gains that each step's place in its trial sets, shape (members, sequences or 1, steps, width).

    ``counts`` (members, sequences or 1, steps) numbers the windows from 1. Past ``timed_span``, the gains are zero.
    """
    table = weights["timing"]
    is_timed = counts <= weights["timed_span"][:, None, None]
    places = one_hot(counts - 1, table.shape[1]) & is_timed[..., None]
    gains = _TIMING_SCALE * (places.to(table.dtype) @ table[:, None])
    if random:
        gains = gains * (random.uniform(n_sequences, 1, 1) >= _UNTIMED_SHARE).to(gains.dtype)
    return gains


def _running_sums(evidence: Tensor, counts: Tensor, mean: Tensor | None, span: Tensor) -> tuple[Tensor, Tensor]:
    """Sum the evidence up to each step, and divide by the root of the number of windows.

    Args:
        evidence: Shape (members, sequences, steps, width).
        counts: The number of windows up to each step, shape (members, sequences or 1, steps).
        mean: The mean evidence of earlier windows (members, sequences, width). ``None`` starts a training sequence.
        span: Where each member stops counting, shape (members,). The mean then is an exponential moving average.

    Returns:
        The sums, shaped like ``evidence``, and the mean after the last step.
    """
    counts = counts[..., None]
    if mean is None:  # it ends within the span, so all steps can be taken at once
        is_past = counts.mT <= counts
        sums = (is_past * counts.rsqrt()) @ evidence  # faster than cumsum
        return sums, sums[:, :, -1] * counts[:, :, -1].rsqrt()
    counts = torch.minimum(counts, span[:, None, None, None])
    means = []
    for step_evidence, count in zip(evidence.unbind(dim=2), counts.unbind(dim=2), strict=True):
        mean = mean + (step_evidence - mean) / count
        means.append(mean)
    return torch.stack(means, dim=2) * counts.sqrt(), mean
