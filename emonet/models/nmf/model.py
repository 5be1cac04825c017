"""The classifier: a dictionary of spectra, and a linear SVM on its activations."""

from collections.abc import Iterator, Sequence
from itertools import islice

import torch
from torch import Tensor

from emonet.display import Chart, Heat, Panel
from emonet.errors import InputError, check_choice, check_count, check_number
from emonet.features.spectra import Spectrum
from emonet.features.tensors import in_chunks
from emonet.models.base import Figures, Solved, TrainingSet, TrainingView
from emonet.models.classical.svm import SVM
from emonet.models.nmf.factorise import DIVERGENCES, factorise, project
from emonet.runtime.precision import full_precision

_FLOOR = 1e-8  # of the training mean; the Itakura-Saito divergence of a zero is infinite
_PROJECTION_ITERATIONS = 100
_ITERATIONS_PER_CHECK = 10  # of convergence
_MOST_ELECTRODES = 3  # in the chart


class NMF(Solved):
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
    """

    atoms: Tensor
    level: Tensor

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

        def project_chunk(chunk: Tensor) -> Tensor:
            V = self._data_matrix(chunk)
            return torch.cat([project(V, W, self.beta, _PROJECTION_ITERATIONS) for W in self.dictionaries()]).T

        with full_precision(x):
            return in_chunks(project_chunk, x)

    def dictionaries(self) -> Sequence[Tensor]:
        """Split the atoms into sets, each of which explains a whole window by itself."""
        return [self.atoms]

    def readable(self, activations: Tensor) -> Tensor:
        """Turn ``activations`` (windows, atoms) into what the SVM sees, of the same shape."""
        return activations

    def forward(self, x: Tensor) -> Tensor:
        return self.classifier(self.readable(self.activations(x)))

    def solve(self, data: TrainingSet) -> Iterator[Figures]:
        self.level = data.x.mean()[None].clamp_min(1e-30)
        allowed, ties = self.structure(data)
        # Candidates that differ in C alone, which is the SVM's setting, share one dictionary.
        key = repr({name: value for name, value in vars(self).items() if not name.startswith("_")})
        if key not in data.memo:
            yield from self.learn_atoms(self._data_matrix(data.x), allowed, ties)
            # Activations of the fit itself would give away a window's group by their zeros.
            data.memo[key] = self.atoms, self.activations(data.x)
        self.atoms, activations = data.memo[key]
        yield from self.classifier.solve(TrainingSet(self.readable(activations), data.y, data.weight))

    def learn_atoms(self, V: Tensor, allowed: Tensor, ties: Tensor | None) -> Iterator[Figures]:
        """Factorise V (features, windows) into ``atoms``. ``allowed`` and ``ties`` come from ``structure``."""
        W, H = self._random_starts(V, allowed)
        iterations = islice(factorise(V, W, H, self.beta, ties, self.accelerate), self.max_iter)
        previous = None
        while True:
            batch = list(islice(iterations, _ITERATIONS_PER_CHECK))
            if not batch:
                return
            best = batch[-1]
            self.atoms = best.W.contiguous()
            yield {"objective": best.objective, "starts": best.running}
            if previous is not None and previous - best.objective < self.tol * best.objective:
                return
            previous = best.objective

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

    def _random_starts(self, V: Tensor, allowed: Tensor) -> tuple[Tensor, Tensor]:
        """Draw W (starts, features, atoms) around the geometric mean spectrum, and H (starts, atoms, windows)."""

        def draw(*shape: int) -> Tensor:
            # On the CPU, so that every device gets the same starts.
            return torch.rand(shape, device="cpu").add(0.1).square().to(V)

        n_atoms, n_windows = allowed.shape
        mean_spectrum = V.log().mean(dim=1, keepdim=True).exp()
        W = draw(self.restarts, len(V), n_atoms) * mean_spectrum
        H = draw(self.restarts, n_atoms, n_windows) * allowed
        window_gains = (V / (W @ H)).mean(dim=1, keepdim=True)
        return W, H * window_gains
