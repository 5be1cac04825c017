"""Preprocess signals, cut windows and compute features: batched functions on tensors."""

from emonet.features.covariances import Covariance, covariance
from emonet.features.entropy import DifferentialEntropy, differential_entropy
from emonet.features.maps import scalp_maps

__all__ = ["Covariance", "DifferentialEntropy", "covariance", "differential_entropy", "scalp_maps"]
