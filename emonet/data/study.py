"""Turn a data set into a classification problem: chosen trials, their classes, and common channels."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from emonet.data.channels.matching import IMPLANTED, channel_positions, choose_channels, find_channels
from emonet.data.channels.probes import find_probes
from emonet.data.channels.screening import screen_channels
from emonet.data.copies import Copy, check_copies
from emonet.data.events import is_artefact
from emonet.data.extension import extend_trials
from emonet.data.formats.text import column_key
from emonet.data.naming import class_hits, match_classes, match_values, misspellings, number
from emonet.data.recording import Event
from emonet.data.trial import Dataset, Trial
from emonet.errors import InputError, as_list, check_choice, check_number, listing
from emonet.notes import note

__all__ = ["Study", "check_downloaded", "common_rate", "make_study", "match_values"]


_MOST_NUMERIC_CLASSES = 12
# By arousal and valence.
_QUADRANTS = {("high", "low"): "H-", ("low", "high"): "L+", ("high", "high"): "H+", ("low", "low"): "L-"}


@dataclass(frozen=True)
class Study:
    """``table`` has a row for each of ``trials``: its fields as text, with its class under ``label``.

    ``probes`` lists the channels of each intracranial probe, and ``dropped`` says why screening left some out.
    ``order_known`` is false if ``presentation_order`` can only give the order in which the trials are listed.
    """

    name: str
    trials: list[Trial]
    table: pd.DataFrame
    classes: list[str]
    channels: list[str]
    positions: dict[str, list[float]]
    rename: dict[str, str]
    simulated: bool
    envelope: bool = False
    probes: dict[str, list[str]] = field(default_factory=dict)
    dropped: dict[str, str] = field(default_factory=dict)
    targets: list[str] = field(default_factory=list)  # the ratings of a regression, which has no classes
    copies: list[Copy] = field(default_factory=list)  # trials of one subject that hold the same samples
    order_known: bool = True


def make_study(
    dataset: Dataset,
    *,
    target: str | None = "label",
    classes: Sequence[Any] | None = None,
    threshold: float | None = None,
    subjects: Sequence[Any] | None = None,
    picks: Sequence[Any] | None = None,
    rename: Mapping[Any, Any] | None = None,
    extend: float = 0.0,
    ties: str = "low",
    envelope: bool = False,
    probes: Any = None,
    screen: bool | str = False,
    copies: str = "refuse",
    stimulus: str | None = None,
) -> Study:
    """Select and label trials. The arguments are the ``data.*`` settings that all data sets share.

    Without a ``target``, all trials are kept and none has a label.
    """
    check_choice("data.ties", ties, ("low", "drop"))
    check_choice("data.envelope", envelope, (False, True))
    check_choice("data.screen", screen, (False, True, "auto"))
    check_choice("data.copies", copies, ("refuse", "keep"))
    trials = extend_trials(_with_spare(dataset, classes), extend)
    if stimulus is not None:
        trials = _with_stimuli(dataset, trials, stimulus)
    for column in ("subject", "session", "stimulus"):
        _check_spelling(dataset.name, column, (trial.fields[column] for trial in trials))
    kept = [*(trial.subject for trial in trials), *dataset.missing]
    if subjects is not None:
        kept = match_values("data.subjects", subjects, kept, dataset.name)
    check_downloaded(dataset, kept)
    asked = set(kept)
    trials = [trial for trial in trials if trial.subject in asked]

    chosen, names = [(trial, "") for trial in trials], list[str]()
    if target is not None:
        chosen, names = _classify(dataset, trials, target, classes, threshold, ties)
    trials = [trial for trial, _ in chosen]

    recordings = list(dict.fromkeys(trial.recording for trial in trials))
    present = list(dict.fromkeys(name for recording in recordings for name in recording.channels))
    if not isinstance(rename or {}, Mapping):
        raise InputError(f"data.rename is {rename!r}. Give old and new names, as in '+data.rename={{Ch1:Fp1}}'.")
    new_names = {_channel("data.rename", k, present, dataset.name): str(v) for k, v in (rename or {}).items()}
    present = list(dict.fromkeys([*present, *new_names.values()]))
    wanted = None if picks is None else [_channel("data.picks", x, present, dataset.name) for x in as_list(picks)]
    carriers = {k: v for recording in recordings[::-1] for k, v in find_probes(recording, new_names, probes).items()}
    named = [name for contacts in carriers.values() for name in contacts] if probes else []
    channels = choose_channels(recordings, wanted, new_names, named)
    dropped = screen_channels(trials, channels, new_names) if screen is True or (screen and carriers) else {}
    channels = [name for name in channels if name not in dropped]
    carriers = {probe: [name for name in contacts if name in channels] for probe, contacts in carriers.items()}
    positions = channel_positions(recordings[0], new_names)
    return Study(
        dataset.name,
        trials,
        pd.DataFrame([trial.fields | {"trial": trial.id, "label": label} for trial, label in chosen]).fillna(""),
        names,
        channels,
        {name: positions[name] for name in channels if name in positions},
        new_names,
        dataset.simulated,
        envelope,
        {probe: contacts for probe, contacts in carriers.items() if contacts},
        dropped,
        copies=check_copies(trials, channels, new_names, refuse=copies == "refuse"),
        order_known=dataset.chronological or all(trial.position is not None for trial in trials),
    )


def signal_kind(study: Study) -> str:
    """Say whether a study's channels are known to be "intracranial" or "emg". Any others are "scalp"."""
    recording = study.trials[0].recording
    kinds = {recording.kinds.get(recording.channels[k]) for k in find_channels(recording, study.channels, study.rename)}
    if study.envelope or kinds == {"emg"}:
        return "emg"
    return "intracranial" if study.probes or kinds <= set(IMPLANTED) else "scalp"


