"""Simulated depth probes, whose fast activity waxes and wanes with a few latent envelopes."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import lru_cache
from itertools import product
from string import ascii_uppercase

import numpy as np
from scipy import fft

from emonet.data.recording import Event, Recording
from emonet.data.simulate.graded import draw_ratings, level
from emonet.data.trial import Baseline, Dataset, Trial
from emonet.errors import InputError, as_list, check_choice, check_count, check_number

FAULTS = ("flat", "white", "loud", "faint", "ringing")
TIMESCALES = (0.6, 0.3, 0.15)  # seconds

_QUADRANTS = {"H-": (-1, 1), "L+": (1, -1), "H+": (1, 1), "L-": (-1, -1)}  # signs of valence and arousal
_BEFORE = 2.0  # seconds of rest before a trial
_AFTER = 1.0  # and after it
_FAST = 13.0  # Hz; the envelopes scale what lies above
_LOADING = 0.35  # of each latent on log power
# The sizes of the effects ``shared``, ``private`` and ``timescale`` at 1.
_SHIFT = 0.3
_PRIVATE = 0.25
_SLOWING = 0.3
_SOUND_SECONDS = 0.5
_FAULT_GAINS = {"flat": 0, "white": 0, "loud": 30, "faint": 0.02, "ringing": 1}  # of a broken contact's true signal

# Each kind of draw has a random stream of its own, so that changing one setting leaves the other draws as they are.
_TRIAL_STREAM = 1
_FAULT_STREAM = 2
_NOISE_STREAM = 3
_LOADING_STREAM = 4


def simulate_ieeg(
    *,
    n_trials: int = 80,
    quadrants: Sequence[str] = ("H-", "L+"),
    n_probes: int = 6,
    n_contacts: int = 16,
    n_broken: int = 5,
    duration: float = 6.1,
    sfreq: float = 400.0,
    shared: float = 1.0,
    private: float = 0.0,
    timescale: float = 0.0,
    gating: float = 0.5,
    graded: bool = False,
    seed: int = 0,
) -> Dataset:
    """Simulate one patient, whose ``n_trials`` trials of ``duration`` seconds take turns among ``quadrants``.

    Each contact has a 1/f spectrum, and shares noise and hum with its probe. Above 13 Hz, its log power follows
    three Gaussian processes with the ``TIMESCALES``. Three effects can be planted, each absent at 0:

    - ``shared``: valence and arousal shift the mean of one latent each. The share ``gating`` of that shift follows
      the stimulus envelope, which is the channel ``sound``. The annotation ``peak`` marks its maximum.
    - ``private``: the log power of every fourth contact fluctuates by itself, in other contacts for each quadrant.
    - ``timescale``: the latents are slower under positive valence, and faster under negative.

    With ``graded``, the ratings fill their quadrant, and ``shared`` and ``timescale`` follow their distance from 5,
    not just their side of it. Valence and arousal are independent only if all four quadrants are used.

    ``n_broken`` contacts take turns among the ``FAULTS``; ``broken_contacts`` names them.

    Returns:
        Trials of ``n_probes * n_contacts`` contacts in µV at ``sfreq`` Hz, and the channel ``sound``. Each has the
        2 s before it as its baseline, and the columns ``label`` (its quadrant), ``valence`` and ``arousal``.

    Examples:
        >>> from emonet.data import simulate_ieeg
        >>> trials = simulate_ieeg(n_trials=4, n_probes=1, n_contacts=4, n_broken=0).trials
        >>> [trial.columns["label"] for trial in trials]
        ['H-', 'L+', 'H-', 'L+']
        >>> trials[0].recording.channels
        ('LA1', 'LA2', 'LA3', 'LA4', 'sound')
    """
    for name, count in {"n_trials": n_trials, "n_probes": n_probes, "n_contacts": n_contacts}.items():
        check_count(f"data.{name}", count)
    check_count("data.n_broken", n_broken, least=0)
    check_count("data.seed", seed, least=0)
    check_number("data.duration", duration, least=0.5)
    check_number("data.sfreq", sfreq, least=100)
    check_number("data.gating", gating, least=0, most=1)
    check_choice("data.graded", graded, (False, True))
    for name, size in {"shared": shared, "private": private, "timescale": timescale}.items():
        check_number(f"data.{name}", size, least=0, most=10)
    quadrants = as_list(quadrants)
    for quadrant in quadrants or [""]:  # an empty list is refused too
        check_choice("data.quadrants", quadrant, _QUADRANTS)
    if n_probes > len(ascii_uppercase) or 4 * n_broken > n_probes * n_contacts:
        raise InputError(
            "The simulator takes at most 26 data.n_probes, and a quarter of the contacts as data.n_broken."
        )

    n_times = round((_BEFORE + duration + _AFTER) * sfreq)
    kinds = dict.fromkeys(_contacts(n_probes, n_contacts), "seeg") | {"sound": "misc"}
    trials = []
    for number in range(1, n_trials + 1):
        label = quadrants[(number - 1) % len(quadrants)]
        rng = np.random.default_rng([seed, _TRIAL_STREAM, number])
        peak = _BEFORE + duration * rng.uniform(0.15, 0.85)
        valence, arousal = draw_ratings(_QUADRANTS[label], rng, graded)
        levels = tuple(level([valence, arousal]).tolist()) if graded else _QUADRANTS[label]
        signal = _Signal(
            label=label,
            levels=levels,
            n_probes=n_probes,
            n_contacts=n_contacts,
            n_broken=n_broken,
            n_times=n_times,
            sfreq=sfreq,
            peak=peak,
            shared=shared,
            private=private,
            timescale=timescale,
            gating=gating,
            seed=seed,
            number=number,
        )
        recording = Recording(
            name=f"sub-01_trial-{number:02d}",
            sfreq=float(sfreq),
            channels=tuple(kinds),
            n_times=n_times,
            read=signal.read,
            kinds=kinds,
            identity=repr(astuple(signal)),
            annotations=(Event(peak, 0.0, "peak"),),
        )
        trial = Trial(
            recording,
            id=str(number),
            origin=f"simulated trial {recording.name}",
            onset=_BEFORE,
            duration=duration,
            subject="01",
            session="1",
            stimulus=f"{number:02d}",
            columns={"label": label, "valence": f"{valence:.2f}", "arousal": f"{arousal:.2f}"},
            baseline=Baseline(recording, 0.0, _BEFORE),
        )
        trials.append(trial)
    return Dataset("simulated iEEG", trials, simulated=True)


def broken_contacts(n_probes: int = 6, n_contacts: int = 16, n_broken: int = 5, seed: int = 0) -> dict[str, str]:
    """Map the contacts that ``simulate_ieeg`` breaks to their faults."""
    rng = np.random.default_rng([seed, _FAULT_STREAM])
    chosen = rng.permutation(_contacts(n_probes, n_contacts))[:n_broken]
    return {str(name): FAULTS[index % len(FAULTS)] for index, name in enumerate(chosen)}


def _contacts(n_probes: int, n_contacts: int) -> list[str]:
    return [f"L{letter}{n}" for letter, n in product(ascii_uppercase[:n_probes], range(1, n_contacts + 1))]


class _Noise:
    """Draws stationary Gaussian noise of ``n_times`` samples, shaped in the frequency domain at ``freqs``."""

    def __init__(self, rng: np.random.Generator, n_times: int, sfreq: float) -> None:
        self._rng = rng
        self._n_times = n_times
        self._n_fft = fft.next_fast_len(n_times, real=True)
        self.freqs = fft.rfftfreq(self._n_fft, 1 / sfreq)

    def coloured(self, n_rows: int, gain: np.ndarray) -> np.ndarray:
        """Draw rows whose spectrum has the amplitude ``gain``, and whose variance is its mean square."""
        real_and_imaginary = self._rng.standard_normal((n_rows, len(self.freqs), 2), np.float32)
        white = real_and_imaginary.view(np.complex64)[..., 0]
        spectrum = white * (gain * np.sqrt(self._n_fft / 2)).astype(np.float32)
        return fft.irfft(spectrum, self._n_fft)[:, : self._n_times]

    def smooth(self, n_rows: int, seconds: float) -> np.ndarray:
        """Draw Gaussian processes of unit variance, with a squared-exponential kernel of that timescale."""
        gain = np.exp(-np.minimum((np.pi * self.freqs * seconds) ** 2, 30))
        return self.coloured(n_rows, gain / np.sqrt(np.mean(gain**2)))


@dataclass(frozen=True)
class _Signal:
    """The parameters of one trial with its rest. ``peak`` is the time of the loudest sound, in seconds."""

    label: str
    levels: tuple[float, ...]  # of valence and arousal
    n_probes: int
    n_contacts: int
    n_broken: int
    n_times: int
    sfreq: float
    peak: float
    shared: float
    private: float
    timescale: float
    gating: float
    seed: int
    number: int

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        return _latest(self)[list(picks), start:stop]

    def synthesize(self) -> np.ndarray:
        """Give the contacts in µV and then the sound, shape (contacts + 1, times)."""
        rng = np.random.default_rng([self.seed, _NOISE_STREAM, self.number])
        noise = _Noise(rng, self.n_times, self.sfreq)
        times = np.arange(self.n_times) / self.sfreq
        in_trial = (times >= _BEFORE) & (times < times[-1] - _AFTER)
        sound = in_trial * np.exp(-0.5 * ((times - self.peak) / _SOUND_SECONDS) ** 2)
        log_power = self._log_power(noise, in_trial, sound)

        pink = 400 / np.maximum(noise.freqs, 1.0) ** 0.9  # about 30 µV in all
        slow = noise.coloured(len(log_power), pink * (noise.freqs < _FAST))
        fast = noise.coloured(len(log_power), pink * (noise.freqs >= _FAST))
        signal = slow + np.exp(log_power / 2) * fast
        hum = 5 * np.sin(2 * np.pi * (60 * times + rng.random()))
        common_to_probe = noise.coloured(self.n_probes, pink) + hum
        signal += common_to_probe.repeat(self.n_contacts, axis=0)
        self._break_contacts(signal, noise)
        return np.concatenate([signal, sound[None].astype(np.float32)])

    def _log_power(self, noise: _Noise, in_trial: np.ndarray, sound: np.ndarray) -> np.ndarray:
        """Draw the log power of the fast activity, shape (contacts, times), with the three planted effects."""
        levels = np.array(self.levels)
        slowing = np.exp(_SLOWING * self.timescale * levels[0])
        latents = np.concatenate([noise.smooth(1, seconds * slowing) for seconds in TIMESCALES])
        drive = (1 - self.gating) * in_trial + self.gating * sound / sound[in_trial].mean()
        latents[:2] += _SHIFT * self.shared * levels[:, None] * drive

        loading_rng = np.random.default_rng([self.seed, _LOADING_STREAM])
        loadings = _LOADING * loading_rng.standard_normal((self.n_probes * self.n_contacts, len(TIMESCALES)))
        log_power = np.einsum("cl,lt->ct", loadings.astype(np.float32), latents)

        quadrant = list(_QUADRANTS).index(self.label)
        private_rows = log_power[quadrant :: len(_QUADRANTS)]  # a view
        private_rows += 2 * _PRIVATE * self.private * in_trial * noise.smooth(len(private_rows), 0.04)
        return log_power

    def _break_contacts(self, signal: np.ndarray, noise: _Noise) -> None:
        """Give the broken contacts their faults, in place."""
        names = _contacts(self.n_probes, self.n_contacts)
        for name, fault in broken_contacts(self.n_probes, self.n_contacts, self.n_broken, self.seed).items():
            row = signal[names.index(name)]
            row *= _FAULT_GAINS[fault]
            if fault == "white":
                row += noise.coloured(1, np.full_like(noise.freqs, 30))[0]
            elif fault == "ringing":
                resonance = 600 * np.exp(-0.5 * np.minimum(((noise.freqs - 25) / 4) ** 2, 30))
                row += noise.coloured(1, resonance)[0]
            elif fault == "flat":
                row[:] = 0  # not the -0.0 that scaling a negative sample leaves


# A trial is read in many slices, so the last one is kept.
_latest = lru_cache(maxsize=1)(_Signal.synthesize)
