"""``emonet inspect``."""

import argparse
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from emonet.cli.flags import add_code_flags, add_signal_flags, load_decoder, read_layout, signal_hints
from emonet.data.channels.matching import default_channels, most_rebuilt, scalp_channels
from emonet.data.copies import describe_copies, find_copies
from emonet.data.datasets.layouts import detect
from emonet.data.events import event_sources
from emonet.data.formats import read_recording
from emonet.data.formats.opening import FOLDERS
from emonet.data.paths import existing
from emonet.data.recording import Recording
from emonet.data.study import check_downloaded
from emonet.data.survey import (
    Span,
    report_channels,
    report_outlying_subjects,
    report_overlaps,
    signal_channels,
    survey_signals,
)
from emonet.data.table import TableError
from emonet.data.trial import Trial
from emonet.errors import InputError
from emonet.notes import collect_notes, note
from emonet.report import inspection as report


def main(argv: Sequence[str]) -> None:
    """Print what a path holds, and whatever would spoil a study of it."""
    parser = argparse.ArgumentParser(
        prog="emonet inspect",
        description="Describe a recording, trial table, data set or checkpoint, and list its problems.",
    )
    parser.add_argument("path", type=Path, help="a file or a folder")
    add_code_flags(parser)
    add_signal_flags(parser)
    args = parser.parse_args(argv)
    path = existing(args.path)
    hints = signal_hints(args)

    if path.suffix.lower() == ".ckpt":
        decoder = load_decoder(path, args.model_class, allow=args.allow)
        report.print_inspection(f"{path}: a checkpoint", report.describe_decoder(decoder), None)
        return
    if (path / "config.yaml").is_file() and (path / "checkpoints").is_dir():
        raise InputError(f"{path} is a run's folder. Open its report.html, or inspect a file in its checkpoints.")
    layout = detect(path)
    if layout in (None, "recordings") and (path.is_file() or path.suffix.lower() in FOLDERS):
        _inspect_recording(path, hints)
    elif layout is None:
        raise InputError(f"{path} holds no trial table, recording or known data set. Name a file or folder in it.")
    else:
        _inspect_dataset(path, layout, hints)


def _inspect_recording(path: Path, hints: Mapping[str, Any]) -> None:
    with collect_notes() as problems:
        recording = read_recording(path, path.name, **hints)
        events = event_sources(recording) | {"annotations": list(recording.annotations)}
        report_channels([recording])
        _report_copies(_parts_as_trials(recording, path))
        survey = survey_signals([(recording, 0.0, recording.duration)])
        quality = _quality([(recording, 0.0, recording.duration)])
    facts = [
        *report.describe_recordings([recording]),
        *report.describe_amplitude(survey),
        *report.describe_events(events),
        *quality,
    ]
    report.print_inspection(f"{path}: a recording", facts, problems)


def _parts_as_trials(recording: Recording, path: Path) -> list[Trial]:
    """Make a trial of each epoch or section of a file, so that they can be searched for copies."""
    parts = recording.annotations if recording.epoched else recording.sections
    trials = []
    for part in parts:
        origin = f"{path.name} at {part.onset:g} s"
        subject = part.columns.get("subject", path.stem)
        trials.append(Trial(recording, origin, origin, part.onset, part.duration, subject))
    return trials


def _inspect_dataset(path: Path, layout: str, hints: Mapping[str, Any]) -> None:
    faults: list[str] = []
    with collect_notes() as problems:
        try:
            dataset = read_layout(path, layout, hints)
        except TableError as error:
            dataset = error.dataset
            faults = error.faults
        trials = dataset.trials
        facts = _survey_trials(trials) if trials else []
    if trials:
        facts.append(("read it with", _data_settings(path, layout, hints)))
    absent = [f"Subject {name} is not downloaded: {file}." for name, file in dataset.missing.items()]
    scope = ", sound rows only" if faults and trials else ""
    report.print_inspection(f"{path}: data={layout}{scope}", facts, faults + absent + problems)
    check_downloaded(dataset, dataset.missing)
    if faults:
        raise InputError(f"{path} has {len(faults)} fault(s), listed above by row. Correct them before training.")


def _data_settings(path: Path, layout: str, hints: Mapping[str, Any]) -> str:
    """Give the settings with which ``emonet train`` reads the same data, quoted for a shell."""
    settings = [f"data={layout}", f"data.path={path}"]
    for name, value in hints.items():
        text = f"[{','.join(map(str, value))}]" if isinstance(value, list | tuple) else value
        settings.append(f"data.{name}={text}")
    return shlex.join(settings)


def _survey_trials(trials: Sequence[Trial]) -> report.Facts:
    """Note the problems of a data set's trials, and give the facts about them."""
    recordings = list(dict.fromkeys(trial.recording for trial in trials))
    report_channels(recordings)
    report_overlaps(trials)
    _report_copies(trials)
    report_outlying_subjects(trials)
    with_signals = [trial for trial in trials if trial.supplied is None]
    spans = [(trial.recording, trial.onset, trial.duration) for trial in with_signals]
    survey = survey_signals(spans)
    return [
        *report.describe_trials(trials),
        *report.describe_recordings(recordings),
        *report.describe_amplitude(survey),
        *_quality(spans[:: survey.stride]),
    ]


def _quality(spans: Sequence[Span]) -> report.Facts:
    """Give the picture of recordings by channels, if there are enough scalp channels to judge each by the others."""
    if not spans or not most_rebuilt(len(scalp_channels(spans[0][0], {}))):
        return []
    from emonet.features.frontend.screening import screen_recordings  # it imports torch, which is slow

    return report.describe_quality(screen_recordings(spans))


def _report_copies(trials: Sequence[Trial]) -> None:
    if not trials:
        return
    recordings = list(dict.fromkeys(trial.recording for trial in trials))
    defaults, _ = default_channels(recordings, {})
    copies = find_copies(trials, defaults or signal_channels(recordings[0]), {})
    if copies:
        note(f"{describe_copies(copies)} Leave one of each out.")
