"""What a checkpoint knows of its training signal, and how new windows compare with it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from emonet.data.channels.matching import most_rebuilt
from emonet.features.quality.measures import Fault, Quality

OK = "ok"

_STRAY = 5.0  # training windows this many times louder or fainter than the median one set no limit
# People differ. So a limit lies this many times beyond the median, and this many times beyond 99% of training.
_BEYOND_MEDIAN = 3.0
_BEYOND_MOST = 1.5
_AVERAGED = 0.02  # ``Quality.common`` below this shows an average reference
_NOT_AVERAGED = 0.1
_FEWEST_FOR_REFERENCE = 4  # channels
# The rise in log amplitude, for each head radius of distance from an electrode, that shows a reference there.
_SLOPE = 0.7
_SLOPE_FROM_SILENT = 0.4
_FEWEST_WINDOWS = 10
_FEWEST_WINDOWS_WITH_SILENT = 3

_CAUSES = {
    "amplitude": "are much louder or fainter than in training, as after a movement or a dropout",
    "artefact": "have a channel that is much louder than any in training, as after a knock on an electrode",
    "noise": "have much more fast activity than in training, as from muscles or interference",
}


@dataclass(frozen=True)
class Profile:
    """A few statistics of the training windows. ``Quality`` explains the measures.

    Attributes:
        amplitude: That of the median window, in µV.
        lowest: The amplitude below which a window is flagged, as a multiple of ``amplitude``.
        highest: The same above.
        highest_peak: The same for the loudest channel.
        highest_roughness: The same for the roughness.
        common: That of the median window, or ``None`` if it says nothing of the reference.
        shape: Each channel's typical amplitude, as the logarithm of its ratio to the median channel's.
    """

    amplitude: float
    lowest: float
    highest: float
    highest_peak: float
    highest_roughness: float
    common: float | None
    shape: list[float]

    @classmethod
    def fit(cls, quality: Quality, on_scalp: bool, is_rereferenced: bool) -> "Profile":
        """Take the statistics of training windows. If preprocessing changes the reference, any will do."""
        typical = max(float(np.median(quality.amplitude)), 1e-12)
        if on_scalp:  # muscles, in contrast, do span orders of magnitude
            is_usual = (quality.amplitude < _STRAY * typical) & (quality.amplitude > typical / _STRAY)
            quality = quality[is_usual] if is_usual.any() else quality

        def upper_limit(values: np.ndarray) -> float:
            median, most = np.quantile(values, [0.5, 0.99])
            return float(max(_BEYOND_MEDIAN * median, _BEYOND_MOST * most) / typical)

        shows_reference = on_scalp and not is_rereferenced and quality.ranges.shape[1] >= _FEWEST_FOR_REFERENCE
        return cls(
            amplitude=typical,
            lowest=min(1 / _BEYOND_MEDIAN, float(np.quantile(quality.amplitude, 0.01)) / typical / _BEYOND_MOST),
            highest=upper_limit(quality.amplitude),
            highest_peak=upper_limit(quality.peak),
            highest_roughness=upper_limit(quality.roughness),
            common=float(np.median(quality.common)) if shows_reference else None,
            shape=_shape(quality).tolist(),
        )

    def adapted_to(self, quality: Quality) -> "Profile":
        """Move the limits to the gain of one person's windows, for a decoder that is adapted to those."""
        return replace(self, amplitude=max(float(np.median(quality.amplitude)), 1e-12))

    def labels(self, quality: Quality, channels: Sequence[str]) -> np.ndarray:
        """Give each window's ``quality``: "ok", or its gravest cause. ``channels`` name those that were measured."""
        labels = self._causes(quality).astype(object)
        faults = quality.faults
        for row in np.flatnonzero(faults.any(axis=1) & ((labels == OK) | ~quality.sound)):
            names = " ".join(channels[index] for index in np.flatnonzero(faults[row]).tolist())
            labels[row] = f"repaired: {names}" if quality.sound[row] else f"bad: {names}"
        return labels

    def _causes(self, quality: Quality) -> np.ndarray:
        amplitude = quality.amplitude / self.amplitude
        tests = {
            "amplitude": (amplitude < self.lowest) | (amplitude > self.highest),
            "artefact": quality.peak / self.amplitude > self.highest_peak,
            "noise": quality.roughness / self.amplitude > self.highest_roughness,
            "reference": self._has_other_reference(quality),
        }
        return np.select(list(tests.values()), list(tests), OK)

    def _has_other_reference(self, quality: Quality) -> np.ndarray:
        if self.common is not None and self.common > _NOT_AVERAGED:
            return quality.common < _AVERAGED
        if self.common is not None and self.common < _AVERAGED:
            # A bad channel upsets the average by itself.
            return (quality.common > _NOT_AVERAGED) & ~quality.faults.any(axis=1)
        return np.zeros(len(quality), bool)

    def complaints(self, quality: Quality, scalp: Mapping[str, Sequence[float]]) -> dict[str, str]:
        """Give the likely cause and the remedy, for each way in which one recording differs from training.

        ``scalp`` has the direction of each measured channel, or nothing if they are not on the scalp.
        """
        causes = self._causes(quality)
        found = {}
        ratio = np.median(quality.amplitude) / self.amplitude
        if not self.lowest <= ratio <= self.highest:
            found["gain"] = (
                f"its amplitude is {ratio:.3g} times that of the training data, so predictions are unreliable. "
                "Unless that soon passes, check its unit and the amplifier's gain, or train with adapt=subject "
                "and use --calibrate."
            )
        else:
            for cause, text in _CAUSES.items():
                count = np.count_nonzero(causes == cause)
                if count:
                    found[cause] = (
                        f"{count} of {len(quality)} window(s) {text}. Their quality is '{cause}': leave them out."
                    )
        sign = self._sign_of_other_reference(quality, scalp)
        if sign:
            found["reference"] = (
                f"its reference differs from training: {sign}. Export it as the training data was, or train with "
                "preprocess.reference=average, which suits any."
            )
        return found

    def _sign_of_other_reference(self, quality: Quality, scalp: Mapping[str, Sequence[float]]) -> str | None:
        if self.common is None:
            return None
        if self._has_other_reference(quality).mean() > 0.5:
            which = "it has" if np.median(quality.common) < _AVERAGED else "the training data had"
            return f"only {which} an average reference"
        if not most_rebuilt(len(scalp)) or len(quality) < _FEWEST_WINDOWS_WITH_SILENT:  # too little to show a pattern
            return None

        # A signal grows with the distance from its reference, and that electrode itself is flat or not in the file.
        is_silent = np.isin(quality.faults, [Fault.FLAT, Fault.ABSENT]).all(axis=0)
        is_good = np.mean(quality.faults > 0, axis=0) < 0.5
        if is_good.mean() < 0.5:
            return None
        directions = np.array(list(scalp.values()))
        distances = np.linalg.norm(directions[:, None] - directions[is_good], axis=-1)
        distances -= distances.mean(axis=1, keepdims=True)
        change = (_shape(quality) - self.shape)[is_good]
        slopes = distances @ change / np.square(distances).sum(axis=1).clip(1e-12)
        is_likely = is_silent & (slopes > _SLOPE_FROM_SILENT)
        if not is_likely.any() and len(quality) >= _FEWEST_WINDOWS:
            is_likely = slopes > _SLOPE
        if not is_likely.any():
            return None
        return f"it seems to lie at or near {list(scalp)[np.where(is_likely, slopes, 0).argmax()]}"


def _shape(quality: Quality) -> np.ndarray:
    ratios = quality.ranges.clip(1e-12) / quality.amplitude[:, None].clip(1e-12)
    return np.median(np.log(ratios), axis=0)
