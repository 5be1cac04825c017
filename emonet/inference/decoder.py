"""A whole pipeline, from raw signal to class probabilities."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from emonet.errors import InputError, listing
from emonet.features.base import pieces
from emonet.inference.frontend import Frontend
from emonet.inference.sources import as_recordings
from emonet.models.base import Model
from emonet.models.blueprint import Blueprint

log = logging.getLogger(__name__)

_BATCH = 4096  # windows


class Decoder(nn.Module):
    """What ``emonet.load`` gives. ``model`` is the fitted module, and ``classes`` names its outputs.

    A decoder trained with ``adapt`` takes features relative to a ``centre``; ``centred_on`` says whose it is.
    """

    centre: Tensor | None

    def __init__(
        self,
        frontend: Frontend,
        model: Model,
        blueprints: Sequence[Blueprint],
        classes: Sequence[str],
        centre: Tensor | None = None,
        centred_on: str | None = None,
    ) -> None:
        super().__init__()
        self.frontend, self.model, self.blueprints = frontend, model, list(blueprints)
        self.classes, self.centred_on = list(classes), centred_on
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
        """Classify every window of a recording. Channels are matched by name, and the signal is resampled.

        Args:
            source: A path, an MNE Raw or Epochs, or an array of shape (channels, times).
            sfreq: Sampling rate in Hz, for an array or a file that does not say.
            ch_names: Channel names, likewise.
            unit: "V", "mV" or "uV", likewise.

        Returns:
            One row a window: ``onset`` in seconds, ``prediction``, and ``p_<class>`` for each class.
        """
        x, onsets = self._features(source, sfreq, ch_names, unit)
        if self.centre is not None:
            if not self._calibrated:
                log.warning(f"This decoder is centred on {self.centred_on}. For anyone else, use --calibrate.")
            x = self.frontend.features.recentre(x, self.centre)
        return self.tabulate(x, onsets)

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
        x = torch.cat([self._features(source, sfreq, ch_names, unit)[0] for source in sources])
        self.centre, self.centred_on, self._calibrated = (
            self.frontend.features.centre(x),
            "a calibration",
            True,
        )
        return self

    def tabulate(self, x: Tensor, onsets: np.ndarray) -> pd.DataFrame:
        """Make the prediction table for features (windows, ...) that are already centred."""
        probabilities = logits_of(self.model, x, self.device).double().softmax(dim=-1)
        return prediction_table(probabilities.numpy(), onsets, self.classes)

    def _features(
        self, source: Any, sfreq: float | None, ch_names: Sequence[str] | None, unit: str | None
    ) -> tuple[Tensor, np.ndarray]:
        features, onsets = [], []
        for recording, start in as_recordings(source, sfreq, ch_names, unit):
            windows = self.frontend.extract(recording, device=self.device)
            if windows.flat:
                log.warning(f"{recording.name}: {listing(windows.flat)} flat throughout. Predictions may be wrong.")
            if not windows.plausible:
                log.warning(
                    f"{recording.name}: {windows.amplitude:.3g} µV peak to peak is implausible. Check its unit."
                )
            if windows.rejected:
                log.warning(f"{recording.name}: left out {windows.rejected} window(s) above the rejection amplitude.")
            features.append(windows.x)
            onsets.append(start + windows.onsets)
        if not sum(map(len, onsets)):
            raise InputError(
                f"{recording.name}: every window exceeds {self.frontend.preprocess.reject:g} µV peak to peak, the "
                "preprocess.reject of this decoder. Check the recording's unit and its noisy channels."
            )
        return torch.cat(features), np.concatenate(onsets)


@torch.no_grad()
def logits_of(model: Any, x: Tensor, device: torch.device) -> Tensor:
    """Run a model that is on ``device`` over any number of windows, and give the result on the CPU."""
    # cuDNN rounds convolutions to ten bits by default, and a GPU would then predict unlike the CPU.
    with torch.backends.cudnn.flags(enabled=torch.backends.cudnn.enabled, allow_tf32=False):
        return torch.cat([model(batch.to(device)).cpu() for batch in pieces(x, _BATCH)])


def prediction_table(probabilities: np.ndarray, onsets: np.ndarray, classes: Sequence[str]) -> pd.DataFrame:
    table = pd.DataFrame({"onset": onsets, "prediction": np.array(classes)[probabilities.argmax(axis=1)]})
    return table.assign(**{f"p_{name}": column for name, column in zip(classes, probabilities.T, strict=True)})
