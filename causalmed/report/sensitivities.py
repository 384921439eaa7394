"""The sensitivity analyses of a report."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias

from causalmed.core.notices import collecting
from causalmed.display.blocks import Block, Text
from causalmed.display.conventions import Conventions
from causalmed.display.figures import picture
from causalmed.results.findings import Findings
from causalmed.results.sensitivity import Sensitivity, is_from, sensitivity_grid
from causalmed_graphs.errors import CausalMedError, OptionError

Given: TypeAlias = Sensitivity | Iterable[Sensitivity] | bool
_E_VALUES, _MOST_ROWS = "E-values", 15


def passed(result: Findings, given: Given) -> list[Sensitivity]:
    """The analyses that the user ran."""
    own = [] if isinstance(given, bool) else list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(each, Sensitivity) for each in own):
        raise OptionError("`sensitivity` takes what a result's sensitivity methods return: one, a list, or False.")
    for found in own:
        if not is_from(found, result):
            raise OptionError(
                f"The sensitivity analysis {found.title!r} was made from another result, so it says nothing of this "
                "one. Call the same method on the result that you are reporting."
            )
    return own


def with_e_values(
    result: Findings, given: Given, find_e_values: Callable[[], Sensitivity]
) -> tuple[list[Sensitivity], str]:
    """The analyses to show, and why the E-values are not among them."""
    if given is False:
        return [], "No sensitivity analysis is reported, as none was asked for."
    own = passed(result, given)
    if any(map(_is_e_values, own)):
        return own, ""
    try:
        with collecting(repeat=False):  # Their warnings are among their notes.
            return [find_e_values(), *own], ""
    except CausalMedError as refusal:
        return own, f"E-values are not given. {refusal}"


def in_brief(analyses: Sequence[Sensitivity], lacking: str, conventions: Conventions) -> Iterator[Block]:
    """Each one's reading, with its table if that is short, and otherwise its plot."""
    if lacking:
        yield Text(lacking)
    for found in analyses:
        if len(analyses) > 1:
            yield Text(found.title, "heading")
        yield Text(found.interpretation)
        yield from _table(found, conventions) if _is_short(found) else _plot(found)
        if found.robustness is not None:
            yield from (Text("Robustness values", "caption"), sensitivity_grid(found, found.robustness))
        yield from conventions.notes(found.notes)


def the_rest(analyses: Sequence[Sensitivity], conventions: Conventions) -> Iterator[Block]:
    for found in analyses:
        yield from _plot(found) if _is_short(found) else _table(found, conventions)


def _is_e_values(found: Sensitivity) -> bool:
    return found.title.endswith(_E_VALUES)


def _is_short(found: Sensitivity) -> bool:
    return len(sensitivity_grid(found, found.table).rows) <= _MOST_ROWS


def _table(found: Sensitivity, conventions: Conventions) -> list[Block]:
    return (
        [Text(found.title, "caption"), sensitivity_grid(found, found.table, None, conventions)]
        if len(found.table)
        else []
    )


def _plot(found: Sensitivity) -> list[Block]:
    return [picture(found.plot, f"{found.title}.")] if len(found.table) else []
