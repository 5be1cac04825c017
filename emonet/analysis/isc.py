"""``analysis=isc``: how alike subjects' EEG is under one stimulus, and how that varies with their ratings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from emonet.analysis.base import Analysis, Findings
from emonet.analysis.isc_report import isc_charts, summarise_isc
from emonet.analysis.levels import CONTRASTS, LEVELS, agreement, level_of, pair_level, shuffle_test, stimulus_test
from emonet.data.study import Study, common_rate
from emonet.display import Chart, Summary
from emonet.errors import InputError, as_list, check_choice, check_count, check_number, listing
from emonet.features.frontend.preparation import with_probes
from emonet.features.isc import correlation as isc
from emonet.features.isc.showings import TrialsByStimulus, line_up, sum_products
from emonet.features.isc.surrogates import Surrogates, against
from emonet.features.preprocess import Preprocess
from emonet.notes import note
from emonet.progress import Progress

_TESTS = {"stimuli": stimulus_test, "shuffle": shuffle_test}
_DEFAULT_SHUFFLES = {"stimuli": 9999, "shuffle": 1 << 20}
_LARGE = 1 << 22  # elements of the moments, above which fewer surrogates are drawn
_FEWEST_FLIPS = 5  # of sign, for 32 different surrogates
_DRIFTING = 0.5  # share of the power in slow trends that earns a note


@dataclass
class ISC(Analysis):
    """Inter-subject correlation (Hajlaoui 2018, chapter 4). docs/isc.md explains the settings."""

    schemes: Any = tuple(isc.SCHEMES)
    shrinkage: float = 0.1
    components: int = 3
    ratings: Any = None
    levels: Sequence[float] = (3.5, 6.5)
    tolerance: float = 1.0
    per: str = "pair"
    test: str = "stimuli"
    shuffles: int | None = None
    surrogates: int | None = None
    labelled = False

    def __post_init__(self) -> None:
        self.schemes = as_list(self.schemes)
        if not self.schemes:
            check_choice("analysis.schemes", None, isc.SCHEMES)
        for scheme in self.schemes:
            check_choice("analysis.schemes", scheme, isc.SCHEMES)
        check_number("analysis.shrinkage", self.shrinkage, least=0, most=1)
        check_count("analysis.components", self.components)
        check_number("analysis.tolerance", self.tolerance, least=0)
        check_choice("analysis.per", self.per, ("pair", "subject"))
        check_choice("analysis.test", self.test, _TESTS)
        if self.shuffles is None:
            self.shuffles = _DEFAULT_SHUFFLES[self.test]
        check_count("analysis.shuffles", self.shuffles)
        if self.surrogates is not None:
            check_count("analysis.surrogates", self.surrogates, least=19)
        match self.levels:
            case [int() | float() as low, int() | float() as high] if low < high:
                pass
            case _:
                raise InputError(f"analysis.levels must be two rising ratings, as in [3.5,6.5]; got {self.levels!r}.")

    def __call__(
        self, study: Study, preprocess: Preprocess, seed: int, device: torch.device, progress: Progress
    ) -> Findings:
        if preprocess.reject:
            raise InputError("ISC needs unbroken trials, so it cannot reject windows. Set preprocess.reject=null.")
        preprocess = with_probes(preprocess, study)
        showings = line_up(study)
        sfreq = preprocess.sfreq or common_rate(study)
        ratings = self._ratings(study, showings)
        real, slow = sum_products(study, showings, preprocess, sfreq, trends=True, device=device, progress=progress)
        if not real.within.any():
            raise InputError(
                f"{study.name}: every channel is flat, so there is nothing to correlate. Check data.picks."
            )
        pairs = isc.subject_pairs(len(showings.subjects)).numpy()
        levels, agreements = self._levels_and_agreements(ratings, pairs)
        pair_table = _index_table(showings, {"subject_a": pairs[0], "subject_b": pairs[1]})
        subject_table = _index_table(showings, {"subject": np.arange(len(showings.subjects))})
        tested_table = pair_table if self.per == "pair" else subject_table
        level_names = np.array([*LEVELS, ""])  # NO_LEVEL is -1, and so picks the last
        for name, level in levels.items():
            tested_table[name] = level_names[level.ravel()]

        n_surrogates = self.surrogates
        if n_surrogates is None:
            n_surrogates = 19 if real.between.numel() > _LARGE else 99
        null = Surrogates.draw(real, slow, n_surrogates, seed)
        schemes = {}
        advance = progress("Scoring", len(self.schemes))
        for scheme in self.schemes:
            both = isc.scores(real, scheme, self.shrinkage, self.components)
            pair_scores, subject_scores = (scores.cpu().numpy() for scores in both)
            pair_table[scheme] = pair_scores.ravel()
            subject_table[scheme] = subject_scores.ravel()
            tested_scores = pair_scores if self.per == "pair" else subject_scores
            by_rating = {}
            for name, level in levels.items():
                by_rating[name] = self._by_level(tested_scores, level, showings, seed)
                by_rating[name]["agreement"] = self._by_agreement(pair_scores, agreements[name], showings, seed)
            schemes[scheme] = {**self.mean_score(tested_scores, null, scheme), "ratings": by_rating}
            advance(len(schemes))

        _note_weak_test(real, slow)
        results = {
            "analysis": "isc",
            **self.leading(null),
            "surrogates": n_surrogates,
            "per": self.per,
            "test": self.test,
            "schemes": schemes,
        }
        tables = {"scores": pair_table, "subject-scores": subject_table}
        return Findings(results, {name: table.dropna(subset=self.schemes, how="all") for name, table in tables.items()})

    def summary(self, results: dict[str, Any]) -> Summary:
        return summarise_isc(results)

    def charts(self, findings: Findings) -> Iterator[Chart]:
        return isc_charts(findings.results)

    def _ratings(self, study: Study, showings: TrialsByStimulus) -> dict[str, np.ndarray]:
        """Give each rating as (showings, subjects), NaN where it is missing."""
        if self.ratings is None:
            names = [name for name in ("valence", "arousal") if name in study.table]
        else:
            names = [str(name) for name in as_list(self.ratings)]
        ratings = {}
        for name in names:
            values = _numeric_column(study, name)
            if len(set(level_of(values[np.isfinite(values)], self.levels))) < len(LEVELS):
                note(f"The {name} ratings do not fill all three levels. Check analysis.levels={list(self.levels)}.")
            ratings[name] = np.where(showings.trial >= 0, values[showings.trial], np.nan)
        return ratings

    def _levels_and_agreements(
        self, ratings: dict[str, np.ndarray], pairs: np.ndarray
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """For each rating, give the level of every tested score, and whether each of ``pairs`` (2, pairs) agrees."""
        levels = {}
        agreements = {}
        for name, values in ratings.items():
            first, second = values[:, pairs[0]], values[:, pairs[1]]
            agreements[name] = agreement(first, second, self.levels, self.tolerance)
            if self.per == "pair":
                levels[name] = pair_level(first, second, self.levels, self.tolerance)
            else:
                levels[name] = level_of(values, self.levels)
        return levels, agreements

    def mean_score(self, scores: np.ndarray, null: Surrogates, scheme: str) -> dict[str, float]:
        """Test the mean of a scheme's ``scores`` against that of each surrogate."""
        by_pair, by_subject = null.scores(scheme, self.shrinkage, self.components)
        null_scores = by_pair if self.per == "pair" else by_subject
        mean = float(np.nanmean(scores))
        null_level, p_value = against(mean, null_scores.nanmean(dim=(1, 2)).cpu().numpy())
        return {"mean": mean, "null": null_level, "p_value": p_value}

    def leading(self, null: Surrogates) -> dict[str, Any]:
        """Give the correlations, nulls and scalp patterns of the components that are fitted to everything."""
        surrogate_between, within = null.pooled()
        real_between = isc.pooled(null.real)[0].sum(dim=0, keepdim=True)
        between = torch.cat([real_between, surrogate_between])
        filters = isc.components(between, within, self.shrinkage, self.components)

        # The forward model of the real filters W is R W (Wᵀ R W)⁻¹. Each pattern is scaled to a peak of 1.
        W = filters[0]
        patterns = within @ W @ torch.linalg.pinv(W.T @ within @ W)
        peaks = patterns.gather(0, patterns.abs().argmax(dim=0, keepdim=True))
        patterns = patterns / peaks

        correlations = (isc.power(between, filters) / isc.power(within, filters)).nan_to_num().cpu().numpy()
        tests = [against(float(component[0]), component[1:]) for component in correlations.T]
        _, leading_p_value = tests[0]
        return {
            "correlations": correlations[0].tolist(),
            "null_correlations": [null_level for null_level, _ in tests],
            "p_value": leading_p_value,
            "patterns": patterns.T.nan_to_num().tolist(),
        }

    def _by_agreement(
        self, scores: np.ndarray, agree: np.ndarray, showings: TrialsByStimulus, seed: int
    ) -> dict[str, Any]:
        """Compare the pairs that agree on a rating with those that do not (section 4.4.3)."""
        # ``agree`` holds 0 and 1, so it can be tested as if these were the two lowest levels.
        comparison = self._by_level(scores, agree, showings, seed)
        test = comparison["tests"][0] if comparison["tests"] else {}
        return {
            "disagree": comparison["levels"][LEVELS[0]],
            "agree": comparison["levels"][LEVELS[1]],
            "difference": test.get("difference"),
            "p_value": test.get("p_value"),
        }

    def _by_level(
        self, scores: np.ndarray, levels: np.ndarray, showings: TrialsByStimulus, seed: int
    ) -> dict[str, Any]:
        """Give the mean score at each level, and a test of each two levels that have scores."""
        groups = [scores[(levels == level) & np.isfinite(scores)] for level in range(len(LEVELS))]
        summary = {}
        for name, group in zip(LEVELS, groups, strict=True):
            summary[name] = {"mean": float(group.mean()) if len(group) else None, "n": len(group)}
        tests = []
        n_filled = sum(len(group) > 0 for group in groups)
        if n_filled > 1:
            shape = (len(showings.stimuli), -1)  # a stimulus's repeats move together
            p_values = _TESTS[self.test](scores.reshape(shape), levels.reshape(shape), self.shuffles or 1, seed)
            for (a, b), p_value in zip(CONTRASTS, p_values, strict=True):
                if len(groups[a]) and len(groups[b]):
                    difference = float(groups[b].mean() - groups[a].mean())
                    tests.append({"from": LEVELS[a], "to": LEVELS[b], "difference": difference, "p_value": p_value})
        return {"levels": summary, "tests": tests}


