"""What ``emonet inspect`` prints."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from emonet.data.channels.matching import channel_names, default_channels
from emonet.data.formats.text import is_number
from emonet.data.recording import Event, Recording
from emonet.data.survey import Survey, signal_channels
from emonet.data.trial import Trial
from emonet.errors import listing
from emonet.own_code import name_of

if TYPE_CHECKING:
    from emonet.features.quality.overview import Overview
    from emonet.inference.decoder import Decoder

Facts = list[tuple[str, str]]  # a name and a value on each line

_KINDS = {"stim": "markers", "misc": "not EEG", "feature": "feature rows", "": "no standard name"}
_MOST_CLASSES = 12
_MOST_LISTED = 6  # recordings
_MOST_DRAWN = 24  # recordings
_COLUMNS_DRAWN = 26  # side by side, which fits a terminal of 80


def print_inspection(title: str, facts: Facts, problems: Sequence[str] | None) -> None:
    """Print a table of facts, then the ``problems``. None means that none were looked for."""
    console = Console(markup=False, highlight=False, emoji=False)
    console.print(_printable(title), style="bold", soft_wrap=True)
    table = Table.grid(padding=(0, 2))
    table.add_column(style="cyan", max_width=24, overflow="fold")
    table.add_column(overflow="fold")
    for name, value in facts:
        table.add_row(_printable(name), _printable(value))
    console.print(table)
    if problems is not None:
        console.print(f"\n{len(problems)} to check:" if problems else "\nNo problems found.", style="bold")
        for problem in problems:
            console.print(_printable(f"- {problem}"), soft_wrap=True)


def describe_recordings(recordings: Sequence[Recording]) -> Facts:
    """Give the lengths, rates and channels of recordings."""
    if len(recordings) == 1:
        facts = _describe_parts(recordings[0])
    else:
        durations = _spread(recording.duration for recording in recordings)
        facts = [("recordings", f"{len(recordings)}, of {durations} s")]
    if 1 < len(recordings) <= _MOST_LISTED:
        for recording in recordings:
            summary = f"{len(recording.channels)} channels, {recording.sfreq:g} Hz, {_length(recording)}"
            facts.append(("", f"{recording.name}: {summary}"))

    rates = sorted({recording.sfreq for recording in recordings})
    facts.append(("rate", listing(f"{rate:g}" for rate in rates) + " Hz"))
    signals = _spread(len(signal_channels(recording)) for recording in recordings)
    total = _spread(len(recording.channels) for recording in recordings)
    facts.append(("channels", total if signals == total else f"{signals} of signal, {total} in all"))
    for group, names in _group_channels(recordings).items():
        facts.append((f"  {group}", f"{len(names)}: {listing(names, 160)}"))
    return facts


def _describe_parts(recording: Recording) -> Facts:
    """Give the length of one recording, its epochs or unbroken stretches, and the subjects that it names."""
    facts = [("length", _length(recording))]
    durations = [duration for _, duration in recording.stretches(0.0, recording.duration)]
    if recording.epoched:
        n_times = round(durations[0] * recording.sfreq)
        facts.append(("epochs", f"{len(durations)}, of {durations[0]:g} s ({n_times} samples)"))
    elif len(durations) > 1:
        facts.append(("stretches", f"{len(durations)}, of {_spread(durations)} s"))
    subjects = _distinct(section.columns.get("subject", "") for section in recording.sections)
    if subjects:
        facts.append(("subjects", f"{len(subjects)}: {listing(subjects, 40)}"))
    return facts


def _group_channels(recordings: Sequence[Recording]) -> dict[str, list[str]]:
    """Group the names of channels by type. Those that a study would use come first, then those of no known type."""
    used, family = default_channels(recordings, {})
    groups: dict[str, list[str]] = defaultdict(list, {family: [], _KINDS[""]: []})
    for recording in recordings:
        for source, name in zip(recording.channels, channel_names(recording, {}), strict=True):
            kind = recording.kinds.get(source, "")
            if name in used and kind != "feature":
                groups[family].append(name)
            elif used and not kind:
                groups["other"].append(source)
            else:
                groups[_KINDS.get(kind, kind.upper())].append(source)
    return {group: list(dict.fromkeys(names)) for group, names in groups.items() if names}


def describe_events(sources: Mapping[str, Sequence[Event]]) -> Facts:
    """Give the labels and durations of the events in each source, such as the annotations or a marker channel."""
    facts = []
    for source, events in sources.items():
        if any(event.label for event in events):
            labels = _counts(event.label for event in events)
            durations = _spread(event.duration for event in events)
            facts.append(("events", f"in {source}: {labels}; lasting {durations} s"))
    return facts


def describe_trials(trials: Sequence[Trial]) -> Facts:
    """Give the subjects, sessions, stimuli and baselines of trials, and the values of each possible target."""
    subjects = Counter(trial.subject for trial in trials)
    durations = _spread(trial.duration for trial in trials)
    facts = [
        ("subjects", f"{len(subjects)}: {listing(subjects, 40)}"),
        ("trials", f"{len(trials)}, of {durations} s; {_spread(subjects.values())} a subject"),
    ]
    for name, title in (("session", "sessions"), ("stimulus", "stimuli")):
        values = _distinct(trial.fields[name] for trial in trials)
        if values:
            facts.append((title, f"{len(values)}: {listing(values)}"))
    baselines = [trial.baseline.duration for trial in trials if trial.baseline]
    if baselines:
        facts.append(("baselines", f"{len(baselines)}, of {_spread(baselines)} s"))
    supplied = trials[0].supplied
    if supplied:
        facts.append(("features", f"{supplied.name}: {listing(supplied.bands)}, every {supplied.length:g} s"))
    columns = dict.fromkeys(name for trial in trials for name, value in trial.columns.items() if value)
    facts.append(("targets", "" if columns else "none"))
    for name in columns:
        facts.append((f"  {name}", _summarise_column([trial.columns.get(name, "") for trial in trials])))
    return facts


def describe_amplitude(survey: Survey) -> Facts:
    """Give the typical amplitude, and its range across recordings."""
    if not survey.amplitudes:
        return []
    text = f"{_short(statistics.median(survey.amplitudes))} µV peak to peak in a typical second"
    if len(survey.amplitudes) > 1:
        text += f"; {_short(min(survey.amplitudes))} to {_short(max(survey.amplitudes))} across recordings"
    if survey.stride > 1:
        text += f" (one trial in {survey.stride} was read)"
    return [("amplitude", text)]


def describe_quality(overview: "Overview") -> Facts:
    """Draw recordings by channels in characters. The channels' names run downwards, above their columns."""
    shown = overview.worst(_MOST_DRAWN)
    if not shown.recordings:
        return []
    if not shown.shares.any():
        return [("quality", "no bad channel, artefact or lost signal was found")]
    legend = "share of bad seconds: · none, ░ under 10%, ▒ under 50%, █ more; A for artefacts, L for lost"
    if len(shown.recordings) < len(overview.recordings):
        legend += f"; the worst {len(shown.recordings)} of {len(overview.recordings)} recordings"
    facts = [("quality", legend)]
    names = [*shown.columns[:-2], "A", "L"]
    shades = np.array(list("·░▒█"))[np.digitize(shown.shares, [1e-9, 0.1, 0.5])]
    for first in range(0, len(names), _COLUMNS_DRAWN):
        part = slice(first, first + _COLUMNS_DRAWN)
        height = max(len(name) for name in names[part])
        for letters in zip(*(name.rjust(height) for name in names[part]), strict=True):
            facts.append(("", " ".join(letters)))
        for recording, row in zip(shown.recordings, shades[:, part], strict=True):
            facts.append((f"  {recording[-22:]}", " ".join(row)))
    return facts


