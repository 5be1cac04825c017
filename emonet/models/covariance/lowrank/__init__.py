"""Fixed low-rank logistic regression (Yano and Suyama 2016): the model, its objective, and two solvers."""

from emonet.models.covariance.lowrank.model import LowRank

__all__ = ["LowRank"]
