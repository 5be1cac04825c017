"""The three ways in which Huang (2021) classifies trials with GPFA."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from emonet.display import Chart
from emonet.errors import check_choice
from emonet.models.base import Figures, TrainingView, one_hot
from emonet.models.classical.classifiers import QuadraticDiscriminant
from emonet.models.classical.distances import ABSENT
from emonet.models.gpfa.batch import by_class, on_each, store
from emonet.models.gpfa.charts import trajectory_chart
from emonet.models.gpfa.evidence import Evidence
from emonet.models.gpfa.likelihood import MOST_TIMES
from emonet.models.gpfa.model import GPFA
from emonet.models.gpfa.steps import classifier_bytes, fit_classifiers, step_evidence
from emonet.models.solved import TrainingRows, side_by_side

_BYTES_PER_NUMBER = 64  # of the training features, which a fit holds in several copies, most in float64
_BYTES_PER_ENTRY = 32  # of the latents' covariance over a trial: it, its factor and their copies
_LIKELY_LATENTS = 10  # to plan memory with, where their number is yet to be chosen


class GPFADecoder(Evidence):
    """Classifies trials by one GPFA for each class, or by QDA on one part of a GPFA of all classes (Huang 2021).

    Args:
        n_channels: Number of channels.
        n_classes: Number of classes.
        variant: "class_specific" compares the likelihoods of each class's own model. "shared" classifies the
            latents x of one model, and "private" its residual y - d - Cx.
        n_latents: Number of latents, or "auto" to choose it by held-out likelihood.
        shrinkage: Covariance shrinkage of the QDA, from 0 to 1.
        max_times: Longest window, in steps, that is treated exactly.
        max_iter: Most evaluations of the likelihood in each fit.
        tol: Least gain worth another step, in nats for each time step.
        weights: The other settings of ``Evidence``.

    Attributes:
        gpfas: One ``GPFA`` a class, or just one. They describe ``standardized`` features.

    Examples:
        In these simulated trials, the second class has more power on the first channel:

        >>> import emonet
        >>> import torch
        >>> from emonet.models import GPFADecoder
        >>> _ = torch.manual_seed(0)
        >>> y = torch.arange(40) % 2
        >>> x = torch.randn(40, 1, 4, 20)  # trials, bands, channels, times
        >>> x[y == 1, :, 0] += 2
        >>> model = emonet.fit(GPFADecoder(n_channels=4, n_classes=2, n_latents=1), x[:30], y[:30])
        >>> bool((model(x[30:]).argmax(dim=1) == y[30:]).float().mean() > 0.9)
        True
    """

    present: Tensor

    def __init__(
        self,
        n_channels: int,
        n_classes: int,
        variant: str = "class_specific",
        n_latents: int | str = 3,
        shrinkage: float = 0.1,
        max_times: int = MOST_TIMES,
        max_iter: int = 200,
        tol: float = 1e-4,
        **weights: Any,
    ) -> None:
        super().__init__(n_channels, n_classes, **weights)
        check_choice("model.variant", variant, ("class_specific", "shared", "private"))
        self.variant = variant
        class_specific = variant == "class_specific"
        n_models = n_classes if class_specific else 1
        n_rows = n_channels * self.n_bands
        gpfas = [GPFA(n_rows, n_latents, self.rate, max_times, max_iter, tol) for _ in range(n_models)]
        self.gpfas: Any = nn.ModuleList(gpfas).requires_grad_(False)
        self.classifier = None if class_specific else QuadraticDiscriminant(n_classes, shrinkage)
        self.register_fitted("present")

    def evidence(self, z: Tensor) -> Tensor:
        if self.classifier is not None:
            return step_evidence(self.classifier, self._part(z))
        log_likelihoods = torch.stack([gpfa.stepwise_log_likelihood(z.double()) for gpfa in self.gpfas], dim=-1)
        log_likelihoods = log_likelihoods + ABSENT * (1 - self.present.double())
        # Only differences between classes matter, and they keep their precision in float32.
        return (log_likelihoods - log_likelihoods.amax(dim=-1, keepdim=True)).to(z.dtype)

    @classmethod
    def learn(cls, models: Sequence[Self], data: Sequence[TrainingRows]) -> Iterator[Sequence[Figures]]:
        present = torch.stack([one_hot(each.y, models[0].n_classes).any(dim=0) for each in data])
        store(models, "present", present.to(models[0].scaler.mean))
        yield from cls._fit_gpfas(models, data)
        if models[0].classifier is None:
            return
        # With n_latents=auto, the shared parts differ in size.
        sizes = [model.gpfas[0].n_latents for model in models]
        for n_latents in sorted(set(sizes)):
            fits = [fit for fit, size in enumerate(sizes) if size == n_latents]
            fit_classifiers([models[fit] for fit in fits], cls._part_of_features, [data[fit] for fit in fits])

    @classmethod
    def _fit_gpfas(cls, models: Sequence[Self], data: Sequence[TrainingRows]) -> Iterator[Sequence[Figures]]:
        """Fit the GPFAs of all the decoders as one batch."""
        # Each is known by the index of its decoder, and by its index within that.
        if models[0].classifier is None:
            rows_of_gpfa = by_class(data)
        else:
            rows_of_gpfa = {(fit, 0): each for fit, each in enumerate(data)}
        gpfas = [models[fit].gpfas[index] for fit, index in rows_of_gpfa]
        trials = cls._standardized_trials([models[fit] for fit, _ in rows_of_gpfa], list(rows_of_gpfa.values()))
        for figures_of_gpfas in GPFA.fit_together(gpfas, trials):
            figures: list[dict[str, Any]] = [{} for _ in models]
            for (fit, index), own in zip(rows_of_gpfa, figures_of_gpfas, strict=True):
                figures[fit] |= {f"{name}_{index + 1}": value for name, value in own.items()}
            yield figures

    @classmethod
    def _standardized_trials(cls, models: Sequence[Self], data: Sequence[TrainingRows]) -> list[list[Tensor]]:
        """Gather each model's standardised trials (rows, steps) on the device."""
        standardized = on_each(models, cls.standardized)
        z = torch.cat([standardized(x) for x in side_by_side(data)], dim=1)
        trials = []
        for index, each in enumerate(data):
            trials.append([z[index, window] for window in range(len(each.rows))])
        return trials

    def memory_needed(self, n_windows: int, shape: Sequence[int]) -> int:
        n_rows = self.n_bands * self.n_channels
        gpfa = self.gpfas[0]
        n_latents = min(_LIKELY_LATENTS, n_rows) if gpfa.auto_latents else gpfa.n_latents
        latent_size = n_latents * min(shape[-1], gpfa.max_times)
        features = _BYTES_PER_NUMBER * n_windows * math.prod(shape)
        latents = _BYTES_PER_ENTRY * len(self.gpfas) * latent_size**2
        # The factor analysis that a fit starts from takes as much as a classifier does.
        return features + latents + classifier_bytes(self.n_classes, n_rows)

    def describe(self) -> dict[str, Any]:
        return {"timescales": [gpfa.timescales.tolist() for gpfa in self.gpfas]}

    def charts(self, view: TrainingView) -> Iterator[Chart]:
        yield from super().charts(view)
        x, labels, where = self.sample(view)
        classes = view.windows.study.classes
        if len(self.gpfas) > 1:
            where += f", in the model of {classes[0]}"
        paths = self.gpfas[0].trajectories(self.standardized(x))
        yield trajectory_chart(paths, labels, classes, self.rate, where)

    def _part(self, z: Tensor) -> Tensor:
        return parts(self.gpfas[0], z)[self.variant]

    def _part_of_features(self, x: Tensor) -> Tensor:
        return self._part(self.standardized(x))


def parts(gpfa: GPFA, y: Tensor) -> dict[str, Tensor]:
    """Split trials (trials, channels, steps) into the "shared" latents x and the "private" residual y - d - Cx."""
    latents = gpfa(y)
    return {"shared": latents, "private": y - gpfa.mean[:, None] - gpfa.loadings @ latents}
