"""Which channels and bands a decoder uses, by swapping each for that of another window.

The swap is made in the signal, so it serves any features and any model.
"""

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
from emonet.features.frontend.pipeline import Frontend
from emonet.inference.decoder import Decoder
from emonet.notes import note

ALL = "all"
_WORK = 1.2e7  # numbers of features that a report may compute
_FEWEST, _MOST = 96, 400  # windows
_SHUFFLES = 999
_AT_ONCE = 1 << 22  # samples
_FOUND = (
    "Shown is the held-out evidence for the true label that is lost, where that is more than under shuffled labels "
    "(p at most 0.05, corrected for all). Correlated channels share their credit."
)
_NOTHING = "None matters more than under shuffled labels, so nothing is shown."
_UNLABELLED = "Shown is how much of the model's own verdict is lost. Without labels, that does not make it right."


@dataclass(frozen=True)
class Importance:
    """``table`` has a row for each ``channel`` and ``band``, either of which may be ``ALL``, with its ``importance``.

    With labels it has ``p``, corrected for all rows. ``n_windows`` were used.
    """

    table: pd.DataFrame
    n_windows: int
    labelled: bool

    def charts(self) -> Iterator[Chart]:
        shown = self.table.assign(value=self.table["importance"] * (self.table["p"] <= 0.05 if self.labelled else 1))
        cells, bands = shown[shown["channel"] != ALL], shown[shown["channel"] == ALL]
        limit = float(cells["value"].abs().max()) or 1.0
        maps = [
            Panel([ScalpMap(own["value"].to_numpy(), limit)], title=band)
            for band, own in cells.groupby("band", sort=False)
        ]
        reading = _UNLABELLED if not self.labelled else _FOUND if (shown["p"] <= 0.05).any() else _NOTHING
        caption = f"Each was swapped for that of another window, in {self.n_windows} windows. {reading}"
        yield Chart("importance", "Importance of each channel", [maps], (1.7, 1.7), (limit, "evidence lost"), caption)
        if len(bands):
            bars = Panel([Bars(list(bands["band"]), {"": list(bands["value"])})], "band", "evidence lost")
            yield Chart("importance-bands", "Importance of each band, over all channels", [[bars]], caption=caption)


def importance_charts(
    decoder_of: Callable[[Fold], Decoder], windows: StudyWindows, folds: Sequence[Fold], seed: int
) -> Iterator[Chart]:
    """The charts of a report. Nothing is computed until they are asked for."""
    if _FEWEST * len(windows.study.channels) * windows.x.shape[1:].numel() > 10 * _WORK:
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
    frontend, study, rng = windows.frontend, windows.study, np.random.default_rng(seed)
    bands, size = _bands(frontend), windows.x.shape[1:].numel()
    # Where features are costly, a channel is swapped in all bands at once.
    fine = bands and (n_windows or _FEWEST * len(study.channels) * len(bands) * size <= _WORK)
    cells = [(channel, band) for band in (bands if fine else [ALL]) for channel in study.channels] + [
        (ALL, b) for b in bands
    ]
    sample, each = _sample(
        windows.table, folds, n_windows or int(np.clip(_WORK / len(cells) / size, _FEWEST, _MOST)), rng
    )
    signals = _signals(windows, sample)
    pure = not study.targets and (sample.groupby("subject")["label"].nunique() == 1).all()
    blocks = np.zeros(len(sample), int) if pure and labelled else pd.factorize(sample["subject"])[0]
    partner = np.arange(len(sample))
    for own in pd.Series(blocks).groupby(blocks).indices.values():
        partner[own] = rng.permutation(own)

    outputs = np.zeros((len(sample), 1 + len(cells), len(study.targets or study.classes)))
    masks = _masks(cells, study.channels, bands, signals, frontend.sfreq)
    for index, rows in sample.groupby("fold").indices.items():
        centres = [windows.centres.centre_of(row) for _, row in sample.iloc[rows].iterrows()]
        outputs[rows] = _outputs(decoder_of(folds[index]), signals[rows], signals[partner[rows]], masks, centres)
    if study.targets:
        truth = sample[study.targets].to_numpy() if labelled else outputs[:, 0]
        scale = truth.std(axis=0).clip(1e-12)
        truth, outputs = truth / scale, outputs / scale
    else:
        truth = sample["label"].to_numpy()[:, None] == np.array(study.classes) if labelled else np.exp(outputs[:, 0])
    contrast = truth - pd.DataFrame(truth.astype(float)).groupby(blocks).transform("mean").to_numpy()
    lost = outputs[:, :1] - outputs[:, 1:]
    table = pd.DataFrame(cells, columns=["channel", "band"]).assign(
        importance=np.einsum("wk,wck->c", contrast, lost) / len(sample)
    )
    if labelled:
        table["p"] = _corrected_p(
            contrast.reshape(-1, each, contrast.shape[-1]), lost.reshape(-1, each, *lost.shape[1:]), blocks[::each], rng
        )
    return Importance(table, len(sample), labelled)


