"""The questions that one analysis asks: each contrast, control value, outcome level, horizon and subgroup."""

from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.core.caching import cached_property
from causalmed.core.notices import note, warn
from causalmed.core.settings import located_under
from causalmed.data.coding import no_and_yes
from causalmed.data.sample import counted_levels
from causalmed.estimands.regimes import regime_of
from causalmed.estimands.worlds import Setting, World
from causalmed.models.table import Table
from causalmed.models.variables import Variable
from causalmed.options.analysis import Options
from causalmed_graphs.errors import DataError, OptionError, listing
from causalmed_graphs.fields import Level, Rule
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Exposure, Mediator, each_of
from causalmed_graphs.timeline import Timeline

#: How the note on a control value that we chose begins. The views that state that value leave the note out.
CHOSEN_CONTROL = "The control value of "
T = TypeVar("T", covariant=True)

_MOST_QUESTIONS, _MOST_SUBGROUPS = 1000, 20
_FEWEST_IN_A_GROUP = {"sandwich": 20, "bootstrap": 20, "replicates": 20, "small_sample": 3, "auto": 3}


@dataclass(frozen=True, eq=False)
class Question:
    """All values are codes."""

    exposure: str
    #: The outcome; if it is repeated, at one of its visits.
    outcome: str
    active: float | Rule
    reference: float | Rule
    #: The worlds in which only the exposure is set: to the reference, and to the active value.
    exposed: tuple[World, World]
    #: The value or rule of each declared mediator, and what that sets each of its measurements to.
    control: Mapping[str, float | Rule]
    held: Mapping[str, Setting]
    level: float | None
    horizon: float | None
    subgroup: float | None
    #: The value of each moderator.
    moderators: Mapping[str, float]
    #: How the user knows this question from the others. It holds only what differs between them.
    labels: Mapping[str, Level]


def ask(graph: Graph, tables: Sequence[Table], options: Options, *, controlled: bool) -> list[Question]:
    """`tables` has the sample's; or each imputed one, so that all are asked the same."""
    table, declared = tables[0], graph.declared
    exposure, outcome = _Node(graph, declared.exposure.name, tables), table.variables[graph.outcome.name]
    actives, reference = _contrasts(declared.exposure, exposure)
    mediators = {node.name: _Node(graph, node.name, tables) for node in declared.mediators if controlled}
    values = product(*(_controls(node, mediators[node.name]) for node in declared.mediators if controlled))
    controls = [dict(zip(mediators, each, strict=True)) for each in values]
    start, moderators = options.landmark or 0, moderators_by_level(options)
    subgroups = _choices("subgroup", _subgroups(table, options.by))
    contrasts = _choices("active", [(each, exposure.show(each)) for each in actives])
    held = _choices("control", [(each, _shown(each, mediators)) for each in controls])
    levels = _choices("level", [(code, code is None or outcome.show(code)) for code in counted_levels(graph, table)])
    horizons = _choices("horizon", [(t and t - start, t is None or outcome.show(t)) for t in options.horizon or [None]])
    conditions = [_choices(key, _moderator_values(table, name, options)) for key, name in moderators.items()]
    visits = _choices("visit", _visits(graph), always=bool(declared.outcome.visits))
    compared = [each for each in (reference, *actives) if not isinstance(each, Rule)]
    for name in exposure.names:
        _check_groups(table, table.variables[name], compared, options)
    lists: list[Sized] = [subgroups, contrasts, held, levels, horizons, *conditions, visits]
    if (count := prod(map(len, lists))) > _MOST_QUESTIONS:
        raise OptionError(f"These lists make {count:,} questions; the most is {_MOST_QUESTIONS:,}. Shorten them.")

    worlds, questions = {each: World(exposure.settings(each)) for each in (reference, *actives)}, []
    combinations = product(subgroups, contrasts, held, levels, horizons, product(*conditions), visits)
    for subgroup, active, control, level, horizon, moderated, visit in combinations:
        settings = (mediators[name].settings(value) for name, value in control.value.items())
        chosen: list[_Choice[object]] = [subgroup, active, control, level, horizon, *moderated, visit]
        question = Question(
            exposure=graph.exposure.name,
            outcome=visit.value,
            active=active.value,
            reference=reference,
            exposed=(worlds[reference], worlds[active.value]),
            control=control.value,
            held={name: setting for each in settings for name, setting in each.items()},
            level=level.value,
            horizon=horizon.value,
            subgroup=subgroup.value,
            moderators={name: each.value for name, each in zip(options.moderators, moderated, strict=True)},
            labels={key: label for each in chosen for key, label in each.labels.items()},
        )
        questions.append(question)
    return questions


