"""The columns through which a scenario's latent nodes are seen. Each is a linear model on its node."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import linalg

from causalmed.core.arrays import Floats
from causalmed.data.items import latent_nodes
from causalmed.data.sample import Sample
from causalmed.models.factors import OneFactor
from causalmed.models.families.catalogue import family_named
from causalmed.models.formulas.design import Design
from causalmed.models.formulas.terms import Formula
from causalmed.models.table import Table
from causalmed.models.variables import Variable
from causalmed.simulation.equations import Equation, Model
from causalmed.simulation.rows import Rows
from causalmed_graphs.errors import OptionError
from causalmed_graphs.graph import Graph


def declared_measurements(graph: Graph, given: Mapping[str, object], pilot: Rows) -> dict[str, Equation]:
    """An item is described as a node is. A `reliability` needs only the node's own variance, in the pilot's rows."""
    found = {}
    for node in latent_nodes(graph):
        if node.reliability is not None:
            error = np.var(pilot.columns[node.name]) * (1 / node.reliability - 1)
            found[node.name] = _measurement(node.name, node.name, 0, 1, error)
        for position, item in enumerate(node.items or ()):
            model, description = _model(item, node.name), given.get(item, {})
            if not isinstance(description, Mapping | pd.Series):
                raise OptionError(f"The item {item!r} needs a mapping from its terms to their coefficients.")
            found[item] = Equation(model, {str(term): value for term, value in description.items()})
            if not position and [found[item].coefficients[term] for term in model.design.names] != [0, 1]:
                raise OptionError(
                    f"{node.name!r} is in the units of its first item, so give {item!r} an Intercept of 0 and a "
                    f"coefficient of 1 for {node.name!r}."
                )
    return found


def fitted_measurements(graph: Graph, sample: Sample) -> dict[str, Equation]:
    found = {}
    for node in latent_nodes(graph):
        scale = sample.latent[node.name]
        if not isinstance(scale, OneFactor):
            found[node.name] = _measurement(node.name, node.name, 0, 1, scale.fitted.errors.mean())
            continue
        (means,), (loadings,), (errors,) = scale.items(scale.estimate)
        slopes = loadings / loadings[0]
        for item, *values in zip(node.items or (), means - slopes * means[0], slopes, errors, strict=True):
            found[item] = _measurement(item, node.name, *values)
    return found


def without_error(sample: Sample, baseline: list[str]) -> dict[str, Floats]:
    """The scores of the latent nodes among these, narrowed to their true covariances given the others."""
    latent, table = [name for name in baseline if name in sample.latent], sample.table
    if not latent:
        return {}
    root = np.sqrt(table.weights / table.weights.sum())[:, None]
    others = Design(Formula.of(name for name in baseline if name not in latent), table).matrix(table)
    scores = np.column_stack([table.columns[name] for name in latent])
    residuals = scores - others @ np.linalg.lstsq(others * root, scores * root)[0]
    observed = (residuals * root).T @ (residuals * root)
    errors = [np.average(sample.latent[name].fitted.errors[0], weights=table.weights) for name in latent]
    narrowing = np.linalg.solve(linalg.sqrtm(observed), linalg.sqrtm(observed - np.diag(errors))).real
    return dict(zip(latent, (scores - residuals + residuals @ narrowing).T, strict=True))


def _model(column: str, node: str) -> Model:
    family, table = family_named("linear"), Table({}, {}, np.ones(1), 1).with_columns({node: np.zeros(1)})
    return Model(Variable(column, None, family), family, Design(Formula.of([node]), table))


def _measurement(column: str, node: str, intercept: float, loading: float, error: float) -> Equation:
    model = _model(column, node)
    return Equation(model, dict(zip(model.terms, (intercept, loading, error), strict=True)))