def common_rate(study: Study) -> float:
    """Give the rate in Hz to work at, if the user names none."""
    rates = sorted({trial.recording.sfreq for trial in study.trials})
    if len(rates) > 1:
        note(f"The recordings have rates of {listing(f'{rate:g}' for rate in rates)} Hz. All go to the lowest.")
    return rates[0]


def _classify(
    dataset: Dataset,
    trials: Sequence[Trial],
    target: str,
    classes: Sequence[Any] | None,
    threshold: float | None,
    ties: str,
) -> tuple[list[tuple[Trial, str]], list[str]]:
    """Give the trials that have one of the classes, each with its label, and the classes."""
    if target == "quadrant" and not any(target in trial.fields for trial in trials):
        labels, found = _quadrants(dataset, trials, threshold, ties), list(_QUADRANTS.values())
    else:
        labels = _labels(dataset, trials, str(target), threshold, ties)
        found = ["low", "high"] if threshold is not None else sorted(set(labels) - {""})
        if classes is None and len(found) > _MOST_NUMERIC_CLASSES and all(math.isfinite(number(x)) for x in found):
            raise InputError(
                f"{dataset.name}: {target!r} holds {len(found)} different numbers, so it looks like a rating. "
                "Set data.threshold to split it into low and high, or choose among codes with data.classes."
            )
    found = [name for name in found if name in labels]
    names = found if classes is None else match_classes(classes, found, dataset.name)
    if len(names) < 2:
        raise InputError(
            f"{dataset.name}: the chosen trials have {f'only the class {names[0]!r}' if names else 'no class'} "
            f"in {target!r}. Decoding needs two or more: check data.target, data.classes and data.threshold."
        )
    if unlabelled := [trial.origin for trial, label in zip(trials, labels, strict=True) if not label]:
        tied = f", or a rating of exactly {threshold:g}" if ties == "drop" and threshold is not None else ""
        note(f"Left out {len(unlabelled)} trial(s) with no {target}{tied}: {listing(unlabelled, 3)}.")
    if others := [label for label in labels if label and label not in names]:
        note(f"Left out {len(others)} trial(s) not in data.classes: {listing(sorted(set(others)))}.")
    return [(trial, label) for trial, label in zip(trials, labels, strict=True) if label in names], names


def check_downloaded(dataset: Dataset, subjects: Iterable[str]) -> None:
    if absent := [subject for subject in dict.fromkeys(subjects) if subject in dataset.missing]:
        raise InputError(
            f"{dataset.name}: subject(s) {listing(absent)} are not downloaded. {dataset.missing[absent[0]]}, for one, "
            "is empty, or only a link or pointer. Fetch them, or leave them out with data.subjects."
        )


def _with_spare(dataset: Dataset, classes: Sequence[Any] | None) -> list[Trial]:
    """Add the spare trials that ``classes`` names, each in its place in its recording."""
    usual = {trial.columns.get("label", "") for trial in dataset.trials}
    labels = usual | {trial.columns["label"] for trial in dataset.spare}
    named = {hit for value in as_list(classes or []) for hit in class_hits(value, labels)}
    added = [trial for trial in dataset.spare if trial.columns["label"] in named]
    others = Counter(trial.columns["label"] for trial in dataset.spare if trial.columns["label"] not in named)
    for label, count in others.items():
        if is_artefact(Event(0, 0, label)):
            note(f"{count} event(s) named {label} were taken for damage. If it is a class, list it in data.classes.")
    if not added:
        return dataset.trials
    files = listing(dict.fromkeys(trial.recording.name for trial in added), 3)
    if second := sorted({t.columns["label"] for t in added if not is_artefact(Event(0, 0, t.columns["label"]))}):
        note(f"data.classes names {listing(second)}, so the second source of events is used too in {files}.")
    order = {recording: index for index, recording in enumerate(dict.fromkeys(t.recording for t in dataset.trials))}
    return sorted([*dataset.trials, *added], key=lambda trial: (order[trial.recording], trial.onset))


