"""Stratified group splits. They divide a table's rows, but never a unit: a trial, session, stimulus or subject."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from emonet.seeds import derive_seed

Split = tuple[np.ndarray, np.ndarray]  # rows to fit on, and rows held out

_FEWEST_STIMULI = 3  # of each class, for stratifying by a stimulus's commonest label


def partition(table: pd.DataFrame, unit: str, n_parts: int, seed: int, spread: str = "") -> list[np.ndarray]:
    """Split whole units into folds, stratified by class.

    Where units have a class, there are no more folds than the rarest class has units, so that each fold holds every
    class. Otherwise a fold's classes would be the ones scarcest in its training data, and scores would fall below
    chance.

    Args:
        table: Rows with the columns ``label`` and ``unit``.
        unit: The column whose values stay together.
        n_parts: The most folds.
        seed: For the order of the units.
        spread: A column whose values are also spread evenly over the folds, within each class.

    Returns:
        A mask over the rows for each fold.
    """
    strata = _strata(table, unit)
    n_parts = min(n_parts, int(strata.value_counts().min()))
    rng = np.random.default_rng(derive_seed(seed, unit))
    shuffled = strata.iloc[rng.permutation(len(strata))]
    if spread:
        spread_values = table.groupby(unit)[spread].first()[shuffled.index]
        shuffled = shuffled.iloc[spread_values.argsort(kind="stable")]
    # The units are sorted by class, and go to the folds in turn.
    units = shuffled.sort_values(kind="stable").index
    fold_of_unit = pd.Series(np.arange(len(units)) % n_parts, index=units)
    fold = table[unit].map(fold_of_unit).to_numpy()
    return [fold == index for index in range(n_parts)]


def stratified_order(table: pd.DataFrame, unit: str, seed: int) -> list[str]:
    """Shuffle the units. Where each has one class, the classes take turns, so that any first few are balanced."""
    strata = _strata(table, unit)
    shuffled = strata.iloc[np.random.default_rng(seed).permutation(len(strata))]
    turn = shuffled.groupby(shuffled).cumcount()
    return list(turn.sort_values(kind="stable").index)


def evened(table: pd.DataFrame, unit: str, parts: Sequence[np.ndarray], seed: int) -> list[np.ndarray]:
    """Give the training mask for each test mask in ``parts``, such that a class has equally many units in all.

    A class with more training units is predicted more often, in just the fold that tests it least. Where units are
    few, that puts scores below chance, so a fold leaves out at most one more unit of each class.
    """
    strata = _strata(table, unit)
    rng = np.random.default_rng(derive_seed(seed, unit, "evened"))
    unit_of_row = strata.index.get_indexer(table[unit])
    in_training = np.ones((len(parts), len(strata)), dtype=bool)
    for fold, test in enumerate(parts):
        in_training[fold, unit_of_row[test]] = False
    if strata.nunique() > 1:
        for label in strata.unique():
            of_class = in_training & (strata == label).to_numpy()
            fewest = of_class.sum(axis=1).min()
            for fold in range(len(parts)):
                surplus = rng.permutation(np.flatnonzero(of_class[fold]))[fewest:]
                in_training[fold, surplus] = False
    return list(in_training[:, unit_of_row])


def has_repeats(table: pd.DataFrame) -> bool:
    """Say whether one subject's trials repeat a stimulus, and have enough stimuli to hold each out."""
    if "stimulus" not in table or (table["stimulus"] == "").any():
        return False
    repeated = table["stimulus"].nunique() < table["trial"].nunique()
    return repeated and table.groupby("label")["stimulus"].nunique().min() > 1


def random_shares(
    table: pd.DataFrame, unit: str, share: float, repeats: int, seed: int, spread: str = ""
) -> Iterator[np.ndarray]:
    """Yield ``repeats`` masks over the rows, each a stratified random sample of whole units.

    A sample has ``share`` of each class's units, and at least one. Within a class, the values of the column
    ``spread`` are drawn in proportion.
    """
    rng = np.random.default_rng(seed)
    units = table.drop_duplicates(unit)
    stratum = units[unit].map(_strata(table, unit))
    units_by_class = units.groupby(stratum)[unit].unique()
    group_of_unit = {}
    if spread:
        group_of_unit = dict(zip(units[unit], pd.factorize(units[spread])[0], strict=True))

    for _ in range(repeats):
        orders = [rng.permutation(list(names)) for names in units_by_class]
        if len(set(group_of_unit.values())) > 1:
            offsets = rng.random(max(group_of_unit.values()) + 1)
            for index, order in enumerate(orders):
                group = np.array([group_of_unit[name] for name in order])
                orders[index] = order[_interleave(group, offsets)]
        sample = [order[: max(round(share * len(order)), 1)] for order in orders]
        yield table[unit].isin(np.concatenate(sample)).to_numpy()


def _interleave(group: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Order items so that every prefix holds each group in proportion, as in systematic sampling.

    A group's items are spaced evenly from 0 to 1. Its offset, a fraction of that spacing, decides who comes first.
    """
    same_group = group[:, None] == group
    rank_in_group = np.tril(same_group, -1).sum(axis=1)
    position = (rank_in_group + offsets[group]) / np.bincount(group)[group]
    return np.argsort(position, kind="stable")


def _strata(table: pd.DataFrame, unit: str) -> pd.Series:
    """Give each unit its class. If any unit has mixed labels, as subjects mostly do, all form one stratum.

    A stimulus that people label differently gets its commonest label, if each class then has enough stimuli.
    """
    labels = table.groupby(unit, sort=True)["label"]
    if (labels.nunique() == 1).all():
        return labels.first()
    if unit == "stimulus":
        commonest = pd.crosstab(table[unit], table["label"]).idxmax(axis=1)
        if commonest.value_counts().min() >= _FEWEST_STIMULI:
            return commonest
    return pd.Series(0, index=labels.size().index)


def validation_splits(table: pd.DataFrame, units: Sequence[str], n_parts: int, seed: int) -> list[Split]:
    """Split training rows for inner cross-validation, by the same ``units`` as the test was split.

    A validation row is new in all of ``units`` at once. If they are too few for that, the rows are split by the
    first of them alone, and failing that by trial.

    Returns:
        At most ``n_parts`` splits, as values of the table's index. The list is empty if trials are too few as well.
    """
    # Windows of a trial go together, so one row of each will do, which is far quicker.
    columns = list(dict.fromkeys(["trial", "label", *units]))
    trial_of_row = table.groupby(columns, sort=False).ngroup().to_numpy()
    trials = table.iloc[np.unique(trial_of_row, return_index=True)[1]].reset_index(drop=True)
    rows = table.index.to_numpy()

    classes = set(trials["label"])
    is_regression = not any(classes)  # its labels are empty
    if is_regression:
        n_parts = min(n_parts, max(trials["trial"].nunique() // 2, 1))
    # A score needs two classes or, since one trial may hold a single rating, two trials.
    must_vary = "trial" if is_regression else "label"

    for split_by in (units, units[:1], ("trial",)):
        partitions = [partition(trials, unit, n_parts, seed) for unit in split_by]
        splits = []
        for masks in zip(*partitions, strict=False):
            train = trials[~np.any(masks, axis=0)]
            validation = trials[np.all(masks, axis=0)]
            if set(train["label"]) == classes and validation[must_vary].nunique() > 1:
                train_rows = rows[np.isin(trial_of_row, train.index)]
                validation_rows = rows[np.isin(trial_of_row, validation.index)]
                splits.append((train_rows, validation_rows))
        if splits:
            return splits
    return []
