"""A result with several exposures or outcomes, which holds the result of each pair's single study."""

from collections.abc import Hashable, Mapping
from typing import TypeVar

from causalmed.results.findings import Findings
from causalmed_graphs.errors import OptionError, listing

Found = TypeVar("Found", bound=Findings)
#: The levels that come first in such a result's index. It has one only if the study has several of that role.
PAIR_LEVELS = ("exposure", "outcome")


def pairs_of(result: Found) -> Mapping[tuple[str, str], Found]:
    """By exposure and outcome, what its single study gives. A study of one pair gives itself."""
    parts: tuple[Found, ...] = result._parts or (result,)  # type: ignore[assignment]
    return {(part.study.graph.exposure.name, part.study.graph.outcome.name): part for part in parts}


def pair_of(result: Found, exposure: str | None = None, outcome: str | None = None) -> Found:
    """The result of one pair. A name may be left out where the study has only one of that role."""
    parts, wanted = pairs_of(result), []
    for level, name, names in zip(PAIR_LEVELS, (exposure, outcome), zip(*parts, strict=True), strict=True):
        choices = list(dict.fromkeys(names))
        if name not in choices and (name is not None or len(choices) > 1):
            raise OptionError(f"Say which {level} is meant, with {level}={listing(choices, 'or')}.")
        wanted.append(name or choices[0])
    return parts[wanted[0], wanted[1]]


def part_of_row(result: Found, position: int) -> tuple[Found, Hashable]:
    """The single study's result that holds a row of the table, and the row's label there."""
    for part in pairs_of(result).values():
        if position < len(part.table):
            return part, part.table.index[position]
        position -= len(part.table)
    raise IndexError(position)
