"""Give trials their classes and stimuli, from the columns that the ``data.*`` settings name."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from emonet.data.events import is_artefact
from emonet.data.formats.text import column_key
from emonet.data.naming import class_hits, match_classes, misspellings, number
from emonet.data.recording import Event
from emonet.data.trial import Dataset, Trial
from emonet.errors import InputError, as_list, check_number, listing
from emonet.notes import note

_MOST_NUMERIC_CLASSES = 12
# By arousal and valence.
_QUADRANTS = {("high", "low"): "H-", ("low", "high"): "L+", ("high", "high"): "H+", ("low", "low"): "L-"}


def label_trials(
    dataset: Dataset,
    trials: Sequence[Trial],
    target: str,
    classes: Sequence[Any] | None,
    threshold: float | None,
    ties: str,
) -> tuple[list[Trial], list[str], list[str]]:
    """Give the trials that have one of the classes, the label of each, and the classes in their order."""
    if target == "quadrant" and not any(target in trial.fields for trial in trials):
        labels = _quadrants(dataset, trials, threshold, ties)
        possible = list(_QUADRANTS.values())
    else:
        labels = _labels(dataset, trials, str(target), threshold, ties)
        possible = ["low", "high"] if threshold is not None else sorted(set(labels) - {""})
        if classes is None and len(possible) > _MOST_NUMERIC_CLASSES and all(map(_is_finite, possible)):
            raise InputError(
                f"{dataset.name}: {target!r} holds {len(possible)} different numbers, so it looks like a rating. "
                "Set data.threshold to split it into low and high, or choose among codes with data.classes."
            )
    present = [name for name in possible if name in labels]
    names = present if classes is None else match_classes(classes, present, dataset.name)
    if len(names) < 2:
        too_few = f"only the class {names[0]!r}" if names else "no class"
        raise InputError(
            f"{dataset.name}: the chosen trials have {too_few} in {target!r}. "
            "Decoding needs two or more: check data.target, data.classes and data.threshold."
        )

    unlabelled = [trial.origin for trial, label in zip(trials, labels, strict=True) if not label]
    if unlabelled:
        tied = f", or a rating of exactly {threshold:g}" if ties == "drop" and threshold is not None else ""
        note(f"Left out {len(unlabelled)} trial(s) with no {target}{tied}: {listing(unlabelled, 3)}.")
    unwanted = [label for label in labels if label and label not in names]
    if unwanted:
        note(f"Left out {len(unwanted)} trial(s) not in data.classes: {listing(sorted(set(unwanted)))}.")
    kept = [index for index, label in enumerate(labels) if label in names]
    return [trials[index] for index in kept], [labels[index] for index in kept], names


def with_spare_trials(dataset: Dataset, classes: Sequence[Any] | None) -> list[Trial]:
    """Give a data set's trials with the spare ones that ``classes`` names, each in its place in its recording."""
    spare_counts = Counter(trial.columns["label"] for trial in dataset.spare)
    labels = {trial.columns.get("label", "") for trial in dataset.trials} | set(spare_counts)
    named = {label for value in as_list(classes or []) for label in class_hits(value, labels)}
    for label, count in spare_counts.items():
        if label not in named and _names_damage(label):
            note(f"{count} event(s) named {label} were taken for damage. If it is a class, list it in data.classes.")
    added = [trial for trial in dataset.spare if trial.columns["label"] in named]
    if not added:
        return dataset.trials

    from_second_source = sorted(label for label in spare_counts if label in named and not _names_damage(label))
    if from_second_source:
        files = listing(dict.fromkeys(trial.recording.name for trial in added), 3)
        note(
            f"data.classes names {listing(from_second_source)}, so the second source of events is used too in {files}."
        )
    recordings = dict.fromkeys(trial.recording for trial in dataset.trials)
    rank = {recording: index for index, recording in enumerate(recordings)}
    return sorted([*dataset.trials, *added], key=lambda trial: (rank[trial.recording], trial.onset))


