"""Ratings from 1 to 9 whose effect on a simulated signal is in proportion to them."""

import numpy as np
from numpy.typing import ArrayLike


def level(ratings: ArrayLike) -> np.ndarray:
    """Give each rating's signed distance from 5, in units of 2.5: a rating of 7.5 has the same effect as a class."""
    return (np.asarray(ratings) - 5) / 2.5


def draw_ratings(signs: ArrayLike, rng: np.random.Generator, graded: bool) -> np.ndarray:
    """Draw a rating above or below 5 for each sign. Unless ``graded``, none lies between 4 and 6."""
    least_distance = 0.01 if graded else 1
    return 5 + np.asarray(signs) * rng.uniform(least_distance, 4, np.shape(signs))
