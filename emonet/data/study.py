"""Turn a data set into a classification problem: chosen trials, their classes, and common channels."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from emonet.data.channels.matching import IMPLANTED, channel_positions, choose_channels, present_channels
from emonet.data.channels.probes import find_probes
from emonet.data.channels.screening import screen_channels
from emonet.data.copies import Copy, check_copies
from emonet.data.extension import extend_trials
from emonet.data.labelling import check_spelling, label_trials, with_spare_trials, with_stimuli
from emonet.data.naming import match_values
from emonet.data.recording import Recording
from emonet.data.trial import Dataset, Trial
from emonet.errors import InputError, as_list, check_choice, listing
from emonet.notes import note

__all__ = [
    "Study",
    "check_downloaded",
    "common_rate",
    "make_study",
    "match_values",
    "presentation_order",
    "signal_kind",
]


@dataclass(frozen=True)
class Study:
    """The chosen trials of a data set, with their labels and the channels that they share.

    ``table`` has a row for each of ``trials``: its fields as text, with its class under ``label``. ``positions`` are
    head coordinates in metres, and ``rename`` maps the sources' names of channels to those in ``channels``.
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
    repair: bool = False,
) -> Study:
    """Select and label trials. The arguments are the ``data.*`` settings that all data sets share.

    Args:
        dataset: What a reader or a simulator gave.
        target: The column to decode, or "quadrant". With None, all trials are kept and none has a label.
        classes: The classes to keep, in order. By default, all.
        threshold: Splits a rating into "high", above it, and "low".
        subjects: The subjects to keep. By default, all.
        picks: The channels to use. By default, the scalp EEG or the contacts of probes.
        rename: New names of channels, by their names in the source.
        extend: Seconds to add after each trial.
        ties: Whether a rating that equals the threshold is "low", or its trial is left out with "drop".
        envelope: Whether the signal is EMG that is already rectified.
        probes: The contacts of each intracranial probe, or True to find them by name.
        screen: Whether to drop channels without a 1/f spectrum. "auto" does so if there are probes.
        copies: Whether to "refuse" or "keep" trials that hold the same samples.
        stimulus: The column that names the stimulus. By default, the source's own.
        repair: ``preprocess.repair``: whether a few scalp channels may be absent or marked as bad in a recording.
    """
    check_choice("data.ties", ties, ("low", "drop"))
    check_choice("data.envelope", envelope, (False, True))
    check_choice("data.screen", screen, (False, True, "auto"))
    check_choice("data.copies", copies, ("refuse", "keep"))

    trials = extend_trials(with_spare_trials(dataset, classes), extend)
    if stimulus is not None:
        trials = with_stimuli(dataset, trials, str(stimulus))
    for column in ("subject", "session", "stimulus"):
        check_spelling(dataset.name, column, (trial.fields[column] for trial in trials))
    trials = _of_subjects(dataset, trials, subjects)

    labels = [""] * len(trials)
    class_names: list[str] = []
    if target is not None:
        trials, labels, class_names = label_trials(dataset, trials, target, classes, threshold, ties)
    rows = [trial.fields | {"trial": trial.id, "label": label} for trial, label in zip(trials, labels, strict=True)]

    recordings = list(dict.fromkeys(trial.recording for trial in trials))
    new_names, picked = _match_channel_settings(dataset.name, recordings, rename, picks)
    contacts = _contacts_by_probe(recordings, new_names, probes)
    all_contacts = [name for names in contacts.values() for name in names]
    can_repair = repair and not (envelope or contacts or trials[0].supplied)
    channels = choose_channels(recordings, picked, new_names, all_contacts if probes else [], can_repair)
    dropped: dict[str, str] = {}
    if screen is True or (screen and contacts):
        dropped = screen_channels(trials, channels, new_names)
    channels = [name for name in channels if name not in dropped]
    positions = channel_positions(recordings[0], new_names)

    return Study(
        name=dataset.name,
        trials=trials,
        table=pd.DataFrame(rows).fillna(""),
        classes=class_names,
        channels=channels,
        positions={name: positions[name] for name in channels if name in positions},
        rename=new_names,
        simulated=dataset.simulated,
        envelope=envelope,
        probes=_probes_in_use(contacts, channels),
        dropped=dropped,
        copies=check_copies(trials, channels, new_names, refuse=copies == "refuse"),
        order_known=dataset.chronological or all(trial.position is not None for trial in trials),
    )


