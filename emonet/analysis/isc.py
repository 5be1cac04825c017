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

_TESTS = {"stimuli": (stimulus_test, 9999), "shuffle": (shuffle_test, 1 << 20)}
_LARGE = 1 << 22  # elements of the moments
_FEWEST_FLIPS = 5  # of sign, for 32 different surrogates
_DRIFTING = 0.5  # of the power


@dataclass
class ISC(Analysis):
    """The settings under ``analysis``; docs/isc.md explains them."""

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
        for scheme in self.schemes or [None]:
            check_choice("analysis.schemes", scheme, isc.SCHEMES)
        check_number("analysis.shrinkage", self.shrinkage, least=0, most=1)
        check_count("analysis.components", self.components)
        check_number("analysis.tolerance", self.tolerance, least=0)
        check_choice("analysis.per", self.per, ("pair", "subject"))
        check_choice("analysis.test", self.test, _TESTS)
        self.shuffles = _TESTS[self.test][1] if self.shuffles is None else self.shuffles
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
        showings, sfreq = line_up(study), preprocess.sfreq or common_rate(study)
        ratings = self._ratings(study, showings)
        real, slow = sum_products(study, showings, preprocess, sfreq, trends=True, device=device, progress=progress)
        if not real.within.any():
            raise InputError(
                f"{study.name}: every channel is flat, so there is nothing to correlate. Check data.picks."
            )
        pairs = isc.subject_pairs(len(showings.subjects)).numpy()
        levels = {
            name: pair_level(each[:, pairs[0]], each[:, pairs[1]], self.levels, self.tolerance)
            if self.per == "pair"
            else level_of(each, self.levels)
            for name, each in ratings.items()
        }
        agreements = {
            name: agreement(each[:, pairs[0]], each[:, pairs[1]], self.levels, self.tolerance)
            for name, each in ratings.items()
        }
        by_pair = _table(showings, {"subject_a": pairs[0], "subject_b": pairs[1]})
        by_subject = _table(showings, {"subject": np.arange(len(showings.subjects))})
        chosen = by_pair if self.per == "pair" else by_subject
        for name, level in levels.items():
            chosen[name] = np.array([*LEVELS, ""])[level.ravel()]

        count = self.surrogates or (19 if real.between.numel() > _LARGE else 99)
        null = Surrogates.draw(real, slow, count, seed)
        schemes, advance = {}, progress("Scoring", len(self.schemes))
        for scheme in self.schemes:
            found = [each.cpu().numpy() for each in isc.scores(real, scheme, self.shrinkage, self.components)]
            by_pair[scheme], by_subject[scheme] = found[0].ravel(), found[1].ravel()
            own = found[self.per == "subject"]
            related = {
                name: self._by_level(own, level, showings, seed)
                | {"agreement": self._by_agreement(found[0], agreements[name], showings, seed)}
                for name, level in levels.items()
            }
            schemes[scheme] = self.mean_score(own, null, scheme) | {"ratings": related}
            advance(len(schemes))
        if (real.present.sum(dim=1) - 1).clamp_min(0).sum() < _FEWEST_FLIPS:
            note("There are too few viewings for any p below 0.05. Add subjects or stimuli.")
        if (drift := _trace(slow.within) / _trace(real.within)) > _DRIFTING:
            note(
                f"Slow trends hold {drift:.0%} of the signal's power. They raise the scores and their null alike, and "
                "can hide a shared response. Set preprocess.l_freq, for example to 1."
            )
        results = {
            "analysis": "isc",
            **self.leading(null),
            "surrogates": count,
            "per": self.per,
            "test": self.test,
            "schemes": schemes,
        }
        tables = {"scores": by_pair, "subject-scores": by_subject}
        return Findings(results, {name: table.dropna(subset=self.schemes, how="all") for name, table in tables.items()})

    def summary(self, results: dict[str, Any]) -> Summary:
        return summarise_isc(results)

    def charts(self, findings: Findings) -> Iterator[Chart]:
        return isc_charts(findings.results)

    def _ratings(self, study: Study, showings: TrialsByStimulus) -> dict[str, np.ndarray]:
        """Give each rating as (showings, subjects), NaN where it is missing."""
        names = [name for name in ("valence", "arousal") if name in study.table]
        names = names if self.ratings is None else [str(name) for name in as_list(self.ratings)]
        ratings = {}
        for name in names:
            if name not in study.table:
                raise InputError(
                    f"{study.name} has no column {name!r}. analysis.ratings can be {listing(study.table)}."
                )
            values = pd.to_numeric(study.table[name], errors="coerce").to_numpy(float)
            if len(wrong := np.flatnonzero(~np.isfinite(values) & (study.table[name] != "").to_numpy())):
                raise InputError(
                    f"{study.trials[wrong[0]].origin}: the {name} is {study.table[name].iloc[wrong[0]]!r}, "
                    "not a number. Correct it, empty the cell, or set 'analysis.ratings=[]'."
                )
            if len(set(level_of(values[np.isfinite(values)], self.levels))) < len(LEVELS):
                note(f"The {name} ratings do not fill all three levels. Check analysis.levels={list(self.levels)}.")
            ratings[name] = np.where(showings.trial >= 0, values[showings.trial], np.nan)
        return ratings

    def mean_score(self, scores: np.ndarray, null: Surrogates, scheme: str) -> dict[str, float]:
        """Set the mean of a scheme's ``scores`` against that of each surrogate."""
        chance = null.scores(scheme, self.shrinkage, self.components)[self.per == "subject"].nanmean(dim=(1, 2))
        level, p = against(mean := float(np.nanmean(scores)), chance.cpu().numpy())
        return {"mean": mean, "null": level, "p_value": p}

    def leading(self, null: Surrogates) -> dict[str, Any]:
        """Give the correlations, nulls and scalp patterns of the components that are fitted to everything."""
        shuffled, within = null.pooled()
        between = torch.cat([isc.pooled(null.real)[0].sum(dim=0, keepdim=True), shuffled])
        vectors = isc.components(between, within, self.shrinkage, self.components)
        patterns = within @ vectors[0] @ torch.linalg.pinv(vectors[0].T @ within @ vectors[0])
        patterns = patterns / patterns.gather(0, patterns.abs().argmax(dim=0, keepdim=True))
        correlations = (isc.power(between, vectors) / isc.power(within, vectors)).nan_to_num().cpu().numpy()
        tests = [against(float(each[0]), each[1:]) for each in correlations.T]
        return {
            "correlations": correlations[0].tolist(),
            "null_correlations": [level for level, _ in tests],
            "p_value": tests[0][1],
            "patterns": patterns.T.nan_to_num().tolist(),
        }

    def _by_agreement(
        self, scores: np.ndarray, agree: np.ndarray, showings: TrialsByStimulus, seed: int
    ) -> dict[str, Any]:
        """Compare the pairs that agree on a rating with those that do not (section 4.4.3)."""
        found = self._by_level(scores, agree, showings, seed)  # they stand in as the two lowest levels
        test = found["tests"][0] if found["tests"] else {}
        sides = dict(zip(("disagree", "agree"), found["levels"].values(), strict=False))
        return sides | {key: test.get(key) for key in ("difference", "p_value")}

    def _by_level(
        self, scores: np.ndarray, levels: np.ndarray, showings: TrialsByStimulus, seed: int
    ) -> dict[str, Any]:
        groups = [scores[(levels == level) & np.isfinite(scores)] for level in range(len(LEVELS))]
        means = [float(group.mean()) if len(group) else None for group in groups]
        tests = []
        if sum(mean is not None for mean in means) > 1:
            shape = (len(showings.stimuli), -1)  # a stimulus's repeats move together
            p_values = _TESTS[self.test][0](scores.reshape(shape), levels.reshape(shape), self.shuffles or 1, seed)
            for (a, b), p_value in zip(CONTRASTS, p_values, strict=True):
                if len(groups[a]) and len(groups[b]):
                    difference = float(groups[b].mean() - groups[a].mean())
                    tests.append({"from": LEVELS[a], "to": LEVELS[b], "difference": difference, "p_value": p_value})
        summary = {
            name: {"mean": mean, "n": len(group)} for name, mean, group in zip(LEVELS, means, groups, strict=True)
        }
        return {"levels": summary, "tests": tests}


def _trace(matrices: torch.Tensor) -> float:
    return float(matrices.diagonal(dim1=-2, dim2=-1).sum())


def _table(showings: TrialsByStimulus, who: dict[str, np.ndarray]) -> pd.DataFrame:
    """Name the rows of a flattened array (showings, pairs or subjects)."""
    width = len(next(iter(who.values())))
    showing, column = np.divmod(np.arange(len(showings.trial) * width), width)
    table = {
        "stimulus": np.array(showings.stimuli)[showing // showings.repeats],
        "viewing": showing % showings.repeats + 1,
    }
    return pd.DataFrame(table | {name: np.array(showings.subjects)[index[column]] for name, index in who.items()})
