"""What a model may know of its training windows besides their class, such as their session."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd
from torch import Tensor

from emonet.data.study import Study, presentation_order
from emonet.errors import InputError, listing

Computed = Callable[[np.ndarray], np.ndarray]  # from the indices of the training trials to a value for every trial


class TrialColumns:
    """Gives the fields ``names`` for any rows of features. ``row_trials`` names the trial of each row."""

    def __init__(
        self, names: Iterable[str], study: Study, row_trials: np.ndarray, computed: dict[str, Computed]
    ) -> None:
        table = study.table
        # Two people's first sessions have nothing in common.
        self._table = table.assign(session=table["subject"] + "/" + table["session"], order=presentation_order(study))
        self._trial = pd.Index(table["trial"]).get_indexer(row_trials)
        self._computed = computed
        filled = [name for name in self._table if (self._table[name] != "").all()]
        missing = set(names) - {*filled, *computed}
        if missing:
            raise InputError(
                f"The model groups trials by {listing(sorted(missing))}, which not every trial of {study.name} has. "
                f"Fill that column, or set model.groups to two of {listing(['isc', *filled], 20)}."
            )

    def __call__(self, names: Iterable[str], rows: Tensor) -> Mapping[str, np.ndarray]:
        trials = self._trial[rows.numpy()]
        columns = {}
        for name in names:
            if name in self._computed:
                of_every_trial = self._computed[name](trials)
            else:
                of_every_trial = self._table[name].to_numpy()
            columns[name] = of_every_trial[trials]
        return columns
