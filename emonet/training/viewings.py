"""New training sequences, mixed from several people's viewings of one stimulus.

A viewing is the response that all viewers share, plus a part of the viewer's own. A sum of k viewings over √k has as
much of the second as one viewing, and the difference of two has nothing else. Both give a person who does not exist.
"""

import numpy as np

_NOISE_SHARE = 0.5  # of a mixture's variance, which comes from the difference
_OFFSET = 0.5  # how much of the difference's mean over time is added again: slow errors are what a sum cannot average


class Viewings:
    """Draws the mixtures of one fit's training sequences.

    Args:
        groups: For each sequence, a number that it shares with those that it may be mixed with, shape (sequences,).
        most: The most viewings in a mixture. No mixture holds over half of its group, or all would be alike.

    Attributes:
        n_mixed: The number of viewings in each sequence's mixture. With one, it stays as it is.
    """

    def __init__(self, groups: np.ndarray, most: int) -> None:
        _, self._groups, sizes = np.unique(groups, return_inverse=True, return_counts=True)
        self._most = most
        self._size = sizes[self._groups]
        self._first = (sizes.cumsum() - sizes)[self._groups]  # where its group starts, once they are sorted
        self.n_mixed = np.clip(self._size // 2, 1, most)

    def draw(self, seed: int) -> np.ndarray:
        """Draw the sequences that go into each mixture, shape (sequences, most + 2).

        They are the sequence itself, others of its group, and last the two of any one group whose difference is added.
        """
        random = np.random.default_rng(seed)
        n_sequences = len(self._groups)
        shuffled = np.lexsort((random.random(n_sequences), self._groups))  # by group, and at random within each
        place = shuffled.argsort() - self._first
        following = (place[:, None] + np.arange(max(self._most, 2))) % self._size[:, None]
        partners = shuffled[self._first[:, None] + following]
        donors = np.arange(n_sequences)
        is_mixed = self.n_mixed > 1
        donors[is_mixed] = random.permutation(donors[is_mixed])
        return np.hstack([partners[:, : self._most], partners[donors, :2]])

    def coefficients(self) -> np.ndarray:
        """Give the factors on what ``draw`` gives, shape (sequences, 2, most + 2).

        The first row is for the sequences themselves, and the second for their means over time.
        """
        n_mixed = self.n_mixed[:, None]
        noise_share = np.where(n_mixed > 1, _NOISE_SHARE, 0.0)
        difference = np.array([1, -1]) / np.sqrt(2)
        coefficients = np.zeros((len(n_mixed), 2, self._most + 2))
        coefficients[:, 0, :-2] = np.where(np.arange(self._most) < n_mixed, np.sqrt((1 - noise_share) / n_mixed), 0.0)
        coefficients[:, 0, -2:] = np.sqrt(noise_share) * difference
        coefficients[:, 1, -2:] = np.where(n_mixed > 1, _OFFSET * difference, 0.0)
        return coefficients
