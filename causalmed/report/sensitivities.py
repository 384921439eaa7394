"""The sensitivity analyses of a report."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

from causalmed.analysis.analysis import Analysis
from causalmed.core.notices import collecting
from causalmed.display.blocks import Block, Text
from causalmed.display.conventions import Conventions
from causalmed.display.figures import picture
from causalmed.display.words import joined
from causalmed.report.text.pairs import named_pairs, sentences_once
from causalmed.results.findings import Findings, pairs_of
from causalmed.results.rows import main_effects, shown_effects
from causalmed.results.sensitivity import Sensitivity, is_from, sensitivity_grid
from causalmed.sensitivity.running import analysed
from causalmed_graphs.errors import CausalMedError, OptionError

Given: TypeAlias = Sensitivity | Iterable[Sensitivity] | bool
_E_VALUES, _MOST_ROWS = "E-values", 15


def passed(result: Findings, given: Given) -> list[Sensitivity]:
    """The analyses that the user ran."""
    own = [] if isinstance(given, bool) else list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(each, Sensitivity) for each in own):
        raise OptionError("`sensitivity` takes what a result's sensitivity methods return: one, a list, or False.")
    for found in own:
        if not any(is_from(found, each) for each in (result, *pairs_of(result).values())):
            raise OptionError(
                f"The sensitivity analysis {found.title!r} was made from another result, so it says nothing of this "
                "one. Call the same method on the result that you are reporting."
            )
    return own


def with_e_values(result: Analysis, given: Given) -> tuple[list[Sensitivity], str]:
    """The analyses to show, and why any E-values are not among them."""
    from causalmed.sensitivity.e_values import e_values

    if given is False:
        return [], "No sensitivity analysis is reported, as none was asked for."
    own, found, lacking = passed(result, given), [], dict[str, list[str]]()
    for name, part in named_pairs(result).items():
        lacking[name] = []
        if any(_is_e_values(each) and (is_from(each, part) or is_from(each, result)) for each in own):
            continue
        # Of several questions, the report gives only the main effects.
        main = [effect.name for effect in main_effects(shown_effects(part)).values()]
        is_brief = result.table.index.nlevels > 1 and part.details.estimand == "effect"
        try:
            with collecting(repeat=False):  # Their warnings are among their notes.
                found.append(analysed(e_values, part, main if is_brief else None, None, None))
        except CausalMedError as refusal:
            lacking[name].append(f"E-values are not given. {refusal}")
    return [*found, *own], " ".join(sentences_once(lacking))


def in_brief(
    result: Findings, analyses: Sequence[Sensitivity], lacking: str, conventions: Conventions
) -> Iterator[Block]:
    """Each one's reading, with its table if that is short, and otherwise its plot."""
    if lacking:
        yield Text(lacking)
    said: set[str] = set()
    for found in analyses:
        title = _title(result, found)
        if len(analyses) > 1:
            yield Text(title, "heading")
        yield Text(found.interpretation)
        brief = _at_last_visit(found)
        caption = title if brief is found else f"{title} at the last visit"
        yield from _table(brief, caption, conventions) if _is_short(brief) else _plot(found, title)
        if found.robustness is not None:
            yield from (
                Text("Robustness values", "caption"),
                sensitivity_grid(found, found.robustness, None, conventions),
            )
        yield from conventions.notes([note for note in found.notes if note not in said])
        said.update(found.notes)


def the_rest(result: Findings, analyses: Sequence[Sensitivity], conventions: Conventions) -> Iterator[Block]:
    for found in analyses:
        title, brief = _title(result, found), _at_last_visit(found)
        if brief is not found or not _is_short(brief):
            yield from _table(found, title, conventions)
        if _is_short(brief):
            yield from _plot(found, title)


def _at_last_visit(found: Sensitivity) -> Sensitivity:
    """Of a repeated outcome, the rows that have the whole effect. Any other analysis is given as it is."""
    if "visit" not in found.table.index.names or len(visits := found.table.index.unique("visit")) < 2 or "" in visits:
        return found
    return replace(found, table=found.table[found.table.index.get_level_values("visit") == visits.max()])


def _title(result: Findings, found: Sensitivity) -> str:
    names = (name for name, part in named_pairs(result).items() if is_from(found, part))
    return joined(" for ", found.title, next(names, ""))


def _is_e_values(found: Sensitivity) -> bool:
    return found.title.endswith(_E_VALUES)


def _is_short(found: Sensitivity) -> bool:
    return len(sensitivity_grid(found, found.table).rows) <= _MOST_ROWS


def _table(found: Sensitivity, title: str, conventions: Conventions) -> list[Block]:
    return [Text(title, "caption"), sensitivity_grid(found, found.table, None, conventions)] if len(found.table) else []


def _plot(found: Sensitivity, title: str) -> list[Block]:
    return [picture(found.plot, f"{title}.")] if len(found.table) else []