def describe_decoder(decoder: "Decoder") -> Facts:
    frontend = decoder.frontend
    facts = [("model", _settings(branch.spec.name, branch.spec.settings)) for branch in decoder.leaders]
    if len(decoder.parts) > 1:
        facts.append(("", f"one for each of {len(decoder.parts)} bands" if decoder.per_band else "as an ensemble"))
    facts += [
        ("ratings" if decoder.targets else "classes", listing(decoder.targets or decoder.classes, 40)),
        ("channels", f"{len(decoder.channels)}: {listing(decoder.channels, 160)}"),
        ("rate", f"{decoder.sfreq:g} Hz"),
        ("preprocess", _settings("", frontend.preprocess.describe()) or "none"),
        ("window", _settings("", asdict(frontend.window))),
    ]
    for branch in decoder.leaders:
        source, settings = branch.frontend.features.origin()
        facts.append(("features", _settings(name_of(source), settings)))
        if branch.context:
            facts.append(("", f"averaged over the last {branch.context:g} s"))
    if decoder.profile:
        facts.append(("trained on", f"{_short(decoder.profile.amplitude)} µV peak to peak in a typical window"))
    if decoder.smooth:
        facts.append(("smoothed over", f"{decoder.smooth:g} s"))
    if frontend.rename:
        facts.append(("renames", listing(f"{old} to {new}" for old, new in frontend.rename.items())))
    if decoder.centre is not None:
        facts.append(("adapt", decoder.adapt))
        facts.append(("centred on", decoder.centred_on or "the average training subject"))
    return facts


def _settings(name: str, settings: Mapping[str, Any]) -> str:
    texts = [f"{key}={value}" for key, value in settings.items() if value is not None]
    text = ", ".join(text if len(text) <= 160 else f"{text[:40]}..." for text in texts)
    return f"{name}({text})" if name else text


def _distinct(texts: Iterable[str]) -> list[str]:
    """Give each text that is not empty once, in order."""
    return list(dict.fromkeys(text for text in texts if text))


def _summarise_column(cells: Sequence[str]) -> str:
    """Give the range and median of a rating, or the count of each class."""
    values = [cell for cell in cells if cell]
    empty = f"; {len(cells) - len(values)} empty" if len(values) < len(cells) else ""
    if len(set(values)) > _MOST_CLASSES and all(is_number(value) and "," not in value for value in values):
        numbers = [float(value.replace("−", "-")) for value in values]
        return f"{_spread(numbers)}, median {statistics.median(numbers):g}{empty}"
    return _counts(values) + empty


def _counts(values: Iterable[str]) -> str:
    counts = sorted(Counter(values).items())
    return listing((f"{value} ({count})" for value, count in counts), _MOST_CLASSES)


def _length(recording: Recording) -> str:
    return f"{recording.duration:g} s ({recording.n_times} samples)"


def _spread(values: Iterable[float]) -> str:
    """Write a range such as "2 to 5", or one number if all are equal."""
    ordered = sorted(values)
    lowest = f"{round(ordered[0], 3):g}"
    highest = f"{round(ordered[-1], 3):g}"
    return lowest if lowest == highest else f"{lowest} to {highest}"


def _short(value: float) -> str:
    """Write three significant digits, as 1230 rather than 1.23e+03."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:g}"


def _printable(text: str) -> Text:
    """Escape control characters: names come from files, and must not steer the terminal."""
    return Text("".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text))
