"""Rank configurations, and test each against a reference that had the same data and splits."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from emonet.errors import InputError, listing
from emonet.evaluation.measure import Measure, choose_measure
from emonet.evaluation.outcomes import linked
from emonet.evaluation.paired import SubjectScores, paired_p, paired_test
from emonet.evaluation.rows import Failed, Finished, Row, as_number, gather_rows
from emonet.evaluation.statistics import holm

__all__ = ["Comparison", "Entry", "Finished", "Measure", "choose_measure", "paired_p", "rank_runs"]

_MOST_FOR_ALL_PAIRS = 40  # rows of a group


@dataclass(eq=False)
class Entry:
    """A row with its score.

    Attributes:
        row: Its runs and its name.
        scores: Those of each seed and subject.
        estimate: ``mean``, ``ci_low``, ``ci_high`` and ``chance``, each averaged over seeds.
        sd: The standard deviation over subjects, of their scores averaged over seeds.
        seed_means: The mean of each run, shape (seeds,).
        group: Rows that share data and splits have one number, from 1. Only they are ranked and tested together.
        rank: Its place in the group, from 1.
        reference: The entry that its group is tested against, which may be itself.
        p: The p-value of that test, or NaN.
        p_holm: The same with Holm's correction.
    """

    row: Row
    scores: SubjectScores
    estimate: dict[str, float]
    sd: float
    seed_means: np.ndarray
    group: int = 0
    rank: int = 0
    reference: "Entry | None" = None
    p: float = np.nan
    p_holm: float = np.nan

    @property
    def mean(self) -> float:
        return self.estimate["mean"]

    @property
    def sd_seeds(self) -> float:
        return _standard_deviation(self.seed_means)

    @property
    def leaky(self) -> bool:
        return self.row.results["leaky"]


@dataclass(frozen=True)
class Comparison:
    """Ranked runs.

    Attributes:
        entries: The rows, in the order in which their runs were found.
        measure: The score that ranks them.
        against: What the user named as the reference. Without it, that is the best of each group.
        cautions: What to bear in mind, in whole sentences.
        failures: The folder and the cause, for each run without results.
    """

    entries: list[Entry]
    measure: Measure
    against: str | None
    cautions: list[str]
    failures: list[str]

    @property
    def title(self) -> str:
        return self.measure.title

    @property
    def ranked(self) -> list[Entry]:
        return sorted(self.entries, key=lambda entry: (entry.group, entry.rank))

    @property
    def by_dataset(self) -> dict[str, list[Entry]]:
        """The ranked entries of each data set."""
        datasets = defaultdict(list)
        for entry in self.ranked:
            datasets[entry.row.dataset].append(entry)
        return dict(datasets)

    @property
    def keys(self) -> list[str]:
        """The options and settings in which rows differ."""
        return list(dict.fromkeys(key for entry in self.entries for key in entry.row.distinct))

    @property
    def ranking(self) -> pd.DataFrame:
        """The content of comparison.csv."""
        keys = [key for key in self.keys if key != "run"]
        return pd.DataFrame([_record(entry, keys) for entry in self.ranked])

    @property
    def bands(self) -> pd.DataFrame:
        """A line for each band that a row has a model of."""
        lines = []
        for entry in self.entries:
            row = entry.row
            for band in row.results.get("bands", {}):
                by_seed = [run.results["bands"][band] for run in row.runs]
                lines.append(
                    {
                        "run": str(row.runs[0].folder),
                        "overrides": row.name,
                        "band": band,
                        "mean": _estimates(by_seed, self.measure)[:, 0].mean(),
                        "sd": _standard_deviation(SubjectScores.of(by_seed, self.measure).values.mean(axis=0)),
                        "train": np.array([each.get("train_accuracy") for each in by_seed], dtype=float).mean(),
                    }
                )
        return pd.DataFrame(lines)


def _record(entry: Entry, keys: Sequence[str]) -> dict[str, Any]:
    row = entry.row
    record = {
        "group": entry.group,
        "rank": entry.rank,
        "run": str(row.runs[0].folder),
        "overrides": row.name,
        **entry.estimate,
        "sd": entry.sd,
        "p": entry.p,
        "p_holm": entry.p_holm,
        "leaky": entry.leaky,
        "n_seeds": len(row.runs),
        "sd_seeds": entry.sd_seeds,
        "seeds": " ".join(str(seed) for seed in row.seeds),
        "lacks": row.gaps,
        "reference": entry.reference is entry,
        "dataset": row.dataset,
    }
    for key in keys:
        record.setdefault(key, row.values.get(key))
    return record


def rank_runs(
    runs: Sequence[Finished],
    failures: list[str],
    measure: Measure,
    *,
    against: str | None = None,
    failed: Sequence[Failed] = (),
) -> Comparison:
    """Rank runs within groups that share their data and splits, and test each against its group's reference.

    Args:
        runs: The finished runs. Those that differ only in their seed become one row.
        failures: A line for each run without results, to be shown.
        measure: The score to rank by.
        against: Overrides that pick the reference, such as "model=hcnn", or its folder. By default it is the best.
        failed: What is known of the runs without results, so that a row can say which seeds it has lost.
    """
    rankable = []
    unranked = []
    for run in runs:
        reason = measure.lacking(run.results)
        if reason:
            unranked.append(f"{run.folder}: {reason}.")
        else:
            rankable.append(run)
    if not rankable:
        raise InputError("\n".join([f"No run can be ranked by {measure.metric}.", *unranked]))

    entries = [score_row(row, measure) for row in gather_rows(rankable, failed)]
    groups = _groups(entries)
    for number, group in enumerate(groups, 1):
        group.sort(key=lambda entry: entry.mean, reverse=not measure.lower_is_better)
        for rank, entry in enumerate(group, 1):
            entry.group = number
            entry.rank = rank

    cautions = list(_group_cautions(groups))
    if against is None:
        for group in groups:
            _test_against_best(group)
    else:
        for group, reference in zip(groups, _find_references(groups, against), strict=True):
            if reference:
                _test_against(reference, group)
            else:
                cautions.append(f"Group {group[0].group} has no row with {against}, so it is not tested.")
    cautions += _seed_cautions(entries)
    cautions += _caveats(rankable)
    cautions += [f"Not ranked: {line}" for line in unranked]
    return Comparison(entries, measure, against, cautions, failures)


def score_row(row: Row, measure: Measure) -> Entry:
    """Average a row's runs. Its interval is the mean of theirs, and so still over subjects: seeds do not narrow it."""
    results = [run.results for run in row.runs]
    scores = SubjectScores.of(results, measure)
    by_seed = _estimates(results, measure)
    estimate = dict(zip(("mean", "ci_low", "ci_high", "chance"), by_seed.mean(axis=0).tolist(), strict=True))
    sd = _standard_deviation(scores.values.mean(axis=0))
    return Entry(row, scores, estimate, sd, by_seed[:, 0])


