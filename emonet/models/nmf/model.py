"""The classifier: a dictionary of spectra, and a linear SVM on its activations."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, Self

import torch
from torch import Tensor

from emonet.display import Chart, Heat, Panel
from emonet.errors import InputError, check_choice, check_count, check_number
from emonet.features.spectra import Spectrum
from emonet.models.base import Figures, TrainingSet, TrainingView
from emonet.models.classical.svm import SVM
from emonet.models.nmf.batches import (
    Check,
    Factorisation,
    Settings,
    factorise_together,
    project_together,
    working_numbers,
)
from emonet.models.nmf.factorise import DIVERGENCES
from emonet.models.solved import SolvedTogether, TrainingRows, in_turn
from emonet.runtime.devices import free_memory
from emonet.runtime.precision import full_precision

_FLOOR = 1e-8  # of the training mean; the Itakura-Saito divergence of a zero is infinite
_PROJECTION_ITERATIONS = 100
_MOST_ELECTRODES = 3  # in the chart


class NMF(SolvedTogether):
    """Learns non-negative atoms of features (windows, ...), which are flattened: several electrodes join end to end.

    Training and new windows alike are then projected on the fixed atoms, and classified by their activations.

    Args:
        n_classes: Number of classes.
        n_atoms: Size of the dictionary.
        divergence: "itakura-saito", "kullback-leibler" or "euclidean".
        restarts: Random starts, of which the best is kept.
        max_iter: Most iterations.
        tol: Stop once ten iterations lower the objective by less than this share.
        accelerate: Extrapolate, and drop losing starts early.
        C: Penalty of the SVM.
        regression: Fit ``n_classes`` ratings, by linear support vector regression.

    Attributes:
        atoms: Shape (features, atoms), each of unit length.

    Examples:
        In these simulated spectra, the second class has a peak. Train on 40, and test on 20:

        >>> import emonet
        >>> import torch
        >>> from emonet.models import NMF
        >>> _ = torch.manual_seed(0)
        >>> y = torch.arange(60) % 2
        >>> x = 1 + torch.rand(60, 12)  # windows, frequencies
        >>> x[y == 1, 3] += 5
        >>> model = emonet.fit(NMF(n_classes=2, n_atoms=3), x[:40], y[:40])
        >>> model.atoms.shape
        torch.Size([12, 3])
        >>> bool((model(x[40:]).argmax(dim=1) == y[40:]).float().mean() > 0.9)
        True
    """

    atoms: Tensor
    level: Tensor
    may_differ: tuple[str, ...] = ("C", "n_atoms")

    def __init__(
        self,
        n_classes: int,
        n_atoms: int = 20,
        divergence: str = "itakura-saito",
        restarts: int = 10,
        max_iter: int = 200,
        tol: float = 1e-3,
        accelerate: bool = True,
        C: float = 1.0,
        regression: bool = False,
    ) -> None:
        super().__init__()
        for name, count in {"n_atoms": n_atoms, "restarts": restarts, "max_iter": max_iter}.items():
            check_count(f"model.{name}", count)
        check_choice("model.divergence", divergence, DIVERGENCES)
        check_number("model.tol", tol, least=0)
        check_choice("model.accelerate", accelerate, (False, True))
        self.n_classes = n_classes
        self.n_atoms = n_atoms
        self.beta = DIVERGENCES[divergence]
        self.restarts = restarts
        self.max_iter = max_iter
        self.tol = tol
        self.accelerate = accelerate
        self.classifier = SVM(n_classes, "linear", C, regression=regression)
        self.register_fitted("atoms", "level")

    def check(self, x: Tensor) -> None:
        if (x < 0).any():
            raise InputError(
                f"{type(self).__name__} needs features that are never negative, but these go down to "
                f"{float(x.min()):.3g}. Use features=spectrum, or powers that are not in dB."
            )

    def structure(self, data: TrainingSet) -> tuple[Tensor, Tensor | None]:
        """Give which atoms each window may use, shape (atoms, windows), and the ties between atoms."""
        return data.x.new_ones(self.n_atoms, len(data.x)), None

    def activations(self, x: Tensor) -> Tensor:
        """Project features on the atoms; gives shape (windows, atoms)."""
        self.require_fitted()
        with full_precision(x):
            (activations,) = _activations([self], [self._data_matrix(x)])
        return activations

    def dictionaries(self) -> Sequence[Tensor]:
        """Split the atoms into sets, each of which explains a whole window by itself."""
        return [self.atoms]

    def readable(self, activations: Tensor) -> Tensor:
        """Turn ``activations`` (windows, atoms) into what the SVM sees, of the same shape."""
        return activations

    def forward(self, x: Tensor) -> Tensor:
        return self.classifier(self.readable(self.activations(x)))

    def validation_logits(self, x: Tensor, memo: dict[Any, Any]) -> Tensor:
        key = "validation", self._dictionary_key()
        if key not in memo:
            memo[key] = self.activations(x)
        return self.classifier(self.readable(memo[key]))

    def memory_needed(self, n_windows: int, shape: Sequence[int]) -> int:
        return 4 * working_numbers(self.restarts, math.prod(shape), self.n_atoms, n_windows)

    def memory_of_candidate(self, n_windows: int, shape: Sequence[int]) -> int:
        n_features = math.prod(shape)
        random_starts = self.restarts * self.n_atoms * (n_features + n_windows)
        return 4 * (n_features * n_windows + random_starts)

    @classmethod
    def solve_together(cls, models: Sequence[Self], data: Sequence[TrainingRows]) -> Iterator[Sequence[Figures]]:
        gathered = {rows: rows.whole() for rows in dict.fromkeys(data)}
        factorisations: list[list[Factorisation]] = []
        claimed = set()
        for model, rows in zip(models, data, strict=True):
            whole = gathered[rows]
            model.level = whole.x.mean()[None].clamp_min(1e-30)
            allowed, ties = model.structure(replace(whole, y=rows.y))  # groups are formed on the CPU
            key = model._dictionary_key()
            if key in rows.memo or (rows, key) in claimed:
                factorisations.append([])  # another candidate learns this dictionary
            else:
                claimed.add((rows, key))
                V = model._data_matrix(whole.x)
                factorisations.append(model._factorisations(V, allowed, ties, rows.generator()))
        yield from _learn_atoms(models, factorisations, data[0].budget)

        # Activations of the fit itself would give away a window's group by their zeros.
        learners = [index for index, own in enumerate(factorisations) if own]
        if learners:
            matrices = [factorisations[index][0].V for index in learners]
            projected = _activations([models[index] for index in learners], matrices)
            for index, activations in zip(learners, projected, strict=True):
                data[index].memo[models[index]._dictionary_key()] = models[index].atoms, activations

        classifiers = [model._fit_classifier(gathered[rows]) for model, rows in zip(models, data, strict=True)]
        yield from in_turn(classifiers)

    def learn_atoms(self, V: Tensor, allowed: Tensor, ties: Tensor | None) -> Iterator[Figures]:
        """Factorise V (features, windows) into ``atoms``. ``allowed`` and ``ties`` come from ``structure``."""
        factorisations = self._factorisations(V, allowed, ties, torch.default_generator)
        for (figures,) in _learn_atoms([self], [factorisations], free_memory(V.device) // 2):
            yield figures

    def kinds_of_atom(self) -> dict[str, Tensor]:
        """Group the atoms (features, atoms) under the names that the chart gives its rows."""
        return {"atoms": self.atoms}

    def charts(self, view: TrainingView) -> Iterator[Chart]:
        features = view.windows.frontend.features
        if not isinstance(features, Spectrum):
            return
        freqs = features.frequencies(view.windows.frontend.sfreq)
        electrodes = features.electrodes

        def decibels(atoms: Tensor) -> Tensor:
            """Give the atoms relative to the mean atom, shape (atoms, electrodes, frequencies)."""
            ratios = atoms / self.atoms.mean(dim=1, keepdim=True)
            return 10 * ratios.log10().T.reshape(-1, len(electrodes), len(freqs)).cpu()

        spread_by_electrode = decibels(self.atoms).std(dim=0, correction=0).mean(dim=-1)
        shown = sorted(spread_by_electrode.argsort()[-_MOST_ELECTRODES:].tolist())
        rows = []
        for kind, atoms in self.kinds_of_atom().items():
            spectra = decibels(atoms).numpy()
            rows.append([Panel([Heat(freqs, spectra[:, index], 10)], "Hz", kind, electrodes[index]) for index in shown])
        title = "Learned atoms, relative to their mean"
        if len(shown) < len(electrodes):
            title += ", where they differ most"
        caption = (
            "Each row is an atom: a spectrum, of which every window is a mixture. Red frequencies are stronger than "
            "in the mean atom, and blue ones weaker. An atom that stands out need not matter to the prediction."
        )
        yield Chart("atoms", title, rows, (3.6, max(4 / len(rows), 1.8)), (10, "dB"), caption)

    def _data_matrix(self, x: Tensor) -> Tensor:
        """Give V (features, windows), in units of the training mean."""
        return (x.flatten(1).T / self.level).clamp_min(_FLOOR).contiguous()

    def _dictionary_key(self) -> str:
        """Give what decides the atoms. Candidates that differ in C alone, which is the SVM's setting, share them."""
        return repr({name: value for name, value in vars(self).items() if not name.startswith("_")})

    def _fit_classifier(self, data: TrainingSet) -> Iterator[Figures]:
        """Take the atoms and the training windows' activations from the memo, and fit the SVM to those."""
        self.atoms, activations = data.memo[self._dictionary_key()]
        yield from self.classifier.solve(TrainingSet(self.readable(activations), data.y, data.weight))

    def _factorisations(
        self, V: Tensor, allowed: Tensor, ties: Tensor | None, generator: torch.Generator
    ) -> list[Factorisation]:
        """Set up a factorisation of V for each of ``dictionaries``."""
        W, H = self._random_starts(V, allowed, generator)
        return [Factorisation(V, W, H, ties)]

    def _random_starts(self, V: Tensor, allowed: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Draw W (starts, features, atoms) around the geometric mean spectrum, and H (starts, atoms, windows)."""

        def draw(*shape: int) -> Tensor:
            # On the CPU, so that every device gets the same starts.
            return torch.rand(shape, generator=generator, device="cpu").add(0.1).square().to(V)

        n_atoms, n_windows = allowed.shape
        mean_spectrum = V.log().mean(dim=1, keepdim=True).exp()
        W = draw(self.restarts, len(V), n_atoms) * mean_spectrum
        H = draw(self.restarts, n_atoms, n_windows) * allowed
        window_gains = (V / (W @ H)).mean(dim=1, keepdim=True)
        return W, H * window_gains


def _learn_atoms(
    models: Sequence[NMF], factorisations: Sequence[Sequence[Factorisation]], budget: int
) -> Iterator[list[Figures]]:
    """Run each model's factorisations, if it has any, and join their atoms. Yield the figures of every model."""
    first = models[0]
    settings = Settings(first.beta, first.accelerate, first.max_iter, first.tol)
    for checks in factorise_together(list(chain.from_iterable(factorisations)), settings, budget):
        yield [_figures_of(own, checks) for own in factorisations]
    for model, own in zip(models, factorisations, strict=True):
        if own:
            model.atoms = torch.cat([each.atoms for each in own], dim=1)


def _figures_of(factorisations: Sequence[Factorisation], checks: Mapping[Factorisation, Check]) -> Figures:
    """Name one model's figures. Its last factorisation is the main one, and any before that is a plain NMF."""
    figures: dict[str, float] = {}
    for each in factorisations:
        if each not in checks:
            continue
        if each is factorisations[-1]:
            figures["objective"] = checks[each].objective
            figures["starts"] = checks[each].starts
        else:
            figures["plain_objective"] = checks[each].objective
    return figures


def _activations(models: Sequence[NMF], matrices: Sequence[Tensor]) -> list[Tensor]:
    """Project each model's V (features, windows) on all its dictionaries. Each result has shape (windows, atoms)."""
    dictionaries = [model.dictionaries() for model in models]
    pairs = []
    for V, own in zip(matrices, dictionaries, strict=True):
        pairs += [(V, W) for W in own]
    projected = iter(project_together(pairs, models[0].beta, _PROJECTION_ITERATIONS))
    return [torch.cat([next(projected) for _ in own]).T for own in dictionaries]
