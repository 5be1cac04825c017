"""Simulated EMG of the zygomaticus, whose power follows a hidden valence."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from emonet.data.recording import Recording
from emonet.data.simulate.graded import draw_ratings, level
from emonet.data.trial import Baseline, Dataset, Trial
from emonet.errors import check_choice, check_count, check_number

_REST = 5.0  # seconds before each trial, and after the last
_BIN = 0.5  # seconds
_RHO = 0.9  # autocorrelation of the slow part of the log power, from bin to bin
_WANDER = 0.4  # standard deviation of that part
_JITTER = 0.3  # standard deviation of the white part
_RESPONSE = 0.35  # change in log power at effect=1, for a rating 2.5 from the middle
_RISE = 1.0  # seconds
# Arousal's change in log amplitude at effect=1: up in the upper half of the spectrum, and down in the lower.
_TILT = 0.15

# Separate random streams keep the signal's noise the same however the ratings are drawn.
_RATING_STREAM = 1
_NOISE_STREAM = 2


def simulate_emg(
    *,
    n_subjects: int = 6,
    n_trials: int = 16,
    duration: float = 20.0,
    sfreq: float = 512.0,
    effect: float = 1.0,
    hum: float = 50.0,
    rectified: bool = False,
    graded: bool = False,
    seed: int = 0,
) -> Dataset:
    """Simulate one unbroken recording a subject: ``n_trials`` trials of ``duration`` seconds, with rest between.

    Half of the trials have a ``valence`` above 5 and the label ``high``, in a random order. The log power of the
    muscle wanders as a first-order process, and moves with the rating, by nothing at ``effect=0``. Subjects differ
    in level and in how much they respond. The signal has mains ``hum`` at that frequency and its third harmonic,
    or is a smooth envelope if it is ``rectified``.

    With ``graded``, valence fills its scale, with no gap around 5. Each trial also has an ``arousal``, which moves
    power from low to high frequencies and adds none. A rectified signal has no spectrum to show it.

    Args:
        n_subjects: The number of subjects.
        n_trials: Trials for each subject.
        duration: The length of a trial, in seconds.
        sfreq: The sampling rate in Hz.
        effect: The size of the ratings' effect. At 1, a valence of 7.5 raises log power by about 0.35.
        hum: The mains frequency in Hz.
        rectified: Whether to give the envelope in place of the raw signal.
        graded: Whether valence fills its scale, and arousal is added.
        seed: The seed of all random draws.

    Returns:
        Trials of the channel ``zygomaticus`` in µV. Each has the 2.5 s before it as its baseline.

    Examples:
        >>> from emonet.data import simulate_emg
        >>> trials = simulate_emg(n_subjects=1, n_trials=4, duration=5).trials
        >>> sorted(trial.columns["label"] for trial in trials)
        ['high', 'high', 'low', 'low']
        >>> trials[0].baseline.duration
        2.5
    """
    check_count("data.n_subjects", n_subjects)
    check_count("data.n_trials", n_trials, least=2)
    check_count("data.seed", seed, least=0)
    check_number("data.duration", duration, least=_BIN)
    check_number("data.sfreq", sfreq, least=20)
    check_number("data.effect", effect, least=0, most=20)
    check_number("data.hum", hum, least=0)
    check_choice("data.graded", graded, (False, True))
    trials: list[Trial] = []
    for subject in range(1, n_subjects + 1):
        rng = np.random.default_rng([seed, _RATING_STREAM, subject])
        signs = rng.permutation(np.resize([-1, 1], n_trials))
        ratings = tuple(draw_ratings(signs, rng, graded).round(2).tolist())
        arousals = tuple(rng.uniform(1, 9, n_trials).round(2).tolist()) if graded else ()
        signal = _Signal(ratings, arousals, duration, sfreq, effect, hum, rectified, seed, subject)
        name = f"sub-{subject:02d}"
        kinds = {"zygomaticus": "emg"}
        identity = repr(astuple(signal))
        recording = Recording(name, sfreq, tuple(kinds), signal.n_times, signal.read, kinds, identity=identity)
        for number, (rating, onset) in enumerate(zip(ratings, signal.onsets.tolist(), strict=True), 1):
            columns = {"label": "high" if rating > 5 else "low", "valence": f"{rating:.2f}"}
            if graded:
                columns["arousal"] = f"{arousals[number - 1]:.2f}"
            trial = Trial(
                recording,
                id=str(len(trials) + 1),
                origin=f"simulated trial {number} of {name}",
                onset=onset,
                duration=duration,
                subject=f"{subject:02d}",
                session="1",
                stimulus=f"{number:02d}",
                columns=columns,
                baseline=Baseline(recording, onset - _REST / 2, _REST / 2),
            )
            trials.append(trial)
    return Dataset("simulated EMG", trials, simulated=True)


@dataclass(frozen=True)
class _Signal:
    """The parameters from which one subject's recording is synthesised."""

    ratings: tuple[float, ...]
    arousals: tuple[float, ...]
    duration: float
    sfreq: float
    effect: float
    hum: float
    rectified: bool
    seed: int
    subject: int

    @property
    def onsets(self) -> np.ndarray:
        return _REST + (self.duration + _REST) * np.arange(len(self.ratings))

    @property
    def n_times(self) -> int:
        return round((self.onsets[-1] + self.duration + _REST) * self.sfreq)

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        return _latest(self)[list(picks), start:stop]

    def levels(self, ratings: Sequence[float], times: np.ndarray) -> np.ndarray:
        """Give the level of the trial's rating at each time, and 0 at rest."""
        levels = np.zeros_like(times)
        for rating, onset in zip(ratings, self.onsets, strict=True):
            levels[(times >= onset) & (times < onset + self.duration)] = level(rating)
        return levels

    def synthesize(self) -> np.ndarray:
        """Give the signal in µV, shape (1, times)."""
        rng = np.random.default_rng([self.seed, _NOISE_STREAM, self.subject])
        times = np.arange(self.n_times) / self.sfreq
        amplitude = self._envelope(times, rng)
        white = rng.standard_normal(self.n_times)
        if self.rectified:
            return (amplitude * np.exp(0.2 * white))[None]
        carrier = self._carrier(white, times)
        hum = 30 * np.sin(2 * np.pi * self.hum * times) + 10 * np.sin(2 * np.pi * 3 * self.hum * times)
        baseline_wander = 40 * np.sin(2 * np.pi * 0.2 * times)
        return (amplitude * carrier / carrier.std() + hum + baseline_wander)[None]

    def _envelope(self, times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the muscle's amplitude at each time. It is constant within each bin."""
        from scipy.signal import lfilter  # slow to import

        bins = np.arange(0, times[-1] + _BIN, _BIN)
        # The muscle follows the rating with the time constant _RISE.
        decay = np.exp(-_BIN / _RISE)
        followed = lfilter([1 - decay], [1, -decay], self.levels(self.ratings, bins))
        responsiveness = rng.lognormal(0, 0.3)
        response = _RESPONSE * self.effect * responsiveness * followed
        wander = lfilter([_WANDER * np.sqrt(1 - _RHO**2)], [1, -_RHO], rng.standard_normal(len(bins)))
        resting_level = rng.normal(4, 0.6)
        log_power = resting_level + response + wander + _JITTER * rng.standard_normal(len(bins))
        return np.exp(log_power / 2)[(times / _BIN).astype(int)]

    def _carrier(self, white: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Shape white noise to a spectrum that peaks at 60 Hz, and tilt it about its median frequency by arousal."""
        freqs = fft.rfftfreq(self.n_times, 1 / self.sfreq)
        spectrum = fft.rfft(white) * freqs / (freqs**2 + 60**2)
        carrier = fft.irfft(spectrum, self.n_times)
        if not self.arousals:
            return carrier
        cumulative_power = np.cumsum(np.abs(spectrum) ** 2)
        upper = fft.irfft(spectrum * (cumulative_power > cumulative_power[-1] / 2), self.n_times)
        lower = carrier - upper
        tilt = _TILT * self.effect * self.levels(self.arousals, times)
        # The two halves have equal power, so the divisor keeps the total as it was.
        return (upper * np.exp(tilt) + lower * np.exp(-tilt)) / np.sqrt(np.cosh(2 * tilt))


# A recording is read in many slices, so the last one is kept.
_latest = lru_cache(maxsize=1)(_Signal.synthesize)