def signal_kind(study: Study) -> str:
    """Say whether a study's channels are known to be "intracranial" or "emg". Any others are "scalp"."""
    recording = study.trials[0].recording
    rows = present_channels(recording, study.channels, study.rename)
    kinds = {recording.kinds.get(recording.channels[row]) for row in rows}
    if study.envelope or kinds == {"emg"}:
        return "emg"
    return "intracranial" if study.probes or kinds <= set(IMPLANTED) else "scalp"


def common_rate(study: Study) -> float:
    """Give the rate in Hz to work at, if the user names none."""
    rates = sorted({trial.recording.sfreq for trial in study.trials})
    if len(rates) > 1:
        note(f"The recordings have rates of {listing(f'{rate:g}' for rate in rates)} Hz. All go to the lowest.")
    return rates[0]


def check_downloaded(dataset: Dataset, subjects: Iterable[str]) -> None:
    """Refuse subjects who have a file that is empty, or only stands in for one to download."""
    absent = [subject for subject in dict.fromkeys(subjects) if subject in dataset.missing]
    if absent:
        raise InputError(
            f"{dataset.name}: subject(s) {listing(absent)} are not downloaded. {dataset.missing[absent[0]]}, for one, "
            "is empty, or only a link or pointer. Fetch them, or leave them out with data.subjects."
        )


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


def _of_subjects(dataset: Dataset, trials: Sequence[Trial], subjects: Sequence[Any] | None) -> list[Trial]:
    """Keep the trials of ``subjects``, or of everybody. All their files must be downloaded."""
    names = [*(trial.subject for trial in trials), *dataset.missing]
    if subjects is not None:
        names = match_values("data.subjects", subjects, names, dataset.name)
    check_downloaded(dataset, names)
    chosen = set(names)
    return [trial for trial in trials if trial.subject in chosen]


def _match_channel_settings(
    source: str, recordings: Sequence[Recording], rename: Mapping[Any, Any] | None, picks: Sequence[Any] | None
) -> tuple[dict[str, str], list[str] | None]:
    """Give ``rename`` and ``picks`` with each channel's name as text."""
    rename = rename or {}
    if not isinstance(rename, Mapping):
        raise InputError(f"data.rename is {rename!r}. Give old and new names, as in '+data.rename={{Ch1:Fp1}}'.")
    present = list(dict.fromkeys(name for recording in recordings for name in recording.channels))
    new_names = {_channel_name("data.rename", old, present, source): str(new) for old, new in rename.items()}
    if picks is None:
        return new_names, None
    present += new_names.values()
    return new_names, [_channel_name("data.picks", name, present, source) for name in as_list(picks)]


def _channel_name(setting: str, name: Any, present: Sequence[str], source: str) -> str:
    """Give a channel's name as text. Hydra reads the name 01 as the number 1."""
    return name if isinstance(name, str) else match_values(setting, name, present, source)[0]


def _contacts_by_probe(recordings: Sequence[Recording], rename: Mapping[str, str], probes: Any) -> dict[str, list[str]]:
    """Gather the probes of all recordings. Where they differ on a probe's contacts, the first recording decides."""
    contacts: dict[str, list[str]] = {}
    for recording in reversed(recordings):
        contacts |= find_probes(recording, rename, probes)
    return contacts


def _probes_in_use(contacts: Mapping[str, Sequence[str]], channels: Sequence[str]) -> dict[str, list[str]]:
    """Keep the contacts that are among ``channels``, and the probes that have any."""
    in_use = {}
    for probe, names in contacts.items():
        kept = [name for name in names if name in channels]
        if kept:
            in_use[probe] = kept
    return in_use
