"""The features of every window of a study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from emonet.data.channels.matching import find_channels
from emonet.data.fingerprint import digest, fingerprint, signal_hashes
from emonet.data.ratings import window_ratings
from emonet.data.study import Study, presentation_order
from emonet.data.trial import Baseline, Trial
from emonet.errors import InputError, listing
from emonet.features.adaptation import Adaptation
from emonet.features.frontend.cache import cached
from emonet.features.frontend.centres import Centres
from emonet.features.frontend.findings import Findings, findings_of, note_findings
from emonet.features.frontend.isolation import Isolation
from emonet.features.frontend.pipeline import Extractor, Frontend, Limits, Windows
from emonet.features.frontend.rows import Rows, RowWriter, gathered, in_pieces
from emonet.features.frontend.supplied import supplied_windows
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
    """

    study: Study
    table: pd.DataFrame
    features: Mapping[str, FeatureSet]
    trial_rank: np.ndarray
    fingerprint: str
    baseline_digests: str = ""
    signal_hashes: Mapping[str, list[int]] = field(default_factory=dict)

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
    """
    named = {"": frontends} if isinstance(frontends, Frontend) else frontends
    distinct: list[Frontend] = []
    for frontend in named.values():
        if frontend not in distinct:
            distinct.append(frontend)
    reader = _SpanReader(study, distinct, Isolation(study, units), device, cache, progress)

    baseline_centres: list[Rows] = []
    baseline_findings: list[Findings] = []
    if adapt == "baseline":
        baseline_centres, baseline_findings = reader.read("Baselines", _baselines(study))
    arrays, findings = reader.read("Features", study.trials)
    note_findings(study, findings, distinct[0].preprocess.reject)
    table = _window_table(study, distinct[0], findings)

    feature_sets = []
    for index, frontend in enumerate(distinct):
        centres = Centres(adapt, frontend.features, table)
        resting = None
        if baseline_centres:
            resting = dict(zip(study.table["trial"], map(Adaptation, baseline_centres[index][:]), strict=True))
        feature_sets.append(FeatureSet(frontend, centres.remove(arrays[index], resting), centres))

    labels = study.table[["subject", "session", "stimulus", "label"]]
    ratings = [f"{name} {study.table[name].tolist()}" for name in study.targets]
    return StudyWindows(
        study,
        table,
        features={name: feature_sets[distinct.index(frontend)] for name, frontend in named.items()},
        trial_rank=np.repeat(presentation_order(study), [len(found["onsets"]) for found in findings]),
        fingerprint=fingerprint(labels, [found["digest"] for found in findings] + ratings),
        baseline_digests="".join(found["digest"] for found in baseline_findings),
        signal_hashes={trial.id: found["hashes"] for trial, found in zip(study.trials, findings, strict=True)},
    )


def hashed_channels(frontend: Frontend, trial: Trial) -> list[int]:
    """Give the indices of the channels by which a checkpoint recognises a trial."""
    return list(find_channels(trial.recording, frontend.channels[:2], frontend.rename))


@dataclass
class _SpanReader:
    """Computes the features of a study's trials, or the centres of their baselines, through the cache."""

    study: Study
    frontends: list[Frontend]
    isolation: Isolation
    device: torch.device | str
    cache: Path | None
    progress: Progress

    def read(self, stage: str, spans: Sequence[Trial | Baseline]) -> tuple[list[Rows], list[Findings]]:
        """Give an array for each front end, and the findings of each span. There is one span for each trial."""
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
            return findings

        code = [code_hash(frontend.features.origin()[0]) for frontend in self.frontends]
        sources = [
            (span.recording.identity, span.recording.channels, span.onset, span.duration, getattr(span, "id", None))
            for span in spans
        ]
        files = [file_hashes(*frontend.features.origin()) for frontend in self.frontends]
        key = (stage, self.frontends, code, files, sources, limits, torch.device(self.device).type)
        identifiable = None not in code and all(span.recording.identity for span in spans)
        return cached(self.cache if identifiable else None, key, compute, len(self.frontends))

    def _write(self, span: Trial | Baseline, limits: Limits, writers: Sequence[RowWriter]) -> Findings:
        windows = self._windows(span, limits)
        for frontend, x, writer in zip(self.frontends, windows.features, writers, strict=True):
            if not x.isfinite().all():
                source = name_of(frontend.features.origin()[0])
                raise InputError(f"{source} gives NaN or infinite features. Floor its logarithms and divisors.")
            if isinstance(span, Trial):
                writer.add(x.cpu())
            elif len(x):
                writer.add(frontend.features.centre(x)[None].cpu())
            else:
                raise InputError("preprocess.reject leaves no window of its baseline. Raise the limit.")
        findings = findings_of(windows) | {"digest": digest(span)}
        if isinstance(span, Trial):
            findings["hashes"] = signal_hashes(span, hashed_channels(self.frontends[0], span))
        return findings

    def _windows(self, span: Trial | Baseline, limits: Limits) -> Windows:
        if isinstance(span, Trial) and span.supplied:
            return supplied_windows(self.frontends, span, span.supplied)
        extractor = Extractor(self.frontends)
        return extractor.extract(span.recording, (span.onset, span.duration), limits=limits, device=self.device)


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
    if lost:
        amplitude = np.median([found["amplitude"] for found in findings])
        raise InputError(
            f"preprocess.reject={frontend.preprocess.reject:g} leaves no window of {listing(lost)}. The typical window "
            f"spans {amplitude:.0f} µV. Raise the limit, or drop noisy channels."
        )
    return table.assign(**window_ratings(study, table, frontend.window.length))
