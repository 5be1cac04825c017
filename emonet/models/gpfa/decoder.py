"""The three ways in which Huang (2021) classifies trials with GPFA."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from emonet.display import Chart
from emonet.errors import check_choice
from emonet.models.base import Figures, TrainingSet, TrainingView, one_hot
from emonet.models.classical.classifiers import QuadraticDiscriminant
from emonet.models.classical.distances import ABSENT
from emonet.models.gpfa.charts import trajectory_chart
from emonet.models.gpfa.evidence import Evidence, fit_steps, step_evidence
from emonet.models.gpfa.likelihood import MOST_TIMES
from emonet.models.gpfa.model import GPFA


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

    def learn(self, z: Tensor, y: Tensor) -> Iterator[Figures]:
        labels = y.tolist()
        self.present = one_hot(y, self.n_classes).to(z.dtype).amax(dim=0)
        for index, gpfa in enumerate(self.gpfas):
            if self.classifier is None:
                rows = [row for row, label in enumerate(labels) if label == index]
            else:
                rows = list(range(len(labels)))
            if not rows:
                continue
            trials = torch.stack([z[row] for row in rows])
            unused_labels = y[: len(rows)]
            for figures in gpfa.solve(TrainingSet(trials, unused_labels, trials.new_ones(len(rows)))):
                yield {f"{name}_{index + 1}": value for name, value in figures.items()}
        if self.classifier is not None:
            yield from fit_steps(self.classifier, self._part(z), y)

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


def parts(gpfa: GPFA, y: Tensor) -> dict[str, Tensor]:
    """Split trials (trials, channels, steps) into the "shared" latents x and the "private" residual y - d - Cx."""
    latents = gpfa(y)
    return {"shared": latents, "private": y - gpfa.mean[:, None] - gpfa.loadings @ latents}
