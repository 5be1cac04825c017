"""The rows of a comparison: runs that differ only in their seed, named by what sets them apart from the others."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from emonet.errors import listing

#: The config groups whose options name a row, as in ``model=lowrank``.
GROUPS = ("experiment", "model", "features", "optimizer", "scheduler", "augment", "protocol", "data")

# The fingerprint says what the data is, wherever it lies.
_NOT_OF_A_ROW = ("seed", "data.path")


@dataclass(frozen=True)
class Finished:
    """A finished run.

    Attributes:
        folder: Where it lies.
        settings: Its config, by dotted key.
        results: Its results.json.
        overrides: What was typed for it, by key, if its folder records that.
        options: The option of each config group, such as ``{"model": "lowrank"}``.
        chosen: The keys that the user set, as opposed to those that came with an option.
    """

    folder: Path
    settings: dict[str, Any]
    results: dict[str, Any]
    overrides: dict[str, str] | None = None
    options: dict[str, str] = field(default_factory=dict)
    chosen: tuple[str, ...] = ()

    @property
    def seed(self) -> int:
        return self.settings.get("seed", self.results["seed"])


@dataclass(frozen=True)
class Failed:
    """A run without results. It may have failed before it wrote its ``settings``."""

    folder: Path
    settings: dict[str, Any] | None
    overrides: dict[str, str] | None

    @property
    def seed(self) -> int | None:
        if self.settings:
            return self.settings.get("seed")
        typed = (self.overrides or {}).get("seed", "")
        return int(typed) if typed.isdecimal() else None


@dataclass(eq=False)
class Row:
    """Runs of one configuration on one data set, each with another seed.

    Attributes:
        runs: The finished runs.
        values: Every option and setting, written as in an override.
        distinct: Those of ``values`` that set this row apart from others.
        dataset: A name for its data and labels. Other data has another name.
        dataset_keys: The keys that only tell data sets apart, and so belong to that name.
        failed_seeds: Seeds whose runs failed or are unfinished.
        missing_seeds: Seeds that other rows have, and that were not found for this one.
    """

    runs: list[Finished]
    values: dict[str, str]
    distinct: dict[str, str] = field(default_factory=dict)
    dataset: str = ""
    dataset_keys: frozenset[str] = frozenset()
    failed_seeds: list[int] = field(default_factory=list)
    missing_seeds: list[int] = field(default_factory=list)

    @property
    def name(self) -> str:
        """Such as ``model=lowrank adapt=subject``."""
        return as_overrides(self.distinct)

    @property
    def within_dataset(self) -> dict[str, str]:
        """``distinct``, without what the data set's name already says."""
        return {key: value for key, value in self.distinct.items() if key not in self.dataset_keys}

    @property
    def label(self) -> str:
        """The name to show beside that of the data set. It is never empty."""
        model = {"model": self.values.get("model") or self.results["model"]}
        return as_overrides(self.within_dataset or model)

    @property
    def results(self) -> dict[str, Any]:
        """The first run's results, for what all seeds share, such as the protocol."""
        return self.runs[0].results

    @property
    def seeds(self) -> list[int]:
        return [run.seed for run in self.runs]

    @property
    def gaps(self) -> str:
        """Say which seeds the row lacks, if any."""
        parts = []
        for seeds, state in ((self.failed_seeds, "failed"), (self.missing_seeds, "missing")):
            if seeds:
                noun = "seed" if len(seeds) == 1 else "seeds"
                parts.append(f"{noun} {listing(seeds, 5)} {state}")
        return "; ".join(parts)


def as_overrides(values: Mapping[str, str]) -> str:
    return " ".join(f"{key}={value}" for key, value in values.items())


def as_text(value: Any) -> str:
    """Write a setting as it is typed in an override."""
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, list):
        return "[" + ",".join(as_text(item) for item in value) + "]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{as_text(item)}" for key, item in value.items()) + "}"
    return str(value)


def as_number(text: str | None) -> float | None:
    """Read a value of ``Row.values`` as a number, if it is one."""
    if text is None or text.isalpha():  # float() would take "nan" and "inf"
        return None
    try:
        return float(text)
    except ValueError:
        return None


def gather_rows(runs: Sequence[Finished], failed: Sequence[Failed] = ()) -> list[Row]:
    """Put runs that differ only in their seed together, and name the rows. They keep the order of ``runs``.

    A run that repeats another, seed and all, is no new seed. It gets a row of its own.
    """
    by_identity: dict[tuple[Any, ...], Row] = {}
    copies: Counter[tuple[Any, ...]] = Counter()
    for run in runs:
        results = run.results
        code = tuple(sorted((results.get("code") or {}).items()))
        identity = (_configuration(run.settings), results["fingerprint"], results["leaky"], code)
        copy = copies[identity, run.seed]
        copies[identity, run.seed] += 1
        if (identity, copy) not in by_identity:
            by_identity[identity, copy] = Row([], _values(run))
        by_identity[identity, copy].runs.append(run)

    rows = list(by_identity.values())
    _name_rows(rows)
    _name_datasets(rows)
    _separate_namesakes(rows)
    _find_gaps(rows, failed)
    return rows


def _configuration(settings: Mapping[str, Any]) -> frozenset[tuple[str, str]]:
    """Give what all seeds of a row share. A null counts as absent, since an older release may lack its key."""
    return frozenset(
        (key, as_text(value)) for key, value in settings.items() if key not in _NOT_OF_A_ROW and value is not None
    )


