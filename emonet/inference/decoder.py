"""A whole pipeline, from raw signal to class probabilities or ratings."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from emonet.errors import InputError, listing
from emonet.features.frontend.pipeline import Frontend, Windows
from emonet.inference.batched import logits_of
from emonet.inference.smoothing import Smoother
from emonet.inference.sources import as_recordings
from emonet.inference.stream import Stream
from emonet.models.base import Model
from emonet.models.ensemble import Ensemble
from emonet.models.per_band import PerBand
from emonet.models.spec import ModelSpec
from emonet.notes import note


class Decoder(nn.Module):
    """What ``emonet.load`` gives. ``model`` is the fitted module, and ``classes`` or ``targets`` name its outputs.

    A decoder trained with ``adapt`` takes features relative to a ``centre``; ``centred_on`` says whose it is.
    Its outputs are averaged over the past ``smooth`` seconds. ``trained_on`` marks the recordings that it has learned
    from, and is ``None`` in checkpoints too old to say.
    """

    centre: Tensor | None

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
    ) -> None:
        super().__init__()
        self.frontend, self.model, self.blueprints = frontend, model, list(blueprints)
        self.classes, self.centred_on = list(classes), centred_on
        self.targets, self.smooth = list(targets), smooth
        self.trained_on: list[int] | None = None
        self.register_buffer("centre", centre)
        # Moves with the module, so that even a model with no tensors of its own has a device.
        self.register_buffer("_anchor", torch.from_numpy(np.zeros(0, dtype=np.float32)), persistent=False)
        self.fits: list[dict[str, Any]] = []  # how each model was chosen; see results.json
        self._calibrated = False
        self.eval()

    @property
    def device(self) -> torch.device:
        return self.get_buffer("_anchor").device

    @property
    def name(self) -> str:
        """The name of the model's class."""
        return (Ensemble if isinstance(self.model, Ensemble) else self.blueprints[0].cls).__name__

    @property
    def per_band(self) -> bool:
        return isinstance(self.model, PerBand)

    @property
    def parts(self) -> list[str]:
        """Name the models whose outputs are averaged, if there are several."""
        if isinstance(self.model, Ensemble):
            return self.model.names
        return list(self.frontend.features.bands) if self.per_band else []

    @property
    def members(self) -> list[Any]:
        """The model of each band, or the one model."""
        return list(self.model.get_submodule("members").children()) if self.per_band else [self.model]

    @property
    def channels(self) -> list[str]:
        return list(self.frontend.channels)

    @property
    def sfreq(self) -> float:
        return self.frontend.sfreq

    def predict(
        self,
        source: Any,
        *,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        unit: str | None = None,
    ) -> pd.DataFrame:
        """Decode every window of a recording. Channels are matched by name, and the signal is resampled.

        Args:
            source: A path, an MNE Raw or Epochs, or an array of shape (channels, times).
            sfreq: Sampling rate in Hz, for an array or a file that does not say.
            ch_names: Channel names, likewise.
            unit: "V", "mV" or "uV", likewise.

        Returns:
            One row a window: ``onset`` in seconds, ``prediction``, and ``p_<class>`` for each class. A valence tracker
            adds the window's mean ``state``, and its 95% interval as ``state_low`` and ``state_high``.
            A regression gives ``onset`` and ``predicted_<target>``.
        """
        found = self._features(self.frontend, source, sfreq, ch_names, unit)
        x, onsets = self._centred(torch.cat([x for x, _ in found])), [own for _, own in found]
        parts = np.split(self.outputs(x), np.cumsum([len(own) for own in onsets])[:-1])
        smoothed = [Smoother(self.smooth)(*each) for each in zip(parts, onsets, strict=True)]
        return self.table(np.concatenate(smoothed), np.concatenate(onsets), x)

    def stream(self, *, sfreq: float, ch_names: Sequence[str], unit: str, track: bool = False) -> Stream:
        """Open a stream whose ``push`` takes chunks of any size, and gives the rows of ``predict`` as they are ready.

        With ``track``, it gives the rows of ``track(causal=True)``.
        """
        said: set[str] = set()
        frontend, smoother = self.frontend, Smoother(self.smooth)
        columns = [
            *self.table(np.zeros((0, len(self.targets or self.classes))), np.zeros(0)),
            *self.model.extra_columns,
        ]
        if track:
            tracking = self._tracking()
            frontend, columns, follow = tracking.frontend, tracking.columns, tracking.follower(causal=True)

        def rows(windows: Windows) -> pd.DataFrame:
            for kind, complaint in _complaints(windows).items():
                if kind not in said:
                    said.add(kind)
                    note(f"The stream at {windows.onsets[0]:g} s: {complaint}")
            x, onsets = windows.x, windows.onsets
            if track:
                return follow(x, onsets)
            x = self._centred(x, warn=False)
            return self.table(smoother(self.outputs(x), onsets), onsets, x)

        if not track:
            self._warn_of_centre()
        return Stream(frontend, rows, columns, self.device, sfreq, ch_names, unit)

    def track(self, source: Any, *, causal: bool = False, **signal: Any) -> pd.DataFrame:
        """Give a valence tracker's state at every bin: ``onset``, ``state``, ``state_low`` and ``state_high``.

        ``causal`` runs the filter alone, so that no bin depends on a later one. The rest is as for ``predict``.
        """
        tracking = self._tracking()
        found = self._features(tracking.frontend, source, **signal)
        return pd.concat([tracking.follower(causal)(x, onsets) for x, onsets in found], ignore_index=True)

    def episodes(self, track: pd.DataFrame, longer_than: float, *, below: float = 0.0) -> pd.DataFrame:
        """List where a ``track`` stays ``below`` a level for more than ``longer_than`` seconds.

        Zero is the median of the recording or the calibration. The
        columns are ``onset``, ``duration`` and the mean ``state``.
        """
        return self._tracking().episodes(track, longer_than, below)

    def calibrate(
        self,
        *sources: Any,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        unit: str | None = None,
    ) -> "Decoder":
        """Centre this decoder on a new person, in place, from unlabelled recordings as ``predict`` takes them.

        After ``adapt=subject`` they should cover the person's states evenly, since whatever is constant across them
        is removed. After ``adapt=baseline`` they should be rest.
        """
        if self.centre is None:
            raise InputError("This decoder was trained without adaptation. Train with adapt=subject to calibrate.")
        if not sources:
            raise InputError("Calibration needs at least one recording.")
        x = torch.cat([x for each in sources for x, _ in self._features(self.frontend, each, sfreq, ch_names, unit)])
        self.centre, self.centred_on, self._calibrated = (
            self.frontend.features.centre(x),
            "a calibration",
            True,
        )
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, which ``emonet.load`` opens."""
        from emonet.inference.checkpoint import save  # it imports this module

        save(self, Path(path))

    def outputs(self, x: Tensor) -> np.ndarray:
        """Give log-probabilities or ratings (windows, outputs) for features that are already centred."""
        outputs = logits_of(self.model, x, self.device).double()
        return (outputs if self.targets else outputs.log_softmax(dim=-1)).numpy()

    def table(self, outputs: np.ndarray, onsets: np.ndarray, x: Tensor | None = None) -> pd.DataFrame:
        """Make the prediction table of ``outputs``. With their features ``x``, it has the model's extra columns."""
        columns = {"onset": np.array(onsets)}
        if self.targets:
            columns |= {f"predicted_{name}": column for name, column in zip(self.targets, outputs.T, strict=True)}
        else:
            odds = np.exp(outputs - outputs.max(axis=1, keepdims=True))
            columns["prediction"] = np.array(self.classes)[outputs.argmax(axis=1)]
            columns |= {f"p_{name}": p for name, p in zip(self.classes, odds.T / odds.sum(axis=1), strict=True)}
        if x is not None and (names := self.model.extra_columns):
            columns |= dict(zip(names, logits_of(self.model.extras, x, self.device).numpy().T, strict=True))
        return pd.DataFrame(columns, copy=False)

    def tabulate(self, x: Tensor, onsets: np.ndarray) -> pd.DataFrame:
        """Make the prediction table for features (windows, ...) that are already centred. Nothing is smoothed."""
        return self.table(self.outputs(x), onsets, x)

    def _tracking(self) -> Any:
        return self.model.tracking(self.frontend, self.centre, self._calibrated)

    def _warn_of_centre(self) -> None:
        if self.centre is not None and not self._calibrated:
            note(f"This decoder is centred on {self.centred_on}. For anyone else, use --calibrate.")

    def _centred(self, x: Tensor, *, warn: bool = True) -> Tensor:
        if warn:
            self._warn_of_centre()
        return x if self.centre is None else self.frontend.features.recentre(x, self.centre)

    def _features(
        self,
        frontend: Frontend,
        source: Any,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        unit: str | None = None,
    ) -> list[tuple[Tensor, np.ndarray]]:
        """Give the features and onsets of each unbroken piece of a source."""
        found = []
        for recording, start in as_recordings(source, sfreq, ch_names, unit, frontend.window.length or 1.0):
            windows = frontend.extract(recording, device=self.device)
            for complaint in _complaints(windows).values():
                note(f"{recording.name}: {complaint}")
            found.append((windows.x, start + windows.onsets))
        if not any(len(x) for x, _ in found):
            raise InputError(
                f"{recording.name}: every window exceeds {frontend.preprocess.reject:g} µV peak to peak, the "
                "preprocess.reject of this decoder. Check the recording's unit and its noisy channels."
            )
        return found


def _complaints(windows: Windows) -> dict[str, str]:
    found = {}
    if windows.flat:
        found["flat"] = f"{listing(windows.flat)} flat throughout. Predictions may be wrong."
    if windows.clipped:
        found["clipped"] = f"the signal of {listing(windows.clipped)} looks clipped. Check the amplifier's gain."
    if not windows.plausible:
        found["unit"] = f"{windows.amplitude:.3g} µV peak to peak is implausible. Check its unit."
    if windows.rejected:
        found["rejected"] = f"left out {windows.rejected} window(s) above the rejection amplitude."
    return found
