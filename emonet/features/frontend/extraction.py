"""The features of every window of a study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from emonet.data.channels.matching import present_channels
from emonet.data.fingerprint import digest, fingerprint, signal_hashes
from emonet.data.ratings import window_ratings
from emonet.data.study import Study, presentation_order
from emonet.data.trial import Baseline, Trial
from emonet.errors import InputError, listing
from emonet.features.adaptation import Adaptation
from emonet.features.frontend.cache import cached
from emonet.features.frontend.centres import Centres
from emonet.features.frontend.controls import Control, ControlSampler
from emonet.features.frontend.findings import Findings, check_recordings, findings_of, note_findings, note_quality
from emonet.features.frontend.isolation import Isolation
from emonet.features.frontend.pipeline import Extractor, Frontend, Limits, Windows, no_window
from emonet.features.frontend.rows import Rows, RowWriter, gathered, in_pieces
from emonet.features.frontend.supplied import supplied_windows
from emonet.features.quality.measures import Quality
from emonet.features.quality.overview import Overview
from emonet.own_code import code_hash, file_hashes, name_of
from emonet.progress import Progress, silent


@dataclass(frozen=True)
class FeatureSet:
    """What one front end made of a study: ``x`` (windows, ...), and the ``centres`` that have been taken from it."""

    frontend: Frontend
    x: Rows
    centres: Centres


@dataclass(frozen=True)
class StudyWindows:
    """All the windows of a study, with their features.

    Attributes:
        table: A row for each window: its trial's fields, its ``onset`` in seconds and its number, ``window``.
            A regression's targets are numbers here.
        features: The features of each member of the experiment, by its name. A single model has the name "".
        trial_rank: Each window's trial as a number that rises with the time of recording, shape (windows,).
        fingerprint: A hash of the trials, their labels and their samples, wherever the files lie.
        baseline_digests: Hashes of the baselines that adaptation used.
        signal_hashes: For each trial, what a checkpoint keeps in order to recognise it.
        quality: Measures of each window, if the front end takes them.
        is_adapted: Whether the features are relative to their own subject, or to its baselines.
        lost: For each recording, how many windows its gaps cost.
        controls: What was measured of the eyes and the muscles.
        control_samples: For each trial, the rows that ``ControlSampler`` gave.
    """

    study: Study
    table: pd.DataFrame
    features: Mapping[str, FeatureSet]
    trial_rank: np.ndarray
    fingerprint: str
    baseline_digests: str = ""
    signal_hashes: Mapping[str, list[int]] = field(default_factory=dict)
    quality: Quality | None = None
    is_adapted: bool = False
    lost: Mapping[str, int] = field(default_factory=dict)
    controls: Sequence[Control] = ()
    control_samples: Mapping[str, list[list[float]]] = field(default_factory=dict)

    def overview(self) -> Overview | None:
        """Give the quality of each recording's scalp channels, if they were judged."""
        if not (self.quality and self.frontend.scalp):
            return None
        qualities = {str(file): self.quality[rows] for file, rows in self.table.groupby("file").indices.items()}
        return Overview.of(self.frontend.measured_channels, qualities, self.lost)

    def without_artefacts(self, rows: np.ndarray) -> np.ndarray:
        """Give those of ``rows`` that anything may be fitted to. Each is compared with its subject's among them."""
        if not (self.quality and self.frontend.avoids_artefacts):
            return rows
        kept = rows[~_artefacts(self.quality[rows], self.table["subject"].to_numpy()[rows])]
        labels = self.table["label"].to_numpy()
        return kept if set(labels[kept]) == set(labels[rows]) else rows

    def sudden_artefacts(self, rows: np.ndarray) -> np.ndarray | None:
        return self.frontend.sudden_artefacts(self.quality[rows] if self.quality else None)

    def of_member(self, name: str) -> "StudyWindows":
        return replace(self, features={name: self.features[name]})

    @property
    def first(self) -> FeatureSet:
        """The features of the only member, or of the first. All members have the same channels and windows."""
        return next(iter(self.features.values()))

    @property
    def frontend(self) -> Frontend:
        return self.first.frontend

    @property
    def x(self) -> Rows:
        return self.first.x

    @property
    def centres(self) -> Centres:
        return self.first.centres

    def by_subject(self, rows: np.ndarray) -> list[np.ndarray]:
        """Divide ``rows`` among their subjects, and put each subject's in the order of recording."""
        ordered = rows[np.lexsort([rows, self.trial_rank[rows]])]
        subjects = self.table["subject"].to_numpy()[ordered]
        return [ordered[positions] for positions in pd.Series(subjects).groupby(subjects).indices.values()]

    def with_fixed_adaptation(self) -> "StudyWindows":
        """Stand in for adapt=running where windows are taken one at a time, as in figures: standardise by subject."""
        if self.centres.kind != "running":
            return self
        standardized = {}
        for name, features in self.features.items():
            centres = Centres("standardize", features.frontend.features, self.table)
            copy = gathered(in_pieces(features.x, np.arange(len(self.table))))
            standardized[name] = FeatureSet(features.frontend, centres.remove(copy), centres)
        return replace(self, features=standardized)