def _values(run: Finished) -> dict[str, str]:
    values = {key: as_text(value) for key, value in run.settings.items() if key != "seed"}
    members = run.settings.get("model.members")
    if isinstance(members, list):  # config.yaml spells out all their settings
        names = [member.get("name") if isinstance(member, dict) else member for member in members]
        values["model.members"] = (run.overrides or {}).get("model.members", as_text(names))
    return values | run.options


def _name_rows(rows: Sequence[Row]) -> None:
    """Name each row by the keys that were chosen for any run, and whose values vary."""
    chosen = dict.fromkeys(key for row in rows for run in row.runs for key in run.chosen)
    keys = sorted((key for key in chosen if key != "seed"), key=_place_in_name)
    for key in keys:
        seen = defaultdict(set)
        for row in rows:
            seen[_family(row, key)].add(row.values.get(key, "null"))
        for row in rows:
            if key not in row.values or len(seen[_family(row, key)]) < 2:
                continue
            if key.endswith("._target_") and row.values[key].startswith("emonet.") and not _was_chosen(row, key):
                continue  # the option names it
            row.distinct[key] = _rounded(row.values[key])


def _rounded(text: str) -> str:
    """Round a number that nobody typed, such as a search draws, to four digits."""
    number = as_number(text)
    if number is None or number.is_integer() or len(text) < 12:
        return text
    return f"{number:.4g}"


def _was_chosen(row: Row, key: str) -> bool:
    return any(key in run.chosen for run in row.runs)


def _place_in_name(key: str) -> tuple[int, bool]:
    """Put the model first and the data last, each option before its settings."""
    group, _, setting = key.partition(".")
    place = GROUPS.index(group) if group in GROUPS else GROUPS.index("augment")
    return place, bool(setting)


def _family(row: Row, key: str) -> tuple[str | None, ...]:
    """Say among which rows a key is compared. ``model.lr`` tells apart only rows that have the same model."""
    group, _, setting = key.partition(".")
    if group not in GROUPS or setting in ("", "_target_"):
        return ()
    return row.values.get(group), row.values.get(f"{group}._target_")


def _by_data(rows: Sequence[Row]) -> list[list[Row]]:
    by_fingerprint = defaultdict(list)
    for row in rows:
        by_fingerprint[row.results["fingerprint"]].append(row)
    return list(by_fingerprint.values())


def _name_datasets(rows: Sequence[Row]) -> None:
    """Name each data set, with the settings that all its rows share and other data sets do not."""
    datasets = _by_data(rows)
    dataset_keys = {"data", "data.path"}
    for key in {key for row in rows for key in row.distinct}:
        of_the_method = key.partition(".")[0] in ("experiment", "model", "features")
        constant = all(len({row.values.get(key) for row in own}) == 1 for own in datasets)
        if constant and not of_the_method:
            dataset_keys.add(key)

    taken: Counter[str] = Counter()
    for own in datasets:
        first = own[0]
        shared = {key: value for key, value in first.distinct.items() if key in dataset_keys - {"data", "data.path"}}
        name = f"{first.results['data']['name']} {as_overrides(shared)}".strip()
        taken[name] += 1
        if taken[name] > 1:
            name += f" ({taken[name]})"
        for row in own:
            row.dataset = name
            row.dataset_keys = frozenset(dataset_keys)


def _separate_namesakes(rows: Sequence[Row]) -> None:
    """Where rows of a data set share a name, add the settings in which they differ or, failing that, their folders."""
    for namesakes in _namesakes(rows):
        keys = dict.fromkeys(key for row in namesakes for key in row.values if key not in row.dataset_keys)
        for key in keys:
            if len({row.values.get(key, "null") for row in namesakes}) > 1:
                for row in namesakes:
                    if key in row.values:
                        row.distinct[key] = row.values[key]
    for namesakes in _namesakes(rows):
        for row in namesakes:
            row.values["run"] = str(row.runs[0].folder)
            row.distinct["run"] = row.values["run"]


def _namesakes(rows: Sequence[Row]) -> list[list[Row]]:
    by_name = defaultdict(list)
    for row in rows:
        by_name[row.dataset, row.label].append(row)
    return [named for named in by_name.values() if len(named) > 1]


def _find_gaps(rows: Sequence[Row], failed: Sequence[Failed]) -> None:
    """Give each row the seeds that failed for it, and those that only other rows of its data set have."""
    failed_seeds = defaultdict(set)
    for failure in failed:
        if failure.seed is not None:
            for mark in _row_marks(failure):
                failed_seeds[mark].add(failure.seed)

    for own in _by_data(rows):
        expected: set[int] = set()
        for row in own:
            attempted = set(row.seeds)
            for mark in _row_marks(row.runs[0]):
                attempted |= failed_seeds[mark]
            row.failed_seeds = sorted(attempted - set(row.seeds))
            if len(attempted) > 1:
                expected |= attempted
        for row in own:
            row.missing_seeds = sorted(expected - {*row.seeds, *row.failed_seeds})


def _row_marks(run: Finished | Failed) -> list[tuple[Any, ...]]:
    """Give what tells a run's row without its results: its settings, and what was typed for it in its sweep."""
    marks: list[tuple[Any, ...]] = []
    if run.settings:
        marks.append((_configuration(run.settings), run.settings.get("data.path")))
    if run.overrides:
        typed = frozenset(item for item in run.overrides.items() if item[0] != "seed")
        marks.append((typed, run.folder.parent))
    return marks
