"""The three ways in which Huang (2021) classifies trials with GPFA."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from emonet.display import Chart, Line, Panel
from emonet.errors import check_choice
from emonet.models.base import Figures, TrainingSet, TrainingView, one_hot
from emonet.models.classical.classifiers import QuadraticDiscriminant
from emonet.models.classical.distances import ABSENT
from emonet.models.gpfa.evidence import Evidence, fit_steps, step_evidence
from emonet.models.gpfa.likelihood import MOST_TIMES
from emonet.models.gpfa.model import GPFA

_MOST_LATENTS, _SINGLE_TRIALS = 3, 3  # in the chart


class GPFADecoder(Evidence):
    """Classifies by one GPFA a class, or by QDA on one part of a GPFA of all classes.

    Args:
        n_channels: Number of channels.
        n_classes: Number of classes.
        variant: "class_specific" compares the likelihoods of each class's own model. "shared" classifies the
            latents x of one model, and "private" its residual y - d - Cx.
        n_latents: Number of latents, or "auto" to choose it by held-out likelihood.
        shrinkage: Of the QDA.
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
        self.variant, own = variant, variant == "class_specific"
        settings = n_channels * self.n_bands, n_latents, self.rate, max_times, max_iter, tol
        self.gpfas: Any = nn.ModuleList(GPFA(*settings) for _ in range(n_classes if own else 1)).requires_grad_(False)
        self.classifier = None if own else QuadraticDiscriminant(n_classes, shrinkage)
        self.register_fitted("present")

    def evidence(self, z: Tensor) -> Tensor:
        if self.classifier is not None:
            return step_evidence(self.classifier, self._part(z))
        values = torch.stack([gpfa.stepwise_log_likelihood(z.double()) for gpfa in self.gpfas], dim=-1)
        values = values + ABSENT * (1 - self.present.double())
        return (values - values.amax(dim=-1, keepdim=True)).to(z.dtype)

    def learn(self, z: Tensor, y: Tensor) -> Iterator[Figures]:
        labels = y.tolist()
        self.present = one_hot(y, self.n_classes).to(z.dtype).amax(dim=0)
        for index, gpfa in enumerate(self.gpfas):
            if rows := [row for row, label in enumerate(labels) if label == index or self.classifier is not None]:
                trials = torch.stack([z[row] for row in rows])
                for figures in gpfa.solve(TrainingSet(trials, y[: len(rows)], trials.new_ones(len(rows)))):
                    yield {f"{name}_{index + 1}": value for name, value in figures.items()}
        if self.classifier is not None:
            yield from fit_steps(self.classifier, self._part(z), y)

    def describe(self) -> dict[str, Any]:
        return {"timescales": [gpfa.timescales.tolist() for gpfa in self.gpfas]}

    def charts(self, view: TrainingView) -> Iterator[Chart]:
        yield from super().charts(view)
        (x, labels, bands), classes = self.sample(view), view.windows.study.classes
        where = bands + f", in the model of {classes[0]}" * (len(self.gpfas) > 1)
        yield trajectory_chart(self.gpfas[0].trajectories(self.standardized(x)), labels, classes, self.rate, where)

    def _part(self, z: Tensor) -> Tensor:
        return parts(self.gpfas[0], z)[self.variant]


def parts(gpfa: GPFA, y: Tensor) -> dict[str, Tensor]:
    """Give the "shared" part of trials, which is their latents, and the "private" part, which is the residual."""
    latents = gpfa(y)
    return {"shared": latents, "private": y - gpfa.mean[:, None] - gpfa.loadings @ latents}


def trajectory_chart(paths: Tensor, labels: np.ndarray, classes: Sequence[str], rate: float, where: str) -> Chart:
    """Show orthonormalised trajectories (trials, latents, steps): each class's mean, and a few single trials."""
    times = (np.arange(paths.shape[-1]) + 0.5) / rate
    groups = [(k, name, paths.cpu().numpy()[labels == name]) for k, name in enumerate(classes) if name in labels]
    panels = []
    for latent in range(min(paths.shape[1], _MOST_LATENTS)):
        lines = []
        for colour, name, own in groups:
            mean, error = own[:, latent].mean(axis=0), 2 * own[:, latent].std(axis=0) / len(own) ** 0.5
            lines.append(Line(times, own[:_SINGLE_TRIALS, latent].T, "", colour, "faint"))
            lines.append(Line(times, mean, name, colour, band=(mean - error, mean + error)))
        panels.append(Panel(lines, "seconds", f"latent {latent + 1}"))
    if len(panels) > 1:
        means = [(colour, own.mean(axis=0)) for colour, _, own in groups]
        lines = [Line(m[0, :n], m[1, :n], "", k, "dots" if n else "solid") for k, m in means for n in (None, 1)]
        panels.append(Panel(lines, "latent 1", "latent 2", "means, from the dot"))
    title = f"Latent trajectories ({where})"
    caption = (
        "Latents are the activity that channels share, the strongest first; their signs are arbitrary. Bands hold "
        "two standard errors around each class's mean. Faint lines are single trials, and show how fast a latent moves."
    )
    rows = [panels[:2], panels[2:]] if len(panels) == 4 else [panels]
    return Chart("trajectories", title, rows, (4.2, 2.3), caption=caption)
