"""Preprocess signals, cut windows and compute features: batched functions on tensors."""

from emonet.features.entropy import DifferentialEntropy, differential_entropy
from emonet.features.maps import scalp_maps

__all__ = ["DifferentialEntropy", "differential_entropy", "scalp_maps"]
