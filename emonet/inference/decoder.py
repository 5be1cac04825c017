"""A whole pipeline, from raw signal to class probabilities or ratings."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from emonet.errors import InputError
from emonet.features.adaptation import Adaptation, RunningAdaptation
from emonet.features.frontend.pipeline import Extractor, Frontend, Windows, no_window
from emonet.features.quality.faults import check_repairable
from emonet.features.quality.measures import Quality
from emonet.features.quality.profile import Profile
from emonet.inference import checkpoint
from emonet.inference.batched import logits_of
from emonet.inference.branch import Branch, combiner_of, with_magnitudes
from emonet.inference.complaints import complaints_of
from emonet.inference.predictor import Predictor, combined
from emonet.inference.sources import read_source, unbroken_pieces
from emonet.inference.stream import Stream
from emonet.models.base import Model
from emonet.models.ensemble import Ensemble
from emonet.models.history import history_of, set_history
from emonet.models.spec import ModelSpec
from emonet.notes import note


class Decoder(nn.Module):
    """A fitted pipeline, as ``emonet.load`` gives it: a list of branches, and a combiner if there are several.

    Attributes:
        branches: Each has features and a fitted model.
        model: The model of the one branch, or the ``Ensemble`` that combines several.
        classes: The names of the outputs, or nothing for a regression.
        targets: The names of a regression's outputs.
        adapt: The setting that it was trained with.
        centred_on: Whose statistics an adapted decoder has.
        smooth: Seconds of the past over which its outputs are averaged.
        fits: How each model was chosen, as in results.json.
        profile: Statistics of its training signal, by which it judges new windows. Older checkpoints have none.

    Examples:
        Train on simulated trials, and predict three seconds that are loud at F3, as the tense trials were:

        >>> import emonet
        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(0, 10, (24, 2, 200))
        >>> y = np.array(["calm", "tense"] * 12)
        >>> X[y == "tense", 0] *= 3
        >>> signal = {"sfreq": 200, "ch_names": ["F3", "F4"], "unit": "uV"}
        >>> emonet.Classifier("logistic", **signal).fit(X, y).save("model.ckpt")
        >>> decoder = emonet.load("model.ckpt")
        >>> recording = np.random.default_rng(1).normal(0, [[30], [10]], (2, 600))
        >>> decoder.predict(recording, **signal)["prediction"].tolist()
        ['tense', 'tense', 'tense']
    """

    def __init__(
        self,
        frontend: Frontend,
        model: Model,
        blueprints: Sequence[ModelSpec],
        classes: Sequence[str],
        centre: Tensor | None = None,
        centred_on: str | None = None,
        *,
        targets: Sequence[str] = (),
        smooth: float = 0.0,
        branches: Sequence[Branch] = (),
    ) -> None:
        super().__init__()
        self.branches = list(branches) or _branches_of(frontend, model, blueprints, centre)
        self.model = model
        self.classes = list(classes)
        self.targets = list(targets)
        self.adapt = "none" if self.centre is None else "subject"
        self.centred_on = centred_on
        self.smooth = smooth
        self.fits: list[dict[str, Any]] = []
        self.profile: Profile | None = None
        self._calibrated = False
        self._register_adaptations()
        # Moves with the module, so that even a model with no tensors of its own has a device.
        self.register_buffer("_anchor", torch.zeros(0, device="cpu"), persistent=False)
        self.eval()

    @classmethod
    def of(cls, branches: Sequence[Branch], classes: Sequence[str], targets: Sequence[str], smooth: float) -> "Decoder":
        """Make the decoder of some branches. The members of an ensemble start with equal weights."""
        model = combiner_of(branches, regression=bool(targets))
        specs = [branch.spec for branch in branches]
        return cls(branches[0].frontend, model, specs, classes, targets=targets, smooth=smooth, branches=branches)

    def _register_adaptations(self) -> None:
        """Make the adaptations submodules, so that they move with the decoder."""
        self._adaptations = nn.ModuleList(branch.adaptation for branch in self.leaders if branch.adaptation)

    # What it is

    @property
    def leaders(self) -> list[Branch]:
        """The first branch of each member. It stands for the member's features."""
        return [branch for branch in self.branches if branch.band in (None, 0)]

    @property
    def frontend(self) -> Frontend:
        """The channels, preprocessing and windows of all branches, with the features of the first."""
        return self.branches[0].frontend

    @frontend.setter
    def frontend(self, frontend: Frontend) -> None:
        for branch in self.branches:
            is_first_member = branch.member == self.branches[0].member
            branch.frontend = frontend if is_first_member else replace(frontend, features=branch.frontend.features)

    @property
    def blueprints(self) -> list[ModelSpec]:
        return [branch.spec for branch in self.branches]

    @property
    def centre(self) -> Tensor | None:
        adaptation = self.branches[0].adaptation
        return None if adaptation is None else adaptation.centre

    @property
    def trained_on(self) -> list[int] | None:
        """Hashes of the trials that it has learned from, or ``None`` from a checkpoint too old to say."""
        return history_of([self.model])

    @trained_on.setter
    def trained_on(self, hashes: Sequence[int] | None) -> None:
        set_history(self.model, hashes)

    @property
    def device(self) -> torch.device:
        return self.get_buffer("_anchor").device

    @property
    def name(self) -> str:
        """The name of the model's class."""
        return Ensemble.__name__ if len(self.leaders) > 1 else self.branches[0].spec.name

    @property
    def per_band(self) -> bool:
        return len(self.leaders) == 1 and self.branches[0].band is not None

    @property
    def parts(self) -> list[str]:
        """Name the members or the bands whose outputs are combined, if there are any."""
        if len(self.leaders) > 1:
            return [branch.member for branch in self.leaders]
        return list(self.frontend.features.bands) if self.per_band else []

    @property
    def members(self) -> list[Any]:
        """The model of each band, or the one model."""
        return [branch.model for branch in self.branches] if self.per_band else [self.model]

    @property
    def channels(self) -> list[str]:
        return list(self.frontend.channels)

    @property
    def sfreq(self) -> float:
        return self.frontend.sfreq

    @property
    def uses_past(self) -> bool:
        """Whether an output depends on earlier windows, even before smoothing."""
        return self.adapt == "running" or any(branch.context or branch.model.recurrent for branch in self.branches)

    @property
    def equivalent_adaptations(self) -> tuple[str, ...]:
        """The values of ``adapt`` that give features on the scale that this decoder was trained on."""
        for group in (("subject", "baseline"), ("standardize", "running")):
            if self.adapt in group:
                return group
        return ("none",)

    # From a signal

    def predict(
        self,
        source: Any,
        *,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        unit: str | None = None,
    ) -> pd.DataFrame:
        """Decode every window of a recording. Channels are matched by name, and the signal is resampled.

        Each epoch, or each unbroken stretch of a continuous signal, is taken as one trial of the same person.

        Args:
            source: A path, an MNE Raw or Epochs, or an array of shape (channels, times).
            sfreq: Sampling rate in Hz, for an array or a file that does not say.
            ch_names: Channel names, likewise.
            unit: "V", "mV" or "uV", likewise.

        Returns:
            One row a window: ``onset`` in seconds, ``prediction``, and ``p_<class>`` for each class. A valence tracker
            adds the window's mean ``state``, and its 95% interval as ``state_low`` and ``state_high``.
            A regression gives ``onset`` and ``predicted_<target>``. The last column is ``quality``: "ok", or why the
            window may be wrong. A window that touches a gap has no row.
        """
        pieces = self._read(self._extractor(), source, sfreq, ch_names, unit, self.profile)
        self._note_centre()
        features = [torch.cat(of_member) for of_member in zip(*(piece.features for piece in pieces), strict=True)]
        onsets = np.concatenate([piece.onsets for piece in pieces])
        trials = np.repeat(np.arange(len(pieces)), [len(piece.onsets) for piece in pieces])
        quality = Quality.join([piece.quality for piece in pieces if piece.quality])
        outputs = self.predictor()(features, onsets, trials, self.frontend.sudden_artefacts(quality))
        return self.prediction_table(outputs.whole, onsets, outputs.extras, self._labels(quality))

    def stream(self, *, sfreq: float, ch_names: Sequence[str], unit: str, track: bool = False) -> Stream:
        """Open a stream whose ``push`` takes chunks of any size, and gives the rows of ``predict`` as they are ready.

        With ``track``, it gives the rows of ``track(causal=True)``.
        """
        if track:
            tracking = self._tracking()
            follow = tracking.follower(causal=True)

            def states(windows: Windows) -> pd.DataFrame:
                return follow(windows.x, windows.onsets)

            extractor = Extractor([tracking.frontend])
            return Stream(extractor, states, tracking.columns, self.device, sfreq, ch_names, unit)

        self._note_centre()
        predictor = self.predictor()

        def predictions(windows: Windows) -> pd.DataFrame:
            artefacts = self.frontend.sudden_artefacts(windows.quality)
            outputs = predictor(windows.features, windows.onsets, np.zeros(len(windows.onsets), int), artefacts)
            return self.prediction_table(outputs.whole, windows.onsets, outputs.extras, self._labels(windows.quality))

        no_rows = self.prediction_table(np.zeros((0, len(self.targets or self.classes))), np.zeros(0))
        columns = [*no_rows.columns, *self.model.extra_columns]
        if self.profile:
            columns.append("quality")
        return Stream(self._extractor(), predictions, columns, self.device, sfreq, ch_names, unit, self.profile)

    def track(self, source: Any, *, causal: bool = False, **signal: Any) -> pd.DataFrame:
        """Give a valence tracker's state at every bin: ``onset``, ``state``, ``state_low`` and ``state_high``.

        ``causal`` runs the filter alone, so that no bin depends on a later one. The rest is as for ``predict``.
        """
        tracking = self._tracking()
        pieces = self._read(Extractor([tracking.frontend]), source, **signal)
        return pd.concat([tracking.follower(causal)(piece.x, piece.onsets) for piece in pieces], ignore_index=True)

    def episodes(self, track: pd.DataFrame, longer_than: float, *, below: float = 0.0) -> pd.DataFrame:
        """List where a ``track`` stays ``below`` a level for more than ``longer_than`` seconds.

        Zero is the median of the recording or the calibration. The columns are ``onset``, ``duration`` and the mean
        ``state``.
        """
        return self._tracking().episodes(track, longer_than, below)

    def calibrate(
        self,
        *sources: Any,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        unit: str | None = None,
    ) -> "Decoder":
        """Adapt this decoder to a new person, in place, from unlabelled recordings as ``predict`` takes them.

        After ``adapt=subject`` or ``standardize`` they should cover the person's states evenly, since whatever is
        constant across them is removed. After ``adapt=baseline`` they should be rest. ``adapt=running`` needs no
        calibration, and takes one as the person's past.
        """
        if self.centre is None:
            raise InputError("This decoder was trained without adaptation. Train with adapt=subject to calibrate.")
        if not sources:
            raise InputError("Calibration needs at least one recording.")
        extractor = self._extractor()
        pieces = [piece for source in sources for piece in self._read(extractor, source, sfreq, ch_names, unit)]
        quality = Quality.join([piece.quality for piece in pieces if piece.quality])
        calibrated = {}
        for index, branch in enumerate(self.leaders):
            x = torch.cat([piece.features[index] for piece in pieces])
            if quality and self.frontend.avoids_artefacts:
                x = x[np.flatnonzero(~quality.artefacts()).tolist()]
            if branch.adaptation:
                calibrated[branch.member] = branch.adaptation.calibrated(branch.frontend.features, x)
        for branch in self.branches:
            branch.adaptation = calibrated[branch.member]
        self._register_adaptations()
        if quality and self.profile:
            self.profile = self.profile.adapted_to(quality)
        self.centred_on = "a calibration"
        self._calibrated = True
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, which ``emonet.load`` opens."""
        checkpoint.save(self, Path(path))

    # From features

    def predictor(self, *, adapted: bool = False, smooth: float | None = None) -> Predictor:
        """Begin to decode one person's features, with the decoder's own ``smooth`` by default; see ``Predictor``."""
        if smooth is None:
            smooth = self.smooth
        return Predictor(self.branches, self.model, bool(self.targets), smooth, self.device, adapted=adapted)

    def outputs(self, *features: Tensor) -> np.ndarray:
        """Give log-probabilities or ratings (windows, outputs), for each member's features, already adapted.

        Each window is taken by itself, as if it were the first of a trial.
        """
        of_member = dict(zip((branch.member for branch in self.leaders), features, strict=True))
        of_branches = []
        for branch in self.branches:
            x = branch.own_band(of_member[branch.member])
            if branch.magnitudes:
                x = with_magnitudes(x)
            of_branches.append(logits_of(branch.model.each_alone, x, self.device))
        return combined(self.model, of_branches, bool(self.targets))[:, 0].numpy()

    def table(self, outputs: np.ndarray, onsets: np.ndarray, x: Tensor | None = None) -> pd.DataFrame:
        """Make the prediction table of ``outputs``. With their features ``x``, it has the model's extra columns."""
        if x is None or not self.model.extra_columns:
            return self.prediction_table(outputs, onsets)
        return self.prediction_table(outputs, onsets, logits_of(self.model.extras, x, self.device).numpy())

    def tabulate(self, x: Tensor, onsets: np.ndarray) -> pd.DataFrame:
        """Make the prediction table of ``outputs(x)``."""
        return self.table(self.outputs(x), onsets, x)

    def prediction_table(
        self,
        outputs: np.ndarray,
        onsets: np.ndarray,
        extras: np.ndarray | None = None,
        quality: np.ndarray | None = None,
    ) -> pd.DataFrame:
        """Make the prediction table of ``outputs``, with the model's extra columns and the ``quality`` if given."""
        columns = {"onset": np.array(onsets)}
        if self.targets:
            for name, ratings in zip(self.targets, outputs.T, strict=True):
                columns[f"predicted_{name}"] = ratings
        else:
            odds = np.exp(outputs - outputs.max(axis=1, keepdims=True))
            columns["prediction"] = np.array(self.classes)[outputs.argmax(axis=1)]
            for name, probabilities in zip(self.classes, odds.T / odds.sum(axis=1), strict=True):
                columns[f"p_{name}"] = probabilities
        if extras is not None:
            columns |= dict(zip(self.model.extra_columns, extras.T, strict=True))
        if quality is not None:
            columns["quality"] = quality.astype(str)
        return pd.DataFrame(columns, copy=False)

    def _labels(self, quality: Quality | None) -> np.ndarray | None:
        if not (quality and self.profile):
            return None
        return self.profile.labels(quality, self.frontend.measured_channels)

    # Reading

    def _extractor(self) -> Extractor:
        return Extractor([branch.frontend for branch in self.leaders])

    def _tracking(self) -> Any:
        tracking = self.model.tracking(self.frontend, self.centre, self._calibrated)
        if self.uses_past or self.adapt == "standardize":
            raise InputError("A track follows single bins. Train with context=0, and with adapt=none or subject.")
        return tracking

    def _note_centre(self) -> None:
        adaptation = self.branches[0].adaptation
        if adaptation and not isinstance(adaptation, RunningAdaptation) and not self._calibrated:
            note(f"This decoder is centred on {self.centred_on}. For anyone else, use --calibrate.")

    def _read(
        self,
        extractor: Extractor,
        source: Any,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        unit: str | None = None,
        profile: Profile | None = None,
    ) -> list[Windows]:
        """Give the windows of each unbroken piece of a source, with onsets from its start, and note what is amiss."""
        frontend = extractor.frontend
        whole = frontend.cleaned(read_source(source, sfreq, ch_names, unit))
        pieces = []
        for recording, start in unbroken_pieces(whole, frontend.window.length or 1.0):
            windows = extractor.extract(recording, device=self.device)
            pieces.append(replace(windows, onsets=start + windows.onsets))
        if not any(piece.features for piece in pieces):
            raise InputError(f"{whole.name}: {no_window(pieces[0].first_gap)}")
        quality = Quality.join([piece.quality for piece in pieces if piece.quality])
        if quality and frontend.rebuildable:
            check_repairable(whole.name, quality, frontend.measured_channels, whole.duration)
        for complaint in complaints_of(pieces, frontend, profile).values():
            note(f"{whole.name}: {complaint}")
        if not any(len(piece.onsets) for piece in pieces):
            raise InputError(
                f"{whole.name}: every window exceeds {frontend.preprocess.reject:g} µV peak to peak, the "
                "preprocess.reject of this decoder. Check the recording's unit and its noisy channels."
            )
        return [piece for piece in pieces if piece.features]


def _branches_of(frontend: Frontend, model: Model, specs: Sequence[ModelSpec], centre: Tensor | None) -> list[Branch]:
    """Give the branch of one model, or those of a model for each band."""
    adaptation = None if centre is None else Adaptation(centre)
    if not isinstance(model, Ensemble):
        return [Branch(frontend, model, specs[0], adaptation)]
    models: Any = model.members
    return [Branch(frontend, models[band], spec, adaptation, band=band) for band, spec in enumerate(specs)]
