"""What the report shows of a tracker."""

from typing import Any

import numpy as np

from emonet.data.study import presentation_order
from emonet.display import Chart, Line, Panel, Rule, Spans
from emonet.models.base import TrainingView
from emonet.models.tracker.filtering import interval
from emonet.models.tracker.scaling import median

_MOST_BINS = 5000


def state_chart(tracker: Any, view: TrainingView) -> Chart:
    """Show the muscles and the state of the first training subject, with its windows end to end in their order."""
    study, table = view.windows.study, view.windows.table.loc[view.rows]
    subject, each = table["subject"].iloc[0], view.windows.x.shape[-1] - tracker.n_before
    order = dict(zip(study.table["trial"], presentation_order(study), strict=True))
    own = table[table["subject"] == subject].sort_values("trial", key=lambda trials: trials.map(order), kind="stable")
    own = own[: max(_MOST_BINS // each, 1)]
    x = view.windows.x[own.index.to_numpy(copy=True)][..., tracker.n_before :].permute(1, 2, 0, 3).flatten(2)
    times, length = np.arange(x.shape[-1]) / tracker.rate, each / tracker.rate
    bins = x.to(tracker.theta.device)
    mean, low, high = interval(tracker.smooth(tracker.drive(bins, median(bins))))[0].T.cpu().numpy()
    spans = [
        Spans([(place * length, length) for place in np.flatnonzero(own["label"] == name)], name, colour)
        for colour, name in enumerate(study.classes)
    ]
    names = getattr(view.windows.frontend.features, "muscles", study.channels)
    shown = list(zip(names, tracker.signs or [1], x[:, 0].numpy(), strict=False))  # those behind the first state
    rows = [[Panel([Line(times, power), *spans], "", "log power", name)] for name, _, power in shown]
    state = Line(times, mean, "state, with its 95% interval", band=(low, high))
    rows.append([Panel([state, Rule(0), *spans], "seconds of trials", "state")])
    moves = " and ".join(f"{'rises' if sign > 0 else 'falls'} with {name}" for name, sign, _ in shown)
    caption = (
        f"The state {moves}; zero is this subject's median. Shading gives each trial's class. The rests between "
        "trials are cut out, so the power can jump where two meet. These are training trials, and show no score."
    )
    title = f"The state of subject {subject}, over its trials in their order"
    return Chart("valence", title, rows, (11, 1.8), caption=caption)
