"""How a formula or a rule reads a repeated node: its latest value, `lag`, `cumsum` and `cummean`."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from causalmed_graphs.errors import GraphError
from causalmed_graphs.timeline import Timeline

_NAME = r"`[^`]*`|[^\W\d][\w.]*"
# Quoted text, a number, another function's name and a keyword are matched only to be passed over.
_TOKEN = re.compile(
    rf"(?P<function>lag|cumsum|cummean)\(\s*(?P<of>{_NAME})\s*(?:,\s*(?P<back>\d+)\s*)?\)"
    rf"""|"[^"]*"|'[^']*'|\d[\w.]*|(?P<call>[\w.]+)\s*\(|[\w.]+\s*=(?!=)|(?P<plain>{_NAME})"""
)
#: Stands for a value that does not exist yet, such as a lag at the first visit.
NOT_YET = "not yet measured"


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


def with_readings(text: str, graph: Timeline, write: Callable[[Reading], str]) -> str:
    """The text with each reading of a declared node written anew."""

    def replace(token: re.Match[str]) -> str:
        reading = _reading(token, text, graph)
        return token[0] if reading is None else write(reading)

    return _TOKEN.sub(replace, text)


def at_visit(text: str, graph: Timeline, history: Sequence[str], now: float) -> str:
    """The text in terms of these measurements, with `NOT_YET` for what is not among them."""

    def write(reading: Reading) -> str:
        names = [f"`{name}`" for name in reading.measurements(graph, history, now) or [NOT_YET]]
        if len(names) == 1:
            return names[0]
        total = " + ".join(names)
        return f"I({total})" if reading.function == "cumsum" else f"I(({total}) / {len(names)})"

    return with_readings(text, graph, write)


def readings_in(text: str, graph: Timeline) -> list[Reading]:
    found = (_reading(token, text, graph) for token in _TOKEN.finditer(text))
    return list(dict.fromkeys(reading for reading in found if reading is not None))