def with_stimuli(dataset: Dataset, trials: Sequence[Trial], column: str) -> list[Trial]:
    """Take each trial's stimulus from ``column``. A trial with an empty cell shares its stimulus with no other."""
    filled = _filled_columns(trials)
    key = column if column in filled else column_key(column)
    if trials and key not in filled:
        raise InputError(
            f"{dataset.name} has no values under {column!r}. Set data.stimulus to one of {listing(filled, 30)}."
        )
    return [replace(trial, stimulus=trial.fields.get(key, "")) for trial in trials]


def check_spelling(source: str, column: str, values: Iterable[str]) -> None:
    """Refuse a value that is spelled in two ways, such as happy and Happy, and warn of 01 beside 1."""
    texts = list(values)
    faults = misspellings(column, texts)
    if faults:
        raise InputError(f"{source}: {next(iter(faults.values()))}")
    # Identifiers are text, but a spreadsheet turns 01 into 1.
    first_spellings: dict[float, str] = {}
    for text in dict.fromkeys(texts):
        if not _is_finite(text):
            continue
        first = first_spellings.setdefault(number(text), text)
        if first != text:
            note(f"{source}: the {column}s {first!r} and {text!r} count as two. If they are one, spell them alike.")


def _quadrants(dataset: Dataset, trials: Sequence[Trial], threshold: float | None, ties: str) -> list[str]:
    if threshold is None:
        raise InputError("data.target=quadrant splits valence and arousal. Set data.threshold to their midpoint.")
    arousal = _labels(dataset, trials, "arousal", threshold, ties)
    valence = _labels(dataset, trials, "valence", threshold, ties)
    return [_QUADRANTS.get(pair, "") for pair in zip(arousal, valence, strict=True)]


def _labels(dataset: Dataset, trials: Sequence[Trial], target: str, threshold: float | None, ties: str) -> list[str]:
    """Give each trial's value of ``target``, or with a ``threshold`` "low" or "high". An empty text is no label."""
    _check_target(dataset, trials, target)
    column = column_key(target)
    values = [trial.fields.get(column, "") for trial in trials]
    if threshold is None:
        check_spelling(dataset.name, column, values)
        return values
    check_number("data.threshold", threshold, least=-math.inf)
    for trial, value in zip(trials, values, strict=True):
        if value and not _is_finite(value):
            raise InputError(
                f"{trial.origin}: the {target} is {value!r}, but data.threshold needs a number. "
                "Correct it, or empty the cell to leave the trial out. For classes, set data.threshold=null."
            )
    return [_low_or_high(value, threshold, ties) for value in values]


def _low_or_high(rating: str, threshold: float, ties: str) -> str:
    if not rating or (ties == "drop" and number(rating) == threshold):
        return ""
    return "high" if number(rating) > threshold else "low"


def _check_target(dataset: Dataset, trials: Sequence[Trial], target: str) -> None:
    """Refuse a target that is no column of the trials."""
    column = column_key(target)
    columns = _filled_columns(trials)
    if column in columns:
        return
    channels = {channel for trial in trials for channel in trial.recording.channels}
    if column in map(column_key, channels):
        raise InputError(
            f"{dataset.name}: {target!r} is sampled with the signal, and changes within a trial. A trial needs one "
            f"value. Write a trial table with the onset, duration and {target} of each stretch, and use data=table."
        )
    if "valence" in columns and "arousal" in columns:
        columns.append("quadrant")
    raise InputError(
        f"{dataset.name} has no values under {target!r}. Set data.target to one of {listing(columns, 30)}. "
        f"{dataset.advice}".strip()
    )


def _filled_columns(trials: Iterable[Trial]) -> list[str]:
    """Give the fields in which any trial has a value."""
    return list(dict.fromkeys(name for trial in trials for name, value in trial.fields.items() if value))


def _names_damage(label: str) -> bool:
    return is_artefact(Event(0, 0, label))


def _is_finite(text: str) -> bool:
    return math.isfinite(number(text))
