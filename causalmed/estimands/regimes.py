"""A rule at one measurement: a function from a person's history to the value that the node is given."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.core.notices import note
from causalmed.models.formulas.expressions import Expression
from causalmed.models.formulas.history import NOT_YET, at_visit, readings_in
from causalmed.models.variables import Variable, find_level
from causalmed_graphs.errors import DataError, GraphError, listing, suggest
from causalmed_graphs.fields import Rule
from causalmed_graphs.graph import Graph
from causalmed_graphs.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Regime:
    rule: Rule
    #: The node that it sets. Among the `inputs`, that name is the value that the node would have taken.
    node: str
    inputs: tuple[str, ...]
    expression: Expression
    variables: Mapping[str, Variable]
    #: The values of the names that are no nodes, such as `visit`.
    known: Mapping[str, float]

    @property
    def is_natural(self) -> bool:
        """Whether it leaves the node as it would have been."""
        return self.expression.text.strip().strip("`") == self.node

    def __call__(self, *codes: Floats) -> Floats:
        """The node's code, from those of the `inputs`."""
        values = {name: self.variables[name].decode(each) for name, each in zip(self.inputs, codes, strict=True)}
        (result,) = self.expression({**values, **{k: np.asarray(v) for k, v in self.known.items()}}, self.variables)
        variable = self.variables[self.node]
        if variable.levels is None:
            if result.dtype.kind in "OUT":
                raise DataError(f"The rule {self.rule.text!r} gives text, but {self.node!r} needs a number. Change it.")
            return np.asarray(result, dtype=float)
        distinct, position = np.unique(result, return_inverse=True)
        return np.array([self._code(value, variable) for value in distinct.tolist()])[position].reshape(result.shape)

    def _code(self, value: bool | float | str, variable: Variable) -> float:
        assert variable.levels is not None
        position = find_level(value, variable.levels, variable.labels)
        if position is None and value in (0, 1) and not variable.labels:  # With labels, a number is a code.
            position = find_level(bool(value), variable.levels, {})
        if position is not None:
            return float(position)
        raise DataError(
            f"The rule {self.rule.text!r} gives {value!r}, but the values of {self.node!r} are "
            f"{listing(variable.levels)}. Write one that gives only those, or give the node a family for numbers."
        )


def regime_of(rule: Rule, node: str, graph: Graph, variables: Mapping[str, Variable]) -> Regime | float:
    """The rule where it sets this node; or the node's code, if the rule gives everyone the same."""
    expression, known = read_rule(rule, node, graph)
    inputs = tuple(sorted(expression.variables - known.keys()))
    regime = Regime(rule, node, inputs, expression, {name: variables[name] for name in (*inputs, node)}, known)
    return regime if inputs else float(regime())


def read_rule(rule: Rule, node: str, graph: Graph) -> tuple[Expression, dict[str, float]]:
    """Its expression at this node, and the values of those of its names that are no nodes."""
    text, history, known = rule.text, [*graph.before(node), node], {}
    owner = f"The rule {rule.text!r} of {graph.declared_name(node)!r}"
    if isinstance(graph, Timeline):
        now = graph.when[node].time
        for reading in readings_in(text, graph):
            if reading.measurements(graph, history, now):
                continue
            if not reading.function:
                raise GraphError(
                    f"{owner} reads {reading.node!r}, which comes later than {node!r}. A rule can read only what "
                    f"came before. For its value at the visit before, write lag({reading.node})."
                )
            note(f"In the rule {rule.text}, {reading} is 0 until there is such a measurement.")
        text, known = at_visit(text, graph, history, now), {NOT_YET: 0.0, "visit": now}
    expression = Expression(text)
    for name in sorted(expression.variables - {*history, *known}):
        if name in graph.order:
            raise GraphError(f"{owner} reads {name!r}, which comes later. A rule can read only what came before.")
        choices = dict.fromkeys(map(graph.declared_name, history))
        raise GraphError(f"{owner} reads {name!r}, which is not a measured node. {suggest(name, choices)}")
    if expression.learns or expression.categorical:
        raise GraphError(f"{owner} has a function that depends on the whole sample. Write its numbers out.")
    return expression, {name: value for name, value in known.items() if name not in history}
