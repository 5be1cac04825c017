"""V ≈ WH by multiplicative updates, for many starts and many factorisations at once.

V is (..., frequencies, windows), W (..., frequencies, atoms) and H (..., atoms, windows). The leading axes broadcast.
Zeros in H stay zero, which is how each group of windows keeps to its own atoms. ``ties`` (..., atoms, atoms) is
symmetric, and holds the weight of the penalty between each two atoms. ``counted`` (..., 1, windows) is one for a
window and zero for padding.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

DIVERGENCES = {"itakura-saito": 0, "kullback-leibler": 1, "euclidean": 2}
_TINY = 1e-12  # keeps entries clear of denormal numbers, which are slow; V has a mean of one
_MOST_MOMENTUM = 0.95
_HALVING = 8  # iterations after which the worse half of the starts is dropped


def objective(
    V: Tensor, W: Tensor, H: Tensor, beta: int, ties: Tensor | None = None, counted: Tensor | None = None
) -> Tensor:
    """Give the β-divergence plus the penalty of equation 3.9, shape (...). Autograd can differentiate it.

    The penalty compares atoms at unit length, so shrinking W and growing H does not evade it.
    """
    of_entries = _beta_divergence(V, W @ H, beta)
    if counted is not None:
        of_entries = of_entries * counted
    divergence = of_entries.sum(dim=-1).double().sum(dim=-1)
    if ties is None:
        return divergence
    unit_atoms = W / W.norm(dim=-2, keepdim=True)
    cosines = unit_atoms.mT @ unit_atoms
    return divergence + 0.5 * (ties * (1 - cosines)).double().sum(dim=(-2, -1))


def _beta_divergence(V: Tensor, model: Tensor, beta: int) -> Tensor:
    """Give the divergence of each entry of V from that of ``model``, which is WH."""
    if beta == 2:
        return 0.5 * (V - model).square()
    ratio = V / model
    if beta == 1:
        return V * ratio.log() - V + model
    return ratio - 1 - ratio.log()


def _gradient_parts(V: Tensor, model: Tensor, beta: int) -> tuple[Tensor, Tensor]:
    """Split the divergence's gradient in WH into its negative and its positive part."""
    if beta == 2:
        return V, model
    if beta == 1:
        return V / model, torch.ones_like(model)
    inverse = model.reciprocal()
    return (V * inverse).mul_(inverse), inverse


def _update_factor(numerator: Tensor, denominator: Tensor, beta: int) -> Tensor:
    ratio = numerator / denominator.clamp_min(_TINY)
    return ratio.sqrt_() if beta == 0 else ratio  # the exponent 1 / (2 - β), under which descent is proven


def activation_factor(V: Tensor, W: Tensor, H: Tensor, beta: int) -> Tensor:
    """Give what the update of equation 3.7 multiplies H by."""
    negative, positive = _gradient_parts(V, W @ H, beta)
    return _update_factor(W.mT @ negative, W.mT @ positive, beta)


def atom_factor(
    V: Tensor, W: Tensor, H: Tensor, beta: int, ties: Tensor | None, counted: Tensor | None = None
) -> Tensor:
    """Give what the update multiplies W by, with the gradient of the penalty if there are ``ties``."""
    negative, positive = _gradient_parts(V, W @ H, beta)
    if counted is not None:
        H = H * counted
    numerator = negative @ H.mT
    denominator = positive @ H.mT
    if ties is not None:
        lengths = W.norm(dim=-2, keepdim=True)
        unit_atoms = W / lengths
        # An atom also pulls at itself, which adds nothing to the gradient. Otherwise two twins would swap places.
        pull = (unit_atoms @ ties + unit_atoms * ties.sum(dim=-2, keepdim=True)) / lengths
        numerator = numerator + pull
        denominator = denominator + unit_atoms * (unit_atoms * pull).sum(dim=-2, keepdim=True)
    return _update_factor(numerator, denominator, beta)


@dataclass(frozen=True)
class Best:
    """The best start so far, with atoms of unit length, and the number of starts that are still running."""

    W: Tensor
    H: Tensor
    objective: Tensor
    running: int


def factorise(V: Tensor, W: Tensor, H: Tensor, beta: int, ties: Tensor | None, accelerate: bool) -> Iterator[Best]:
    """Update the starts W (starts, frequencies, atoms) and H (starts, atoms, windows) of one V without end."""
    starts = Starts(V[None], W[None], H[None], beta, None if ties is None else ties[None], accelerate)
    while True:
        starts.step()
        atoms, activations = starts.best_factors()
        yield Best(atoms[0], activations[0], starts.best_objective()[0], starts.running)


