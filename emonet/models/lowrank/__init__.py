"""Fixed low-rank logistic regression (Yano and Suyama 2016): the model, its objective, and two solvers."""

from emonet.models.lowrank.model import LowRank

__all__ = ["LowRank"]
