"""The questions that one analysis asks: each contrast, control value, outcome level, horizon and subgroup."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np

from causalmed.core.notices import note, warn
from causalmed.core.settings import located_under
from causalmed.data.coding import no_and_yes
from causalmed.data.sample import Sample, counted_levels
from causalmed.models.table import Table
from causalmed.models.variables import Variable
from causalmed.options.analysis import Options
from causalmed_graphs.errors import DataError, OptionError, listing
from causalmed_graphs.fields import Level
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Mediator

_MOST_QUESTIONS, _MOST_SUBGROUPS = 1000, 20
_FEWEST_IN_A_GROUP = 20


@dataclass(frozen=True, eq=False)
class Question:
    """All values are codes."""

    active: float
    reference: float
    control: Mapping[str, float]
    level: float | None
    horizon: float | None
    subgroup: float | None
    #: How the user knows this question from the others. It holds only what differs between them.
    labels: Mapping[str, Level]
    moderator: float | None = None


def ask(graph: Graph, sample: Sample, options: Options, *, controlled: bool) -> list[Question]:
    table = sample.table
    exposure, outcome = table.variables[graph.exposure.name], table.variables[graph.outcome.name]
    actives, reference = _contrasts(graph, table)
    mediators = graph.mediators if controlled else ()
    controls = product(*(_controls(node, table) for node in mediators))
    names = [node.name for node in mediators]
    choices: dict[str, Sequence[tuple[Any, Any]]] = {
        "subgroup": _subgroups(table, options.by),
        "active": [(code, exposure.show(code)) for code in actives],
        "control": [(c := dict(zip(names, codes, strict=True)), _shown(c, table)) for codes in controls],
        "level": [(code, code is None or outcome.show(code)) for code in counted_levels(graph, table)],
        "horizon": [(t, t is None or outcome.show(t)) for t in options.horizon or [None]],
        "moderator": _moderator_values(table, options),
    }
    _check_groups(table, exposure, [reference, *actives], options.by)
    if (count := prod(map(len, choices.values()))) > _MOST_QUESTIONS:
        raise OptionError(f"These lists make {count:,} questions; the most is {_MOST_QUESTIONS:,}. Shorten them.")
    return [
        Question(
            reference=reference,
            **{key: code for key, (code, _) in zip(choices, chosen, strict=True)},
            labels={key: label for key, (_, label) in zip(choices, chosen, strict=True) if len(choices[key]) > 1},
        )
        for chosen in product(*choices.values())
    ]


def code_in_range(table: Table, name: str, value: Level, role: str) -> float:
    """The code of a value that the user named, with a warning if the data say little about it."""
    variable, column = table.variables[name], table.columns[name]
    code, low, high = variable.encode(value, role), column.min(), column.max()
    if variable.levels is None and not low <= code <= high:
        warn(
            f"The {role} {value!r} is outside the range of {name!r} in the data, {low:g} to {high:g}, "
            "so the effects rest on extrapolation. Check the value and its units."
        )
    return code


def _each(value: Level | tuple[Level, ...]) -> tuple[Level, ...]:
    return value if isinstance(value, tuple) else (value,)


def _contrasts(graph: Graph, table: Table) -> tuple[list[float], float]:
    node, variable = graph.exposure, table.variables[graph.exposure.name]
    given = () if node.active is None else _each(node.active)
    actives = [code_in_range(table, node.name, value, "active value") for value in given]
    references = [code_in_range(table, node.name, v, "reference value") for v in [node.reference] if v is not None]
    levels = variable.levels or ()
    others = [float(code) for code in range(len(levels)) if code not in (*actives, *references)]
    if not references and not actives and (pair := no_and_yes(levels)):
        references, others = [float(pair[0])], [float(pair[1])]
    elif not references and len(others) == 1:
        references, others = others, []
    if not references or not (actives or others):
        column = table.columns[node.name]
        values = listing(levels) if levels else f"from {column.min():g} to {column.max():g}"
        raise DataError(
            f"Say which values of {node.name!r} to compare, as in Exposure({node.name!r}, active=..., "
            f"reference=...). Its values are {values}."
        )
    if references[0] in actives:
        raise DataError(f"The active and reference values of {node.name!r} are the same. Give two values.")
    if node.active is None or node.reference is None:
        actives = actives or others
        shown = ", ".join(str(variable.show(code)) for code in actives)
        note(f"The contrast in {node.name} was taken to be {shown} vs {variable.show(references[0])}.")
    return actives, references[0]


def _check_groups(table: Table, exposure: Variable, compared: Sequence[float], by: str | None) -> None:
    """Robust errors learn a group's spread from its own rows, so a handful of them makes a false precision."""
    for subgroup, label in _subgroups(table, by) if exposure.levels else ():
        values = table.columns[exposure.name]
        values, where = (
            (values, "") if by is None else (values[table.columns[by] == subgroup], f" where {by} = {label}")
        )
        for code in compared:
            count, group = np.count_nonzero(values == code), f"{exposure.name} = {exposure.show(code)}{where}"
            if count == 0:
                raise DataError(f"No row has {group}, so there is nothing to compare. Merge or remove that subgroup.")
            if count < _FEWEST_IN_A_GROUP:
                rows = "1 row has" if count == 1 else f"{count} rows have"
                warn(
                    f"Only {rows} {group}, so sandwich and bootstrap intervals will be too narrow. "
                    "If the models are right, inference='delta' is safer."
                )


def _controls(node: Mediator, table: Table) -> Iterator[float]:
    variable = table.variables[node.name]
    if node.control is not None:
        yield from (code_in_range(table, node.name, value, "control value") for value in _each(node.control))
    elif variable.levels is not None:
        note(f"The control value of {node.name} was taken to be its first level, {variable.levels[0]}.")
        yield 0.0
    else:
        mean = float(np.average(table.columns[node.name], weights=table.weights))
        note(f"The control value of {node.name} was taken to be its mean, {round(mean, 12) + 0.0:.4g}.")
        yield mean


def _shown(control: Mapping[str, float], table: Table) -> Level:
    values = {name: table.variables[name].show(code) for name, code in control.items()}
    if len(values) == 1:
        return next(iter(values.values()))
    return ", ".join(
        f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}" for name, value in values.items()
    )


def _moderator_values(table: Table, options: Options) -> list[tuple[float | None, Level]]:
    if not isinstance(options.moderator, dict):
        assert options.moderator is None, "The moderator's values are settled before any question is asked."
        return [(None, "")]
    ((name, values),) = options.moderator.items()
    with located_under("moderator"):
        codes = [code_in_range(table, name, value, "moderator value") for value in values]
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
