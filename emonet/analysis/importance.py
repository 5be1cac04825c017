"""Which channels and bands a decoder uses, by swapping each for that of another window.

The swap is made in the signal, so it serves any features and any model.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from emonet.display import Bars, Chart, Panel, ScalpMap
from emonet.evaluation.protocols import Fold
from emonet.features.bands import EEG_BANDS, Bands
from emonet.features.frontend.extraction import StudyWindows
from emonet.features.frontend.pipeline import Extractor
from emonet.inference.decoder import Decoder
from emonet.notes import note

ALL = "all"
Cell = tuple[str, str]  # the channel and the band that are swapped; either may be ALL

_WORK = 1.2e7  # numbers of features that a report may compute
_FEWEST_WINDOWS = 96
_MOST_WINDOWS = 400
_MOST_TRIALS = 200
_SHUFFLES = 999
_AT_ONCE = 1 << 22  # samples
_LEVEL = 0.05
_FOUND = (
    "Shown is the held-out evidence for the true label that is lost, where that is more than under shuffled labels "
    "(p at most 0.05, corrected for all). Correlated channels share their credit."
)
_NOTHING = "None matters more than under shuffled labels, so nothing is shown."
_UNLABELLED = "Shown is how much of the model's own verdict is lost. Without labels, that does not make it right."


@dataclass(frozen=True)
class Importance:
    """``table`` has a row for each ``channel`` and ``band``, either of which may be ``ALL``, with its ``importance``.

    With labels it has ``p``, corrected for all rows. ``n_windows`` were used, each without the windows before it.
    """

    table: pd.DataFrame
    n_windows: int
    labelled: bool

    def charts(self) -> Iterator[Chart]:
        values = self.table["importance"]
        reading = _UNLABELLED
        if self.labelled:
            significant = self.table["p"] <= _LEVEL
            values = values.where(significant, 0.0)
            reading = _FOUND if significant.any() else _NOTHING
        caption = f"Each was swapped for that of another window, in {self.n_windows} windows. {reading}"
        shown = self.table.assign(value=values)

        channels = shown[shown["channel"] != ALL]
        limit = float(channels["value"].abs().max()) or 1.0
        maps = [
            Panel([ScalpMap(of_band["value"].to_numpy(), limit)], title=band)
            for band, of_band in channels.groupby("band", sort=False)
        ]
        yield Chart("importance", "Importance of each channel", [maps], (1.7, 1.7), (limit, "evidence lost"), caption)
        bands = shown[shown["channel"] == ALL]
        if len(bands):
            bars = Panel([Bars(list(bands["band"]), {"": list(bands["value"])})], "band", "evidence lost")
            yield Chart("importance-bands", "Importance of each band, over all channels", [[bars]], caption=caption)


def importance_charts(
    decoder_of: Callable[[Fold], Decoder], windows: StudyWindows, folds: Sequence[Fold], seed: int
) -> Iterator[Chart]:
    """The charts of a report. Nothing is computed until they are asked for."""
    if _FEWEST_WINDOWS * len(windows.study.channels) * _n_features(windows) > 10 * _WORK:
        note("These features are too costly for the report to map what the model uses. emonet explain does it.")
    elif not windows.study.trials[0].supplied:
        yield from importance(decoder_of, windows, folds, seed).charts()


def importance(
    decoder_of: Callable[[Fold], Decoder],
    windows: StudyWindows,
    folds: Sequence[Fold],
    seed: int,
    n_windows: int | None = None,
    labelled: bool = True,
) -> Importance:
    """Measure on an even sample of the folds' test windows. By default its size is what a few seconds allow."""
    windows = windows.with_fixed_adaptation()
    study = windows.study
    rng = np.random.default_rng(seed)
    bands = _bands(windows)
    cells = _cells(windows, bands, at_any_cost=bool(n_windows))
    if not n_windows:
        n_windows = int(np.clip(_WORK / len(cells) / _n_features(windows), _FEWEST_WINDOWS, _MOST_WINDOWS))
    sample, per_trial = _sample(windows.table, folds, n_windows, rng)

    # A window is swapped with one of its own subject, unless that could never have another label.
    blocks = pd.factorize(sample["subject"])[0]
    if labelled and not study.targets and (sample.groupby("subject")["label"].nunique() == 1).all():
        blocks = np.zeros(len(sample), int)
    partner = np.arange(len(sample))
    for rows in pd.Series(blocks).groupby(blocks).indices.values():
        partner[rows] = rng.permutation(rows)

    extractor = Extractor([features.frontend for features in windows.features.values()])
    signals = _signals(extractor, windows, sample)
    masks = _masks(cells, study.channels, bands, signals, windows.frontend.sfreq)
    outputs = np.zeros((len(sample), len(masks), len(study.targets or study.classes)))
    for fold_index, rows in sample.groupby("fold").indices.items():
        decoder = decoder_of(folds[fold_index])
        for row in rows:
            swapped = _swapped(signals[row].to(decoder.device), signals[partner[row]].to(decoder.device), masks)
            outputs[row] = _outputs(decoder, extractor, windows, sample.iloc[row], swapped)

    if study.targets:
        truth = sample[study.targets].to_numpy() if labelled else outputs[:, 0]
        scale = truth.std(axis=0).clip(1e-12)
        truth = truth / scale
        outputs = outputs / scale
    elif labelled:
        truth = (sample["label"].to_numpy()[:, None] == np.array(study.classes)).astype(float)
    else:
        truth = np.exp(outputs[:, 0])
    contrast = truth - pd.DataFrame(truth.astype(float)).groupby(blocks).transform("mean").to_numpy()
    lost = outputs[:, :1] - outputs[:, 1:]
    table = pd.DataFrame(cells, columns=["channel", "band"])
    table["importance"] = np.einsum("wk,wck->c", contrast, lost) / len(sample)
    if labelled:
        contrast_by_trial = contrast.reshape(-1, per_trial, contrast.shape[-1])
        lost_by_trial = lost.reshape(-1, per_trial, *lost.shape[1:])
        table["p"] = _corrected_p(contrast_by_trial, lost_by_trial, blocks[::per_trial], rng)
    return Importance(table, len(sample), labelled)


