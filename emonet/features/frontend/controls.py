"""The power of the eyes and of the muscles in a sample of a study, to check what else predicts the label."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from emonet.data.channels.matching import channel_names
from emonet.data.study import Study
from emonet.data.trial import Trial
from emonet.errors import InputError
from emonet.features.entropy import DifferentialEntropy
from emonet.features.frontend.pipeline import Frontend
from emonet.features.preprocess import Preprocess
from emonet.features.windows import Windowing
from emonet.notes import muted_notes

_FRONTAL = ("Fp1", "Fp2", "F7", "F8", "AF7", "AF8", "Fpz", "AF3", "AF4")
_RIM = ("T7", "T8", "F7", "F8", "O1", "O2", "Fp1", "Fp2", "P7", "P8", "TP9", "TP10", "AF7", "AF8", "FT7", "FT8")
_MOST_FRONTAL = 4
_MOST_AT_RIM = 8
_SLOW = (0.5, 4.0)  # Hz
_FAST = (30.0, 45.0)  # below any mains, whose hum would drown it
_NARROWEST = 5.0  # Hz, of what the rate and the filters leave of the fast band

# A sample is enough, so that the check stays cheap.
_MOST_TRIALS = 600
_MOST_SECONDS = 10.0  # from the middle of each


@dataclass(frozen=True)
class Control:
    """Log power in one ``band``, in Hz, at some ``channels``. ``source`` says so in words."""

    kind: str
    source: str
    channels: list[str]
    band: tuple[float, float]


@dataclass(frozen=True)
class ControlSampler:
    """Measures the ``controls`` in some ``trials``. It runs beside the features, so no file is cleaned twice."""

    controls: list[Control]
    trials: list[str]
    frontend: Frontend

    @classmethod
    def of(cls, study: Study, frontend: Frontend) -> "ControlSampler | None":
        """Give the sampler of a study of scalp EEG, if it has the channels and the bands for any control."""
        controls = _choose_controls(study, frontend) if frontend.avoids_artefacts else []
        if not controls:
            return None
        trials = [trial.id for trial in study.trials]
        if len(trials) > _MOST_TRIALS:
            trials = np.random.default_rng(0).choice(trials, _MOST_TRIALS, replace=False).tolist()
        return cls(controls, trials, frontend)

    def __call__(self, trial: Trial) -> list[list[float]]:
        """Give a row for each sampled second: its onset, and then the log power at each control's channels."""
        if trial.id not in self.trials:
            return []
        recording = self.frontend.cleaned(trial.recording)
        channels = list(dict.fromkeys(name for control in self.controls for name in control.channels))
        features = DifferentialEntropy({control.kind: control.band for control in self.controls})
        settings = Preprocess.only()
        reader = Frontend(channels, recording.sfreq, settings, Windowing(1.0), features, self.frontend.rename)
        duration = min(trial.duration, _MOST_SECONDS)
        try:
            with muted_notes():
                found = reader.extract(recording, (trial.onset + (trial.duration - duration) / 2, duration))
        except InputError:
            return []  # it is under a second long or all in a gap, or the cleaning dropped a channel
        columns = [found.onsets]
        for band, control in enumerate(self.controls):
            columns += [found.x[:, channels.index(name), band].numpy() for name in control.channels]
        return np.column_stack(columns).tolist()


def _choose_controls(study: Study, frontend: Frontend) -> list[Control]:
    """Take EOG and EMG channels if every recording has some, and otherwise the scalp channels nearest to the source."""
    recordings = list(dict.fromkeys(trial.recording for trial in study.trials))
    shared = set.intersection(*(set(channel_names(recording, frontend.rename)) for recording in recordings))
    first = recordings[0]
    kinds = dict(zip(channel_names(first, frontend.rename), map(first.kinds.get, first.channels), strict=True))

    def typed(kind: str) -> list[str]:
        return [name for name in kinds if kinds[name] == kind and name in shared]

    def on_scalp(names: Sequence[str]) -> list[str]:
        return [name for name in names if name in frontend.scalp and name in shared]

    controls = []
    settings = frontend.preprocess
    if typed("eog"):
        controls.append(Control("eyes", "the EOG", typed("eog"), _SLOW))
    elif on_scalp(_FRONTAL) and (settings.l_freq or 0) < _SLOW[1]:
        controls.append(Control("eyes", "frontal slow activity", on_scalp(_FRONTAL)[:_MOST_FRONTAL], _SLOW))

    highest = min(_FAST[1], 0.45 * min(frontend.sfreq, *(recording.sfreq for recording in recordings)))
    highest_seen = min(highest, settings.h_freq or math.inf)
    if typed("emg") and highest >= _FAST[0] + _NARROWEST:
        controls.append(Control("muscles", "the EMG", typed("emg"), (_FAST[0], highest)))
    elif on_scalp(_RIM) and highest_seen >= _FAST[0] + _NARROWEST:
        source = "high-frequency power at the rim"
        controls.append(Control("muscles", source, on_scalp(_RIM)[:_MOST_AT_RIM], (_FAST[0], highest_seen)))
    return controls
