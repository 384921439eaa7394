"""Notices categories that are probably slips of the keyboard."""

import re
from collections.abc import Mapping

import pandas as pd

from causalmed.core.notices import warn
from causalmed.display.words import counted
from causalmed_graphs.errors import listing

# In a table of this many rows, a category of a single row is odd however it is spelt.
_MANY_ROWS = 100
# A misspelling is in at most this many rows, or this share of the number that are spelt rightly.
_FEW_ROWS, _SMALL_SHARE = 3, 0.05
_ROMAN_NUMERAL = re.compile("[ivx]+[a-c]?")


def check_spellings(name: str, column: pd.Series, *, is_declared: bool) -> None:
    """Levels that the node lists, as `is_declared` says, are spelt as they were meant to be."""
    found = {level: count for level, count in column.value_counts().items() if count}
    counts = {level: count for level, count in found.items() if isinstance(level, str)}
    spellings: dict[str, object] = {}
    lone = []
    for level in sorted(found, key=str):
        count = found[level]
        if (other := spellings.setdefault(str(level).strip().casefold(), level)) != level:
            warn(
                f"{name!r} has both {other!r} and {level!r}, which count as different categories. "
                "If they are the same one, spell them alike."
            )
        elif not isinstance(level, str):
            continue
        elif not is_declared and (meant := _likely_meant(level, counts)):
            warn(
                f"{name!r} is {level!r} in {'a single row' if count == 1 else counted(count, 'row')}, which makes a "
                f"category of its own. If {meant!r} was meant, correct it; otherwise list the node's `levels`."
            )
        elif count == 1:
            lone.append(level)
    if lone and len(column) >= _MANY_ROWS:
        warn(
            f"{name!r} is {listing(lone, 'or', most=5)} in a single row, which makes a category of its own. "
            "If that is a slip, correct it; otherwise merge it with another."
        )


def _likely_meant(level: str, counts: Mapping[str, int]) -> str | None:
    """A much commoner level that is one slip from this one."""
    rows = counts[level]
    fewest = 2 * rows + 1 if rows <= _FEW_ROWS else rows / _SMALL_SHARE
    commoner = (other for other, count in counts.items() if count >= fewest)
    return next((other for other in commoner if _one_slip_apart(level.casefold(), other.casefold())), None)


def _one_slip_apart(typed: str, meant: str) -> bool:
    """Whether one character was added, lost, changed or swapped, in a word that is no code like B, 12 or III."""
    if abs(len(typed) - len(meant)) > 1:
        return False
    at = next((k for k in range(len(meant)) if typed[k : k + 1] != meant[k]), len(meant))
    one, other = typed[at:], meant[at:]
    swapped = one[1:2] + one[:1] + one[2:]
    if one[1:] not in (other, other[1:]) and other not in (swapped, other[:1] + one):
        return False
    word = next((each[0] for each in re.finditer(r"[^\W\d_]+", meant) if each.start() <= at <= each.end()), "")
    in_number = one[:1].isdigit() or other[:1].isdigit()
    return len(word) >= 3 and not in_number and not _ROMAN_NUMERAL.fullmatch(word)
