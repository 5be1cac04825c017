"""Group NMF: one small dictionary for each cell of two groupings, with some atoms tied across cells."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from emonet.errors import InputError, as_list, check_count, check_number, listing
from emonet.features.frontend.extraction import StudyWindows
from emonet.features.isc.correlation import Moments, scores
from emonet.features.isc.showings import TrialsByStimulus, line_up, sum_products
from emonet.models.base import TrainingSet
from emonet.models.columns import Computed
from emonet.models.nmf.batches import Factorisation, working_numbers
from emonet.models.nmf.model import NMF
from emonet.notes import note
from emonet.progress import Progress

_ISC_SHRINKAGE = 0.1
_RATINGS = ("valence", "arousal", "dominance", "liking", "control", "predictability", "familiarity")
_NUISANCES = {"subject": ["subject"], "session": ["subject", "session"]}  # and the columns that tell them apart
# An atom's role: 0 or 1 if it is tied by that grouping, 2 if it is free, and 3 if it is outside the grouped dictionary.
_GROUPED_ROLES = (0, 1, 2)
_PLAIN = 3


class GNMF(NMF):
    """Group NMF, equation 3.9 of Hajlaoui (2018).

    New windows need no groups: they are projected on the atoms of all cells.

    Args:
        n_classes: Number of classes.
        groups: The two groupings: "label", "isc", "session", "subject", or any column of the trials.
        cell_atoms: Atoms in each cell: those tied to cells of the same first group, those tied to cells of the
            same second group, and free ones.
        penalties: Weights of the two ties. With None they are exact: tied cells share the very same atoms.
        threshold: A rating such as valence or arousal is grouped as high above this, and as low otherwise. With
            None, it is split at its mean.
        plain_atoms: Atoms of a plain NMF that is fitted apart. The SVM gets the activations of both dictionaries.

    The other arguments are those of ``NMF``.

    Attributes:
        roles: For each atom, 0 or 1 if it is tied by the first or second grouping, 2 if it is free, and 3 if it
            is plain.

    Examples:
        In these simulated spectra, the second class has a peak. Only the training windows need their groups:

        >>> import emonet
        >>> import torch
        >>> from emonet.models import GNMF
        >>> _ = torch.manual_seed(0)
        >>> y = torch.arange(60) % 2
        >>> x = 1 + torch.rand(60, 12)  # windows, frequencies
        >>> x[y == 1, 3] += 5
        >>> groups = {"label": y[:40], "session": ["monday"] * 20 + ["friday"] * 20}
        >>> model = emonet.fit(GNMF(n_classes=2, plain_atoms=3), x[:40], y[:40], fields=groups)
        >>> bool((model(x[40:]).argmax(dim=1) == y[40:]).float().mean() > 0.9)
        True
    """

    roles: Tensor
    may_differ = ("C", "cell_atoms", "penalties", "plain_atoms", "threshold")

    def __init__(
        self,
        n_classes: int,
        groups: Sequence[str] = ("label", "session"),
        cell_atoms: Sequence[int] = (1, 1, 0),
        penalties: Sequence[float] | None = None,
        threshold: float | None = None,
        divergence: str = "itakura-saito",
        restarts: int = 10,
        max_iter: int = 200,
        tol: float = 1e-3,
        accelerate: bool = True,
        C: float = 1.0,
        plain_atoms: int = 20,
    ) -> None:
        _check_length("groups", groups, 2)
        _check_length("cell_atoms", cell_atoms, 3)
        if penalties is not None:
            _check_length("penalties", penalties, 2)
        for count in cell_atoms:
            check_count("model.cell_atoms", count, least=0)
        check_count("The sum of model.cell_atoms", sum(cell_atoms))
        check_count("model.plain_atoms", plain_atoms, least=0)
        if groups[0] == groups[1]:
            raise InputError(f"model.groups names {groups[0]} twice. Give two different groupings.")
        if penalties is not None:
            for penalty in penalties:
                check_number("model.penalties", penalty, least=0)
        if threshold is not None:
            check_number("model.threshold", threshold, least=-np.inf)
        super().__init__(n_classes, sum(cell_atoms), divergence, restarts, max_iter, tol, accelerate, C)
        self.groups = [str(name) for name in groups]
        self.cell_atoms = list(cell_atoms)
        self.penalties = None if penalties is None else list(penalties)
        self.threshold = threshold
        self.plain_atoms = plain_atoms
        n_classified = plain_atoms + sum(cell_atoms[role] for role in self._classified_roles())
        if penalties is None and not n_classified:
            raise InputError("Atoms of a session or subject are not classified. Add others in model.cell_atoms.")
        self.needs = tuple(name for name in self.groups if name != "label")
        self.register_fitted("roles")

    def computed_fields(self, windows: StudyWindows, units: Sequence[str], progress: Progress) -> dict[str, Computed]:
        table = windows.study.table
        for name in self.needs:
            columns = _NUISANCES.get(name, [name])
            if name in table and len(table[columns].drop_duplicates()) < 2:
                raise InputError(
                    f"{windows.study.name} has one {name}, so there is nothing to group by it. "
                    "Name another column in model.groups, or use model=nmf."
                )
        if "isc" not in self.needs:
            return {}
        showings = line_up(windows.study)
        frontend = windows.frontend
        (moments,) = sum_products(
            windows.study, showings, frontend.preprocess, frontend.sfreq, units=units, progress=progress
        )
        return {"isc": partial(_isc_levels, showings, moments, len(table))}

    def kinds_of_atom(self) -> dict[str, Tensor]:
        names = [*(f"tied by {name}" for name in self.groups), "free", "plain"]
        return {name: self.atoms[:, self.roles == role] for role, name in enumerate(names) if role in self.roles}

    def readable(self, activations: Tensor) -> Tensor:
        """Under exact ties, give each atom's share among those of its role, which no overall gain changes.

        The atoms of a session or subject only soak up its quirks. They would let the SVM learn who was recorded.
        """
        if self.penalties is not None:
            return activations
        inputs = activations * (self.roles == _PLAIN)
        for role in self._classified_roles():
            of_role = activations * (self.roles == role)
            inputs = inputs + of_role / of_role.sum(dim=1, keepdim=True).clamp_min(1e-30)
        return inputs

    def dictionaries(self) -> Sequence[Tensor]:
        if self.plain_atoms:
            return self.atoms.tensor_split([self.plain_atoms], dim=1)
        return [self.atoms]

    def memory_needed(self, n_windows: int, shape: Sequence[int]) -> int:
        n_bytes = super().memory_needed(n_windows, shape)
        if self.plain_atoms:
            n_bytes += 4 * working_numbers(self.restarts, math.prod(shape), self.plain_atoms, n_windows)
        return n_bytes

    def _factorisations(
        self, V: Tensor, allowed: Tensor, ties: Tensor | None, generator: torch.Generator
    ) -> list[Factorisation]:
        plain = []
        if self.plain_atoms:  # first, so that it starts from the random numbers that NMF would
            plain = super()._factorisations(V, V.new_ones(self.plain_atoms, V.shape[1]), None, generator)
        return plain + super()._factorisations(V, allowed, ties, generator)

    def structure(self, data: TrainingSet) -> tuple[Tensor, Tensor | None]:
        levels = np.stack([self._levels(name, data) for name in self.groups], axis=1)  # (windows, 2)
        cells, cell_of_window = np.unique(levels, axis=0, return_inverse=True)
        cell_of_window = cell_of_window.ravel()
        ties = None
        if self.penalties is None:
            allowed, roles = self._shared_atoms(levels, cell_of_window)
        else:
            self._note_empty_cells(cells)
            cell_of_atom, roles, weights = self._tied_cells(cells, self.penalties)
            allowed = cell_of_atom[:, None] == cell_of_window
            if weights.any():
                ties = torch.from_numpy(weights).to(data.x)
        all_roles = np.pad(roles, (self.plain_atoms, 0), constant_values=_PLAIN)
        self.roles = torch.from_numpy(all_roles).to(data.x.device)
        return torch.from_numpy(allowed).to(data.x), ties

    def _classified_roles(self) -> list[int]:
        """List the roles of grouped atoms that the SVM sees under exact ties: all but a session's or subject's."""
        return [role for role, name in enumerate([*self.groups, "free"]) if name not in _NUISANCES]

    def _shared_atoms(self, levels: np.ndarray, cell_of_window: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Lay out exact ties. Return which atoms each window may use, shape (atoms, windows), and their roles."""
        # Tied atoms belong to one level of their grouping, and free atoms to one cell.
        owners_by_role = levels[:, 0], levels[:, 1], cell_of_window
        blocks = []
        for owner_of_window, n_atoms in zip(owners_by_role, self.cell_atoms, strict=True):
            owner_of_atom = np.unique(owner_of_window).repeat(n_atoms)
            blocks.append(owner_of_atom[:, None] == owner_of_window)
        roles = np.repeat(_GROUPED_ROLES, [len(block) for block in blocks])
        return np.concatenate(blocks), roles

    def _tied_cells(self, cells: np.ndarray, penalties: Sequence[float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give each atom's cell and role, and the ties (atoms, atoms), for ``cells`` (cells, 2) of levels."""
        cell_of_atom, slot = np.divmod(np.arange(len(cells) * self.n_atoms), self.n_atoms)
        roles = np.repeat(_GROUPED_ROLES, self.cell_atoms)[slot]
        twins = (slot[:, None] == slot) & (cell_of_atom[:, None] != cell_of_atom)
        ties = np.zeros(twins.shape)
        for role, penalty in enumerate(penalties):
            level = cells[cell_of_atom, role]
            same_level = level[:, None] == level
            ties[twins & (roles == role) & same_level] += penalty
        return cell_of_atom, roles, ties

    def _note_empty_cells(self, cells: np.ndarray) -> None:
        first_levels, second_levels = cells.T.tolist()
        possible = set(product(set(first_levels), set(second_levels)))
        empty = sorted(possible - set(zip(first_levels, second_levels, strict=True)))
        if empty:
            names = listing((" × ".join(cell) for cell in empty), 4)
            note(f"No training trial falls in {names} of {' × '.join(self.groups)}. Such cells get no atoms.")

    def _levels(self, name: str, data: TrainingSet) -> np.ndarray:
        """Give each window's level in the grouping ``name``, as text."""
        if name == "label":
            return np.char.add("class ", data.y.cpu().numpy().astype(str))
        values: Any = np.asarray(data.fields[name]).astype(str)
        if name.endswith(_RATINGS) and not set(values) <= {"low", "high"}:
            return self._low_or_high(name, values)
        if len(set(values)) < 2:
            # A study with one level is refused, but a fold or a validation split may be left with one.
            note(f"Some fits have the trials of one {name} only. In those, grouping by {name} does nothing.")
        return values

    def _low_or_high(self, name: str, values: np.ndarray) -> np.ndarray:
        """Split the ratings in ``values`` at the threshold."""
        try:
            ratings = values.astype(float)
        except ValueError as error:
            raise InputError(f"model.groups needs a number for every trial's {name}: {error}.") from error
        if not np.isfinite(ratings).all():
            raise InputError(f"model.groups needs a number for every trial's {name}, but some are NaN or infinite.")
        if self.threshold is None:
            note(f"With no threshold, {name} is grouped at its training mean. model.threshold sets another.")
        threshold = ratings.mean() if self.threshold is None else self.threshold
        if not ratings.min() <= threshold < ratings.max():
            raise InputError(
                f"The training trials' {name} runs from {ratings.min():g} to {ratings.max():g}, so a split at "
                f"{threshold:g} leaves one group. Set model.threshold inside that range, or change model.groups."
            )
        return np.where(ratings > threshold, "high", "low")


def _check_length(name: str, values: Any, length: int) -> None:
    if len(as_list(values)) != length:
        raise InputError(f"model.{name} must list {length} values; got {values!r}.")


def _isc_levels(showings: TrialsByStimulus, moments: Moments, n_trials: int, training: np.ndarray) -> np.ndarray:
    """Call a trial high if its mean score with other training trials is above the mean of all their scores."""
    training_moments = replace(moments, present=torch.from_numpy(np.isin(showings.trial, training)))
    by_pair = scores(training_moments, "all", _ISC_SHRINKAGE)[0]
    if by_pair.isnan().all():
        raise InputError(
            "Groups by ISC need two training subjects who saw the same stimulus, in every fold and validation "
            "split. Use protocol=cross_subject; with only three subjects, also set validation.use=0."
        )
    levels = np.full(n_trials, "low", dtype=object)
    for subject, trials in enumerate(showings.trial.T):
        in_pair = (training_moments.pairs == subject).any(dim=0)
        high = by_pair[:, in_pair].nanmean(dim=1) > by_pair.nanmean()
        levels[trials[high.numpy()]] = "high"
    return levels
