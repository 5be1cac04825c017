"""V ≈ WH by multiplicative updates, for many starts at once.

V is (frequencies, windows), W (starts, frequencies, atoms) and H (starts, atoms, windows). Zeros in H stay zero,
which is how each group of windows keeps to its own atoms. ``ties`` (atoms, atoms) is symmetric, and holds the
weight of the penalty between each two atoms.
"""

from collections.abc import Iterator
from dataclasses import dataclass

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
    model = W @ H
    if beta == 2:
        terms = 0.5 * (V - model).square()
    else:
        ratio = V / model
        terms = ratio - 1 - ratio.log() if beta == 0 else V * ratio.log() - V + model
    total = terms.sum(dim=-1).double().sum(dim=-1)
    if ties is None:
        return total
    unit = W / W.norm(dim=-2, keepdim=True)
    return total + 0.5 * (ties * (1 - unit.mT @ unit)).double().sum(dim=(-2, -1))


def _parts(V: Tensor, model: Tensor, beta: int) -> tuple[Tensor, Tensor]:
    """Split the divergence's gradient in WH into what is subtracted and what is added."""
    if beta == 0:
        inverse = model.reciprocal()
        return (V * inverse).mul_(inverse), inverse
    return (V / model, torch.ones_like(model)) if beta == 1 else (V, model)


def _factor(up: Tensor, down: Tensor, beta: int) -> Tensor:
    ratio = up / down.clamp_min(_TINY)
    return ratio.sqrt_() if beta == 0 else ratio  # the exponent 1 / (2 - β), under which descent is proven


def activation_factor(V: Tensor, W: Tensor, H: Tensor, beta: int) -> Tensor:
    """Give what the update of equation 3.7 multiplies H by."""
    up, down = _parts(V, W @ H, beta)
    return _factor(W.mT @ up, W.mT @ down, beta)


def atom_factor(V: Tensor, W: Tensor, H: Tensor, beta: int, ties: Tensor | None) -> Tensor:
    up, down = (part @ H.mT for part in _parts(V, W @ H, beta))
    if ties is not None:
        length = W.norm(dim=-2, keepdim=True)
        unit = W / length
        # An atom also pulls at itself, which adds nothing to the gradient. Otherwise two twins would swap places.
        pull = (unit @ ties + unit * ties.sum(dim=0)) / length
        up, down = up + pull, down + unit * (unit * pull).sum(dim=-2, keepdim=True)
    return _factor(up, down, beta)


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
    support = (H > 0).to(H.dtype)[:1]
    value, previous = objective(V, W, H, beta, ties), (W, H)
    run, exponent = W.new_zeros(len(W), 1, 1), W.new_ones(len(W), 1, 1)  # steps in a row that succeeded
    iteration = 0
    while True:
        atoms, activations = W, H
        if accelerate:
            momentum = (run / (run + 2)).clamp_max(_MOST_MOMENTUM)
            atoms, activations = (_beyond(now, before, momentum) for now, before in zip((W, H), previous, strict=True))
        # No proof covers the penalty's update, so there the exponent halves whenever a plain step fails.
        factor = atom_factor(V, atoms, activations, beta, ties)
        atoms = (atoms * (factor if ties is None else factor.pow(exponent))).clamp_min(_TINY)
        activations = (activations * activation_factor(V, atoms, activations, beta)).clamp_min(_TINY) * support

        new = objective(V, atoms, activations, beta, ties)
        better = (new <= value)[:, None, None]
        plain = (run == 0) if accelerate else torch.ones_like(better)
        exponent = torch.where(better, (1.2 * exponent).clamp_max(1), torch.where(plain, exponent / 2, exponent))
        previous, run, value = (W, H), (run + 1) * better, torch.where(better.flatten(), new, value)
        W, H = torch.where(better, atoms, W), torch.where(better, activations, H)

        iteration += 1
        if accelerate and iteration % _HALVING == 0 and len(W) > 1:
            kept = value.argsort()[: len(W) // 2]
            previous = previous[0].index_select(0, kept), previous[1].index_select(0, kept)
            W, H, value, run, exponent = (each.index_select(0, kept) for each in (W, H, value, run, exponent))
        leader = value.argmin()[None]
        atoms, activations = W.index_select(0, leader)[0], H.index_select(0, leader)[0]
        length = atoms.norm(dim=0)
        yield Best(atoms / length, activations * length[:, None], value.min(), len(W))


def _beyond(now: Tensor, before: Tensor, momentum: Tensor) -> Tensor:
    """Extrapolate upwards only. An entry that is pushed towards zero takes many updates to come back."""
    return now + momentum * (now - before).clamp_min(0)


def project(V: Tensor, W: Tensor, beta: int, iterations: int) -> Tensor:
    """Give activations (atoms, windows) on fixed atoms. Each window's depend on that window alone."""
    H = (V / W.sum(dim=1, keepdim=True)).mean(dim=0).expand(W.shape[1], -1)
    for _ in range(iterations):
        H = (H * activation_factor(V, W, H, beta)).clamp_min(_TINY)
    return H