def _estimates(runs: Sequence[dict[str, Any]], measure: Measure) -> np.ndarray:
    """Give each run's mean, the ends of its interval and chance, shape (runs, 4). What is undefined is NaN."""
    summaries = [measure.read(results)[0] for results in runs]
    return np.array([[each[key] for key in ("mean", "ci_low", "ci_high", "chance")] for each in summaries], dtype=float)


def _standard_deviation(values: np.ndarray) -> float:
    values = values[~np.isnan(values)]
    return float(values.std(ddof=1)) if len(values) > 1 else np.nan


def _groups(entries: Sequence[Entry]) -> list[list[Entry]]:
    """Put together the rows that share their data, and the splits of at least one seed. Leaky groups come last."""
    designs: dict[tuple[Any, ...], int] = {}
    entry_of_run = []
    design_of_run = []
    for index, entry in enumerate(entries):
        for splits in entry.scores.splits:
            design = (entry.row.dataset, splits, entry.leaky)
            entry_of_run.append(index)
            design_of_run.append(designs.setdefault(design, len(designs)))
    groups = defaultdict(list)
    for entry, block in zip(entries, linked(np.array(entry_of_run), np.array(design_of_run)), strict=True):
        groups[block].append(entry)
    return sorted(groups.values(), key=lambda group: group[0].leaky)


