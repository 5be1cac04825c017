"""What ``emonet inspect`` prints."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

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
    from emonet.inference.decoder import Decoder

Facts = list[tuple[str, str]]

_KINDS = {"stim": "markers", "misc": "not EEG", "feature": "feature rows", "": "no standard name"}
_MOST_CLASSES = 12
_MOST_LISTED = 6  # recordings


def print_inspection(title: str, facts: Facts, problems: Sequence[str] | None) -> None:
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
    rates = listing(f"{rate:g}" for rate in sorted({recording.sfreq for recording in recordings}))
    if len(recordings) == 1:
        facts = [("length", _length(recordings[0]))]
        parts = [length for _, length in recordings[0].stretches(0.0, recordings[0].duration)]
        if recordings[0].epoched:
            facts.append(
                ("epochs", f"{len(parts)}, of {parts[0]:g} s ({round(parts[0] * recordings[0].sfreq)} samples)")
            )
        elif len(parts) > 1:
            facts.append(("stretches", f"{len(parts)}, of {_spread(parts)} s"))
        if people := dict.fromkeys(filter(None, (each.columns.get("subject") for each in recordings[0].sections))):
            facts.append(("subjects", f"{len(people)}: {listing(people, 40)}"))
    else:
        facts = [("recordings", f"{len(recordings)}, of {_spread(r.duration for r in recordings)} s")]
    if 1 < len(recordings) <= _MOST_LISTED:
        facts += [("", f"{r.name}: {len(r.channels)} channels, {r.sfreq:g} Hz, {_length(r)}") for r in recordings]
    signals = _spread(len(signal_channels(recording)) for recording in recordings)
    total = _spread(len(recording.channels) for recording in recordings)
    facts += [
        ("rate", f"{rates} Hz"),
        ("channels", total if signals == total else f"{signals} of signal, {total} in all"),
    ]

    used, family = default_channels(recordings, {})
    groups: dict[str, dict[str, None]] = defaultdict(dict, {family: {}, _KINDS[""]: {}})
    for recording in recordings:
        for source, name in zip(recording.channels, channel_names(recording, {}), strict=True):
            kind = recording.kinds.get(source, "")
            if name in used and kind != "feature":
                groups[family][name] = None
            else:
                groups["other" if used and not kind else _KINDS.get(kind, kind.upper())][source] = None
    return facts + [(f"  {key}", f"{len(names)}: {listing(names, 160)}") for key, names in groups.items() if names]


def describe_events(sources: Mapping[str, Sequence[Event]]) -> Facts:
    return [
        (
            "events",
            f"in {source}: {_counts(event.label for event in events)}; lasting {_spread(e.duration for e in events)} s",
        )
        for source, events in sources.items()
        if any(event.label for event in events)
    ]


def describe_trials(trials: Sequence[Trial]) -> Facts:
    subjects = Counter(trial.subject for trial in trials)
    facts = [
        ("subjects", f"{len(subjects)}: {listing(subjects, 40)}"),
        (
            "trials",
            f"{len(trials)}, of {_spread(t.duration for t in trials)} s; {_spread(subjects.values())} a subject",
        ),
    ]
    for name, title in (("session", "sessions"), ("stimulus", "stimuli")):
        if values := dict.fromkeys(trial.fields[name] for trial in trials if trial.fields[name]):
            facts.append((title, f"{len(values)}: {listing(values)}"))
    if rests := [trial.baseline.duration for trial in trials if trial.baseline]:
        facts.append(("baselines", f"{len(rests)}, of {_spread(rests)} s"))
    if supplied := trials[0].supplied:
        facts.append(("features", f"{supplied.name}: {listing(supplied.bands)}, every {supplied.length:g} s"))
    columns = dict.fromkeys(name for trial in trials for name, value in trial.columns.items() if value)
    facts.append(("targets", "" if columns else "none"))
    return facts + [(f"  {name}", _column([trial.columns.get(name, "") for trial in trials])) for name in columns]


def describe_amplitude(survey: Survey) -> Facts:
    if not survey.amplitudes:
        return []
    text = f"{_short(statistics.median(survey.amplitudes))} µV peak to peak in a typical second"
    if len(survey.amplitudes) > 1:
        text += f"; {_short(min(survey.amplitudes))} to {_short(max(survey.amplitudes))} across recordings"
    if survey.stride > 1:
        text += f" (one trial in {survey.stride} was read)"
    return [("amplitude", text)]


def describe_decoder(decoder: "Decoder") -> Facts:
    frontend = decoder.frontend
    facts = [("model", _settings(branch.spec.name, branch.spec.settings)) for branch in decoder.leaders]
    if len(decoder.parts) > 1:
        facts.append(("", f"one for each of {len(decoder.parts)} bands" if decoder.per_band else "as an ensemble"))
    facts += [
        ("ratings" if decoder.targets else "classes", listing(decoder.targets or decoder.classes, 40)),
        ("channels", f"{len(decoder.channels)}: {listing(decoder.channels, 160)}"),
        ("rate", f"{decoder.sfreq:g} Hz"),
        ("preprocess", _settings("", asdict(frontend.preprocess)) or "none"),
        ("window", _settings("", asdict(frontend.window))),
    ]
    for branch in decoder.leaders:
        source, settings = branch.frontend.features.origin()
        facts.append(("features", _settings(name_of(source), settings)))
        if branch.context:
            facts.append(("", f"averaged over the last {branch.context:g} s"))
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


def _column(cells: Sequence[str]) -> str:
    values = [cell for cell in cells if cell]
    empty = f"; {len(cells) - len(values)} empty" if len(values) < len(cells) else ""
    if len(set(values)) > _MOST_CLASSES and all(is_number(value) and "," not in value for value in values):
        numbers = [float(value.replace("−", "-")) for value in values]
        return f"{_spread(numbers)}, median {statistics.median(numbers):g}{empty}"
    return _counts(values) + empty


def _counts(values: Iterable[str]) -> str:
    return listing((f"{value} ({count})" for value, count in sorted(Counter(values).items())), _MOST_CLASSES)


def _length(recording: Recording) -> str:
    return f"{recording.duration:g} s ({recording.n_times} samples)"


def _spread(values: Iterable[float]) -> str:
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(f"{round(value, 3):g}" for value in (ordered[0], ordered[-1])))


def _short(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def _printable(text: str) -> Text:
    """Names come from files, and must not steer the terminal."""
    return Text("".join(mark if mark.isprintable() or mark == "\n" else repr(mark)[1:-1] for mark in text))