def _numeric_column(study: Study, name: str) -> np.ndarray:
    """Give each trial's rating, or NaN where its cell is empty."""
    if name not in study.table:
        raise InputError(f"{study.name} has no column {name!r}. analysis.ratings can be {listing(study.table)}.")
    cells = study.table[name]
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    invalid = np.flatnonzero(~np.isfinite(values) & (cells != "").to_numpy())
    if len(invalid):
        raise InputError(
            f"{study.trials[invalid[0]].origin}: the {name} is {cells.iloc[invalid[0]]!r}, "
            "not a number. Correct it, empty the cell, or set 'analysis.ratings=[]'."
        )
    return values


def _note_weak_test(real: isc.Moments, slow: isc.Moments) -> None:
    """Say if too few viewings, or too much slow drift, can hide a shared response."""
    n_flips = (real.present.sum(dim=1) - 1).clamp_min(0).sum()
    if n_flips < _FEWEST_FLIPS:
        note("There are too few viewings for any p below 0.05. Add subjects or stimuli.")
    drift = _trace(slow.within) / _trace(real.within)
    if drift > _DRIFTING:
        note(
            f"Slow trends hold {drift:.0%} of the signal's power. They raise the scores and their null alike, and "
            "can hide a shared response. Set preprocess.l_freq, for example to 1."
        )


def _trace(matrices: torch.Tensor) -> float:
    return float(matrices.diagonal(dim1=-2, dim2=-1).sum())


def _index_table(showings: TrialsByStimulus, subject_columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """Name the rows of a flattened array (showings, pairs or subjects).

    ``subject_columns`` gives, for each column that names a subject, the subjects' indices along the second axis.
    """
    width = len(next(iter(subject_columns.values())))
    showing, position = np.divmod(np.arange(len(showings.trial) * width), width)
    table = {
        "stimulus": np.array(showings.stimuli)[showing // showings.repeats],
        "viewing": showing % showings.repeats + 1,
    }
    for name, subjects in subject_columns.items():
        table[name] = np.array(showings.subjects)[subjects[position]]
    return pd.DataFrame(table)
