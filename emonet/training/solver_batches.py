"""Which solvers are fitted together."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, cast

from emonet.models.base import Model
from emonet.models.solved import BATCH_SHARE, SolvedTogether, solves_together
from emonet.training.fit import Fit
from emonet.training.setup import Setup

# A CPU gains by a batch only while the calls into torch cost more than their arithmetic.
_MOST_ON_A_CPU = 32 << 20  # bytes


def can_batch(kind: Any, setup: Setup) -> bool:
    """Whether the models of a class may share their solver's steps. Callbacks expect one model."""
    return solves_together(kind) and not setup.callbacks()


def capacity(setup: Setup) -> float:
    """Give the bytes that one batch may need."""
    room = BATCH_SHARE * setup.budget
    if setup.device.type == "cpu":
        return min(room, _MOST_ON_A_CPU)
    return room


def memory_of_search(model: Model, n_candidates: int, n_windows: int, setup: Setup) -> int:
    """Estimate the bytes that some candidates like ``model`` need, on one training set."""
    solver = cast(SolvedTogether, model)
    shape = setup.x.shape[1:]
    return solver.memory_needed(n_windows, shape) + n_candidates * solver.memory_of_candidate(n_windows, shape)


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
    """Whether a round can take one more fit. The candidates of a search stay together, for their shared data."""
    if fit.memo is of_round[-1].memo:
        return True
    candidates = Counter(id(each.memo) for each in of_round)
    most_windows = max(len(each.rows) for each in [*of_round, fit])  # the others are padded to that
    needed = memory_of_search(fit.model, max(candidates.values()), most_windows, setup)
    return (len(candidates) + 1) * needed <= capacity(setup)


def batches_of(fits: Sequence[Fit]) -> list[list[Fit]]:
    """Group a round's fits by the settings that a batch must have in common."""
    if len(fits) == 1:
        return [list(fits)]
    batches: dict[Hashable, list[Fit]] = defaultdict(list)
    for fit in fits:
        batches[cast(SolvedTogether, fit.model).batch_key()].append(fit)
    return list(batches.values())
