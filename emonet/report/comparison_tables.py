"""The tables of a comparison and their captions, as text that any format can show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from emonet.errors import listing
from emonet.evaluation.caveats import LEVEL
from emonet.evaluation.comparison import Comparison, Entry
from emonet.evaluation.two_way import TwoWay

#: The marks that can follow a score.
SIGNIFICANT = "*"
REFERENCE = "†"
LACKS_SEEDS = "‡"

_PROTOCOLS = {
    "cross_subject": "cross-validation over subjects",
    "cross_subject_stimulus": "cross-validation over subjects and stimuli",
    "cross_session": "cross-validation over each subject's sessions",
    "within_subject": "cross-validation within each subject",
    "finetune": "cross-validation within each subject, after training on other subjects",
    "repeated_splits": "repeated random splits within each subject",
    "fixed": "a fixed split",
    "shuffled_windows": "cross-validation over shuffled windows",
    "transfer": "a checkpoint scored on another study",
}


@dataclass(frozen=True)
class Cell:
    """``marks`` follow the text as superscripts. ``runs`` holds the seed and the folder of each run to link to."""

    text: str
    bold: bool = False
    marks: str = ""
    runs: Sequence[tuple[int, Path]] = ()


@dataclass(frozen=True)
class Table:
    """A table of a comparison.

    Attributes:
        title: What the scores are, without a full stop.
        caption: How they came about and how to read them, in whole sentences.
        headers: One for each column.
        rows: The cells.
        n_labels: So many columns at the left name a row. The others hold numbers.
        spans: Headers above those of the numbers, each with the count of columns that it covers.
    """

    title: str
    caption: str
    headers: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    n_labels: int = 1
    spans: Sequence[tuple[str, int]] = ()

    @property
    def flat_headers(self) -> list[str]:
        """The headers with their spans' text, for a format that has one line of them."""
        if not self.spans:
            return list(self.headers)
        above = [""] * self.n_labels
        for text, count in self.spans:
            above += [text] * count
        return [": ".join(filter(None, pair)) for pair in zip(above, self.headers, strict=True)]


def ranking_tables(comparison: Comparison, *, for_paper: bool = False) -> list[Table]:
    """Give a ranking for each data set. One for a paper leaves out the ranks and the folders."""
    best = _best_entries(comparison)
    several_groups = any(entry.group > 1 for entry in comparison.entries)
    tables = []
    for dataset, entries in comparison.by_dataset.items():
        columns: dict[str, list[Cell]] = {}
        if len({entry.group for entry in entries}) > 1 or (several_groups and not for_paper):
            columns["group"] = [Cell(str(entry.group)) for entry in entries]
        if not for_paper:
            columns["rank"] = [Cell(str(entry.rank)) for entry in entries]
        columns["overrides"] = [Cell(entry.row.label) for entry in entries]
        n_labels = len(columns)

        columns["mean (SD)"] = [_score_cell(entry, comparison, best, [entry.sd]) for entry in entries]
        if _has_seeds(entries):
            columns["seeds (SD)"] = [Cell(f"{len(entry.row.runs)} ({_number(entry.sd_seeds)})") for entry in entries]
        columns["95% interval"] = [_interval_cell(entry) for entry in entries]
        chances = [_number(entry.estimate["chance"]) for entry in entries]
        if not for_paper or len(set(chances)) > 1:
            columns["chance"] = [Cell(chance) for chance in chances]
        columns["p"] = [Cell("<0.001" if entry.p_holm < 0.001 else _number(entry.p_holm)) for entry in entries]
        if not for_paper:
            columns["run"] = [_runs_cell(entry) for entry in entries]

        spread = "The SD beside a mean is over subjects."
        if _has_seeds(entries):
            spread = (
                "Scores are averaged over seeds. The SD beside a mean is over subjects, and that beside the number "
                "of seeds is over seeds."
            )
        caption = _caption(comparison, entries, spread)
        rows = list(zip(*columns.values(), strict=True))
        tables.append(Table(f"{comparison.title} on {dataset}", caption, list(columns), rows, n_labels))
    return tables


