"""Preprocess signals, cut windows and compute features: batched functions on tensors."""

from emonet.features.covariances import Covariance, covariance
from emonet.features.entropy import DifferentialEntropy, differential_entropy
from emonet.features.maps import scalp_maps
from emonet.features.spectra import BandPower, Spectrum, power_spectrum
from emonet.features.temporal import TimeStatistics

__all__ = [
    "BandPower",
    "Covariance",
    "DifferentialEntropy",
    "Spectrum",
    "TimeStatistics",
    "covariance",
    "differential_entropy",
    "power_spectrum",
    "scalp_maps",
]
