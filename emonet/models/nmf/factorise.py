"""V ≈ WH by multiplicative updates, for many starts at once.

V is (frequencies, windows), W (starts, frequencies, atoms) and H (starts, atoms, windows). Zeros in H stay zero,
which is how each group of windows keeps to its own atoms. ``ties`` (atoms, atoms) is symmetric, and holds the
weight of the penalty between each two atoms.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

DIVERGENCES = {"itakura-saito": 0, "kullback-leibler": 1, "euclidean": 2}
_TINY = 1e-12  # keeps entries clear of denormal numbers, which are slow; V has a mean of one
_MOST_MOMENTUM = 0.95
_HALVING = 8  # iterations after which the worse half of the starts is dropped


def objective(V: Tensor, W: Tensor, H: Tensor, beta: int, ties: Tensor | None = None) -> Tensor:
    """Give the β-divergence plus the penalty of equation 3.9, shape (starts,). Autograd can differentiate it.

    The penalty compares atoms at unit length, so shrinking W and growing H does not evade it.
    """
    divergence = _beta_divergence(V, W @ H, beta).sum(dim=-1).double().sum(dim=-1)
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


def atom_factor(V: Tensor, W: Tensor, H: Tensor, beta: int, ties: Tensor | None) -> Tensor:
    """Give what the update multiplies W by, with the gradient of the penalty if there are ``ties``."""
    negative, positive = _gradient_parts(V, W @ H, beta)
    numerator = negative @ H.mT
    denominator = positive @ H.mT
    if ties is not None:
        lengths = W.norm(dim=-2, keepdim=True)
        unit_atoms = W / lengths
        # An atom also pulls at itself, which adds nothing to the gradient. Otherwise two twins would swap places.
        pull = (unit_atoms @ ties + unit_atoms * ties.sum(dim=0)) / lengths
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
    """Update W, then H, without end. No start's objective ever rises: a step that would raise it is not taken.

    With ``accelerate``, each step sets out from beyond the current point along the last step, and losing starts
    are dropped. Without it, and without ties, the iterates are those of the plain multiplicative updates.
    """
    starts = _Starts(V, W, H, beta, ties, accelerate)
    for iteration in count(1):
        starts.step()
        if accelerate and iteration % _HALVING == 0 and len(starts.W) > 1:
            starts.drop_worse_half()
        yield starts.best()


class _Starts:
    """The state of the random starts that are still running. They lie along the first axis of each tensor."""

    def __init__(self, V: Tensor, W: Tensor, H: Tensor, beta: int, ties: Tensor | None, accelerate: bool) -> None:
        self.V = V
        self.beta = beta
        self.ties = ties
        self.accelerate = accelerate
        self.support = (H > 0).to(H.dtype)[:1]
        self.W = self.previous_W = W
        self.H = self.previous_H = H
        self.value = objective(V, W, H, beta, ties)
        self.streak = W.new_zeros(len(W), 1, 1)  # steps in a row that succeeded
        self.exponent = W.new_ones(len(W), 1, 1)  # damps the update of W under ties

    def step(self) -> None:
        """Update every start, and keep the result where the objective has not risen."""
        W, H = self._propose()
        value = objective(self.V, W, H, self.beta, self.ties)
        accepted = (value <= self.value)[:, None, None]

        # No proof covers the penalty's update, so the exponent halves whenever a step without momentum fails.
        without_momentum = (self.streak == 0) if self.accelerate else torch.ones_like(accepted)
        after_success = (1.2 * self.exponent).clamp_max(1)
        after_failure = torch.where(without_momentum, self.exponent / 2, self.exponent)
        self.exponent = torch.where(accepted, after_success, after_failure)
        self.streak = (self.streak + 1) * accepted

        self.previous_W, self.previous_H = self.W, self.H
        self.W = torch.where(accepted, W, self.W)
        self.H = torch.where(accepted, H, self.H)
        self.value = torch.where(accepted.flatten(), value, self.value)

    def drop_worse_half(self) -> None:
        kept = self.value.argsort()[: len(self.W) // 2]
        for name in ("W", "H", "previous_W", "previous_H", "value", "streak", "exponent"):
            setattr(self, name, getattr(self, name).index_select(0, kept))

    def best(self) -> Best:
        leader = self.value.argmin()[None]
        W = self.W.index_select(0, leader)[0]
        H = self.H.index_select(0, leader)[0]
        lengths = W.norm(dim=0)
        return Best(W / lengths, H * lengths[:, None], self.value.min(), len(self.W))

    def _propose(self) -> tuple[Tensor, Tensor]:
        W, H = self.W, self.H
        if self.accelerate:
            momentum = (self.streak / (self.streak + 2)).clamp_max(_MOST_MOMENTUM)
            W = _extrapolate(W, self.previous_W, momentum)
            H = _extrapolate(H, self.previous_H, momentum)
        factor = atom_factor(self.V, W, H, self.beta, self.ties)
        if self.ties is not None:
            factor = factor.pow(self.exponent)
        W = (W * factor).clamp_min(_TINY)
        H = (H * activation_factor(self.V, W, H, self.beta)).clamp_min(_TINY) * self.support
        return W, H


def _extrapolate(now: Tensor, before: Tensor, momentum: Tensor) -> Tensor:
    """Extrapolate upwards only. An entry that is pushed towards zero takes many updates to come back."""
    return now + momentum * (now - before).clamp_min(0)


def project(V: Tensor, W: Tensor, beta: int, iterations: int) -> Tensor:
    """Give activations (atoms, windows) on fixed atoms. Each window's depend on that window alone."""
    H = (V / W.sum(dim=1, keepdim=True)).mean(dim=0).expand(W.shape[1], -1)
    for _ in range(iterations):
        H = (H * activation_factor(V, W, H, beta)).clamp_min(_TINY)
    return H
