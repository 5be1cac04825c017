"""What the report shows of a tracker."""

from typing import Any

import numpy as np
import pandas as pd

from emonet.data.study import presentation_order
from emonet.display import Chart, Line, Panel, Rule, Spans
from emonet.models.base import TrainingView
from emonet.models.tracker.filtering import interval
from emonet.models.tracker.scaling import median

_MOST_BINS = 5000


def state_chart(tracker: Any, view: TrainingView) -> Chart:
    """Show the muscles and the state of the first training subject, with its windows end to end in their order."""
    study = view.windows.study
    bins_per_window = view.windows.x.shape[-1] - tracker.n_before
    table = _first_subject_in_order(view)[: max(_MOST_BINS // bins_per_window, 1)]
    subject = table["subject"].iloc[0]
    windows = view.windows.x[table.index.to_numpy(copy=True)][..., tracker.n_before :]
    x = windows.permute(1, 2, 0, 3).flatten(2)  # (muscles, 2, bins)
    times = np.arange(x.shape[-1]) / tracker.rate

    bins = x.to(tracker.theta.device)
    state = tracker.smooth(tracker.drive(bins, median(bins)))
    mean, low, high = interval(state)[0].T.cpu().numpy()

    duration = bins_per_window / tracker.rate
    shading = []
    for colour, name in enumerate(study.classes):
        onsets = np.flatnonzero(table["label"] == name) * duration
        shading.append(Spans([(onset, duration) for onset in onsets], name, colour))

    muscles = getattr(view.windows.frontend.features, "muscles", study.channels)
    signs = tracker.signs or [1]  # without signs, only the first muscle drives the state that is shown
    rows = []
    effects = []
    for muscle, sign, power in zip(muscles, signs, x[:, 0].numpy(), strict=False):
        rows.append([Panel([Line(times, power), *shading], "", "log power", muscle)])
        effects.append(f"rises with {muscle}" if sign > 0 else f"falls with {muscle}")
    state_line = Line(times, mean, "state, with its 95% interval", band=(low, high))
    rows.append([Panel([state_line, Rule(0), *shading], "seconds of trials", "state")])
    moves = " and ".join(effects)
    caption = (
        f"The state {moves}; zero is this subject's median. Shading gives each trial's class. The rests between "
        "trials are cut out, so the power can jump where two meet. These are training trials, and show no score."
    )
    title = f"The state of subject {subject}, over its trials in their order"
    return Chart("valence", title, rows, (11, 1.8), caption=caption)


def _first_subject_in_order(view: TrainingView) -> pd.DataFrame:
    """Give the table of the first subject's training windows, in the order of presentation."""
    study = view.windows.study
    table = view.windows.table.loc[view.rows]
    table = table[table["subject"] == table["subject"].iloc[0]]
    order = dict(zip(study.table["trial"], presentation_order(study), strict=True))
    return table.sort_values("trial", key=lambda trials: trials.map(order), kind="stable")
