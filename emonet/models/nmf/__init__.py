"""Non-negative matrix factorisation of spectra, plain and by groups (Hajlaoui 2018)."""

from emonet.models.nmf.group import GNMF
from emonet.models.nmf.model import NMF

__all__ = ["GNMF", "NMF"]
