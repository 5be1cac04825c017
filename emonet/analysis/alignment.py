"""``analysis=alignment``: whether the classes' latents lie in the same subspace of the channels."""

from collections import deque
from collections.abc import Iterator, Sequence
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
from emonet.display import Chart, Line, Panel, Summary, Table
from emonet.errors import check_count, check_number
from emonet.features.preprocess import Preprocess
from emonet.models.gpfa.fitting import Group, fit_models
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
        trials = self.trials(study, preprocess, device, progress)
        loadings = self.loadings(trials, seed, progress("Fitting", 2 * self.splits * len(study.classes)))
        tables = []
        summaries = []
        for (kind, classes), (one, other) in _pairs_to_compare(loadings, study.classes, seed).items():
            table, summary = _compare(one, other, kind, classes)
            tables.append(table)
            summaries.append(summary)
        results = {"analysis": "alignment", **self.describe(study, trials), "splits": self.splits, "pairs": summaries}
        return Findings(results, {"angles": pd.concat(tables, ignore_index=True)})

    def summary(self, results: dict[str, Any]) -> Summary:
        pairs = results["pairs"]
        rows = []
        for pair in pairs:
            angles = _format_range(pair["mean_angle"], 1), _format_range(pair["leading_angle"], 1)
            rows.append((pair["kind"], pair["classes"], *angles))
        table = Table("Angles in degrees", ("halves", "classes", "mean principal angle", "leading direction"), rows)
        remark = (
            f"Degrees: the median and the middle 95% of {results['splits']} splits. Classes share a subspace if the "
            "angles across them are like those within. Splits reuse the same trials, so this is no test."
        )
        summary = self.summarised("Subspace alignment", results, table, remark)
        if any(pair.get("nested") for pair in pairs):
            summary.tables.append(_nested_table(pairs))
        return summary

    def charts(self, findings: Findings) -> Iterator[Chart]:
        table = findings.tables["angles"]
        panels = [
            self._histograms(table, "mean_angle", "mean principal angle"),
            self._histograms(table, "leading_angle", "angle of leading directions"),
        ]
        caption = (
            "Each split fits GPFA to two halves of every class. Angles within a class show the error of a fit. "
            "Angles across classes that lie further right mean that the classes use different subspaces."
        )
        yield Chart("alignment", "Angles between the subspaces of random halves", [panels], (4.5, 2.7), caption=caption)
        if self.n_latents > 1:
            yield _nested_chart(findings.results["pairs"])

    def loadings(self, trials: BandPowerTrials, seed: int, advance: Advance) -> Tensor:
        """Fit GPFA to random halves of each class, and return the loadings (splits, classes, 2, rows, latents)."""
        y = trials.y
        halves = _random_halves(trials.label, self.splits, seed)
        n_splits, n_classes, _, half_size = halves.shape
        trials_of_fit = torch.from_numpy(halves.reshape(-1, half_size)).to(y.device)
        most_numbers = _AT_ONCE.get(y.device.type, _AT_ONCE_ELSEWHERE)
        batch_size = max(most_numbers // (half_size * y[0].numel()), 1)
        loadings = []
        n_unconverged = 0
        for start in range(0, len(trials_of_fit), batch_size):
            batch = trials_of_fit[start : start + batch_size]
            estimates = fit_models([Group.unpadded(y[batch])], self.n_latents, MOST_TIMES, self.tol, _MOST_STEPS)
            last = deque(estimates, maxlen=1).pop()
            loadings.append(last.parameters.loadings.cpu())
            n_unconverged += last.converged.count(False)
            advance(start + len(batch))
        if n_unconverged:
            note(f"{n_unconverged} of {len(trials_of_fit)} fits did not converge. Lower analysis.n_latents.")
        return torch.cat(loadings).reshape(n_splits, n_classes, 2, -1, self.n_latents)

    def _histograms(self, table: pd.DataFrame, column: str, label: str) -> Panel:
        """Draw the distribution over splits of one angle, with a line for each pair of halves."""
        chance = table[table["kind"] == "chance"]
        fitted = table[table["kind"] != "chance"]
        edges = np.histogram_bin_edges(fitted[column], max(round(self.splits**0.5), 3))
        centres = (edges[1:] + edges[:-1]) / 2
        lines = []
        for colour, (names, rows) in enumerate(fitted.groupby(["kind", "classes"], sort=False)):
            counts, _ = np.histogram(rows[column], edges)
            lines.append(Line(centres, counts, " ".join(names), colour, "steps"))
        return Panel(lines, f"{label} (degrees; {chance[column].median():.0f} at random)", "splits")


def _random_halves(labels: np.ndarray, n_splits: int, seed: int) -> np.ndarray:
    """Draw trial indices (splits, classes, 2, trials). All halves are equally large, so that their angles compare."""
    rng = np.random.default_rng(seed)
    trials_by_class = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    half_size = min(map(len, trials_by_class)) // 2
    splits = []
    for _ in range(n_splits):
        splits.append([rng.permutation(trials)[: 2 * half_size] for trials in trials_by_class])
    return np.array(splits).reshape(n_splits, len(trials_by_class), 2, half_size)


def _pairs_to_compare(
    loadings: Tensor, classes: Sequence[str], seed: int
) -> dict[tuple[str, str], tuple[Tensor, Tensor]]:
    """Pair halves within a class, across two classes, and with random loadings. The keys are (kind, classes)."""
    first_halves, second_halves = loadings.unbind(dim=2)
    pairs = {}
    for index, name in enumerate(classes):
        pairs["within", name] = first_halves[:, index], second_halves[:, index]
    for a, b in combinations(range(len(classes)), 2):
        pairs["across", f"{classes[a]} and {classes[b]}"] = first_halves[:, a], second_halves[:, b]
    random = np.random.default_rng(seed).standard_normal(first_halves[:, 0].shape)
    pairs["chance", "random"] = first_halves[:, 0], torch.from_numpy(random)
    return pairs


def _compare(one: Tensor, other: Tensor, kind: str, classes: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Give the angles between two loadings (splits, rows, latents): a table of all splits, and its summary."""
    angles = principal_angles(one, other).numpy()
    nested = nested_angles(one, other).numpy()
    mean_angle = angles.mean(axis=1)
    leading_angle = nested[:, 0]
    columns = {
        "split": np.arange(len(angles)) + 1,
        "kind": kind,
        "classes": classes,
        "mean_angle": mean_angle,
        "leading_angle": leading_angle,
    }
    for prefix, values in (("angle", angles), ("nested", nested)):
        for number, column in enumerate(values.T, 1):
            columns[f"{prefix}_{number}"] = column
    summary = {
        "kind": kind,
        "classes": classes,
        "mean_angle": _range(mean_angle),
        "leading_angle": _range(leading_angle),
        "angles": angles.mean(axis=0).tolist(),
        "nested": [_range(column) for column in nested.T],
    }
    return pd.DataFrame(columns), summary


def principal_angles(a: Tensor, b: Tensor) -> Tensor:
    """Give the angles in degrees between the column spaces of (..., rows, columns), the smallest first."""
    cosines = torch.linalg.svdvals(torch.linalg.qr(a).Q.mT @ torch.linalg.qr(b).Q)
    return cosines.clamp_max(1).acos().rad2deg()


def nested_angles(a: Tensor, b: Tensor) -> Tensor:
    """Give, for each k, the largest angle between the spans of the k strongest axes of two loading matrices.

    The axes are the principal ones of the shared covariance CCᵀ. The shape is (..., columns), in degrees.
    """
    axes_a = torch.linalg.svd(a, full_matrices=False).U
    axes_b = torch.linalg.svd(b, full_matrices=False).U
    largest = []
    for n_axes in range(1, a.shape[-1] + 1):
        angles = principal_angles(axes_a[..., :n_axes], axes_b[..., :n_axes])
        largest.append(angles[..., -1])
    return torch.stack(largest, dim=-1)


def _range(values: np.ndarray) -> dict[str, float]:
    """Give the median and the middle 95%."""
    low, median, high = np.percentile(values, [2.5, 50, 97.5]).tolist()
    return {"low": low, "median": median, "high": high}


def _format_range(values: dict[str, float], decimals: int) -> str:
    return f"{values['median']:.{decimals}f} ({values['low']:.{decimals}f} to {values['high']:.{decimals}f})"


def _nested_table(pairs: list[dict[str, Any]]) -> Table:
    names = [f"{pair['kind']} {pair['classes']}" for pair in pairs]
    rows = []
    for index in range(len(pairs[0]["nested"])):
        cells = [_format_range(pair["nested"][index], 0) for pair in pairs]
        rows.append((str(index + 1), *cells))
    return Table("Largest angle between the spans of the strongest axes", ("axes", *names), rows)


def _nested_chart(pairs: list[dict[str, Any]]) -> Chart:
    lines = []
    for colour, pair in enumerate(pairs):
        ranges = pd.DataFrame(pair["nested"])
        name = f"{pair['kind']} {pair['classes']}"
        n_axes = [str(index + 1) for index in ranges.index]
        lines.append(Line(n_axes, ranges["median"].to_numpy(), name, colour, band=(ranges["low"], ranges["high"])))
    caption = (
        "Medians and the middle 95% of the splits. The classes share their strongest axes for as long as the line "
        "across classes stays with those within. All lines rise where an axis is weak, or as strong as the next."
    )
    panel = Panel(lines, "strongest axes kept", "largest angle (degrees)")
    return Chart("nested", "Angles between nested principal subspaces", [[panel]], (6.5, 3.0), caption=caption)