def extract_windows(
    study: Study,
    frontends: Frontend | Mapping[str, Frontend],
    units: Sequence[str],
    *,
    adapt: str = "none",
    device: torch.device | str = "cpu",
    cache: Path | None = None,
    progress: Progress = silent,
    controls: bool = False,
) -> StudyWindows:
    """Compute the features of a study, trial by trial, and adapt them.

    Args:
        study: The trials.
        frontends: One front end, or one for each member of an ensemble. Members with equal ones share their features.
        units: Columns that a protocol splits by. No filter reaches into a trial that differs in any of them.
        adapt: One of ``ADAPTATIONS``.
        device: Where the features are computed. They are kept on the CPU.
        cache: The folder of the feature cache, if any.
        progress: Hears of each trial.
        controls: Whether to sample the power of the eyes and of the muscles as well.
    """
    named = {"": frontends} if isinstance(frontends, Frontend) else frontends
    distinct: list[Frontend] = []
    for frontend in named.values():
        if frontend not in distinct:
            distinct.append(frontend)
    sampler = ControlSampler.of(study, distinct[0]) if controls else None
    reader = _SpanReader(study, distinct, Isolation(study, units), device, cache, progress, sampler)

    baseline_centres: list[Rows] = []
    baseline_findings: list[Findings] = []
    if adapt == "baseline":
        baseline_centres, baseline_findings = reader.read("Baselines", _baselines(study))
    arrays, findings = reader.read("Features", study.trials)
    note_findings(study, findings, distinct[0].preprocess.reject)
    table = _window_table(study, distinct[0], findings)
    quality = None
    is_artefact = np.zeros(len(table), bool)
    if distinct[0].is_measured:
        quality = Quality(arrays[-1][:].numpy())
        if distinct[0].avoids_artefacts:
            is_artefact = _artefacts(quality, table["subject"].to_numpy())
        check_recordings(study, table, quality, distinct[0])
        note_quality(table, quality, distinct[0], is_artefact)

    feature_sets = []
    for index, frontend in enumerate(distinct):
        centres = Centres(adapt, frontend.features, table, is_artefact)
        resting = None
        if baseline_centres:
            resting = dict(zip(study.table["trial"], map(Adaptation, baseline_centres[index][:]), strict=True))
        feature_sets.append(FeatureSet(frontend, centres.remove(arrays[index], resting), centres))

    labels = study.table[["subject", "session", "stimulus", "label"]]
    ratings = [f"{name} {study.table[name].tolist()}" for name in study.targets]
    files = study.table["file"].to_numpy()
    return StudyWindows(
        study,
        table,
        features={name: feature_sets[distinct.index(frontend)] for name, frontend in named.items()},
        trial_rank=np.repeat(presentation_order(study), [len(found["onsets"]) for found in findings]),
        fingerprint=fingerprint(labels, [found["digest"] for found in findings] + ratings),
        baseline_digests="".join(found["digest"] for found in baseline_findings),
        signal_hashes={trial.id: found["hashes"] for trial, found in zip(study.trials, findings, strict=True)},
        quality=quality,
        controls=sampler.controls if sampler else (),
        control_samples={trial.id: found["controls"] for trial, found in zip(study.trials, findings, strict=True)},
        lost=pd.Series([found["lost"] for found in findings]).groupby(files, sort=False).sum().to_dict(),
        is_adapted=adapt not in ("none", "running"),
    )


def _artefacts(quality: Quality, subjects: np.ndarray) -> np.ndarray:
    found = np.zeros(len(quality), bool)
    for rows in pd.Series(subjects).groupby(subjects).indices.values():
        found[rows] = quality[rows].artefacts()
    return found


def hashed_channels(frontend: Frontend, trial: Trial) -> list[int]:
    """Give the indices of the channels by which a checkpoint recognises a trial."""
    return present_channels(trial.recording, frontend.channels[:2], frontend.rename)


