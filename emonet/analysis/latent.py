"""What the analyses of GPFA share: band power by trial, one model of all classes, and shuffled labels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from emonet.analysis.base import Analysis
from emonet.data.study import Study, presentation_order
from emonet.display import Summary, Table
from emonet.errors import InputError, check_count, listing
from emonet.evaluation.caveats import is_blocked
from emonet.evaluation.drift import time_alone
from emonet.evaluation.outcomes import Outcomes, Ties, crossed, linked, varies
from emonet.features.frontend.extraction import extract_windows
from emonet.features.frontend.preparation import make_frontend
from emonet.features.hilbert import HilbertPower
from emonet.features.preprocess import Preprocess
from emonet.features.windows import Windowing
from emonet.models.gpfa import GPFA
from emonet.models.gpfa.steps import by_step
from emonet.notes import note
from emonet.progress import Progress
from emonet.training.tensors import fit

_FEWEST = 4  # trials of each class


@dataclass(frozen=True)
class BandPowerTrials:
    """The power in one band, by trial, and the design of the study as an index for each trial.

    Attributes:
        y: Shape (trials, rows, steps), in float64, standardised within each subject.
        label: Each trial's class.
        subject: Each trial's subject.
        band: The name of the band.
        session: Each trial's session. No two subjects share one.
        stimulus: Each trial's stimulus, if stimuli are repeated and each has one label.
    """

    y: Tensor
    label: np.ndarray
    subject: np.ndarray
    band: str
    session: np.ndarray | None = None
    stimulus: np.ndarray | None = None

    @classmethod
    def of(cls, y: Tensor, table: pd.DataFrame, classes: Sequence[str], band: str) -> "BandPowerTrials":
        """Read the design from a table with a row for each trial."""
        label = pd.Index(classes).get_indexer(table["label"])
        subject, session, stimulus = (pd.factorize(table[name])[0] for name in ("subject", "session", "stimulus"))
        all_named = (table["stimulus"] != "").all()
        n_stimuli = stimulus.max() + 1
        repeated = all_named and len(classes) < n_stimuli < len(table)
        stimulus_sets_label = repeated and not varies(label, stimulus)
        return cls(y, label, subject, band, crossed(subject, session), stimulus if stimulus_sets_label else None)

    def memberships(self, n_shuffles: int, seed: int, at_once: int) -> Iterator[Tensor]:
        """Yield one-hot classes (labellings, classes, trials): first the true ones, then shuffles within sessions.

        The repeats of a stimulus keep one label.
        """
        # Units are what is shuffled, and they are exchanged only within a block.
        unit = np.arange(len(self.label)) if self.stimulus is None else self.stimulus
        block = linked(unit, self.subject if self.session is None else self.session)
        _, first_trial_of_unit = np.unique(unit, return_index=True)
        label = self.label[first_trial_of_unit]
        if not varies(label, block):
            note("Each session has one class, so no test can tell the classes from the sessions: p is 1.")
        rng = np.random.default_rng(seed)
        units_by_block = np.argsort(block, kind="stable")
        classes = np.arange(label.max() + 1)[:, None]
        yield torch.from_numpy(self.label == classes)[None].to(self.y)
        for start in range(0, n_shuffles, at_once):
            # Sorting by the block plus a random fraction permutes the units within each block.
            keys = block + rng.random((min(at_once, n_shuffles - start), len(label)))
            shuffled = np.empty(keys.shape, dtype=int)
            shuffled[:, units_by_block] = label[keys.argsort(axis=1)]
            yield torch.from_numpy(shuffled[:, None, unit] == classes).to(self.y)


@dataclass
class LatentAnalysis(Analysis):
    """Settings for the power in one ``band``, at ``rate`` steps a second. By default it is the highest band."""

    band: Any = None
    rate: float = 20.0
    log: bool = True
    n_latents: int = 3

    def __post_init__(self) -> None:
        check_count("analysis.n_latents", self.n_latents)

    def trials(self, study: Study, preprocess: Preprocess, device: torch.device, progress: Progress) -> BandPowerTrials:
        """Extract the band's power in every trial, cut to the length of the shortest."""
        if self.n_latents > len(study.channels):
            raise InputError(f"{study.name} has {len(study.channels)} channels. Lower analysis.n_latents to that.")
        frontend = make_frontend(study, preprocess, Windowing(None), HilbertPower(self.band, self.rate, self.log))
        band, edges = list(frontend.features.bands.items())[-1]
        if self.band is not None and len(frontend.features.bands) > 1:
            raise InputError("analysis.band takes one band. For several, sweep: -m analysis.band=beta,gamma.")
        frontend.features = replace(frontend.features, bands={band: edges})
        windows = extract_windows(study, frontend, ("trial",), device=device, progress=progress)
        table = windows.table.drop_duplicates("trial")
        rare = [name for name in study.classes if (table["label"] == name).sum() < _FEWEST]
        if rare:
            raise InputError(f"{study.name} has under {_FEWEST} trials of {listing(rare)}. Narrow data.classes.")
        y = windows.x[table.index.to_numpy(copy=True), 0].double()
        _standardise_within_subjects(y, pd.factorize(table["subject"])[0])
        trials = BandPowerTrials.of(y.to(device), table, study.classes, band)
        _warn_of_design(study, table, trials)
        return trials

    def common_model(self, trials: BandPowerTrials) -> GPFA:
        """Fit all trials without their labels, so that shuffling the labels afterwards is a fair test."""
        y = trials.y
        model = GPFA(y.shape[1], self.n_latents, self.rate).double()
        devices = [y.device.index or 0] if y.is_cuda else 1
        return fit(model, y, accelerator=y.device.type, devices=devices).requires_grad_(False)

    def describe(self, study: Study, trials: BandPowerTrials) -> dict[str, Any]:
        return {"classes": study.classes, "band": trials.band, "rate": self.rate, "n_latents": self.n_latents}

    def summarised(self, what: str, results: dict[str, Any], table: Table, remark: str) -> Summary:
        """Put an analysis's table and remark under the heading that all of them share."""
        data = results["data"]
        facts = (
            f"{data['trials']} trials, {len(data['channels'])} channels, band {results['band']}, "
            f"{results['n_latents']} latents; classes: {', '.join(results['classes'])}"
        )
        return Summary(f"{what} in {data['name']}", facts, [table], [remark])