class _Choice(NamedTuple, Generic[T]):
    value: T
    labels: Mapping[str, Level]


def _choices(key: str, shown: Sequence[tuple[T, Level]], *, always: bool = False) -> list[_Choice[T]]:
    """The values of one part of a question. They are labelled only if there are several."""
    return [_Choice(value, {key: label} if always or len(shown) > 1 else {}) for value, label in shown]


def moderators_by_level(options: Options) -> dict[str, str]:
    """The name of each moderator, by its level of a result's index."""
    names = options.moderators
    return {"moderator": names[0]} if len(names) == 1 else {name: name for name in names}


class _Node:
    """A declared node after the baseline, with the values of all its measurements."""

    def __init__(self, graph: Graph, name: str, tables: Sequence[Table]) -> None:
        self.name, self._graph, self.tables = name, graph, tables
        self.names = [each for each in graph.measurements(name) if graph[each].role != "confounder"]
        self.variable = replace(tables[0].variables[self.names[0]], name=name)
        self._settings: dict[float | Rule, Mapping[str, Setting]] = {}

    @cached_property
    def seen(self) -> tuple[Floats, Floats]:
        """The values that were seen, and their weights."""
        values = np.concatenate([table.columns[name] for table in self.tables for name in self.names])
        weights = np.concatenate([table.weights for table in self.tables for _ in self.names])
        known = ~np.isnan(values)
        return values[known], weights[known]

    def codes(self, given: Level | Rule | tuple[Level | Rule, ...] | None, role: str) -> list[float | Rule]:
        values: tuple[Level | Rule, ...] = each_of(given)
        codes = [
            each if isinstance(each, Rule) else _in_range(self.variable, self.seen[0], each, role) for each in values
        ]
        if len(set(codes)) < len(codes):
            raise DataError(f"The {role}s of {self.name!r}, {listing(values)}, repeat one value. Give each once.")
        return codes

    def show(self, code: float | Rule) -> Level:
        return code.text if isinstance(code, Rule) else self.variable.show(code)

    def settings(self, value: float | Rule) -> Mapping[str, Setting]:
        """What each of its measurements is set to."""
        if not isinstance(value, Rule):
            return dict.fromkeys(self.names, value)
        if value not in self._settings:
            variables = self.tables[0].variables
            self._settings[value] = {name: regime_of(value, name, self._graph, variables) for name in self.names}
        return self._settings[value]


def code_in_range(table: Table, name: str, value: Level, role: str) -> float:
    """The code of a value that the user named, with a warning if the data say little about it."""
    return _in_range(table.variables[name], table.columns[name], value, role)


def _in_range(variable: Variable, column: Floats, value: Level, role: str) -> float:
    code, low, high = variable.encode(value, role), column.min(), column.max()
    if variable.levels is None and not low <= code <= high:
        warn(
            f"The {role} {value!r} is outside the range of {variable.name!r} in the data, {low:g} to {high:g}, "
            "so the effects rest on extrapolation. Check the value and its units."
        )
    return code


def _contrasts(node: Exposure, exposure: _Node) -> tuple[list[float | Rule], float | Rule]:
    if node.per is not None:
        return _around_the_mean(node, exposure)
    actives = exposure.codes(node.active, "active value")
    references = exposure.codes(node.reference, "reference value")
    levels = exposure.variable.levels or ()
    others: list[float | Rule] = [float(code) for code in range(len(levels)) if code not in (*actives, *references)]
    if any(isinstance(each, Rule) for each in (*actives, *references)) and not (actives and references):
        raise DataError(
            f"Say what to compare the rule of {node.name!r} with: give both `active` and `reference`. "
            f"Rule({node.name!r}) is the world as it is."
        )
    if not references and not actives and (pair := no_and_yes(levels)):
        references, others = [float(pair[0])], [float(pair[1])]
    elif not references and len(others) == 1:
        references, others = others, []
    if not references or not (actives or others):
        column = exposure.seen[0]
        values = listing(levels) if levels else f"from {column.min():g} to {column.max():g}"
        per = "" if levels else " For the effect of one unit or one standard deviation, give per=1 or per='sd'."
        raise DataError(
            f"Say which values of {node.name!r} to compare, as in Exposure({node.name!r}, active=..., "
            f"reference=...). Its values are {values}.{per}"
        )
    if references[0] in actives:
        raise DataError(f"The active and reference values of {node.name!r} are the same. Give two values.")
    if node.active is None or node.reference is None:
        actives = actives or others
        shown = ", ".join(str(exposure.show(code)) for code in actives)
        note(f"The contrast in {node.name} was taken to be {shown} vs {exposure.show(references[0])}.")
    return actives, references[0]


