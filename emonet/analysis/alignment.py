"""``analysis=alignment``: whether the classes' latents lie in the same subspace of the channels."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, islice
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from emonet.analysis.base import Findings
from emonet.analysis.latent import BandPowerTrials, LatentAnalysis
from emonet.data.study import Study
from emonet.display import Chart, Line, Panel, Summary, Table
from emonet.errors import check_count, check_number
from emonet.features.preprocess import Preprocess
from emonet.models.gpfa.fitting import fit_models
from emonet.models.gpfa.likelihood import MOST_TIMES
from emonet.notes import note
from emonet.progress import Advance, Progress

_AT_ONCE = {"cpu": 1 << 21}  # numbers in a batch of fits, which then stays near the cache
_AT_ONCE_ELSEWHERE = 1 << 26
_MOST_STEPS = 100


@dataclass
class Alignment(LatentAnalysis):
    """Halve each class at random ``splits`` times, fit GPFA to each half, and compare the loadings.

    ``tol`` is the least gain worth another step of a fit, in nats for each time step.
    """

    splits: int = 1000
    tol: float = 1e-3

    def __call__(
        self, study: Study, preprocess: Preprocess, seed: int, device: torch.device, progress: Progress
    ) -> Findings:
        check_count("analysis.splits", self.splits)
        check_number("analysis.tol", self.tol)
        trials, names = self.trials(study, preprocess, device, progress), study.classes
        C = self.loadings(trials, seed, progress("Fitting", 2 * self.splits * len(names)))
        pairs = {("within", name): (C[:, k, 0], C[:, k, 1]) for k, name in enumerate(names)}
        for a, b in combinations(range(len(names)), 2):
            pairs["across", f"{names[a]} and {names[b]}"] = C[:, a, 0], C[:, b, 1]
        chance = torch.from_numpy(np.random.default_rng(seed).standard_normal(C[:, 0, 0].shape))
        pairs["chance", "random"] = C[:, 0, 0], chance

        tables, summary = [], []
        for (kind, name), (one, other) in pairs.items():
            angles, nested = principal_angles(one, other).numpy(), nested_angles(one, other).numpy()
            headline = {"mean_angle": angles.mean(axis=1), "leading_angle": nested[:, 0]}
            columns = {"split": np.arange(self.splits) + 1, "kind": kind, "classes": name, **headline}
            for prefix, values in {"angle": angles, "nested": nested}.items():
                columns |= {f"{prefix}_{k + 1}": column for k, column in enumerate(values.T)}
            tables.append(pd.DataFrame(columns))
            summary.append(
                {"kind": kind, "classes": name}
                | {key: _range(values) for key, values in headline.items()}
                | {"angles": angles.mean(axis=0).tolist(), "nested": [_range(column) for column in nested.T]}
            )
        results = {"analysis": "alignment", **self.describe(study, trials), "splits": self.splits, "pairs": summary}
        return Findings(results, {"angles": pd.concat(tables, ignore_index=True)})

    def summary(self, results: dict[str, Any]) -> Summary:
        text, pairs = "{median:.1f} ({low:.1f} to {high:.1f})".format_map, results["pairs"]
        rows = [
            (pair["kind"], pair["classes"], text(pair["mean_angle"]), text(pair["leading_angle"])) for pair in pairs
        ]
        table = Table("Angles in degrees", ("halves", "classes", "mean principal angle", "leading direction"), rows)
        remark = (
            f"Degrees: the median and the middle 95% of {results['splits']} splits. Classes share a subspace if the "
            "angles across them are like those within. Splits reuse the same trials, so this is no test."
        )
        summary = self.summarised("Subspace alignment", results, table, remark)
        if nested := list(zip(*(pair.get("nested", ()) for pair in pairs), strict=True)):
            headers = ("axes", *(f"{pair['kind']} {pair['classes']}" for pair in pairs))
            text = "{median:.0f} ({low:.0f} to {high:.0f})".format_map
            by_size = [(str(k + 1), *map(text, ranges)) for k, ranges in enumerate(nested)]
            summary.tables.append(Table("Largest angle between the spans of the strongest axes", headers, by_size))
        return summary

    def charts(self, findings: Findings) -> Iterator[Chart]:
        table, panels = findings.tables["angles"], []
        chance, fitted = table[table["kind"] == "chance"], table[table["kind"] != "chance"]
        for key, label in {
            "mean_angle": "mean principal angle",
            "leading_angle": "angle of leading directions",
        }.items():
            edges = np.histogram_bin_edges(fitted[key], max(round(self.splits**0.5), 3))
            lines = [
                Line((edges[1:] + edges[:-1]) / 2, np.histogram(own[key], edges)[0], " ".join(names), colour, "steps")
                for colour, (names, own) in enumerate(fitted.groupby(["kind", "classes"], sort=False))
            ]
            panels.append(Panel(lines, f"{label} (degrees; {chance[key].median():.0f} at random)", "splits"))
        caption = (
            "Each split fits GPFA to two halves of every class. Angles within a class show the error of a fit. "
            "Angles across classes that lie further right mean that the classes use different subspaces."
        )
        yield Chart("alignment", "Angles between the subspaces of random halves", [panels], (4.5, 2.7), caption=caption)
        if self.n_latents > 1:
            yield _nested_chart(findings.results["pairs"])

    def loadings(self, trials: BandPowerTrials, seed: int, advance: Advance) -> Tensor:
        """Give shape (splits, classes, 2, rows, latents). All halves are equally large, so that angles compare."""
        rng, y = np.random.default_rng(seed), trials.y
        classes = [np.flatnonzero(trials.label == label) for label in np.unique(trials.label)]
        half = min(map(len, classes)) // 2
        halves = np.array([[rng.permutation(own)[: 2 * half] for own in classes] for _ in range(self.splits)])
        rows = torch.from_numpy(halves.reshape(-1, half)).to(y.device)
        size = max(_AT_ONCE.get(y.device.type, _AT_ONCE_ELSEWHERE) // (half * y[0].numel()), 1)
        found, unfinished = [], 0
        for start in range(0, len(rows), size):
            steps = fit_models([y[rows[start : start + size]]], self.n_latents, MOST_TIMES, self.tol)
            (estimate,) = deque(islice(steps, _MOST_STEPS), maxlen=1)
            found.append(estimate.parameters.loadings.cpu())
            unfinished += int((~estimate.converged).sum())
            advance(start + len(found[-1]))
        if unfinished:
            note(f"{unfinished} of {len(rows)} fits did not converge. Lower analysis.n_latents.")
        return torch.cat(found).reshape(self.splits, len(classes), 2, -1, self.n_latents)


def principal_angles(a: Tensor, b: Tensor) -> Tensor:
    """Give the angles in degrees between the column spaces of (..., rows, columns), the smallest first."""
    cosines = torch.linalg.svdvals(torch.linalg.qr(a)[0].mT @ torch.linalg.qr(b)[0])
    return cosines.clamp_max(1).acos().rad2deg()


def nested_angles(a: Tensor, b: Tensor) -> Tensor:
    """Give, for each k, the largest angle between the spans of the k strongest axes of two loading matrices.

    The axes are the principal ones of the shared covariance CCᵀ. The shape is (..., columns), in degrees.
    """
    one, other = (torch.linalg.svd(loadings, full_matrices=False)[0] for loadings in (a, b))
    sizes = range(1, a.shape[-1] + 1)
    return torch.stack([principal_angles(one[..., :k], other[..., :k])[..., -1] for k in sizes], dim=-1)


def _range(values: np.ndarray) -> dict[str, float]:
    return dict(zip(("low", "median", "high"), np.percentile(values, [2.5, 50, 97.5]).tolist(), strict=True))


def _nested_chart(pairs: list[dict[str, Any]]) -> Chart:
    lines = []
    for colour, pair in enumerate(pairs):
        own, name = pd.DataFrame(pair["nested"]), f"{pair['kind']} {pair['classes']}"
        axes = [str(k + 1) for k in own.index]
        lines.append(Line(axes, own["median"].to_numpy(), name, colour, band=(own["low"], own["high"])))
    caption = (
        "Medians and the middle 95% of the splits. The classes share their strongest axes for as long as the line "
        "across classes stays with those within. All lines rise where an axis is weak, or as strong as the next."
    )
    panel = Panel(lines, "strongest axes kept", "largest angle (degrees)")
    return Chart("nested", "Angles between nested principal subspaces", [[panel]], (6.5, 3.0), caption=caption)