def _standardise_within_subjects(y: Tensor, subjects: np.ndarray) -> None:
    """Standardise each row of (trials, rows, steps) in place. A constant row becomes zero."""
    for subject in np.unique(subjects):
        trials = torch.from_numpy(subjects == subject)
        spread, mean = torch.std_mean(by_step(y[trials]), dim=0)
        y[trials] = ((y[trials] - mean[:, None]) / spread[:, None]).nan_to_num(0, 0, 0)


def _warn_of_design(study: Study, table: pd.DataFrame, trials: BandPowerTrials) -> None:
    """Name what could differ between the classes besides the class."""
    rows_in_study = pd.Index(study.table["trial"]).get_indexer(table["trial"])
    order = presentation_order(study)[rows_in_study] if study.order_known else None
    truth = np.eye(len(study.classes))[trials.label]
    outcomes = Outcomes(truth, trials.label, trials.subject, trials.subject, Ties(trials.session))
    accuracy = time_alone(outcomes, order)
    if accuracy is not None and is_blocked(accuracy, 1 / len(study.classes)):
        note(
            f"Time in the session alone predicts the class (balanced accuracy {accuracy:.2f}), so a difference "
            "between classes can be slow drift."
        )
    if (table["stimulus"] != "").all() and (table.groupby("label")["stimulus"].nunique() == 1).all():
        note("Each class has one stimulus, so a difference between classes can be one between stimuli.")
