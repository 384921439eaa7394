"""How a formula or a rule reads a repeated node: its latest value, `lag`, `cumsum` and `cummean`."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from math import inf
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.models.variables import Variable
from causalmed_graphs.errors import GraphError
from causalmed_graphs.graph import Graph
from causalmed_graphs.timeline import Timeline

_NAME = r"`[^`]*`|[^\W\d][\w.]*"
# Quoted text, a number, another function's name and a keyword are matched only to be passed over.
_TOKEN = re.compile(
    rf"(?P<function>lag|cumsum|cummean)\(\s*(?P<of>{_NAME})\s*(?:,\s*(?P<back>\d+)\s*)?\)"
    rf"""|"[^"]*"|'[^']*'|\d[\w.]*|(?P<call>[\w.]+)\s*\(|[\w.]+\s*=(?!=)|(?P<plain>{_NAME})"""
)
#: Stands for a value that does not exist yet, such as a lag at the first visit.
NOT_YET = "not yet measured"


class _Numbers(Protocol):
    """An array, or a quantity of a plan."""

    def __add__(self, other: Self, /) -> Self: ...
    def __truediv__(self, other: float, /) -> Self: ...


T = TypeVar("T", bound=_Numbers)


class Reading(NamedTuple):
    """A node's name in a formula, with any function of its history."""

    node: str
    function: str = ""
    #: For a lag, how many visits back.
    back: int = 1

    def __str__(self) -> str:
        back = f", {self.back}" if self.back > 1 else ""
        return f"{self.function}({self.node}{back})" if self.function else self.node

    def measurements(self, graph: Timeline, history: Sequence[str], now: float) -> list[str]:
        """Those of the measurements so far that it is made of. A lag counts back from the visit before `now`."""
        own = [name for name in history if graph.declared_name(name) == self.node]
        if self.function == "lag":
            earlier = [name for name in own if graph.when[name].time < now]
            return [earlier[-self.back]] if self.back <= len(earlier) else []
        return own if self.function else own[-1:]

    @property
    def adds_up(self) -> bool:
        return self.function in ("cumsum", "cummean")

    def value(self, parts: Sequence[T]) -> T | float:
        """From those of its measurements. With none yet it is 0, which leaves out its term."""
        if not parts:
            return 0.0
        total = sum(parts[1:], parts[0])
        return total / len(parts) if self.function == "cummean" and len(parts) > 1 else total


class History(NamedTuple):
    """Over a stretch of time, the measurements that each reading of a repeated node is made of."""

    start: float = 0.0
    end: float = inf
    sources: Mapping[Reading, Sequence[str]] = {}

    @property
    def measurements(self) -> set[str]:
        return {name for names in self.sources.values() for name in names}

    def values(self, columns: Mapping[str, Floats]) -> dict[str, Floats]:
        """Each reading's values, from those of the measurements."""
        parts = {reading: [columns[name] for name in names] for reading, names in self.sources.items()}
        return {str(reading): np.asarray(reading.value(own)) for reading, own in parts.items()}

    def variables(self, known: Mapping[str, Variable]) -> list[Variable]:
        """A single measurement keeps its categories. A sum or a mean is a number."""
        return [
            Variable(str(reading)) if reading.adds_up or not names else replace(known[names[0]], name=str(reading))
            for reading, names in self.sources.items()
        ]


def histories(graph: Timeline, name: str, readings: Iterable[Reading]) -> list[History]:
    """What a node's model reads. A time to an event reads anew at each visit, and nobody is at risk before 0."""
    repeated = [each for each in readings if graph.declared[each.node] in graph.declared.repeated]
    earlier = graph.before(name)

    def history(now: float, start: float, end: float) -> History:
        so_far = [each for each in earlier if graph.when[each].time <= now]
        return History(start, end, {reading: reading.measurements(graph, so_far, now) for reading in repeated})

    if name not in graph.events:
        return [history(graph.when[name].time, 0, inf)]
    return [history(visit, max(float(visit), 0.0), end) for visit, end in pairwise([*graph.visits, inf]) if end > 0]


def _reading(token: re.Match[str], text: str, graph: Timeline) -> Reading | None:
    function, name = token["function"] or "", (token["of"] or token["plain"] or "").strip("`")
    is_repeated = any(node.name == name for node in graph.declared.repeated)
    if token["call"] in ("lag", "cumsum", "cummean") or (function and not is_repeated):
        raise GraphError(
            f"In {text!r}, {function or token['call']}() takes the name of one node that has `visits`, as in "
            "lag(dose), lag(dose, 2) or cumsum(dose). Put any other function outside it."
        )
    if token["back"] and (function != "lag" or not int(token["back"])):
        raise GraphError(f"In {text!r}, only lag() takes a number of visits, which starts from 1.")
    return Reading(name, function, int(token["back"] or 1)) if name in graph.declared else None


def _with_readings(text: str, graph: Timeline, write: Callable[[Reading], str]) -> str:
    """The text with each reading of a declared node written anew."""

    def replace(token: re.Match[str]) -> str:
        reading = _reading(token, text, graph)
        return token[0] if reading is None else write(reading)

    return _TOKEN.sub(replace, text)


def with_quoted_readings(text: str, graph: Timeline) -> str:
    """The text in which each reading, such as lag(dose), is a variable of that name."""
    return _with_readings(text, graph, lambda reading: f"`{reading}`")


def at_visit(text: str, graph: Timeline, history: Sequence[str], now: float) -> str:
    """The text in terms of these measurements, with `NOT_YET` for what is not among them."""

    def write(reading: Reading) -> str:
        names = [f"`{name}`" for name in reading.measurements(graph, history, now) or [NOT_YET]]
        if len(names) == 1:
            return names[0]
        total = " + ".join(names)
        return f"I({total})" if reading.function == "cumsum" else f"I(({total}) / {len(names)})"

    return _with_readings(text, graph, write)


def readings_in(text: str, graph: Timeline) -> list[Reading]:
    found = (_reading(token, text, graph) for token in _TOKEN.finditer(text))
    return list(dict.fromkeys(reading for reading in found if reading is not None))


def readings_among(variables: Collection[str], graph: Graph) -> list[Reading]:
    """Those of a hazard's variables that are readings of a repeated node."""
    possible = []
    for node in graph.declared.repeated:
        possible += [Reading(node.name, function) for function in ("", "cumsum", "cummean")]
        possible += [Reading(node.name, "lag", back + 1) for back in range(len(node.visits or ()))]
    return [reading for reading in possible if str(reading) in variables]
