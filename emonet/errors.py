"""The error for a user's mistake, and the checks that word it alike everywhere."""

import math
from collections import Counter
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """Bad data or settings. The message names the file or setting, the cause and the remedy.

    Examples:
        >>> import emonet
        >>> try:
        ...     emonet.features.DifferentialEntropy(bands=["mu"])
        ... except emonet.InputError as error:
        ...     print(error)
        features.bands holds 'mu'. A band is one of delta, theta, alpha, beta, gamma, or [low,high] in Hz.
    """


class SweepFailed(RuntimeError):
    """Some jobs of a sweep failed. The others have finished."""


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items with commas, cutting a long list short."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def as_list(value: Any) -> list[Any]:
    """Let a setting that takes a list take a single value too."""
    return list(value) if isinstance(value, list | tuple) else [value]


def repeated(names: Iterable[str]) -> list[str]:
    """Give the names that occur more than once, sorted."""
    return sorted(name for name, count in Counter(names).items() if count > 1)


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Require the setting ``name`` to be one of ``choices``."""
    if value not in list(choices):
        raise InputError(f"{name} must be one of {listing(choices)}; got {value!r}.")


def check_number(name: str, value: Any, *, least: float | None = None, most: float | None = None) -> None:
    """Require the setting ``name`` to be a finite number from ``least`` to ``most``. Without ``least``, above zero."""
    is_finite = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if is_finite:
        large_enough = value > 0 if least is None else value >= least
        small_enough = most is None or value <= most
        if large_enough and small_enough:
            return
    low = "above 0" if least is None else f"of at least {least:g}"
    high = "" if most is None else f" and at most {most:g}"
    raise InputError(f"{name} must be a number {low}{high}; got {value!r}.")


def check_count(name: str, value: Any, *, least: int = 1) -> None:
    """Require the setting ``name`` to be a whole number of at least ``least``."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
