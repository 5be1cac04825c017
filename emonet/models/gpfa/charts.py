"""What the report shows of latent trajectories, and of the evidence at each time step."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from emonet.display import Chart, Line, Panel, Rule

_MOST_LATENTS = 3
_SINGLE_TRIALS = 3  # of each class


def trajectory_chart(paths: Tensor, labels: np.ndarray, classes: Sequence[str], rate: float, where: str) -> Chart:
    """Show orthonormalised trajectories (trials, latents, steps): each class's mean, and a few single trials.

    ``labels`` holds each trial's class by name, ``rate`` is in steps a second, and ``where`` goes into the title.
    """
    times = (np.arange(paths.shape[-1]) + 0.5) / rate
    trials_by_class = {}
    for colour, name in enumerate(classes):
        if name in labels:
            trials_by_class[colour] = paths.cpu().numpy()[labels == name]

    panels = []
    for latent in range(min(paths.shape[1], _MOST_LATENTS)):
        lines = []
        for colour, trials in trials_by_class.items():
            mean = trials[:, latent].mean(axis=0)
            error = 2 * trials[:, latent].std(axis=0) / len(trials) ** 0.5
            lines.append(Line(times, trials[:_SINGLE_TRIALS, latent].T, "", colour, "faint"))
            lines.append(Line(times, mean, classes[colour], colour, band=(mean - error, mean + error)))
        panels.append(Panel(lines, "seconds", f"latent {latent + 1}"))
    if len(panels) > 1:
        panels.append(_plane_panel(trials_by_class))

    title = f"Latent trajectories ({where})"
    caption = (
        "Latents are the activity that channels share, the strongest first; their signs are arbitrary. Bands hold "
        "two standard errors around each class's mean. Faint lines are single trials, and show how fast a latent moves."
    )
    rows = [panels[:2], panels[2:]] if len(panels) == 4 else [panels]
    return Chart("trajectories", title, rows, (4.2, 2.3), caption=caption)


def _plane_panel(trials_by_class: dict[int, np.ndarray]) -> Panel:
    """Draw each class's mean path in the plane of the first two latents, with a dot at its start."""
    lines = []
    for colour, trials in trials_by_class.items():
        mean = trials.mean(axis=0)
        lines.append(Line(mean[0], mean[1], "", colour, "solid"))
        lines.append(Line(mean[0, :1], mean[1, :1], "", colour, "dots"))
    return Panel(lines, "latent 1", "latent 2", "means, from the dot")


def evidence_chart(
    evidence: np.ndarray, weights: Tensor | None, labels: np.ndarray, classes: Sequence[str], rate: float, bands: str
) -> Chart:
    """Show how much each step favours the true class.

    Args:
        evidence: Log-likelihoods, shape (trials, steps, classes).
        weights: Shape (trials, steps), or None if they are uniform.
        labels: Each trial's class, by name.
        classes: The names of all classes.
        rate: Steps a second.
        bands: Their names, for the title.
    """
    times = (np.arange(evidence.shape[1]) + 0.5) / rate
    lines = []
    for index, name in enumerate(classes):
        if name in labels:
            advantage = evidence[..., index] - evidence.mean(axis=-1)
            lines.append(Line(times, advantage[labels == name].mean(axis=0), name, index))
    rows = [[Panel([*lines, Rule(0)], "seconds", "nats above the mean class")]]
    caption = (
        "How much each step favours a trial's own class. The model was fitted to these trials, so their evidence "
        "lies above zero even without an effect."
    )
    if weights is not None:
        mean_weights = Line(times, weights.mean(dim=0).cpu().numpy() * len(times))
        rows.append([Panel([mean_weights, Rule(0)], "seconds", "mean weight")])
        caption += " Below is the weight that each step gets, where 1 is even."
    title = f"Evidence for the true class in training trials ({bands})"
    return Chart("evidence", title, rows, (6.5, 2.3), caption=caption)
