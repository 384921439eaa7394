"""Variables, their values, times and questions, in the user's labels and units."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from numbers import Real

from causalmed.display.numbers import level, number
from causalmed.display.words import all_of, joined
from causalmed.estimands.comparisons import PER_UNIT
from causalmed.estimands.effects import Effect
from causalmed.models.families.base import Kind
from causalmed.models.families.catalogue import FAMILIES
from causalmed.results.findings import Findings
from causalmed_graphs.fields import Level
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Mediator, Node, Outcome
from causalmed_graphs.timeline import Timeline, clock_of
from causalmed_graphs.verdict import in_words

_OPERATORS = {">=": "≥", "<=": "≤", "==": "=", "!=": "≠", "&": "and", "|": "or"}
_UNITS_OF_TIME = ("seconds", "minutes", "hours", "days", "weeks", "months", "years")
_TIME_TO = re.compile(
    rf"(?:time|{'|'.join(_UNITS_OF_TIME)}) (?:to|until) (.+?)(?: or censoring)?(?: \(.*\))?", re.IGNORECASE
)
# A label with one of these words names the time, or its absence, and not the event.
_OF_TIME = re.compile(rf"\b(time|survival|follow-?up|duration|free|age|{'|'.join(_UNITS_OF_TIME)})\b", re.IGNORECASE)


def moderators_of(result: Findings) -> dict[str, Node]:
    """By the level of the table's index that holds each one's values."""
    details, graph = result.details, result.graph
    if len(details.moderators) > 1:
        return {name: graph[name] for name in details.moderators}
    return {} if details.moderator is None else {"moderator": graph[details.moderator]}


def measured_graph(result: Findings) -> Graph:
    """The graph whose nodes the models name. With visits, it has a node for each measurement."""
    return _timeline(result.graph) if result.details.visits else result.graph


_timeline = lru_cache(maxsize=4)(Timeline)


def exposure_kind(result: Findings) -> Kind | None:
    """None where its family is a learner, or a plug-in that is not installed here."""
    family = FAMILIES.plugins.get(result.details.families.get(result.exposure.name, ""))
    return family.kind if family else None


def is_numeric_exposure(result: Findings) -> bool:
    """Whether the values that were compared are doses, and not categories or rules."""
    return exposure_kind(result) != "categorical" and all(isinstance(each, Real) for each in result.details.active)


def title(graph: Graph, name: str) -> str:
    """The label of a column, if it is a node's."""
    return next((each[name].title for each in (graph, graph.declared) if name in each), name)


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


def setting(result: Findings, node: Node, items: object, *, with_its_unit: bool = True) -> str:
    """One or more of the values at which a node is set, any of which may be a rule."""
    several, rules = list(items) if isinstance(items, list | tuple) else [items], result.details.rules
    if not any(each in rules for each in several):
        return value_of(node, several) if with_its_unit else values(several)
    as_rules = {rule: "its natural value" if rule.strip(" `") == node.name else f"“{rule}”" for rule in rules}
    return in_words(as_rules.get(str(each)) or value_of(node, each) for each in several)


def contrast(result: Findings, active: Sequence[object]) -> str:
    """The exposure's values that are compared, such as "1 vs 0" or "per 5 mg"."""
    node, details = result.exposure, result.details
    if details.per is not None:
        if node.per == "sd":
            return f"per SD of {with_unit(number(details.per), node.unit)}"
        return f"per {with_unit(level(details.per), node.unit or ('unit' if details.per == 1 else 'units'))}"
    each, always = ", each" if len(active) > 1 else "", " at every visit" if node.visits else ""
    first, second = setting(result, node, active, with_its_unit=False), setting(result, node, details.reference)
    if (first, second) == ("True", "False"):
        first, second = "yes", "no"
    return f"{first}{each} vs {second}{always}"


def time_unit(result: Findings) -> str | None:
    """As it was declared, or as the outcome's name or label gives it away, as "Days to relapse" does."""
    outcome = result.outcome
    if outcome.event is None:  # Then its unit is that of a measurement.
        return result.options.get("time_unit")
    if declared := outcome.unit or result.options.get("time_unit"):
        return str(declared)
    words = re.findall("[a-z]+", f"{outcome.name} {outcome.label or ''}".casefold())
    found = {word for word in words if word in _UNITS_OF_TIME}
    return found.pop() if len(found) == 1 else None


