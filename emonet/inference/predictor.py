"""From features to a decoder's outputs, for one person. A run, ``predict`` and a stream all come through here."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from emonet.features.adaptation import RunningAdaptation
from emonet.features.context import TrailingMean
from emonet.inference.batched import logits_of
from emonet.inference.branch import Branch, ModelInput
from emonet.models.base import Model
from emonet.models.ensemble import Ensemble
from emonet.models.sequences import over_trials
from emonet.runtime.precision import without_tf32


class Outputs(NamedTuple):
    """Log-probabilities or ratings of some windows.

    Attributes:
        whole: Of the decoder, shape (windows, outputs).
        parts: Of each band or member alone, shape (windows, parts, outputs).
        unsmoothed: As ``whole``, before ``smooth``.
        extras: The values of the model's ``extra_columns``, shape (windows, columns).
    """

    whole: np.ndarray
    parts: np.ndarray
    unsmoothed: np.ndarray
    extras: np.ndarray


class Predictor:
    """Decodes one person's windows in the order of recording, and carries the past from call to call.

    Running adaptation goes on from trial to trial. Context, a recurrent model and smoothing start anew in each trial.

    Args:
        branches: The decoder's.
        model: The decoder's: the model of its one branch, or the combiner of several.
        regression: Whether the outputs are ratings.
        smooth: Seconds of the past over which the outputs are averaged.
        device: Where the models are.
        adapted: Whether the features are already relative to their person. Running adaptation is applied all the same.
    """

    def __init__(
        self,
        branches: Sequence[Branch],
        model: Model,
        regression: bool,
        smooth: float,
        device: torch.device,
        *,
        adapted: bool = False,
    ) -> None:
        self._branches = branches
        self._model = model
        self._regression = regression
        self._device = device
        self._smooth = TrailingMean(smooth)
        self._inputs: dict[str, ModelInput] = {}
        for branch in branches:
            applies = not adapted or isinstance(branch.adaptation, RunningAdaptation)
            if branch.member not in self._inputs:
                adaptation = branch.adaptation if applies else None
                features = branch.frontend.features
                self._inputs[branch.member] = ModelInput(features, adaptation, branch.context, branch.magnitudes)
        self._states: dict[int, Tensor] = {}  # of the recurrent branches, within the last trial
        self._last_trial: int | None = None

    @torch.no_grad()
    def __call__(
        self, features: Sequence[Tensor], onsets: np.ndarray, trials: np.ndarray, artefacts: np.ndarray | None = None
    ) -> Outputs:
        """Decode the next windows.

        Args:
            features: For each member, shape (windows, ...).
            onsets: Each window's start in seconds.
            trials: Each window's trial as a number. The windows of a trial are adjacent.
            artefacts: Which windows must not enter a running adaptation or the context of others.
        """
        inputs = {}
        for (member, prepare), x in zip(self._inputs.items(), features, strict=True):
            inputs[member] = prepare(x.to(self._device), onsets, trials, artefacts)
        if trials[0] != self._last_trial:
            self._states.clear()
        self._last_trial = int(trials[-1])
        of_branches = [
            self._run(index, branch.own_band(inputs[branch.member]), trials)
            for index, branch in enumerate(self._branches)
        ]
        unsmoothed = combined(self._model, of_branches, self._regression)
        outputs = self._smooth(unsmoothed, onsets, trials).numpy()
        extras = np.zeros((len(onsets), 0))
        if self._model.extra_columns:
            extras = logits_of(self._model.extras, inputs[self._branches[0].member], self._device).numpy()
        return Outputs(outputs[:, 0], outputs[:, 1:], unsmoothed[:, 0].numpy(), extras)

    def _run(self, index: int, x: Tensor, trials: np.ndarray) -> Tensor:
        model = self._branches[index].model
        if not model.recurrent:
            return logits_of(model, x, self._device)
        with without_tf32(self._device):
            outputs, self._states[index] = over_trials(model, x, trials, self._states.get(index))
        return outputs.cpu()


def combined(model: Model, of_branches: Sequence[Tensor], regression: bool) -> Tensor:
    """Combine the branches' logits or ratings.

    Returns:
        Shape (windows, 1 + parts, outputs): the decoder's log-probabilities or ratings, then each band's or member's.
    """
    outputs = torch.stack(list(of_branches), dim=1).double()
    if isinstance(model, Ensemble):
        of_models = model.normalised(outputs)
        of_members = model.by_member(of_models)
        parts = of_members if len(model.names) > 1 else of_models
        outputs = torch.cat([model.combine(of_members)[:, None], parts], dim=1)
    return outputs if regression else outputs.log_softmax(dim=-1)
