"""Factorisations and projections of unequal sizes, padded into batches. Each ends as it would alone.

A GPU takes as many as its memory holds, since its cost is in launching kernels. A CPU pays for every padded number,
so there a batch is small and its dictionaries are of one size.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from emonet.features.tensors import in_chunks
from emonet.models.nmf.factorise import Starts, project

_ITERATIONS_PER_CHECK = 10  # of convergence
_MOST_ON_A_CPU = 8 << 20  # bytes; a larger batch loses more by the cache than it saves in calls


@dataclass(eq=False)
class Factorisation:
    """One V ≈ WH to find.

    Attributes:
        V: Shape (features, windows).
        W: The random starts, shape (starts, features, atoms).
        H: Shape (starts, atoms, windows), with zeros where a window may not use an atom.
        ties: Shape (atoms, atoms).
        atoms: The result, shape (features, atoms), each of unit length.
    """

    V: Tensor
    W: Tensor
    H: Tensor
    ties: Tensor | None
    atoms: Tensor = field(init=False)

    @property
    def n_atoms(self) -> int:
        return self.W.shape[-1]

    @property
    def n_windows(self) -> int:
        return self.V.shape[-1]


class Settings(NamedTuple):
    """What the factorisations of a batch have in common. They mean what they do in ``NMF``."""

    beta: int
    accelerate: bool
    max_iter: int
    tol: float


class Check(NamedTuple):
    """A factorisation's lowest objective so far, and the number of its starts that are still running."""

    objective: float
    starts: int


def working_numbers(n_starts: int, n_features: int, n_atoms: int, n_windows: int) -> int:
    """Estimate how many numbers a step of one factorisation holds at once: copies of WH, and of W and H."""
    return n_starts * (5 * n_features * n_windows + 10 * n_atoms * (n_features + n_windows))


def factorise_together(
    factorisations: Sequence[Factorisation], settings: Settings, budget: int
) -> Iterator[dict[Factorisation, Check]]:
    """Find the ``atoms`` of each, within ``budget`` bytes. Every few iterations, yield how the running ones stand."""
    alike: dict[Hashable, list[Factorisation]] = defaultdict(list)
    for each in factorisations:
        alike[each.ties is None, _size_to_match(each.W)].append(each)
    for group in alike.values():
        size = _batch_size(group, budget)
        for start in range(0, len(group), size):
            yield from _factorise_batch(group[start : start + size], settings)


def project_together(pairs: Sequence[tuple[Tensor, Tensor]], beta: int, iterations: int) -> list[Tensor]:
    """Give the activations (atoms, windows) for each pair of V (features, windows) and W (features, atoms)."""
    alike: dict[int | None, list[int]] = defaultdict(list)
    for index, (_, W) in enumerate(pairs):
        alike[_size_to_match(W)].append(index)
    activations: dict[int, Tensor] = {}
    for indices in alike.values():
        projected = _project_batch([pairs[index] for index in indices], beta, iterations)
        activations.update(zip(indices, projected, strict=True))
    return [activations[index] for index in range(len(pairs))]


def _size_to_match(W: Tensor) -> int | None:
    """Give the number of atoms that the others in a batch with W must have, or None if any will do."""
    return W.shape[-1] if W.device.type == "cpu" else None


def _batch_size(factorisations: Sequence[Factorisation], budget: int) -> int:
    W = factorisations[0].W
    if W.device.type == "cpu":
        budget = min(budget, _MOST_ON_A_CPU)
    n_starts, n_features, _ = W.shape
    n_atoms = max(each.n_atoms for each in factorisations)
    n_windows = max(each.n_windows for each in factorisations)
    n_bytes = W.element_size() * working_numbers(n_starts, n_features, n_atoms, n_windows)
    return max(1, budget // n_bytes)


def _factorise_batch(batch: list[Factorisation], settings: Settings) -> Iterator[dict[Factorisation, Check]]:
    """Step all until each has converged. One that has leaves the batch, and costs nothing more."""
    starts = _padded_starts(batch, settings)
    previous = dict.fromkeys(batch, math.inf)
    while True:
        for _ in range(min(_ITERATIONS_PER_CHECK, settings.max_iter - starts.n_steps)):
            starts.step()
        objectives = dict(zip(batch, starts.best_objective().tolist(), strict=True))
        yield {each: Check(value, starts.running) for each, value in objectives.items()}

        going_on = []
        for position, each in enumerate(batch):
            has_converged = previous[each] - objectives[each] < settings.tol * objectives[each]
            if not has_converged and starts.n_steps < settings.max_iter:
                going_on.append(position)
        previous = objectives
        if len(going_on) == len(batch):
            continue

        atoms, _ = starts.best_factors()
        for position, each in enumerate(batch):
            if position not in going_on:
                each.atoms = atoms[position, :, : each.n_atoms].clone()
        if not going_on:
            return
        starts.keep(going_on)
        batch = [batch[position] for position in going_on]


def _padded_starts(batch: Sequence[Factorisation], settings: Settings) -> Starts:
    """Stack the factorisations. No window may use a padded atom, and a padded window is not counted."""
    n_atoms = max(each.n_atoms for each in batch)
    V = _stack_windows([each.V for each in batch])
    # Ones, since the penalty divides an atom by its length.
    W = torch.stack([pad(each.W, (0, n_atoms - each.n_atoms), value=1.0) for each in batch])
    H = _stack_windows([pad(each.H, (0, 0, 0, n_atoms - each.n_atoms)) for each in batch])

    ties = None
    of_each = [each.ties for each in batch if each.ties is not None]
    if of_each:
        ties = torch.stack([pad(own, (0, n_atoms - len(own), 0, n_atoms - len(own))) for own in of_each])

    counted = None
    n_windows = [each.n_windows for each in batch]
    if min(n_windows) < max(n_windows):
        positions = torch.arange(max(n_windows), device="cpu")
        counted = (positions < torch.tensor(n_windows, device="cpu")[:, None, None]).to(V)
    return Starts(V, W, H, settings.beta, ties, settings.accelerate, counted)


def _project_batch(pairs: Sequence[tuple[Tensor, Tensor]], beta: int, iterations: int) -> list[Tensor]:
    n_atoms = max(W.shape[1] for _, W in pairs)
    atoms = torch.stack([pad(W, (0, n_atoms - W.shape[1])) for _, W in pairs])  # an atom of zeros explains nothing

    def project_windows(windows: Tensor) -> Tensor:
        """Turn (windows, pairs, features) into (windows, pairs, atoms)."""
        V = windows.permute(1, 2, 0).contiguous()
        if len(pairs) == 1:  # on the few windows of a live prediction, plain products are much faster than batched ones
            return project(V[0], atoms[0], beta, iterations).T[:, None]
        return project(V, atoms, beta, iterations).permute(2, 0, 1)

    matrices = _stack_windows([V for V, _ in pairs])
    H = in_chunks(project_windows, matrices.permute(2, 0, 1)).permute(1, 2, 0)
    return [H[index, : W.shape[1], : V.shape[1]] for index, (V, W) in enumerate(pairs)]


def _stack_windows(tensors: Sequence[Tensor]) -> Tensor:
    """Stack tensors (..., windows). A shorter one repeats its first window, since zeros have no finite divergence."""
    n_windows = max(each.shape[-1] for each in tensors)
    padded = []
    for each in tensors:
        n_missing = n_windows - each.shape[-1]
        if n_missing:
            padded.append(torch.cat([each, each[..., :1].expand(*each.shape[:-1], n_missing)], dim=-1))
        else:
            padded.append(each)
    return torch.stack(padded)
