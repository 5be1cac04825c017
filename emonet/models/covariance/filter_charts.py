"""Charts of spatial filters: their maps, the class spectra of what they pass, and their clusters."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from emonet.display import Chart, Line, Panel, ScalpMap
from emonet.features.spd import matrix_power
from emonet.models.base import TrainingView

_SHOWN = 6
_TRIALS_A_CLASS = 12
_FILTERS = (
    "Each column is one component, the most important first. A positive weight means that more of its power speaks "
    "for the {} named. The filter mixes the channels and also cancels noise, so look to the pattern for where the "
    "activity shows on the scalp. A map's overall sign and scale mean nothing."
)
_SPECTRA = " The spectra are of the trials that the filters were fitted on, so they overstate how far classes differ."
_CLUSTERS = (
    "The leading filters of every decoder, grouped by shape, whatever their sign. A large cluster is a filter that "
    "keeps coming back. Where decoders share training data, that is weaker evidence than a replication."
)


class Filter(NamedTuple):
    weights: np.ndarray
    pattern: np.ndarray
    importance: float
    band: int
    favours: int


def leading_filters(view: TrainingView) -> list[Filter]:
    found = [
        Filter(weights, pattern, float(importance), offset + int(band), int(label))
        for offset, member in enumerate(view.members)
        for weights, pattern, importance, band, label in zip(
            *(tensor.cpu().numpy() for tensor in vars(member.components()).values()), strict=True
        )
    ]
    return sorted(found, key=lambda each: -abs(each.importance))[:_SHOWN]


def filter_chart(view: TrainingView) -> Iterator[Chart]:
    if not (filters := leading_filters(view)):
        return
    bands, study = list(view.windows.frontend.features.bands.items()), view.windows.study
    outputs = study.targets or study.classes
    freqs, spectra = (np.empty(0), {}) if study.targets else class_spectra(view, filters)
    columns = []
    for index, each in enumerate(filters):
        (name, (low, high)), first = bands[each.band], index == 0
        shown, title = (
            (freqs >= low) & (freqs <= high),
            f"{each.importance:+.2g} for {outputs[each.favours]}\nband {name}",
        )
        lines = [Line(freqs[shown], own[index, shown], label, k) for k, (label, own) in enumerate(spectra.items())]
        maps = (
            Panel([ScalpMap(each.weights)], "", "filter" * first, title),
            Panel([ScalpMap(each.pattern)], "", "pattern" * first),
        )
        columns.append([*maps, Panel(lines, "Hz", "power (dB)" * first)] if lines else list(maps))
    title, caption = "Spatial filters and their patterns", _FILTERS.format("rating" if study.targets else "class")
    if spectra:
        title, caption = (
            "Spatial filters, their patterns, and class spectra of the filtered training signals",
            caption + _SPECTRA,
        )
    yield Chart("filters", title, list(zip(*columns, strict=True)), (2.1, 1.9), caption=caption)


def class_spectra(view: TrainingView, filters: Sequence[Filter]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Give frequencies in Hz, and each class's spectra (filters, frequencies) in dB, averaged over trials."""
    from scipy.signal import periodogram  # slow to import, and inference does without it

    study, frontend = view.windows.study, view.windows.frontend
    trials = {trial.id: trial for trial in study.trials}
    rows = view.windows.table.loc[view.rows].drop_duplicates("trial")
    chosen = sorted(i for _, own in rows.groupby("label") for i in own.index[:: -(-len(own) // _TRIALS_A_CLASS)])
    levels: dict[str, list[np.ndarray]] = {}
    for _, row in rows.loc[chosen].iterrows():
        trial, bank = trials[row["trial"]], torch.from_numpy(np.array([each.weights for each in filters]))
        if (centre := view.windows.centres.centre_of(row)) is not None:  # the filters expect whitened channels
            bank = (matrix_power(centre, -0.5)[[each.band for each in filters]] @ bank[..., None])[..., 0]
        windows = next(frontend.signals(trial.recording, (trial.onset, trial.duration)))
        freqs, power = periodogram((bank @ windows).numpy(), frontend.sfreq, "hann")
        levels.setdefault(row["label"], []).append(10 * np.log10(power.mean(axis=0) + 1e-30))
    return freqs, {label: np.mean(levels[label], axis=0) for label in study.classes if label in levels}


def cluster_filters(filters: np.ndarray, n_clusters: int) -> tuple[np.ndarray, np.ndarray]:
    """Cluster rows (filters, channels) by k-means, whatever their signs. Gives centres and sizes, largest first.

    A filter and its negative are the same filter, so each is flipped to agree with its cluster, in turns.
    """
    from sklearn.cluster import KMeans

    unit = filters / np.linalg.norm(filters, axis=1, keepdims=True).clip(1e-30)
    outer = (unit[:, :, None] * unit[:, None, :]).reshape(len(unit), -1)  # blind to sign, for a start
    n_clusters = min(n_clusters, len(np.unique(outer.round(4), axis=0)))
    labels = KMeans(n_clusters, n_init=5, random_state=0).fit_predict(outer)
    centres = np.array([np.linalg.svd(unit[labels == k], full_matrices=False)[2][0] for k in range(n_clusters)])
    centres *= np.sign(centres[np.arange(n_clusters), np.abs(centres).argmax(axis=1)])[:, None]
    aligned = unit * np.sign((unit * centres[labels]).sum(axis=1, keepdims=True))
    fitted = KMeans(n_clusters, init=centres, n_init=1).fit(aligned)
    sizes = np.bincount(fitted.labels_, minlength=n_clusters)
    order = np.argsort(-sizes, kind="stable")
    return fitted.cluster_centers_[order], sizes[order]


def cluster_chart(views: Iterable[TrainingView], over: str) -> Iterator[Chart]:
    if filters := [each.weights for view in views for each in leading_filters(view)]:
        clusters = zip(*cluster_filters(np.array(filters), _SHOWN), strict=True)
        maps = [Panel([ScalpMap(centre)], title=f"{size} of {len(filters)} filters") for centre, size in clusters]
        yield Chart(
            "filter-clusters", f"k-means clusters of filters over {over}", [maps], (1.9, 1.8), caption=_CLUSTERS
        )
