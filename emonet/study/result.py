"""What a run gives."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from emonet.errors import InputError, listing
from emonet.inference.decoder import Decoder
from emonet.report.notebook import as_html, as_text, plot_scores


@dataclass(frozen=True, repr=False)
class Result:
    """What ``evaluate`` gives. In a notebook it shows as a table.

    Attributes:
        scores: The content of results.json.
        predictions: Every held-out window, as in predictions.csv.
        decoders: The decoders fitted on everything: each subject's under a per-subject protocol, or one under ``None``.

    Examples:
        >>> import emonet
        >>> from emonet.data import simulate_eeg
        >>> data = simulate_eeg(n_subjects=3, n_sessions=1, n_trials=3, duration=2)
        >>> result = emonet.evaluate(data, "knn", new_stimuli=False)
        >>> list(result.scores["per_subject"])
        ['01', '02', '03']
        >>> len(result.predictions)  # 9 trials of 2 windows
        18
        >>> result.decoder.classes
        ['negative', 'neutral', 'positive']
        >>> result.decoder.save("knn.ckpt")
    """

    scores: dict[str, Any]
    predictions: pd.DataFrame
    decoders: dict[str | None, Decoder]

    @property
    def decoder(self) -> Decoder:
        """The decoder fitted on everything."""
        if not self.decoders:
            raise InputError("This run was finished before, and its model gets no checkpoint. Name a new out.")
        if len(self.decoders) > 1:
            raise InputError(
                f"Each subject has a decoder of its own. Take result.decoders[...]: {listing(self.decoders)}."
            )
        return next(iter(self.decoders.values()))

    def plot(self) -> Any:
        """Give a Matplotlib figure of each subject's score, beside the confusions or the predicted ratings."""
        return plot_scores(self.scores, self.predictions)

    def __repr__(self) -> str:
        return as_text(self.scores)

    def _repr_html_(self) -> str:
        return as_html(self.scores)