def _n_features(windows: StudyWindows) -> int:
    return sum(features.x.shape[1:].numel() for features in windows.features.values())


def _bands(windows: StudyWindows) -> Bands:
    """The features' own bands if they have several. One band over time, such as a muscle's, is not divided."""
    kinds = [features.frontend.features for features in windows.features.values()]
    if len(kinds) == 1 and kinds[0].separable and len(kinds[0].bands) > 1:
        return kinds[0].bands
    if all(kind.bands and kind.timed for kind in kinds):
        return {}
    return {name: edges for name, edges in EEG_BANDS.items() if edges[1] <= windows.frontend.sfreq / 2}


def _cells(windows: StudyWindows, bands: Bands, at_any_cost: bool) -> list[Cell]:
    """List what is swapped. Where features are costly, a channel is swapped in all bands at once."""
    channels = windows.study.channels
    cost = _FEWEST_WINDOWS * len(channels) * len(bands) * _n_features(windows)
    bands_of_channel = list(bands) if bands and (at_any_cost or cost <= _WORK) else [ALL]
    return [(channel, band) for band in bands_of_channel for channel in channels] + [(ALL, band) for band in bands]


def _sample(
    table: pd.DataFrame, folds: Sequence[Fold], count: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, int]:
    """Give about ``count`` rows by trial, each with the index of a ``fold`` that tests it, and the rows a trial."""
    tested = pd.concat([table.loc[fold.test].assign(fold=index) for index, fold in enumerate(folds)])
    tested = tested.drop_duplicates("window")
    rows_of_trial = tested.groupby("trial", sort=False).indices
    trials_of_subject = tested.groupby("subject", sort=False)["trial"].unique()
    most_subjects = max(count // 8, 1)
    trials_of_subject = trials_of_subject.iloc[:: math.ceil(len(trials_of_subject) / most_subjects)]
    per_subject = max(min(count // 2, _MOST_TRIALS) // len(trials_of_subject), 2)
    chosen = [trial for trials in trials_of_subject for trial in rng.permutation(list(trials))[:per_subject]]

    longest = max(map(len, rows_of_trial.values()))
    per_trial = max(min(count // len(chosen), longest), 1)
    rows = []
    for trial in chosen:
        evenly_spaced = np.linspace(0, len(rows_of_trial[trial]) - 1, per_trial).round().astype(int)
        rows.append(rows_of_trial[trial][evenly_spaced])
    return tested.iloc[np.concatenate(rows)], per_trial


def _signals(extractor: Extractor, windows: StudyWindows, sample: pd.DataFrame) -> Tensor:
    """Give the preprocessed signal of each sampled window, shape (windows, rows, times)."""
    trials = {trial.id: trial for trial in windows.study.trials}
    signals = []
    for name, onset in zip(sample["trial"], sample["onset"], strict=True):
        trial = trials[name]
        span = (onset, windows.frontend.window.length or trial.duration)
        signals.append(next(extractor.signals(windows.frontend.cleaned(trial.recording), span))[0])
    shortest = min(signal.shape[1] for signal in signals)
    return torch.stack([signal[:, :shortest] for signal in signals])


def _masks(cells: list[Cell], channels: list[str], bands: Bands, signals: Tensor, sfreq: float) -> Tensor:
    """Give (1 + cells, rows, frequencies): what each cell swaps, after a first that swaps nothing."""
    freqs = torch.fft.rfftfreq(signals.shape[-1], 1 / sfreq, device="cpu")
    masks = torch.zeros(1 + len(cells), signals.shape[1], len(freqs), dtype=torch.bool, device="cpu")
    for mask, (channel, band) in zip(masks[1:], cells, strict=True):
        low, high = bands.get(band, (0, sfreq))
        rows = slice(len(channels)) if channel == ALL else channels.index(channel)
        mask[rows] = (freqs >= low - 0.5) & (freqs < high + 0.5)
    return masks


def _swapped(signal: Tensor, other: Tensor, masks: Tensor) -> Iterator[Tensor]:
    """Yield, in blocks (masks, rows, times), the signal with the part under each mask taken from the other."""
    change = torch.fft.rfft(other - signal)
    for block in masks.split(max(1, _AT_ONCE // signal.numel())):
        yield signal + torch.fft.irfft(change * block.to(change.device), signal.shape[-1])


@torch.no_grad()
def _outputs(
    decoder: Decoder, extractor: Extractor, windows: StudyWindows, window: pd.Series, swapped: Iterator[Tensor]
) -> np.ndarray:
    """Decode the swapped versions of one window, adapted as the window itself was. Gives (masks, outputs)."""
    of_blocks = [extractor.features_of(block) for block in swapped]
    inputs = []
    for index, features in enumerate(windows.features.values()):
        x = torch.cat([of_block[index] for of_block in of_blocks])
        adaptation = features.centres.adaptation_of(window)
        if adaptation is not None:
            x = adaptation.begin(features.frontend.features)(x.cpu())
        inputs.append(x)
    return decoder.outputs(*inputs)


def _corrected_p(contrast: np.ndarray, lost: np.ndarray, blocks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Shuffle whole trials' labels within blocks, and compare each cell with the largest of all cells in a shuffle.

    Args:
        contrast: The truth, less its block's mean, shape (trials, windows, outputs).
        lost: What each swap takes from the outputs, shape (trials, windows, cells, outputs).
        blocks: Shape (trials,).
    """
    # The importance that each trial's outputs would have with each other trial's labels.
    crossed = np.einsum("awk,bwck->abc", contrast, lost, optimize=True)
    unshuffled = np.arange(len(blocks))
    orders = np.empty((1 + _SHUFFLES, len(blocks)), int)
    orders[:, np.argsort(blocks, kind="stable")] = np.argsort(blocks + rng.random(orders.shape), axis=1)
    orders[0] = unshuffled
    totals = np.stack([crossed[order, unshuffled].sum(axis=0) for order in orders])
    spread = totals.std(axis=0)
    scores = (totals - totals.mean(axis=0)) / spread.clip(1e-3 * spread.max() + 1e-12)
    return (scores.max(axis=1)[:, None] >= scores[0] - 1e-9).mean(axis=0)
