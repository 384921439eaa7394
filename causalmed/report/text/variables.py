"""Variables, their values and times, in the user's labels and units."""

import re
from collections.abc import Sequence
from numbers import Real

from causalmed.display.numbers import level
from causalmed.display.words import joined
from causalmed.estimands.effects import Effect
from causalmed.results.findings import Findings
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Exposure, Mediator, Node, Outcome
from causalmed_graphs.verdict import in_words

_UNITS_OF_TIME = ("seconds", "minutes", "hours", "days", "weeks", "months", "years")
_TIME_TO = re.compile(
    rf"(?:time|{'|'.join(_UNITS_OF_TIME)}) (?:to|until) (.+?)(?: or censoring)?(?: \(.*\))?", re.IGNORECASE
)
# A label with one of these words names the time, or its absence, and not the event.
_OF_TIME = re.compile(rf"\b(time|survival|follow-?up|duration|free|age|{'|'.join(_UNITS_OF_TIME)})\b", re.IGNORECASE)


def exposure_of(result: Findings) -> Exposure:
    """That of the question at hand. A study of several is shown pair by pair, so each view meets only one."""
    return result.study.graph.exposure


def outcome_of(result: Findings) -> Outcome:
    return result.study.graph.outcome


def is_numeric_exposure(result: Findings) -> bool:
    """Whether the values that were compared are doses, and not categories or rules."""
    family = result.details.families.get(exposure_of(result).name)
    return family not in ("multinomial", "ordinal") and all(isinstance(each, Real) for each in result.details.active)


def title(graph: Graph, name: str) -> str:
    """The label of a column, if it is a node's."""
    return graph[name].title if name in graph else name


def values(items: object) -> str:
    several = list(items) if isinstance(items, list | tuple) else [items]
    numbers = [float(each) for each in several if isinstance(each, Real)]
    if len(numbers) == len(several) > 6:
        return f"{len(numbers)} values from {level(min(numbers))} to {level(max(numbers))}"
    return in_words(map(level, several))


def with_unit(amount: str, unit: str | None) -> str:
    if unit == "%":
        return f"{amount}%"
    return joined(" ", amount, unit.removesuffix("s") if amount == "1" and unit in _UNITS_OF_TIME else unit)


def value_of(node: Node, items: object) -> str:
    """One or more of a node's values, with its unit."""
    return with_unit(values(items), node.unit)


def time_unit(result: Findings) -> str | None:
    """As it was declared, or as the outcome's name or label gives it away, as "Days to relapse" does."""
    outcome = outcome_of(result)
    if declared := outcome.unit or result.options.get("time_unit"):
        return str(declared)
    words = re.findall("[a-z]+", f"{outcome.name} {outcome.label or ''}".casefold())
    found = {word for word in words if word in _UNITS_OF_TIME}
    return found.pop() if len(found) == 1 else None


def time(result: Findings, horizons: object) -> str:
    """Such as "24 months", or "time 24" if the unit is not known."""
    unit = time_unit(result)
    return with_unit(values(horizons), unit) if unit else f"time {values(horizons)}"


def event(node: Mediator | Outcome) -> str:
    """What happens, for a node that is the time until it does."""
    if node.label and (found := _TIME_TO.fullmatch(node.label)):
        return found.group(1)
    return node.label if node.label and not _OF_TIME.search(node.label) else f"the event ({node.event})"


def outcome(result: Findings, levels: Sequence[object] | None = None) -> str:
    """The outcome, with the levels of it that count."""
    node = outcome_of(result)
    counted = list(result.details.outcome_levels if levels is None else levels)
    if node.at_least is not None:
        return f"{node.title} ≥ {values(counted)}"
    return node.title if not counted or is_yes(counted) else f"{node.title} = {values(counted)}"


def is_yes(levels: Sequence[object]) -> bool:
    """Whether these levels are just the one that means that something is so."""
    return len(levels) == 1 and str(levels[0]).casefold() in ("1", "true", "yes")


def mediators(graph: Graph) -> str:
    return in_words(node.title for node in graph.mediators)


def variable_terms(graph: Graph, effect: Effect) -> dict[str, str]:
    """What an effect's words can say of the variables."""
    competing = [graph.competing_event.title] if graph.competing_event else []
    through = [title(graph, name) for name in effect.through]
    return {
        "exposure": graph.exposure.title,
        "outcome": graph.outcome.title,
        "mediators": mediators(graph),
        "competing": in_words(competing),
        "intermediates": in_words([*(node.title for node in graph.mediators), *competing]),
        "through": in_words(through),
        "path": " → ".join([graph.exposure.title, *through, graph.outcome.title]),
    }


def effect_label(graph: Graph, effect: Effect) -> str:
    return effect.titled.format(**variable_terms(graph, effect)) or effect.label