def time(result: Findings, horizons: object) -> str:
    """Such as "24 months"; or "month 24" or "time 24", if no unit was declared."""
    unit = time_unit(result)
    return with_unit(values(horizons), unit) if unit else f"{clock_of(result.graph)} {values(horizons)}"


def period(result: Findings, horizons: object) -> str:
    """Such as "by 24 months", or "from 6 to 24 months" after a landmark."""
    if (landmark := result.details.landmark) is None:
        return f"{result.details.measured.preposition} {time(result, horizons)}"
    return f"from {values(landmark) if time_unit(result) else time(result, landmark)} to {time(result, horizons)}"


def event(node: Mediator | Outcome) -> str:
    """What happens, for a node that is the time until it does."""
    if node.label and (found := _TIME_TO.fullmatch(node.label)):
        return found.group(1)
    return node.label if node.label and not _OF_TIME.search(node.label) else f"the event ({node.event})"


def outcome(result: Findings, levels: Sequence[object] | None = None) -> str:
    """The outcome, with the levels of it that count."""
    node = result.outcome
    counted = list(result.details.outcome_levels if levels is None else levels)
    if node.at_least is not None:
        return f"{node.title} ≥ {values(counted)}"
    return node.title if not counted or is_yes(counted) else f"{node.title} = {values(counted)}"


def outcome_in_methods(result: Findings) -> str:
    node = result.outcome
    return f"the time to {event(node)}" if node.event else outcome(result)


def is_yes(levels: Sequence[object]) -> bool:
    """Whether these levels are just the one that means that something is so."""
    return len(levels) == 1 and str(levels[0]).casefold() in ("1", "true", "yes")


def titles(nodes: Iterable[Node]) -> str:
    return all_of(node.title for node in nodes)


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


def labels_in_words(result: Findings, labels: Mapping[str, Level]) -> str:
    """A question, from its levels of the table's index: such as "Sex = female; horizon 24 months"."""
    return "; ".join(_label_in_words(result, key, value) for key, value in labels.items())


def is_comparison(result: Findings, key: str, value: Level) -> bool:
    return key in result.means.index.names and value not in result.means.index.get_level_values(key)


def _label_in_words(result: Findings, key: str, value: Level) -> str:
    graph, moderators = result.graph, moderators_of(result)
    if key == "subgroup" or key in moderators:
        node = moderators.get(key) or graph[result.options["by"]]
        if key in moderators and value == PER_UNIT and is_comparison(result, key, value):
            return f"an increase of {with_unit('1', node.unit)} in {node.title}"
        return f"{node.title} = {value_of(node, value)}"
    if key == "active":
        return f"{result.exposure.title} {contrast(result, [value])}"
    if key == "control" and len(graph.mediators) == 1:
        return f"{graph.mediators[0].title} held at {setting(result, graph.mediators[0], value)}"
    if key == "control":
        return f"the mediators held at {value}"
    if key == "level":
        return f"{result.outcome.title} {'=' if result.outcome.at_least is None else '≥'} {level(value)}"
    if key == "visit":
        return f"{result.outcome.title} at {time(result, value)}"
    return f"{key} {with_unit(level(value), time_unit(result) if key == 'horizon' else None)}"


def level_titles(result: Findings) -> dict[str, str]:
    """What heads a column for each level of the table's index whose own name does not say what it holds."""
    found = {key: node.title for key, node in moderators_of(result).items()} | {"visit": clock_of(result.graph)}
    if by := result.options.get("by"):
        found["subgroup"] = result.graph[by].title
    return found


def condition(result: Findings, expression: str) -> str:
    """An expression that chooses rows, with labels for its names and signs for its operators."""

    def plain(found: re.Match[str]) -> str:
        token = found.group()
        if token[0] in "'\"":
            return token[1:-1]
        return f" {_OPERATORS[token]} " if token in _OPERATORS else title(result.graph, token.strip("`"))

    return " ".join(re.sub(r"'[^']*'|\"[^\"]*\"|`[^`]*`|[^\W\d][\w.]*|[<>=!]=|[&|]", plain, expression).split())
