"""Gaussian-process factor analysis, and the decoders that Huang (2021) builds on it."""

from emonet.models.gpfa.decoder import GPFADecoder
from emonet.models.gpfa.model import GPFA

__all__ = ["GPFA", "GPFADecoder"]