def two_way_table(comparison: Comparison, table: TwoWay) -> Table:
    """Give the mean and the standard deviations in each cell of a two-way table."""
    best = _best_entries(comparison)
    with_seeds = _has_seeds(comparison.entries)
    rows = []
    for label in table.rows:
        cells = [Cell(label)]
        for column in table.columns:
            entry = table.cells.get((label, column))
            if entry is None:
                cells.append(Cell("-"))
            else:
                deviations = [entry.sd, entry.sd_seeds] if with_seeds else [entry.sd]
                cells.append(_score_cell(entry, comparison, best, deviations))
        rows.append(cells)

    datasets = [dataset for dataset, _ in table.columns]
    labels = [label for _, label in table.columns]
    spans = []
    if not any(labels):
        labels = [dataset or "mean (SD)" for dataset in datasets]
    elif any(datasets):
        spans = [(dataset, datasets.count(dataset)) for dataset in dict.fromkeys(datasets)]
        if table.column_title:
            labels = [f"{table.column_title}={label}" for label in labels]
    elif table.column_title:
        spans = [(table.column_title, len(labels))]

    spread = "A cell has the mean, and the SD over subjects."
    if with_seeds:
        counts = sorted({len(entry.row.runs) for entry in comparison.entries})
        n_seeds = str(counts[0]) if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
        spread = f"A cell has the mean over {n_seeds} seeds (SD over subjects; SD over seeds)."
    title = comparison.title
    if not any(datasets):  # or the columns name them
        title += f" on {listing(comparison.by_dataset, 4)}"
    caption = _caption(comparison, comparison.entries, spread)
    return Table(title, caption, [table.row_title or "overrides", *labels], rows, spans=spans)


def band_tables(comparison: Comparison) -> list[Table]:
    """Give the test scores and the training accuracies of each band's own model, if any run has such."""
    bands = comparison.bands
    if bands.empty:
        return []
    scores = bands["mean"].map(_number) + " (" + bands["sd"].map(_number) + ")"
    tables = [_by_band(bands, scores, f"{comparison.title} of each band alone", "Mean, and SD over subjects.")]
    if bands["train"].notna().any():
        tables.append(_by_band(bands, bands["train"].map(_number), "Training accuracy", ""))
    return tables


def _by_band(bands: pd.DataFrame, cells: pd.Series, title: str, caption: str) -> Table:
    wide = bands.assign(cell=cells).pivot_table(
        "cell", index=["run", "overrides"], columns="band", aggfunc="first", fill_value="-", sort=False
    )
    rows = []
    for (run, overrides), texts in wide.iterrows():
        rows.append([Cell(overrides or run), *(Cell(text) for text in texts)])
    return Table(title, caption, ["overrides", *wide.columns], rows)


def _number(value: float) -> str:
    return "-" if pd.isna(value) else f"{value:.3f}"


def _has_seeds(entries: Sequence[Entry]) -> bool:
    return any(len(entry.row.runs) > 1 for entry in entries)


def _best_entries(comparison: Comparison) -> set[Entry]:
    """Give the best of each group, and those that tie with it. A row that is alone in its group is not the best."""
    contested = {entry.group for entry in comparison.entries if entry.rank > 1}
    best_mean = {entry.group: entry.mean for entry in comparison.entries if entry.rank == 1}
    return {
        entry
        for entry in comparison.entries
        if entry.group in contested and math.isclose(entry.mean, best_mean[entry.group])
    }


def _score_cell(entry: Entry, comparison: Comparison, best: set[Entry], deviations: Sequence[float]) -> Cell:
    text = f"{entry.mean:.3f} ({'; '.join(_number(value) for value in deviations)})"
    if entry.leaky:
        text += " LEAKY"
    marks = ""
    if entry.p_holm < LEVEL:
        marks += SIGNIFICANT
    if comparison.against and entry.reference is entry:
        marks += REFERENCE
    if entry.row.gaps:
        marks += LACKS_SEEDS
    return Cell(text, bold=entry in best, marks=marks)


def _interval_cell(entry: Entry) -> Cell:
    return Cell(f"{_number(entry.estimate['ci_low'])} to {_number(entry.estimate['ci_high'])}")