class Starts:
    """The random starts of a batch of factorisations, which do not affect one another.

    A step updates W, then H. No start's objective ever rises: a step that would raise it is not taken.

    Args:
        V: Shape (factorisations, frequencies, windows).
        W: Shape (factorisations, starts, frequencies, atoms).
        H: Shape (factorisations, starts, atoms, windows).
        beta: Of the divergence.
        ties: Shape (factorisations, atoms, atoms).
        accelerate: Set out from beyond the current point along the last step, and drop losing starts. Without it,
            and without ties, the iterates are those of the plain multiplicative updates.
        counted: Shape (factorisations, 1, windows).
    """

    _OF_EACH_FACTORISATION = ("V", "ties", "counted", "support")
    _OF_EACH_START = ("W", "H", "previous_W", "previous_H", "value", "streak", "exponent")

    def __init__(
        self,
        V: Tensor,
        W: Tensor,
        H: Tensor,
        beta: int,
        ties: Tensor | None,
        accelerate: bool,
        counted: Tensor | None = None,
    ) -> None:
        self.beta = beta
        self.accelerate = accelerate
        self.n_steps = 0
        self.V = V[:, None]
        self.ties = None if ties is None else ties[:, None]
        self.counted = None if counted is None else counted[:, None]
        self.support = (H[:, :1] > 0).to(H.dtype)
        self.W = self.previous_W = W
        self.H = self.previous_H = H
        self.value = objective(self.V, W, H, beta, self.ties, self.counted)
        self.streak = W.new_zeros(*W.shape[:2], 1, 1)  # steps in a row that succeeded
        self.exponent = W.new_ones(*W.shape[:2], 1, 1)  # damps the update of W under ties

    @property
    def running(self) -> int:
        """The number of starts that each factorisation has left."""
        return self.W.shape[1]

    def step(self) -> None:
        """Update every start, and keep the result where the objective has not risen."""
        W, H = self._propose()
        value = objective(self.V, W, H, self.beta, self.ties, self.counted)
        is_lower = value <= self.value
        accepted = is_lower[..., None, None]
        if self.ties is not None:
            self._adapt_exponent(accepted)
        self.streak = (self.streak + 1) * accepted

        self.previous_W, self.previous_H = self.W, self.H
        self.W = torch.where(accepted, W, self.W)
        self.H = torch.where(accepted, H, self.H)
        self.value = torch.where(is_lower, value, self.value)

        self.n_steps += 1
        if self.accelerate and self.n_steps % _HALVING == 0 and self.running > 1:
            self._drop_worse_half()

    def keep(self, factorisations: list[int]) -> None:
        """Go on with only some factorisations, given by their positions in the batch."""
        kept = torch.tensor(factorisations, device="cpu").to(self.V.device)
        for name in self._OF_EACH_FACTORISATION + self._OF_EACH_START:
            values = getattr(self, name)
            if values is not None:
                setattr(self, name, values.index_select(0, kept))

    def best_objective(self) -> Tensor:
        """Give the lowest objective of each factorisation, shape (factorisations,)."""
        return self.value.amin(dim=1)

    def best_factors(self) -> tuple[Tensor, Tensor]:
        """Give W and H of each factorisation's best start, with atoms of unit length and no axis of starts."""
        leader = self.value.argmin(dim=1, keepdim=True)
        W = _of_starts(self.W, leader)[:, 0]
        H = _of_starts(self.H, leader)[:, 0]
        lengths = W.norm(dim=-2, keepdim=True)
        return W / lengths, H * lengths.mT

    def _propose(self) -> tuple[Tensor, Tensor]:
        W, H = self.W, self.H
        if self.accelerate:
            momentum = (self.streak / (self.streak + 2)).clamp_max_(_MOST_MOMENTUM)
            W = _extrapolate(W, self.previous_W, momentum)
            H = _extrapolate(H, self.previous_H, momentum)
        factor = atom_factor(self.V, W, H, self.beta, self.ties, self.counted)
        if self.ties is not None:
            factor = factor.pow(self.exponent)
        W = (W * factor).clamp_min_(_TINY)
        H = (H * activation_factor(self.V, W, H, self.beta)).clamp_min_(_TINY) * self.support
        return W, H

    def _adapt_exponent(self, accepted: Tensor) -> None:
        """No proof covers the penalty's update, so the exponent halves whenever a step without momentum fails."""
        without_momentum = (self.streak == 0) if self.accelerate else torch.ones_like(accepted)
        after_success = (1.2 * self.exponent).clamp_max(1)
        after_failure = torch.where(without_momentum, self.exponent / 2, self.exponent)
        self.exponent = torch.where(accepted, after_success, after_failure)

    def _drop_worse_half(self) -> None:
        kept = self.value.argsort(dim=1)[:, : self.running // 2]
        for name in self._OF_EACH_START:
            setattr(self, name, _of_starts(getattr(self, name), kept))


def _of_starts(values: Tensor, starts: Tensor) -> Tensor:
    """Take from ``values`` (factorisations, starts, ...) the ``starts`` (factorisations, some) of each."""
    factorisations = torch.arange(len(values), device=values.device)
    return values[factorisations[:, None], starts]


def _extrapolate(now: Tensor, before: Tensor, momentum: Tensor) -> Tensor:
    """Extrapolate upwards only. An entry that is pushed towards zero takes many updates to come back."""
    return now + momentum * (now - before).clamp_min_(0)


def project(V: Tensor, W: Tensor, beta: int, iterations: int) -> Tensor:
    """Give activations (..., atoms, windows) on fixed atoms. Each window's depend on that window alone."""
    gains = (V / W.sum(dim=-1, keepdim=True)).mean(dim=-2, keepdim=True)
    H = gains.expand(*gains.shape[:-2], W.shape[-1], -1)
    for _ in range(iterations):
        H = (H * activation_factor(V, W, H, beta)).clamp_min(_TINY)
    return H
