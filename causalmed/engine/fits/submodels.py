"""The formulas of a family's later linear predictors, such as a variance or the odds of a zero."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from causalmed.engine.fits.formulas import earlier, written
from causalmed.engine.fits.regression import Specification
from causalmed.models.families.variants import SUBMODEL_FIELDS
from causalmed.models.formulas.terms import Formula
from causalmed_graphs.graph import Graph


def field_formula(graph: Graph, variable: str, submodel: str) -> Formula | None:
    """The formula that a node's field gives one of its submodels, if it has one."""
    text = getattr(graph[variable], submodel, None) if submodel in SUBMODEL_FIELDS else None
    return text and written(text, f"`{submodel}` of {variable!r}", earlier(graph, variable), graph)


def submodel_names(spec: Specification) -> list[str]:
    """The names under which the option `formulas` sets the submodels' terms."""
    return [f"{spec.variable.name} {submodel}" for submodel in spec.family.submodels]


def with_submodels(spec: Specification, graph: Graph, formulas: Mapping[str, str]) -> Specification:
    """The specification with a formula for each submodel: the one in `formulas`, the node's field, or else its own.

    A regression of the node on other variables than its own keeps only the terms in those variables.
    """
    if not spec.family.submodels:
        return spec
    variable, chosen = spec.variable.name, []
    for submodel, name in zip(spec.family.submodels, submodel_names(spec), strict=True):
        if name in formulas:
            formula = written(formulas[name], f"The formula of {name!r}", earlier(graph, variable), graph)
        else:
            formula = field_formula(graph, variable, submodel) or spec.formula
        if spec.name != variable:
            kept = (term for term in formula.terms if Formula((term,)).variables <= spec.formula.variables)
            formula = Formula(tuple(kept) or ((),))
        chosen.append(formula.without(each for each in formula.variables if not np.ptp(spec.table.columns[each])))
    return replace(spec, submodels=tuple(chosen))