def _bands(frontend: Frontend) -> Bands:
    """The features' own bands if they have several. One band over time, such as a muscle's, is not divided."""
    own = frontend.features.bands
    if frontend.features.separable and len(own) > 1:
        return own
    if own and frontend.features.timed:
        return {}
    return {name: edges for name, edges in EEG_BANDS.items() if edges[1] <= frontend.sfreq / 2}


def _sample(
    table: pd.DataFrame, folds: Sequence[Fold], count: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, int]:
    """Give rows trial by trial, each with the index of a ``fold`` that tests it, and how many rows a trial has."""
    tested = pd.concat([table.loc[fold.test].assign(fold=index) for index, fold in enumerate(folds)]).drop_duplicates(
        "window"
    )
    trials = tested.groupby("trial", sort=False).indices
    subjects = tested.groupby("subject", sort=False)["trial"].unique()
    subjects = subjects.iloc[:: -(-len(subjects) // (count // 8 or 1))]
    chosen = [
        t for own in subjects for t in rng.permutation(list(own))[: max(min(count // 2, 200) // len(subjects), 2)]
    ]
    each = max(min(count // len(chosen), max(map(len, trials.values()))), 1)
    rows = [trials[t][np.linspace(0, len(trials[t]) - 1, each).round().astype(int)] for t in chosen]
    return tested.iloc[np.concatenate(rows)], each


def _signals(windows: StudyWindows, sample: pd.DataFrame) -> Tensor:
    trials, frontend, found = {trial.id: trial for trial in windows.study.trials}, windows.frontend, []
    for name, own in sample.groupby("trial", sort=False):
        trial, length = trials[name], frontend.window.length
        found += [
            next(frontend.signals(trial.recording, (onset, length or trial.duration)))[0] for onset in own["onset"]
        ]
    return torch.stack([signal[:, : min(each.shape[1] for each in found)] for signal in found])


def _masks(cells: list[tuple[str, str]], channels: list[str], bands: Bands, signals: Tensor, sfreq: float) -> Tensor:
    """Give (1 + cells, rows, frequencies): what each cell swaps, after a first that swaps nothing."""
    freqs = torch.fft.rfftfreq(signals.shape[-1], 1 / sfreq, device="cpu")
    masks = torch.zeros(1 + len(cells), signals.shape[1], len(freqs), dtype=torch.bool, device="cpu")
    for mask, (channel, band) in zip(masks[1:], cells, strict=True):
        low, high = bands.get(band, (0, sfreq))
        mask[slice(len(channels)) if channel == ALL else channels.index(channel)] = (freqs >= low - 0.5) & (
            freqs < high + 0.5
        )
    return masks


@torch.no_grad()
def _outputs(decoder: Decoder, own: Tensor, others: Tensor, masks: Tensor, centres: list[Tensor | None]) -> np.ndarray:
    """Give (windows, masks, outputs)."""
    features, found, size = decoder.frontend.features, [], max(1, _AT_ONCE // own[0].numel())
    for signal, other, centre in zip(own.to(decoder.device), others.to(decoder.device), centres, strict=True):
        change = torch.fft.rfft(other - signal)
        swapped = (
            signal + torch.fft.irfft(change * part.to(change.device), signal.shape[-1]) for part in masks.split(size)
        )
        x = torch.cat([features(part, decoder.sfreq) for part in swapped])
        found.append(decoder.outputs(x if centre is None else features.recentre(x, centre.to(x))))
    return np.stack(found)


def _corrected_p(contrast: np.ndarray, lost: np.ndarray, blocks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Shuffle whole trials' labels within blocks, and compare each cell with the largest of all cells in a shuffle."""
    crossed = np.einsum("awk,bwck->abc", contrast, lost, optimize=True)
    orders = np.empty((1 + _SHUFFLES, len(blocks)), int)
    orders[:, np.argsort(blocks, kind="stable")] = np.argsort(blocks + rng.random(orders.shape), axis=1)
    orders[0] = np.arange(len(blocks))
    totals = np.stack([crossed[order, orders[0]].sum(axis=0) for order in orders])
    scores = (totals - totals.mean(axis=0)) / totals.std(axis=0).clip(1e-3 * totals.std(axis=0).max() + 1e-12)
    return (scores.max(axis=1)[:, None] >= scores[0] - 1e-9).mean(axis=0)
