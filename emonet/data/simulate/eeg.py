"""Simulated 62-channel EEG with a known effect of emotion on beta and gamma power."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
from scipy import fft

from emonet.data.channels.montage import CAP_CHANNELS
from emonet.data.recording import Recording
from emonet.data.simulate.graded import level
from emonet.data.simulate.head import SOURCE_SITES, mixing_matrix
from emonet.data.trial import Dataset, Trial
from emonet.errors import check_choice, check_count, check_number

# The sign of each class's effect on the sources under these electrodes.
_EFFECTS = {
    "negative": {"F8": 1, "F4": 1, "T8": 1, "F3": -1, "T7": -1, "Cz": -1},
    "neutral": {"T7": -1, "T8": -1, "F7": -1, "F8": -1},
    "positive": {"F7": 1, "F3": 1, "T7": 1, "T8": 1, "F4": -1, "Cz": 1},
}
_VALENCE = {"negative": 2.5, "neutral": 5.0, "positive": 7.5}
_RATING_NOISE = 0.8
# The same for graded ratings. They share no source, so each can be recovered without the other.
_BY_VALENCE = {"F7": 1, "F3": 1, "T7": 1, "F8": -1, "F4": -1, "T8": -1}
_BY_AROUSAL = dict.fromkeys(("P3", "Pz", "P4", "O1", "O2"), 1)
_AROUSAL_BANDS = (0, 0, -1, 1, 1)
_RATING_SECONDS = 2.0  # between the turns of a moving rating
_RESPONDING = [SOURCE_SITES.index(site) for site in ("O1", "Pz", "FC2")]
_EFFECT_SIZE = 0.35  # change in log amplitude at effect=1
_BAND_EDGES = (4.0, 8.0, 14.0, 31.0)  # Hz, between the five bands whose gains vary
_EFFECT_BANDS = slice(3, 5)  # beta and gamma
_GAINS_SHAPE = (len(SOURCE_SITES), len(_BAND_EDGES) + 1)  # sources, bands
_DRIFT_SECONDS = 5.0
_BACKGROUND = 60.0  # µV²/Hz at 1 Hz
_SENSOR_NOISE = 2.0  # µV

# Each kind of draw has a random stream of its own, so that changing one setting leaves the other draws as they are.
_SUBJECT_STREAM = 1
_SESSION_STREAM = 2
_STIMULUS_STREAM = 3
_TRIAL_STREAM = 4
_TILT_STREAM = 5
_NOISE_STREAM = 6
_AROUSAL_STREAM = 7
_RATING_STREAM = 8
_RESPONSE_STREAM = 9


def simulate_eeg(
    *,
    n_subjects: int = 6,
    n_sessions: int = 2,
    n_trials: int = 9,
    duration: float = 12.0,
    sfreq: float = 200.0,
    effect: float = 1.0,
    subject_spread: float = 0.2,
    session_spread: float = 0.1,
    stimulus_spread: float = 0.0,
    fingerprint: float = 0.1,
    drift: float = 0.1,
    response: float = 0.2,
    graded: bool = False,
    seed: int = 0,
) -> Dataset:
    """Simulate ``n_trials`` trials of ``duration`` seconds for each subject and session.

    Thirty sources with a 1/f spectrum and an alpha peak reach the scalp through a spherical head. Each
    subject, session, stimulus and trial (``fingerprint``) scales every source in every band by its own
    log-normal gain with the given spread; ``drift`` does so slowly within a trial. The class scales beta and
    gamma at frontal, temporal and central sources, by nothing at ``effect=0``. The k-th trial of every session
    shows stimulus k, and the column ``split`` marks the last third of a session as ``test``.

    Each stimulus has a ``valence`` that follows its class and an ``arousal`` that does not; subjects rate both
    from 1 to 9, with noise. At three sources, the share ``response`` of the signal is the same for all who see a
    stimulus. That share rises with the trial's arousal, unless ``effect`` is zero. It adds no power.

    With ``graded``, the ratings act in place of the class, each in proportion to its distance from 5. Valence moves
    within a trial: it is the extra channel ``rating``, whose mean is the trial's ``valence``. It raises beta and
    gamma at left frontal and temporal sources, and lowers them on the right. Arousal raises beta and gamma, and
    lowers alpha, at parietal and occipital sources.

    Signals are made when they are read, so a study of any size takes little memory.

    Args:
        n_subjects: The number of subjects.
        n_sessions: Sessions for each subject.
        n_trials: Trials in each session.
        duration: The length of a trial, in seconds.
        sfreq: The sampling rate in Hz.
        effect: The size of the emotion's effect. At 1, a class changes log amplitude by 0.35.
        subject_spread: The standard deviation of log gains between subjects, and of their dipoles' tilt.
        session_spread: That of log gains between a subject's sessions.
        stimulus_spread: That of log gains between stimuli.
        fingerprint: That of log gains between trials.
        drift: That of log gains within a trial, over 5 s.
        response: The share of variance that is locked to the stimulus at three sources, from 0 to 1.
        graded: Whether the ratings act on the signal, and not the class.
        seed: The seed of all random draws.

    Returns:
        Trials of 62 channels in µV, with the columns ``label``, ``valence``, ``arousal`` and ``split``.

    Examples:
        >>> from emonet.data import simulate_eeg
        >>> trials = simulate_eeg(n_subjects=2, n_sessions=1, n_trials=3, duration=2).trials
        >>> [trial.subject for trial in trials]
        ['01', '01', '01', '02', '02', '02']
        >>> recording = trials[0].recording
        >>> recording.read([0, 1, 2], 0, recording.n_times).shape  # the first three channels
        (3, 400)
    """
    for name, count in {"n_subjects": n_subjects, "n_sessions": n_sessions, "n_trials": n_trials}.items():
        check_count(f"data.{name}", count)
    check_count("data.seed", seed, least=0)
    check_number("data.duration", duration, least=0.1)
    check_number("data.sfreq", sfreq, least=20)
    sizes = {
        "subject_spread": subject_spread,
        "session_spread": session_spread,
        "drift": drift,
        "stimulus_spread": stimulus_spread,
        "fingerprint": fingerprint,
        "effect": effect,
    }
    for name, size in sizes.items():
        check_number(f"data.{name}", size, least=0, most=10)
    check_number("data.response", response, least=0, most=1)
    check_choice("data.graded", graded, (False, True))

    def random(*key: int) -> np.random.Generator:
        return np.random.default_rng([seed, *key])

    n_times = round(duration * sfreq)
    kinds = {"rating": "misc"} if graded else {}
    channels = (*CAP_CHANNELS, *kinds)
    effect_size = effect * _EFFECT_SIZE
    trials: list[Trial] = []
    for key in product(range(1, n_subjects + 1), range(1, n_sessions + 1), range(1, n_trials + 1)):
        subject, session, stimulus = key
        label = list(_EFFECTS)[(stimulus - 1) % len(_EFFECTS)]
        gains = (
            subject_spread * random(_SUBJECT_STREAM, subject).standard_normal(_GAINS_SHAPE)
            + session_spread * random(_SESSION_STREAM, subject, session).standard_normal(_GAINS_SHAPE)
            + stimulus_spread * random(_STIMULUS_STREAM, stimulus).standard_normal(_GAINS_SHAPE)
            + fingerprint * random(_TRIAL_STREAM, *key).standard_normal(_GAINS_SHAPE)
        )
        tilt = subject_spread * random(_TILT_STREAM, subject).standard_normal((len(SOURCE_SITES), 3))

        typical = (_VALENCE[label], random(_AROUSAL_STREAM, stimulus).uniform(1.5, 8.5))
        rating_rng = random(_RATING_STREAM, *key)
        if graded:
            turns, arousal = _graded_ratings(typical, duration, rating_rng)
            valence = _rating_course(turns, n_times, sfreq).mean()
            gains += effect_size * level(arousal) * np.outer(_signs(_BY_AROUSAL), _AROUSAL_BANDS)
        else:
            turns = ()
            valence, arousal = np.clip(typical + _RATING_NOISE * rating_rng.standard_normal(2), 1, 9)
            gains[:, _EFFECT_BANDS] += effect_size * _signs(_EFFECTS[label])[:, None]
        locked = float(np.clip(response * (1 + effect * (arousal - 5) / 4), 0, 1))

        signal = _Signal(gains, tilt, drift, locked, sfreq, n_times, seed, key, turns, effect_size)
        split = "test" if 3 * stimulus > 2 * n_trials else "train"
        name = f"sub-{subject:02d}_ses-{session}_trial-{stimulus:02d}"
        trials.append(
            Trial(
                Recording(name, float(sfreq), channels, n_times, signal.read, kinds, identity=signal.identity),
                id=str(len(trials) + 1),
                origin=f"simulated trial {name}",
                onset=0.0,
                duration=n_times / sfreq,
                subject=f"{subject:02d}",
                session=str(session),
                stimulus=f"{stimulus:02d}",
                columns={"label": label, "valence": f"{valence:.2f}", "arousal": f"{arousal:.2f}", "split": split},
            )
        )
    return Dataset("simulated EEG", trials, simulated=True)


def _signs(sites: Mapping[str, int]) -> np.ndarray:
    """Give the sign of an effect at every source, shape (sources,). It is 0 at those that ``sites`` does not name."""
    return np.array([sites.get(site, 0) for site in SOURCE_SITES])


def _graded_ratings(
    typical: tuple[float, float], duration: float, rng: np.random.Generator
) -> tuple[tuple[float, ...], float]:
    """Draw one viewer's valence at each of its turns, and their arousal, around what is ``typical`` of a stimulus.

    Subjects have no bias of their own: a model could learn it by recognising them, even without an effect.
    """
    valence, arousal = (np.array(typical) - 5) / 5 + rng.normal(0, 0.35, 2)
    wander = rng.normal(0, 0.5, math.ceil(duration / _RATING_SECONDS) + 1)
    # Clipping would pile ratings up at 1 and 9.
    return tuple((5 + 4 * np.tanh(valence + wander)).tolist()), 5 + 4 * math.tanh(arousal)


def _rating_course(turns: Sequence[float], n_times: int, sfreq: float) -> np.ndarray:
    """Interpolate a moving rating between its turns, shape (times,)."""
    return np.interp(np.arange(n_times) / sfreq, _RATING_SECONDS * np.arange(len(turns)), turns)


@dataclass(frozen=True, eq=False)
class _Signal:
    """The parameters from which one trial's signal is synthesised.

    Attributes:
        gains: Log amplitudes, shape (sources, bands).
        tilt: What is added to each dipole's outward direction, shape (sources, 3).
        locked: The share of variance that is locked to the stimulus, at the responding sources.
        turns: The valence of a graded trial, every ``_RATING_SECONDS``. Other trials have none.
        effect_size: The change in log amplitude for each level of that valence.
    """

    gains: np.ndarray
    tilt: np.ndarray
    drift: float
    locked: float
    sfreq: float
    n_times: int
    seed: int
    key: tuple[int, int, int]  # subject, session and stimulus
    turns: tuple[float, ...]
    effect_size: float

    @property
    def identity(self) -> str:
        digest = hashlib.sha256(self.gains.tobytes() + self.tilt.tobytes()).hexdigest()
        graded = (self.turns, self.effect_size) if self.turns else ()
        return repr((digest, self.drift, self.locked, self.sfreq, self.n_times, self.seed, self.key, *graded))

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        return _latest(self)[list(picks), start:stop]

    def synthesize(self) -> np.ndarray:
        """Give the signal in µV, shape (channels, times). A graded trial has its rating as a last channel."""
        rng = np.random.default_rng([self.seed, _NOISE_STREAM, *self.key])
        freqs = fft.rfftfreq(self.n_times, 1 / self.sfreq)
        spectrum = fft.rfft(self._white_noise(rng)) * self._amplitudes(freqs)
        sources = fft.irfft(spectrum, self.n_times)
        if self.turns:
            rating = _rating_course(self.turns, self.n_times, self.sfreq)
            self._add_valence(sources, spectrum, freqs, rating)
        self._add_drift(sources, rng)

        scalp = _SENSOR_NOISE * rng.standard_normal((len(CAP_CHANNELS), self.n_times), dtype=np.float32)
        # einsum keeps NumPy's BLAS threads asleep; awake, they would fight torch's for the cores.
        scalp += np.einsum("cs,st->ct", mixing_matrix(self.tilt).astype(np.float32), sources.astype(np.float32))
        if self.turns:
            return np.vstack([scalp, rating], dtype=np.float32)
        return scalp

    def _white_noise(self, rng: np.random.Generator) -> np.ndarray:
        """Draw unit noise (sources, times), part of which is the same for all who see the stimulus."""
        white = rng.standard_normal((len(SOURCE_SITES), self.n_times))
        _, _, stimulus = self.key
        stimulus_rng = np.random.default_rng([self.seed, _RESPONSE_STREAM, stimulus])
        shared = stimulus_rng.standard_normal((len(_RESPONDING), self.n_times))
        white[_RESPONDING] = np.sqrt(1 - self.locked) * white[_RESPONDING] + np.sqrt(self.locked) * shared
        return white

    def _amplitudes(self, freqs: np.ndarray) -> np.ndarray:
        """Give the filter (sources, frequencies) for a 1/f spectrum with an alpha peak, largest at the back."""
        alpha = np.array([[25.0 if site[0] in "PO" else 6.0] for site in SOURCE_SITES])
        density = _BACKGROUND / np.maximum(freqs, 0.5) + alpha * np.exp(-0.5 * (freqs - 10.0) ** 2)
        bands = np.digitize(freqs, _BAND_EDGES)
        return np.sqrt(density * self.sfreq / 2) * np.exp(self.gains)[:, bands]

    def _add_valence(self, sources: np.ndarray, spectrum: np.ndarray, freqs: np.ndarray, rating: np.ndarray) -> None:
        """Scale the beta and gamma of ``sources`` by the moving rating, in place."""
        signs = _signs(_BY_VALENCE)
        affected = signs != 0
        beta_edge = _BAND_EDGES[_EFFECT_BANDS.start - 1]
        fast = fft.irfft(spectrum[affected] * (freqs >= beta_edge), self.n_times)
        log_gain = self.effect_size * np.outer(signs[affected], level(rating))
        sources[affected] += fast * np.expm1(log_gain)

    def _add_drift(self, sources: np.ndarray, rng: np.random.Generator) -> None:
        """Scale each source by a slowly changing gain, in place."""
        times = np.arange(self.n_times) / self.sfreq
        knots = np.arange(0, times[-1] + _DRIFT_SECONDS, _DRIFT_SECONDS)
        for source in sources:
            source *= np.exp(self.drift * np.interp(times, knots, rng.standard_normal(len(knots))))


# A trial is read in many slices, so the last one is kept.
_latest = lru_cache(maxsize=1)(_Signal.synthesize)