def _test_against_best(ranked: Sequence[Entry]) -> None:
    """The best row is known only after looking, so the correction counts every pair of rows.

    In a large group the pairs without the best are counted, but not tested. That can only raise a corrected p.
    """
    best, *others = ranked
    pairs = [(best, other) for other in others]
    if len(ranked) <= _MOST_FOR_ALL_PAIRS:
        pairs += combinations(others, 2)
    p_values = np.array([paired_test(first.scores, second.scores) for first, second in pairs])
    adjusted = holm(p_values, n_tests=len(ranked) * len(others) // 2)
    _record_tests(best, others, p_values, adjusted)


def _test_against(reference: Entry, group: Sequence[Entry]) -> None:
    """A reference that was named beforehand needs a correction only for the rows that are tested against it."""
    others = [entry for entry in group if entry is not reference]
    p_values = np.array([paired_test(reference.scores, other.scores) for other in others])
    _record_tests(reference, others, p_values, holm(p_values))


def _record_tests(reference: Entry, others: Sequence[Entry], p_values: np.ndarray, adjusted: np.ndarray) -> None:
    reference.reference = reference
    for index, entry in enumerate(others):
        entry.reference = reference
        entry.p = float(p_values[index])
        entry.p_holm = float(adjusted[index])


def _find_references(groups: Sequence[Sequence[Entry]], against: str) -> list[Entry | None]:
    """Give the one row of each group that ``against`` picks, or ``None`` for a group without one."""
    references: list[Entry | None] = []
    for group in groups:
        matches = [entry for entry in group if _matches(entry.row, against)]
        if len(matches) > 1:
            raise InputError(f"--against {against} matches {len(matches)} rows. {_choices(matches)}")
        references.append(matches[0] if matches else None)
    if not any(references):
        every_entry = [entry for group in groups for entry in group]
        raise InputError(f"--against {against} matches no row. {_choices(every_entry)}")
    return references


def _matches(row: Row, against: str) -> bool:
    if against in (row.name, row.label):
        return True
    if "=" not in against:
        return bool(against) and any(run.folder.resolve() == Path(against).resolve() for run in row.runs)
    for override in against.split():
        key, _, wanted = override.lstrip("+").partition("=")
        value = row.values.get(key)
        same_number = as_number(wanted) is not None and as_number(wanted) == as_number(value)
        if value != wanted and not same_number:
            return False
    return True


def _choices(entries: Sequence[Entry]) -> str:
    labels = dict.fromkeys(f"'{entry.row.label}'" for entry in entries)
    return f"Name one of these, or a run's folder: {listing(labels, 30)}."


def _seed_cautions(entries: Sequence[Entry]) -> Iterator[str]:
    """Say where the seeds of a row and of its reference drew other splits."""
    for entry in entries:
        if entry.reference is None:
            continue
        own = set(entry.scores.splits)
        theirs = set(entry.reference.scores.splits)
        if not own & theirs:
            yield f"{entry.row.label} shares no split with {entry.reference.row.label}, so it is not tested."
        elif own != theirs:
            yield (
                f"{entry.row.label} is tested against {entry.reference.row.label} only on the "
                f"{len(own & theirs)} seed(s) that both have, since the seed draws the splits."
            )


def _caveats(runs: Sequence[Finished]) -> Iterator[str]:
    """Pass on what the runs' design leaves in doubt."""
    caveats: dict[str, str] = {}
    for run in runs:
        caveats |= run.results.get("caveats", {})
    if "stimulus" in caveats or any("stimuli" in run.results.get("interval_over", "") for run in runs):
        yield "p holds for these stimuli. Other stimuli may rank the runs otherwise."
    yield from (caveats[kind] for kind in ("stimulus", "session", "subject", "time") if kind in caveats)


def _group_cautions(groups: Sequence[Sequence[Entry]]) -> Iterator[str]:
    """Say why groups are ranked apart."""
    first_of_dataset: dict[str, int] = {}
    for number, group in enumerate(groups, 1):
        first = first_of_dataset.setdefault(group[0].row.dataset, number)
        if group[0].leaky:
            yield f"Group {number} is LEAKY: it was trained and tested on the same trials, so its scores are inflated."
        elif number != first:
            yield f"Group {number} has other splits than group {first}, so it is ranked apart."
        elif number > 1:
            yield f"Group {number} has other data or labels than group 1, so it is ranked apart."
