"""Counts and lists, as the sentences of a report give them."""

from collections.abc import Iterable


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"


def joined(items: Iterable[str], conjunction: str = "and") -> str:
    """Write a list such as "a, b and c". A single text is one item."""
    words = [items] if isinstance(items, str) else list(items)
    if len(words) == 1:
        return words[0]
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}"
