"""The power of the eyes and of the muscles in a sample of a study, to check what else predicts the label."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from emonet.data.channels.matching import channel_names, present_channels
from emonet.data.study import Study
from emonet.data.trial import Trial
from emonet.features.entropy import differential_entropy
from emonet.features.frontend.pipeline import Frontend

_FRONTAL = ("Fp1", "Fp2", "F7", "F8", "AF7", "AF8", "Fpz", "AF3", "AF4")
_RIM = ("T7", "T8", "F7", "F8", "O1", "O2", "Fp1", "Fp2", "P7", "P8", "TP9", "TP10", "AF7", "AF8", "FT7", "FT8")
_MOST_FRONTAL = 4
_MOST_AT_RIM = 8
_SLOW = (0.5, 4.0)  # Hz
_FAST = (30.0, 45.0)  # below any mains, whose hum would drown it
_NARROWEST = 5.0  # Hz, of what the rate and the filters leave of the fast band

# A sample is enough, so that the check stays cheap.
_MOST_TRIALS = 600
_MOST_SECONDS = 10  # from the middle of each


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
        picks = present_channels(recording, channels, self.frontend.rename)
        onset, duration = recording.longest_stretch(trial.onset, trial.duration)
        length = round(recording.sfreq)
        count = min(round(duration * recording.sfreq) // length, _MOST_SECONDS)
        if not count or len(picks) < len(channels):  # the user's cleaning can drop a channel
            return []
        first = max(math.floor((onset + duration / 2) * recording.sfreq - count * length / 2), 0)
        signal = recording.read(picks, first, first + count * length)
        seconds = signal.reshape(len(picks), count, length).transpose(1, 0, 2)
        is_usable = np.isfinite(seconds).all(axis=(1, 2)) & (seconds != seconds[..., :1]).any(axis=(1, 2))
        if not is_usable.any():
            return []

        bands = {control.kind: control.band for control in self.controls}
        power = differential_entropy(seconds[is_usable], recording.sfreq, bands).cpu().numpy()
        columns = [(first + length * np.flatnonzero(is_usable)) / recording.sfreq]
        for band, control in enumerate(self.controls):
            columns += [power[:, channels.index(name), band] for name in control.channels]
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
        source = "high-frequency power at the edge of the cap"
        controls.append(Control("muscles", source, on_scalp(_RIM)[:_MOST_AT_RIM], (_FAST[0], highest_seen)))
    return controls
