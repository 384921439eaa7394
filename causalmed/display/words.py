"""Small pieces of English."""

import sys
from collections.abc import Iterable

from causalmed_graphs.verdict import in_words


def capital(words: str) -> str:
    return words[:1].upper() + words[1:]


def small(words: str) -> str:
    return words[:1].lower() + words[1:]


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {plural or noun + 's'}"


def joined(separator: str, *parts: str | None) -> str:
    """Those of the parts that are not empty."""
    return separator.join(part for part in parts if part)


def all_of(names: Iterable[str]) -> str:
    """Such as "a, b and c", however many they are, since a paper names every variable."""
    return in_words(names, sys.maxsize)
