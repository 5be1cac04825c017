"""Divide the rows of a table without ever dividing a unit: a trial, session, stimulus or subject."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from emonet.seeds import derive_seed

Split = tuple[np.ndarray, np.ndarray]  # rows to fit on, and rows held out

_FEWEST = 3  # stimuli of each class


def partition(table: pd.DataFrame, unit: str, n_parts: int, seed: int, spread: str = "") -> list[np.ndarray]:
    """Deal whole units into at most ``n_parts`` masks over the rows, spreading each class evenly, and within a class
    the values of the column ``spread``.

    Where units have a class, parts are also no more than the rarest class has units, so that each part
    holds every class. Otherwise a part's classes would be the ones scarcest in the rest, and scores would fall
    below chance.
    """
    strata = _strata(table, unit)
    n_parts = min(n_parts, int(strata.value_counts().min()))
    shuffled = strata.iloc[np.random.default_rng(derive_seed(seed, unit)).permutation(len(strata))]
    if spread:
        shuffled = shuffled.iloc[table.groupby(unit)[spread].first()[shuffled.index].argsort(kind="stable")]
    dealt = shuffled.sort_values(kind="stable").index
    part = table[unit].map(pd.Series(np.arange(len(dealt)) % n_parts, index=dealt)).to_numpy()
    return [part == index for index in range(n_parts)]


def evened(table: pd.DataFrame, unit: str, parts: Sequence[np.ndarray], seed: int) -> list[np.ndarray]:
    """Give the training mask of each held-out part, such that a class has equally many units in all of them.

    A class with more training units is predicted more often, in just the fold that tests it least. Where units are
    few, that puts scores below chance, so a fold leaves out at most one more unit of each class.
    """
    strata, rng = _strata(table, unit), np.random.default_rng(derive_seed(seed, unit, "evened"))
    code = strata.index.get_indexer(table[unit])
    kept = np.array([~np.isin(np.arange(len(strata)), code[held]) for held in parts])
    for name in strata.unique() if strata.nunique() > 1 else ():
        own = kept & (strata == name).to_numpy()
        for units, mask in zip(own, kept, strict=True):
            mask[rng.permutation(np.flatnonzero(units))[own.sum(axis=1).min() :]] = False
    return list(kept[:, code])


def has_repeats(table: pd.DataFrame) -> bool:
    """Say whether one subject's trials repeat a stimulus, and have enough stimuli to hold each out."""
    if "stimulus" not in table or (table["stimulus"] == "").any():
        return False
    repeated = table["stimulus"].nunique() < table["trial"].nunique()
    return repeated and table.groupby("label")["stimulus"].nunique().min() > 1


def random_shares(
    table: pd.DataFrame, unit: str, share: float, repeats: int, seed: int, spread: str = ""
) -> Iterator[np.ndarray]:
    """Yield masks of a random ``share`` of each class's units, drawn alike from the values of the column ``spread``."""
    rng, units = np.random.default_rng(seed), table.drop_duplicates(unit)
    classes = units.groupby(units[unit].map(_strata(table, unit)))[unit].unique()
    group = dict(zip(units[unit], pd.factorize(units[spread])[0], strict=True)) if spread else {}
    for _ in range(repeats):
        orders = [rng.permutation(list(own)) for own in classes]
        if len(set(group.values())) > 1:
            start = rng.random(max(group.values()) + 1)
            orders = [own[_interleaved(np.array([group[name] for name in own]), start)] for own in orders]
        yield table[unit].isin(np.concatenate([own[: max(round(share * len(own)), 1)] for own in orders])).to_numpy()


def _interleaved(group: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Order items so that any first part holds each group in proportion. ``start`` decides whose turn comes first."""
    rank = np.tril(group[:, None] == group, -1).sum(axis=1)
    return np.argsort((rank + start[group]) / np.bincount(group)[group], kind="stable")


def _strata(table: pd.DataFrame, unit: str) -> pd.Series:
    """Give each unit its class. A stimulus that people rate differently has its commonest, if that makes groups."""
    groups = table.groupby(unit, sort=True)["label"]
    if (groups.nunique() == 1).all():
        return groups.first()
    if unit == "stimulus":
        commonest = pd.crosstab(table[unit], table["label"]).idxmax(axis=1)
        if commonest.value_counts().min() >= _FEWEST:
            return commonest
    return pd.Series(0, index=groups.size().index)


def validation_splits(table: pd.DataFrame, units: Sequence[str], n_parts: int, seed: int) -> list[Split]:
    """Split training rows as the test was split, holding out all of ``units`` together.

    Whole trials stand in where there are too few units. Gives nothing if there are too few trials as well.
    """
    # Windows of a trial go together, so one row of each will do, which is far quicker.
    kind = table.groupby(list(dict.fromkeys(["trial", "label", *units])), sort=False).ngroup().to_numpy()
    rows, table = table.index.to_numpy(), table.iloc[np.unique(kind, return_index=True)[1]].reset_index(drop=True)
    classes = set(table["label"])
    if not any(classes):
        n_parts = min(n_parts, max(table["trial"].nunique() // 2, 1))
    for choice in (units, units[:1], ("trial",)):
        splits = []
        for masks in zip(*(partition(table, unit, n_parts, seed) for unit in choice), strict=False):
            train, held = table[~np.any(masks, axis=0)], table[np.all(masks, axis=0)]
            # One trial of a regression may hold one rating only, with which nothing can agree.
            if set(train["label"]) == classes and held["label" if any(classes) else "trial"].nunique() > 1:
                splits.append((rows[np.isin(kind, train.index)], rows[np.isin(kind, held.index)]))
        if splits:
            return splits
    return []
