"""The low-rank model, which hands its objective to one of two solvers."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Self

from torch import Tensor

from emonet.errors import check_choice, check_count, check_number
from emonet.models.base import Figures
from emonet.models.covariance.lowrank.admm import solve_admm
from emonet.models.covariance.lowrank.factored import solve_factored
from emonet.models.covariance.lowrank.objective import Problem
from emonet.models.covariance.matrix_linear import MatrixLinear
from emonet.models.linear.convergence import until_converged
from emonet.models.solved import TrainingRows
from emonet.notes import note

SOLVERS = {"autograd": solve_factored, "admm": solve_admm}


class LowRank(MatrixLinear):
    """Logistic regression on covariances, ``bias + ⟨Θ, Σ⟩``, with a low-rank symmetric Θ (Yano and Suyama 2016).

    Σ is first whitened by the training mean, which frees the result from the signal's unit. The fit minimises
    the class-balanced mean loss plus ``strength`` times the nuclear norm of Θ. That norm alone keeps only the
    one or two strongest filters; ``ridge`` spreads the weight over as many as ``rank`` allows.

    Args:
        n_channels: Number of channels.
        n_classes: Number of classes.
        n_bands: Number of bands.
        rank: Most filters for each Θ, over all its bands.
        penalty: Weight of the nuclear norm, as a fraction of the smallest weight that makes Θ zero.
        log: Regress on the matrix logarithm of the whitened Σ.
        solver: "autograd" or "admm".
        max_iter: Most steps of the solver.
        tol: Relative residual at which it stops.
        ridge: Weight of half the squared norm of Θ against the summed loss, as scikit-learn's ``1 / C``.
        regression: Fit ratings, standardised, by their squared error.
        temperature_scaling: Scale the logits by the factor that calibrates them on validation data. No class changes.

    Attributes:
        strength: The absolute weight of the nuclear norm, shape (1,).

    Examples:
        In these simulated windows, the second class is louder on channel 2. A single filter finds that channel:

        >>> import emonet
        >>> import torch
        >>> from emonet.features import covariance
        >>> from emonet.models import LowRank
        >>> _ = torch.manual_seed(0)
        >>> y = torch.arange(100) % 2
        >>> signals = torch.randn(100, 4, 128)
        >>> signals[y == 1, 2] *= 2
        >>> x = covariance(signals, sfreq=128)
        >>> model = emonet.fit(LowRank(n_channels=4, n_classes=2, rank=1), x, y)
        >>> model.patterns.abs().argmax(dim=1).tolist()
        [2]
    """

    may_differ = ("rank", "penalty", "ridge", "max_iter", "tol")

    strength: Tensor

    def __init__(
        self,
        n_channels: int,
        n_classes: int,
        n_bands: int = 1,
        rank: int = 12,
        penalty: float = 0.01,
        log: bool = True,
        solver: str = "autograd",
        max_iter: int = 300,
        tol: float = 1e-3,
        ridge: float = 300.0,
        regression: bool = False,
        temperature_scaling: bool = True,
    ) -> None:
        super().__init__(n_channels, n_classes, n_bands, log, regression, temperature_scaling)
        check_count("model.rank", rank)
        check_number("model.penalty", penalty)
        check_choice("model.log", log, (False, True))
        check_choice("model.solver", solver, SOLVERS)
        check_count("model.max_iter", max_iter)
        check_number("model.tol", tol)
        check_number("model.ridge", ridge, least=0)
        if penalty >= 1:
            note(f"model.penalty is {penalty:g}. From 1 up, no filter survives and every class is as likely.")
        if rank > n_channels * n_bands:
            note(f"model.rank is {rank}, above the full rank of {n_channels * n_bands}. It sets no limit.")
        self.rank = rank
        self.penalty = penalty
        self.ridge = ridge
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.register_fitted("strength")

    @classmethod
    def solve_together(cls, models: Sequence[Self], data: Sequence[TrainingRows]) -> Iterator[Sequence[Figures]]:
        loss = cls.prepare(models, data, [model.ridge for model in models])
        problem = Problem(loss, [model.penalty for model in models], [model.rank for model in models])
        for index, model in enumerate(models):
            model.strength = problem.strength[index : index + 1].to(model.whitener.dtype, copy=True)
        iterates = SOLVERS[models[0].solver](problem)
        yield from until_converged(models, iterates, partial(cls.store, models, loss))

    def note_not_converged(self, residuals: Mapping[str, float]) -> None:
        listed = ", ".join(f"{name} {value:.2g}" for name, value in residuals.items())
        note(
            f"The {self.solver} solver did not converge in {self.max_iter} steps at rank {self.rank} and penalty "
            f"{self.penalty:g}. Residuals: {listed}, against {self.tol:g}. Raise model.max_iter or model.penalty."
        )
