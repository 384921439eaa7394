"""One specification of a node's model: its terms, its family and its rows.

Plans, histories, the checks and imputation all start from `node_specification`.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from causalmed.engine.expressions.quantities import Quantity
from causalmed.engine.fits.cluster_means import ClusterMeans
from causalmed.engine.fits.formulas import (
    earlier_in_group,
    field_formula,
    formula_option,
    given_formula,
    node_formula,
    random_formula,
    with_terms,
)
from causalmed.models.families.base import Family
from causalmed.models.formulas.terms import Factor, Formula, Term
from causalmed.models.table import Table
from causalmed.models.variables import Variable
from causalmed_graphs.graph import Graph


@dataclass(frozen=True, eq=False)
class Specification:
    """All that defines a fit."""

    name: str
    variable: Variable
    family: Family
    formula: Formula
    table: Table
    offset: Factor | None = None
    weights: Quantity | None = None
    #: Stands in for the observed values.
    response: Quantity | None = None
    event: str | None = None
    entry: str | None = None
    strata: tuple[str, ...] = ()
    efron: bool = True
    random: Formula | None = None
    #: The formula of each of the family's submodels. If there are none, each has `formula`.
    submodels: tuple[Formula, ...] = ()
    #: The weights only make up for rows that were lost, so the model's own covariance still means something.
    reweighted_only: bool = False
    #: The terms that are means over each row's cluster.
    cluster_means: ClusterMeans | None = None
    #: The times at which each variable's coefficients change.
    changes: tuple[tuple[str, tuple[float, ...]], ...] = ()
    #: Where its times count from on the user's own clock: a landmark, or 0.
    origin: float = 0.0

    @property
    def inputs(self) -> frozenset[str]:
        """The variables that its predictions rest on."""
        formulas = [*self.formulas, *filter(None, [self.offset, self.random])]
        return frozenset(name for each in formulas for name in each.variables)

    @property
    def columns(self) -> frozenset[str]:
        """Every column that a row needs, to be fitted."""
        own = self.response.reads if self.response else {self.variable.name, *filter(None, [self.event])}
        return self.inputs.union(own, self.weights.reads if self.weights else ())

    @property
    def submodel_names(self) -> list[str]:
        """The names under which the option `formulas` sets the submodels' terms."""
        return [f"{self.variable.name} {submodel}" for submodel in self.family.submodels]

    @property
    def formulas(self) -> tuple[Formula, ...]:
        """The formula of each linear predictor."""
        if self.submodels:
            return self.formula, *self.submodels
        return (self.formula,) * self.family.predictors(len(self.variable.levels or ()))

    def show_time(self, time: float) -> str:
        return f"{time + self.origin:g}"

    def __str__(self) -> str:
        details: dict[str, object] = {
            **{f"with {name} ~": each for name, each in zip(self.family.submodels, self.formulas[1:], strict=False)},
            "out of": ", ".join(map(str, self.family.known)),
            "with observed": "residuals" if self.family.observed_residuals else None,
            "with the response": self.response,
            "with the event": self.event,
            "entering at": self.entry,
            "stratified by": ", ".join(self.strata),
            "with the coefficients of": " and of ".join(
                f"{name} changing at {', '.join(map(self.show_time, times))}" for name, times in self.changes
            ),
            "with the offset": self.offset,
            "with random effects for": self.random
            and (" + ".join(":".join(map(str, t)) or "1" for t in self.random.terms)),
            "weighted by": self.weights,
        }
        shown = "".join(f", {words} {value}" for words, value in details.items() if value)
        return f"{self.family} model {Factor(self.variable.name)} ~ {self.formula}{shown}, on {self.table.size:,} rows"


def node_specification(
    graph: Graph, name: str, table: Table, offsets: Mapping[str, Factor], formulas: Mapping[str, str]
) -> Specification:
    """A node's own model, on all of these rows. `formulas` is the option of that name."""
    node, variable = graph[name], table.variables[name]
    assert variable.family is not None, "Only a modelled node has a specification."
    return Specification(
        name=name,
        variable=variable,
        family=variable.family,
        formula=_own_formula(graph, name, table, formulas),
        table=table,
        offset=offsets.get(name),
        event=getattr(node, "event", None),
        entry=getattr(node, "entry", None),
        strata=tuple(getattr(node, "strata", None) or ()),
        random=random_formula(graph, name),
    )


def _own_formula(graph: Graph, name: str, table: Table, formulas: Mapping[str, str]) -> Formula:
    """A parallel mediator depends on an earlier one's residual, so it needs the curves and products of that model."""
    formula, lent = node_formula(graph, name, formulas), list[Term]()
    for other in earlier_in_group(graph, name):
        if graph.moderation or formula_option(graph, other, formulas) or getattr(graph[other], "formula", None):
            lent += node_formula(graph, other, formulas).terms
    if not (lacking := tuple(term for term in dict.fromkeys(lent) if term not in formula.terms)):
        return formula
    seen = rows_with(table, formula.variables)
    constant = [each for each in formula.variables if len(np.unique(seen.columns[each])) < 2]
    varying = formula.without(constant)
    extended = with_terms(varying, Formula(lacking).without(constant).terms, seen)
    return formula if extended == varying else extended


def with_submodels(spec: Specification, graph: Graph, formulas: Mapping[str, str]) -> Specification:
    """The specification with a formula for each submodel: the one in `formulas`, the node's field, or else its own.

    A regression of the node on other variables than its own keeps only the terms in those variables.
    """
    if not spec.family.submodels:
        return spec
    variable, chosen = spec.variable.name, []
    for submodel, name in zip(spec.family.submodels, spec.submodel_names, strict=True):
        if name in formulas:
            formula = given_formula(graph, variable, name, formulas[name])
        else:
            formula = field_formula(graph, variable, submodel) or spec.formula
        if spec.name != variable:
            formula = Formula(formula.where(spec.formula.variables.issuperset).terms or ((),))
        chosen.append(formula.without(each for each in formula.variables if not np.ptp(spec.table.columns[each])))
    return replace(spec, submodels=tuple(chosen))


def with_gaps(table: Table, names: Iterable[str]) -> list[str]:
    """Those of these columns that some row lacks."""

    def has_gap(name: str) -> bool:
        return table.cached(("has gap", name), lambda: bool(np.isnan(table.columns[name]).any()))

    return sorted(name for name in names if name in table.columns and has_gap(name))


def rows_with(table: Table, names: Iterable[str]) -> Table:
    """The rows in which all of these columns are seen. The same rows are always the same object."""
    if not (incomplete := with_gaps(table, names)):
        return table
    seen = ~np.any([np.isnan(table.columns[name]) for name in incomplete], axis=0)
    return table.cached(("seen", np.packbits(seen).tobytes()), lambda: table.where(seen))