@dataclass
class _SpanReader:
    """Computes the features of a study's trials, or the centres of their baselines, through the cache."""

    study: Study
    frontends: list[Frontend]
    isolation: Isolation
    device: torch.device | str
    cache: Path | None
    progress: Progress
    sampler: ControlSampler | None

    def read(self, stage: str, spans: Sequence[Trial | Baseline]) -> tuple[list[Rows], list[Findings]]:
        """Give an array for each front end, and the findings of each span. There is one span for each trial.

        If the windows of trials are measured, one more array follows, with the values of their ``Quality``.
        """
        trials = self.study.trials
        limits = [self.isolation.limits(trial, span) for trial, span in zip(trials, spans, strict=True)]

        def compute(writers: Sequence[RowWriter]) -> list[Findings]:
            advance = self.progress(stage, len(spans))
            findings = []
            for trial, span, span_limits in zip(trials, spans, limits, strict=True):
                try:
                    findings.append(self._write(span, span_limits, writers))
                except InputError as error:
                    raise InputError(f"{trial.origin}: {error}") from error
                advance(len(findings))
            if not any(found["onsets"] or found["rejected"] for found in findings):
                raise InputError(f"{trials[0].origin}, like all trials: {no_window(findings[0]['first_gap'])}")
            return findings

        code = [code_hash(frontend.features.origin()[0]) for frontend in self.frontends]
        cleaning = self.frontends[0].preprocess.cleaning
        if cleaning:
            code.append(code_hash(cleaning.function))
        sources = [
            (span.recording.identity, span.recording.channels, span.onset, span.duration, getattr(span, "id", None))
            for span in spans
        ]
        files = [file_hashes(*frontend.features.origin()) for frontend in self.frontends]
        key = (stage, self.frontends, code, files, sources, limits, torch.device(self.device).type, self.sampler)
        identifiable = None not in code and all(span.recording.identity for span in spans)
        n_arrays = len(self.frontends)
        if self.frontends[0].is_measured and isinstance(spans[0], Trial):
            n_arrays += 1
        return cached(self.cache if identifiable else None, key, compute, n_arrays)

    def _write(self, span: Trial | Baseline, limits: Limits, writers: Sequence[RowWriter]) -> Findings:
        windows = self._windows(span, limits)
        if isinstance(span, Baseline) and not windows.features:
            raise InputError(f"in its baseline, {no_window(windows.first_gap)}")
        for frontend, x, writer in zip(self.frontends, windows.features, writers, strict=False):
            if not x.isfinite().all():
                source = name_of(frontend.features.origin()[0])
                raise InputError(f"{source} gives NaN or infinite features. Floor its logarithms and divisors.")
            if isinstance(span, Trial):
                writer.add(x.cpu())
            elif len(x):
                if windows.quality and frontend.avoids_artefacts:
                    x = x[np.flatnonzero(~windows.quality.artefacts()).tolist()]
                writer.add(frontend.features.centre(x)[None].cpu())
            else:
                raise InputError("preprocess.reject leaves no window of its baseline. Raise the limit.")
        findings = findings_of(windows) | {"digest": digest(span)}
        if isinstance(span, Trial) and windows.quality is not None:
            writers[-1].add(torch.from_numpy(windows.quality.values))
        if isinstance(span, Trial):
            findings["controls"] = self.sampler(span) if self.sampler else []
            findings["hashes"] = signal_hashes(span, hashed_channels(self.frontends[0], span))
        return findings

    def _windows(self, span: Trial | Baseline, limits: Limits) -> Windows:
        if isinstance(span, Trial) and span.supplied:
            return supplied_windows(self.frontends, span, span.supplied)
        extractor = Extractor(self.frontends)
        recording = extractor.frontend.cleaned(span.recording)
        return extractor.extract(recording, (span.onset, span.duration), limits=limits, device=self.device)


def _baselines(study: Study) -> list[Baseline]:
    bare = [trial.origin for trial in study.trials if trial.baseline is None]
    if bare:
        raise InputError(
            f"adapt=baseline needs a baseline for every trial, and {listing(bare, 3)} have none. "
            "In a trial table, fill the columns baseline_onset and baseline_duration."
        )
    return [trial.baseline for trial in study.trials if trial.baseline]


def _window_table(study: Study, frontend: Frontend, findings: Sequence[Findings]) -> pd.DataFrame:
    """Repeat each trial's row for each of its windows."""
    counts = [len(found["onsets"]) for found in findings]
    table = study.table.loc[study.table.index.repeat(counts)].reset_index(drop=True)
    table = table.assign(onset=np.concatenate([found["onsets"] for found in findings]), window=table.index)
    lost = [name for name in study.classes if name not in set(table["label"])]
    if lost and not any(found["rejected"] for found in findings):
        index = study.table["label"].tolist().index(lost[0])
        cause = no_window(findings[index]["first_gap"])
        raise InputError(f"{study.trials[index].origin}, like all trials of {listing(lost)}: {cause}")
    if lost:
        amplitude = np.median([found["amplitude"] for found in findings if found["amplitude"] is not None])
        raise InputError(
            f"preprocess.reject={frontend.preprocess.reject:g} leaves no window of {listing(lost)}. The typical window "
            f"spans {amplitude:.0f} µV. Raise the limit, or drop noisy channels."
        )
    return table.assign(**window_ratings(study, table, frontend.window.length))
