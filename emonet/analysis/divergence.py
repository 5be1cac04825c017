"""``analysis=divergence``: when in a trial the classes differ, by the KL divergence of their Gaussians."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from emonet.analysis.base import Findings
from emonet.analysis.latent import BandPowerTrials, LatentAnalysis
from emonet.data.study import Study
from emonet.display import Chart, Line, Panel, Rule, Summary, Table
from emonet.errors import check_count
from emonet.features.preprocess import Preprocess
from emonet.features.spd import inverse
from emonet.models.gpfa.decoder import parts
from emonet.progress import Progress

_RIDGE = 0.05  # of each row's variance; a class has few trials
_AT_ONCE = 1 << 21  # numbers in the covariances of a batch of shuffles


@dataclass
class Divergence(LatentAnalysis):
    """A permutation test at each step, with ``shuffles`` shuffles of trials, corrected by the maximum statistic."""

    shuffles: int = 999

    def __call__(
        self, study: Study, preprocess: Preprocess, seed: int, device: torch.device, progress: Progress
    ) -> Findings:
        check_count("analysis.shuffles", self.shuffles)
        trials = self.trials(study, preprocess, device, progress)
        times = (np.arange(trials.y.shape[-1]) + 0.5) / self.rate
        summary = {}
        tables = []
        for part, x in parts(self.common_model(trials), trials.y).items():
            # The latents form one Gaussian. Private channels are independent by the model, and each is its own.
            values, p_values = self.test(x, part == "shared", trials, seed)
            observed, shuffled = values[0], values[1:]
            peaks = values.max(axis=1)
            curve = {
                "part": part,
                "time": times,
                "divergence": observed,
                "null": shuffled.mean(axis=0),
                "p_value": p_values,
            }
            tables.append(pd.DataFrame(curve))
            summary[part] = {
                "peak": float(peaks[0]),
                "peak_time": float(times[observed.argmax()]),
                "threshold": float(np.quantile(peaks, 0.95)),
                "p_value": float(p_values.min()),
            }
        results = {"analysis": "divergence", **self.describe(study, trials), "parts": summary}
        return Findings(results, {"divergence": pd.concat(tables, ignore_index=True)})

    def test(self, x: Tensor, jointly: bool, trials: BandPowerTrials, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Test trials (trials, rows, steps), whose rows form one Gaussian if ``jointly``, and otherwise one each.

        Returns:
            The divergences (1 + shuffles, steps), with the true labels' first, and each step's corrected p-value.
        """
        x = (x - x.mean(dim=(0, 2), keepdim=True)) / x.std(dim=(0, 2), keepdim=True).clamp_min(1e-12)
        blocks = x.mT[:, :, None] if jointly else x.mT[..., None]
        numbers_per_shuffle = blocks[0].numel() * blocks.shape[-1]
        at_once = max(_AT_ONCE // numbers_per_shuffle, 1)
        curves = [divergence(blocks, classes) for classes in trials.memberships(self.shuffles, seed, at_once)]
        values = torch.cat(curves).cpu().numpy()
        peaks = values.max(axis=1)
        p_values = (peaks[:, None] >= values[0] - 1e-12).mean(axis=0)
        return values, p_values

    def summary(self, results: dict[str, Any]) -> Summary:
        rows = []
        for part, test in results["parts"].items():
            cells = [f"{test[key]:.2f}" for key in ("peak", "peak_time", "threshold")]
            rows.append((part, *cells, f"{test['p_value']:.3f}"))
        table = Table("Largest divergence", ("part", "nats", "at second", "5% threshold", "p"), rows)
        remark = "The threshold and p allow for testing every time step."
        return self.summarised("Divergence over time", results, table, remark)

    def charts(self, findings: Findings) -> Iterator[Chart]:
        rows = []
        for part, curve in findings.tables["divergence"].groupby("part", sort=False):
            measured = Line(curve["time"], curve["divergence"], "measured", 0)
            null = Line(curve["time"], curve["null"], "mean of shuffles")
            threshold = Rule(findings.results["parts"][part]["threshold"], "5% threshold")
            rows.append([Panel([measured, null, threshold], "seconds", f"{part} (nats)")])
        caption = (
            "The classes differ where the measured line passes the threshold. Shuffled labels pass it anywhere in the "
            "trial 5% of the time."
        )
        yield Chart("divergence", "KL divergence between classes over time", rows, (7.5, 2), caption=caption)


def divergence(blocks: Tensor, classes: Tensor, ridge: float = _RIDGE) -> Tensor:
    """Give the KL divergence in nats, averaged over both directions and all pairs of classes.

    Args:
        blocks: Shape (trials, steps, blocks, size). Blocks are independent, so their divergences add.
        classes: One-hot labellings, shape (labellings, classes, trials).
        ridge: Added to each variance.

    Returns:
        Shape (labellings, steps).
    """
    size = blocks.shape[-1]
    weights = classes / classes.sum(dim=-1, keepdim=True)
    mean = torch.tensordot(weights, blocks, 1)
    second_moment = torch.tensordot(weights, blocks[..., :, None] * blocks[..., None, :], 1)
    covariance = second_moment - mean[..., :, None] * mean[..., None, :]
    covariance = covariance + ridge * torch.eye(size, dtype=blocks.dtype, device=blocks.device)
    precision = 1 / covariance if size == 1 else inverse(covariance)
    values = []
    for a, b in combinations(range(classes.shape[1]), 2):
        # The log-determinants of the two directions cancel, which leaves only traces.
        gap = mean[:, a] - mean[:, b]
        outer = gap[..., :, None] * gap[..., None, :]
        traces = precision[:, a] * (covariance[:, b] + outer) + precision[:, b] * (covariance[:, a] + outer)
        values.append((traces.sum(dim=(-2, -1)) - 2 * size).sum(dim=-1) / 4)
    return torch.stack(values).mean(dim=0)