def _runs_cell(entry: Entry) -> Cell:
    runs = entry.row.runs
    return Cell(listing((run.folder for run in runs), 1), runs=[(run.seed, run.folder) for run in runs])


def describe_design(entries: Sequence[Entry]) -> str:
    """State the protocol and the number of subjects, and whether the data is simulated."""
    datasets_of: dict[str, dict[str, None]] = {}
    for entry in entries:
        protocol = entry.row.results["protocol"]
        words = f"{_PROTOCOLS[protocol]} ({protocol})" if protocol in _PROTOCOLS else protocol
        n_subjects = len(entry.scores.subjects)
        design = f"{words}, with {n_subjects} {'subject' if n_subjects == 1 else 'subjects'}"
        datasets_of.setdefault(design, {})[entry.row.dataset] = None
    designs = list(datasets_of)
    if len(designs) > 1 and len({entry.row.dataset for entry in entries}) > 1:
        designs = [f"{design}, on {listing(datasets, 3)}" for design, datasets in datasets_of.items()]
    text = f"Protocol: {'; '.join(designs)}."

    simulated = {entry.row.dataset: None for entry in entries if entry.row.results["data"].get("simulated")}
    if len(simulated) == len({entry.row.dataset for entry in entries}):
        text += " The data is simulated."
    elif simulated:
        text += f" Simulated data: {listing(simulated, 3)}."
    return text


def _caption(comparison: Comparison, entries: Sequence[Entry], spread: str) -> str:
    sentences = [describe_design(entries), *_beyond_the_window(entries), spread]
    chances = {_number(entry.estimate["chance"]) for entry in entries}
    if len(chances) == 1:
        sentences.append(f"Chance is {chances.pop()}.")
    if len({entry.group for entry in entries}) > 1:
        sentences.append("Only scores with the same data and splits are ranked and tested together, as a group.")
    if any(entry.rank > 1 for entry in entries):
        sentences.append("Bold: the best.")
    if any(pd.notna(entry.p) for entry in entries):
        sentences.append(_describe_test(comparison, entries))
    gaps = [f"{entry.row.name or entry.row.label}: {entry.row.gaps}" for entry in entries if entry.row.gaps]
    if gaps:
        shown = [*gaps[:5], f"and {len(gaps) - 5} more"] if len(gaps) > 5 else gaps
        sentences.append(f"{LACKS_SEEDS} {'; '.join(shown)}.")
    if any(entry.leaky for entry in entries):
        sentences.append("LEAKY: trained and tested on the same trials, so the score is inflated.")
    return " ".join(sentences)


def _beyond_the_window(entries: Sequence[Entry]) -> list[str]:
    """Name the settings by which a prediction uses more of the test data than its own window."""
    adapted: dict[str, None] = {}
    averaged: dict[str, None] = {}
    for entry in entries:
        values = entry.row.values
        if values.get("adapt", "none") not in ("none", "baseline"):
            adapted[f"adapt={values['adapt']}"] = None
        for key in ("smooth", "context"):
            if values.get(key, "0") != "0":
                averaged[f"{key}={values[key]}"] = None
    sentences = []
    if adapted:
        sentences.append(f"With {listing(adapted, 4)}, the test subjects' unlabelled data is used.")
    if averaged:
        sentences.append(f"With {listing(averaged, 4)}, a prediction also draws on earlier windows.")
    return sentences


def _describe_test(comparison: Comparison, entries: Sequence[Entry]) -> str:
    if comparison.against:
        reference = f"the reference {comparison.against} ({REFERENCE})"
        family = "the tests against it"
    else:
        reference = "the best"
        family = "all pairs"
    text = (
        f"{SIGNIFICANT} Differs from {reference} at p < {LEVEL}, in a two-sided paired t-test over subjects with "
        f"Holm's correction for {family}."
    )
    if _has_seeds(entries):
        text += " Seeds are a second random factor."
    if any(entry.scores.shared_training for entry in entries):
        text += " Where folds share training subjects, the test doubles the variance over subjects."
    return text
