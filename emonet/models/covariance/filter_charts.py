"""Charts of spatial filters: their maps, the class spectra of what they pass, and their clusters."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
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
    """One spatial filter of a decoder.

    Attributes:
        weights: The weight of each channel, shape (channels,).
        pattern: How the component shows on the channels, shape (channels,).
        importance: The component's signed weight in the model.
        band: Index of its band.
        output: Index of the class or the rating that it bears on.
    """

    weights: np.ndarray
    pattern: np.ndarray
    importance: float
    band: int
    output: int


def leading_filters(view: TrainingView) -> list[Filter]:
    """Give a decoder's most important filters, over all its bands."""
    filters = []
    # With a model for each band, every model numbers its own band 0.
    for first_band, model in enumerate(view.members):
        components = model.components()
        rows = zip(
            components.filters.cpu().numpy(),
            components.patterns.cpu().numpy(),
            components.weights.tolist(),
            components.bands.tolist(),
            components.classes.tolist(),
            strict=True,
        )
        for weights, pattern, importance, band, output in rows:
            filters.append(Filter(weights, pattern, importance, first_band + band, output))
    filters.sort(key=lambda component: -abs(component.importance))
    return filters[:_SHOWN]


def filter_chart(view: TrainingView) -> Iterator[Chart]:
    """Chart a column for each leading filter: its map, its pattern and, for classes, their spectra."""
    filters = leading_filters(view)
    if not filters:
        return
    study = view.windows.study
    bands = list(view.windows.frontend.features.bands.items())
    output_names = study.targets or study.classes

    filter_row = []
    pattern_row = []
    for component in filters:
        band_name, _ = bands[component.band]
        heading = f"{component.importance:+.2g} for {output_names[component.output]}\nband {band_name}"
        filter_row.append(Panel([ScalpMap(component.weights)], title=heading))
        pattern_row.append(Panel([ScalpMap(component.pattern)]))
    rows = [_labelled(filter_row, "filter"), _labelled(pattern_row, "pattern")]

    if study.targets:
        title = "Spatial filters and their patterns"
        caption = _FILTERS.format("rating")
    else:
        title = "Spatial filters, their patterns, and class spectra of the filtered training signals"
        caption = _FILTERS.format("class") + _SPECTRA
        rows.append(_labelled(_spectrum_panels(view, filters), "power (dB)"))
    yield Chart("filters", title, rows, (2.1, 1.9), caption=caption)


def _labelled(row: Sequence[Panel], ylabel: str) -> list[Panel]:
    """Label the y axis of a row's first panel."""
    return [row[0]._replace(ylabel=ylabel), *row[1:]]


def _spectrum_panels(view: TrainingView, filters: Sequence[Filter]) -> list[Panel]:
    """Give a panel for each filter, with a line for each class over the filter's band."""
    band_edges = list(view.windows.frontend.features.bands.values())
    freqs, spectra = class_spectra(view, filters)
    panels = []
    for index, component in enumerate(filters):
        low, high = band_edges[component.band]
        in_band = (freqs >= low) & (freqs <= high)
        lines = []
        for colour, (label, power) in enumerate(spectra.items()):
            lines.append(Line(freqs[in_band], power[index, in_band], label, colour))
        panels.append(Panel(lines, xlabel="Hz"))
    return panels


def class_spectra(view: TrainingView, filters: Sequence[Filter]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Give frequencies in Hz, and each class's spectra (filters, frequencies) in dB, averaged over trials."""
    from scipy.signal import periodogram  # slow to import, and inference does without it

    study = view.windows.study
    frontend = view.windows.frontend
    trials = {trial.id: trial for trial in study.trials}
    weights = torch.from_numpy(np.array([component.weights for component in filters]))
    bands = [component.band for component in filters]

    spectra: dict[str, list[np.ndarray]] = {}
    for _, row in _sample_trials(view).iterrows():
        trial = trials[row["trial"]]
        centre = view.windows.centres.centre_of(row)
        trial_weights = weights
        if centre is not None:  # the filters expect whitened channels
            whiteners = matrix_power(centre, -0.5)[bands]
            trial_weights = (whiteners @ weights[..., None])[..., 0]
        windows = next(frontend.signals(trial.recording, (trial.onset, trial.duration)))
        freqs, power = periodogram((trial_weights @ windows).numpy(), frontend.sfreq, "hann")
        decibels = 10 * np.log10(power.mean(axis=0) + 1e-30)
        spectra.setdefault(row["label"], []).append(decibels)
    return freqs, {label: np.mean(spectra[label], axis=0) for label in study.classes if label in spectra}


def _sample_trials(view: TrainingView) -> pd.DataFrame:
    """Give a row for each of up to ``_TRIALS_A_CLASS`` training trials of every class, evenly spaced."""
    trials = view.windows.table.loc[view.rows].drop_duplicates("trial")
    chosen: list[int] = []
    for _, class_trials in trials.groupby("label"):
        step = math.ceil(len(class_trials) / _TRIALS_A_CLASS)
        chosen.extend(class_trials.index[::step])
    return trials.loc[sorted(chosen)]


def cluster_filters(filters: np.ndarray, n_clusters: int) -> tuple[np.ndarray, np.ndarray]:
    """Cluster filters by k-means, whatever their signs and scales.

    A filter and its negative are the same filter. So a first clustering, of outer products, ignores the signs. Each
    filter is then flipped to agree with its cluster, and the filters themselves are clustered.

    Args:
        filters: Shape (filters, channels).
        n_clusters: Most clusters. There are fewer if there are fewer distinct filters.

    Returns:
        The centres (clusters, channels) and the sizes (clusters,), the largest cluster first.
    """
    from sklearn.cluster import KMeans

    unit_filters = filters / np.linalg.norm(filters, axis=1, keepdims=True).clip(1e-30)
    outer_products = (unit_filters[:, :, None] * unit_filters[:, None, :]).reshape(len(filters), -1)
    n_distinct = len(np.unique(outer_products.round(4), axis=0))
    n_clusters = min(n_clusters, n_distinct)
    labels = KMeans(n_clusters, n_init=5, random_state=0).fit_predict(outer_products)
    centres = np.array([_principal_axis(unit_filters[labels == cluster]) for cluster in range(n_clusters)])

    signs = np.sign((unit_filters * centres[labels]).sum(axis=1, keepdims=True))
    kmeans = KMeans(n_clusters, init=centres, n_init=1).fit(unit_filters * signs)
    sizes = np.bincount(kmeans.labels_, minlength=n_clusters)
    order = np.argsort(-sizes, kind="stable")
    return kmeans.cluster_centers_[order], sizes[order]


def _principal_axis(rows: np.ndarray) -> np.ndarray:
    """Give the first right singular vector, signed so that its largest entry is positive."""
    _, _, axes = np.linalg.svd(rows, full_matrices=False)
    axis = axes[0]
    return axis * np.sign(axis[np.abs(axis).argmax()])


def cluster_chart(views: Iterable[TrainingView], over: str) -> Iterator[Chart]:
    """Chart the clusters of several decoders' leading filters. ``over`` is "folds" or "subjects"."""
    filters: list[np.ndarray] = []
    for view in views:
        filters.extend(component.weights for component in leading_filters(view))
    if not filters:
        return
    centres, sizes = cluster_filters(np.array(filters), _SHOWN)
    panels = []
    for centre, size in zip(centres, sizes, strict=True):
        panels.append(Panel([ScalpMap(centre)], title=f"{size} of {len(filters)} filters"))
    yield Chart("filter-clusters", f"k-means clusters of filters over {over}", [panels], (1.9, 1.8), caption=_CLUSTERS)