def _around_the_mean(node: Exposure, exposure: _Node) -> tuple[list[float | Rule], float]:
    """The mean plus and minus half of `per`."""
    if exposure.variable.levels is not None:
        raise DataError(
            f"`per` is for a number, but {node.name!r} is {listing(exposure.variable.levels, 'or', 6)}. Remove it, "
            "or give the family 'linear'."
        )
    values, weights = exposure.seen
    mean = float(np.average(values, weights=weights))
    spread = exposure.variable.latent_sd or float(np.sqrt(np.cov(values, aweights=weights)))
    amount = spread if isinstance(node.per, str) else node.per or 0
    if mean - amount / 2 < values.min() - spread or mean + amount / 2 > values.max() + spread:
        warn(
            f"per={node.per:g} reaches far beyond the range of {node.name!r} in the data, {values.min():g} to "
            f"{values.max():g}, so the effects rest on extrapolation. Give a smaller `per`, or per='sd'."
        )
    return [mean + amount / 2], mean - amount / 2


def _check_groups(table: Table, exposure: Variable, compared: Sequence[float], options: Options) -> None:
    """Robust errors learn a group's spread from its own rows, so a handful of them makes a false precision."""
    by, method = options.by, options.inference.method
    for subgroup, label in _subgroups(table, by) if exposure.levels else ():
        values = table.columns[exposure.name]
        values, where = (
            (values, "") if by is None else (values[table.columns[by] == subgroup], f" where {by} = {label}")
        )
        for code in compared:
            count, group = np.count_nonzero(values == code), f"{exposure.name} = {exposure.show(code)}{where}"
            if count == 0:
                remedy = "Merge or remove that subgroup." if where else "Leave that visit or that value out."
                raise DataError(f"No row has {group}, so there is nothing to compare. {remedy}")
            if count < _FEWEST_IN_A_GROUP.get(method, 0):
                rows = "1 row has" if count == 1 else f"{count} rows have"
                warn(
                    f"Only {rows} {group}, so sandwich and bootstrap intervals will be too narrow. "
                    "If the models are right, inference='delta' is safer."
                )


def _controls(node: Mediator, mediator: _Node) -> Iterator[float | Rule]:
    if node.control is not None:
        yield from mediator.codes(node.control, "control value")
    elif (levels := mediator.variable.levels) is not None:
        note(f"{CHOSEN_CONTROL}{node.name} was taken to be its first level, {levels[0]}.")
        yield 0.0
    else:
        values, weights = mediator.seen
        mean = float(np.average(values, weights=weights))
        over = " over the imputed tables" if len(mediator.tables) > 1 else ""
        note(f"{CHOSEN_CONTROL}{node.name} was taken to be its mean{over}, {round(mean, 12) + 0.0:.4g}.")
        yield mean


def _shown(control: Mapping[str, float | Rule], mediators: Mapping[str, _Node]) -> Level:
    values = {name: mediators[name].show(code) for name, code in control.items()}
    if len(values) == 1:
        return next(iter(values.values()))
    return ", ".join(
        f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}" for name, value in values.items()
    )


def _visits(graph: Graph) -> list[tuple[str, Level]]:
    """The outcome at each of its visits after the first exposure."""
    if not isinstance(graph, Timeline):
        return [(graph.outcome.name, "")]
    return [(node.name, graph.when[node.name].time) for node in graph.outcomes]


def _moderator_values(table: Table, name: str, options: Options) -> list[tuple[float, Level]]:
    with located_under("moderator"):
        codes = [code_in_range(table, name, value, "moderator value") for value in options.moderator_values[name]]
        if len(set(codes)) < len(codes):
            raise OptionError(f"`moderator` repeats a value of {name!r}. Give each once.")
    return [(code, table.variables[name].show(code)) for code in codes]


def _subgroups(table: Table, by: str | None) -> list[tuple[float | None, Level]]:
    if by is None:
        return [(None, "")]
    if len(codes := np.unique(table.columns[by])) > _MOST_SUBGROUPS:
        raise DataError(
            f"by={by!r} would make {len(codes):,} subgroups; the most is {_MOST_SUBGROUPS}. For the effects along "
            f"a number, give moderator={by!r}. Or group its values into a new confounder."
        )
    return [(float(code), table.variables[by].show(code)) for code in codes]