def _with_stimuli(dataset: Dataset, trials: Sequence[Trial], column: str) -> list[Trial]:
    """Take each trial's stimulus from ``column``. A trial with an empty cell shares its stimulus with no other."""
    filled = _filled_columns(trials)
    key = str(column) if str(column) in filled else column_key(str(column))
    if trials and key not in filled:
        raise InputError(
            f"{dataset.name} has no values under {column!r}. Set data.stimulus to one of {listing(filled, 30)}."
        )
    return [replace(trial, stimulus=trial.fields.get(key, "")) for trial in trials]


def _filled_columns(trials: Iterable[Trial]) -> list[str]:
    """Give the fields in which any trial has a value."""
    return list(dict.fromkeys(name for trial in trials for name, value in trial.fields.items() if value))


def _channel(setting: str, name: Any, present: Sequence[str], source: str) -> str:
    """Give a channel's name as text. Hydra reads the name 01 as the number 1."""
    return name if isinstance(name, str) else match_values(setting, name, present, source)[0]


def _quadrants(dataset: Dataset, trials: Sequence[Trial], threshold: float | None, ties: str) -> list[str]:
    if threshold is None:
        raise InputError("data.target=quadrant splits valence and arousal. Set data.threshold to their midpoint.")
    levels = (_labels(dataset, trials, rating, threshold, ties) for rating in ("arousal", "valence"))
    return [_QUADRANTS.get(pair, "") for pair in zip(*levels, strict=True)]


def _labels(dataset: Dataset, trials: Sequence[Trial], target: str, threshold: float | None, ties: str) -> list[str]:
    columns = _filled_columns(trials)
    source, column = dataset.name, column_key(target)
    if column not in columns and any(
        column in map(column_key, each.channels) for each in {t.recording for t in trials}
    ):
        raise InputError(
            f"{source}: {target!r} is sampled with the signal, and changes within a trial. A trial needs one value. "
            f"Write a trial table with the onset, duration and {target} of each stretch, and use data=table."
        )
    if column not in columns:
        columns += ["quadrant"] if {"valence", "arousal"} <= set(columns) else []
        raise InputError(
            f"{source} has no values under {target!r}. Set data.target to one of {listing(columns, 30)}. "
            f"{dataset.advice}".strip()
        )
    values = [trial.fields.get(column, "") for trial in trials]
    if threshold is None:
        _check_spelling(source, column, values)
        return values
    check_number("data.threshold", threshold, least=-math.inf)
    for trial, value in zip(trials, values, strict=True):
        if value and not math.isfinite(number(value)):
            raise InputError(
                f"{trial.origin}: the {target} is {value!r}, but data.threshold needs a number. "
                "Correct it, or empty the cell to leave the trial out. For classes, set data.threshold=null."
            )
    values = ["" if ties == "drop" and number(value) == threshold else value for value in values]
    return [value and ("high" if number(value) > threshold else "low") for value in values]


def _check_spelling(source: str, column: str, values: Iterable[str]) -> None:
    texts = list(values)
    if faults := misspellings(column, texts):
        raise InputError(f"{source}: {next(iter(faults.values()))}")
    # Identifiers are text, but a spreadsheet turns 01 into 1.
    numbers: dict[float, str] = {}
    for text in dict.fromkeys(texts):
        if math.isfinite(number(text)) and (first := numbers.setdefault(number(text), text)) != text:
            note(f"{source}: the {column}s {first!r} and {text!r} count as two. If they are one, spell them alike.")


def presentation_order(study: Study) -> np.ndarray:
    """Rank the trials in time, shape (trials,). Only ranks within a subject can be compared.

    A subject's trials go by ``Trial.position`` if all have one. Otherwise they go by onset within a file, and files and
    sessions keep the order in which they are first listed. That is the order in time only if ``study.order_known``.
    """
    onsets = [trial.onset for trial in study.trials]
    files = pd.factorize(study.table["file"])[0]
    sessions = pd.factorize(study.table["session"])[0]
    ranks = np.lexsort([onsets, files, sessions]).argsort()
    for rows in study.table.groupby("subject").indices.values():
        positions = [study.trials[row].position for row in rows]
        if None not in positions:
            in_time = rows[np.argsort(np.array(positions), kind="stable")]
            ranks[in_time] = np.sort(ranks[rows])
    return ranks
