"""``analysis=differences``: whether classes differ in distribution or in dynamics, in the shared or private part."""

from collections.abc import Iterator
from dataclasses import dataclass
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
from emonet.evaluation.statistics import holm
from emonet.features.preprocess import Preprocess
from emonet.models.gpfa.charts import trajectory_chart
from emonet.models.gpfa.decoder import parts
from emonet.progress import Progress

_LAGS = (1, 2, 4, 8)  # steps
_SHUFFLES_AT_ONCE = 500
_HISTOGRAM_BINS = 40


@dataclass
class Differences(LatentAnalysis):
    """Four permutation tests over whole trials, each with ``shuffles`` shuffles."""

    shuffles: int = 9999

    def __call__(
        self, study: Study, preprocess: Preprocess, seed: int, device: torch.device, progress: Progress
    ) -> Findings:
        check_count("analysis.shuffles", self.shuffles)
        trials = self.trials(study, preprocess, device, progress)
        model = self.common_model(trials)
        tests = []
        for part, x in parts(model, trials.y).items():
            for aspect, summarise in (("distribution", distribution), ("dynamics", dynamics)):
                tests.append({"part": part, "aspect": aspect, **self.test(summarise(x), trials, seed)})
        corrected = holm(np.array([test["p_value"] for test in tests])).tolist()
        for test, p_value in zip(tests, corrected, strict=True):
            test["p_holm"] = p_value
        results = {
            "analysis": "differences",
            **self.describe(study, trials),
            "timescales": model.timescales.tolist(),
            "tests": tests,
        }
        paths = model.trajectories(trials.y).cpu().numpy()
        labels = np.array(study.classes)[trials.label]
        return Findings(results, {"trajectories": _trajectory_table(paths, labels, self.rate)})

    def summary(self, results: dict[str, Any]) -> Summary:
        rows = []
        for test in results["tests"]:
            figures = test["statistic"], test["null"]["mean"], test["p_value"], test["p_holm"]
            rows.append((test["part"], test["aspect"], *(f"{figure:.4f}" for figure in figures)))
        table = Table("Four tests", ("part", "aspect", "share between classes", "null", "p", "p, Holm"), rows)
        remark = "Whole trials' labels are shuffled within each session."
        return self.summarised("Class differences", results, table, remark)

    def charts(self, findings: Findings) -> Iterator[Chart]:
        results = findings.results
        panels = []
        for test in results["tests"]:
            bin_centres = np.convolve(test["null"]["edges"], [0.5, 0.5], "valid")
            null = Line(bin_centres, test["null"]["counts"], style="steps")
            title = f"{test['part']} {test['aspect']}: p = {test['p_holm']:.2g} (Holm)"
            panels.append(Panel([null, Rule(test["statistic"], upright=True)], "share", "shuffles", title))
        title = "Variance between classes (red), against shuffled labels"
        caption = (
            "The histogram shows how much the classes differ when their labels are shuffled. A red line to its right "
            "is a real difference. Distribution is a trial's level and spread, and dynamics is how fast it changes."
        )
        yield Chart("differences", title, [panels[:2], panels[2:]], (3.8, 2.1), caption=caption)

        table = findings.tables["trajectories"]
        n_steps = table["time"].nunique()
        paths = torch.tensor(table.filter(like="latent_").to_numpy()).reshape(-1, n_steps, self.n_latents).mT
        labels = table["label"].to_numpy()[::n_steps]
        yield trajectory_chart(paths, labels, results["classes"], self.rate, results["band"])

    def test(self, summaries: Tensor, trials: BandPowerTrials, seed: int) -> dict[str, Any]:
        """Run a permutation test of η², the share of variance between classes, averaged over the summaries.

        ``summaries`` has shape (trials, summaries). Returns the statistic, its p-value and a histogram of the null.
        """
        centred = summaries - summaries.mean(dim=0)
        normalised = centred / centred.norm(dim=0).clamp_min(1e-12)
        batches = []
        for membership in trials.memberships(self.shuffles, seed, _SHUFFLES_AT_ONCE):
            class_sums = membership @ normalised
            class_sizes = membership.sum(dim=-1)
            batches.append((class_sums.square().mean(dim=-1) / class_sizes).sum(dim=-1))
        shares = torch.cat(batches).cpu().numpy()
        observed, shuffled = shares[0], shares[1:]
        p_value = (shares >= observed - 1e-12).mean()  # the true labels count as one permutation
        counts, edges = np.histogram(shuffled, _HISTOGRAM_BINS)
        null = {"mean": float(shuffled.mean()), "counts": counts.tolist(), "edges": edges.tolist()}
        return {"statistic": float(observed), "p_value": float(p_value), "null": null}


def _trajectory_table(paths: np.ndarray, labels: np.ndarray, rate: float) -> pd.DataFrame:
    """Lay out trajectories (trials, latents, steps) with a row for each step of each trial."""
    n_trials, n_latents, n_steps = paths.shape
    trial, step = np.indices((n_trials, n_steps)).reshape(2, -1)
    columns = {"trial": trial + 1, "label": labels[trial], "time": (step + 0.5) / rate}
    for latent in range(n_latents):
        columns[f"latent_{latent + 1}"] = paths[:, latent].ravel()
    return pd.DataFrame(columns)


def distribution(x: Tensor) -> Tensor:
    """Give each row's first two moments for trials (trials, rows, steps). The order of steps does not matter."""
    x = x - x.mean(dim=(0, 2), keepdim=True)
    return torch.cat([x.mean(dim=-1), x.square().mean(dim=-1)], dim=1)


def dynamics(x: Tensor) -> Tensor:
    """Give how fast each row changes over a few lags. Its level and scale do not matter."""
    variance = x.var(dim=-1).clamp_min(1e-24)
    changes = []
    for lag in _LAGS:
        if lag < x.shape[-1]:
            differences = x[..., lag:] - x[..., :-lag]
            changes.append(differences.square().mean(dim=-1) / variance)
    return torch.cat(changes, dim=1).clamp_min(1e-12).log()
