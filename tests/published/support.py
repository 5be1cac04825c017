"""Small runs of a user's network."""

from functools import cache

import emonet
from tests.own_models import read_epochs


@cache
def epochs():
    """Three subjects with six trials of 4 s each, on eight channels at 200 Hz."""
    return read_epochs()


def evaluate(model, **settings):
    quick = {"trainer__max_epochs": 1, "trainer__accelerator": "cpu", "validation__use": 0, "new_stimuli": False}
    return emonet.evaluate(epochs(), model=model, **(quick | settings))
