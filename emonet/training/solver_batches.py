"""Which solvers are fitted together."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, cast

from emonet.models.base import Model
from emonet.models.solved import SolvedTogether, solves_together
from emonet.training.fit import Fit
from emonet.training.setup import Setup

# A CPU gains by a batch only while the calls into torch cost more than their arithmetic.
_MOST_ON_A_CPU = 32 << 20  # bytes
_SHARE_OF_BUDGET = 0.7  # the rest is for the pieces that a solver works on


def can_batch(kind: Any, setup: Setup) -> bool:
    """Whether the models of a class may share their solver's steps. Callbacks expect one model."""
    return solves_together(kind) and not setup.callbacks()


def capacity(setup: Setup) -> float:
    """Give the bytes that one batch may need."""
    room = _SHARE_OF_BUDGET * setup.budget
    if setup.device.type == "cpu":
        return min(room, _MOST_ON_A_CPU)
    return room


def memory_needed(model: Model, n_windows: int, setup: Setup) -> int:
    return cast(SolvedTogether, model).memory_needed(n_windows, setup.x.shape[1:])


def in_rounds(fits: Iterable[Fit], setup: Setup) -> Iterator[list[Fit]]:
    """Cut the fits into consecutive rounds, each of which the device can hold at once."""
    of_round: list[Fit] = []
    for fit in fits:
        if not can_batch(type(fit.model), setup):
            yield [fit]
            continue
        if of_round and not _has_room(of_round, fit, setup):
            yield of_round
            of_round = []
        of_round.append(fit)
    if of_round:
        yield of_round


def _has_room(of_round: Sequence[Fit], fit: Fit, setup: Setup) -> bool:
    """Whether a round can take one more fit. The candidates of a search share their data, and count once."""
    if fit.memo is of_round[-1].memo:
        return True
    fits = [*of_round, fit]
    n_searches = len({id(each.memo) for each in fits})
    most_windows = max(len(each.rows) for each in fits)  # the others are padded to that
    return n_searches * memory_needed(fit.model, most_windows, setup) <= capacity(setup)


def batches_of(fits: Sequence[Fit]) -> list[list[Fit]]:
    """Group a round's fits by the settings that a batch must have in common."""
    if len(fits) == 1:
        return [list(fits)]
    batches: dict[Hashable, list[Fit]] = defaultdict(list)
    for fit in fits:
        batches[cast(SolvedTogether, fit.model).batch_key()].append(fit)
    return list(batches.values())
