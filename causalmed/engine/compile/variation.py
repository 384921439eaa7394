"""Effects within clusters or between them: each model's cluster means, and what becomes of them in a world."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.core.notices import note
from causalmed.core.settings import refusal
from causalmed.engine.compile.context import Context
from causalmed.engine.expressions.quantities import Average, Column, Computed, Quantity, Scope, Value, apply
from causalmed.engine.fits.cluster_means import Averager, ClusterMean, ClusterMeans
from causalmed.engine.fits.formulas import joined
from causalmed.engine.fits.predictions import Draw, Model, fit_of
from causalmed.engine.fits.regression import LinearFit
from causalmed.engine.fits.specification import Specification, rows_with
from causalmed.engine.integration.chains import coefficients
from causalmed.models.formulas import design
from causalmed.models.table import Table

Values = Mapping[str, Value]


def check_variation(context: Context) -> None:
    """Refuse a kind of variation that the exposure or a mediator does not have."""
    variation, graph, sample = context.options.variation, context.graph, context.sample
    if variation is None:
        return
    cluster = context.design.first_cluster

    def varies(name: str) -> bool:
        table = rows_with(sample.table, [name])
        assert sample.clusters is not None
        return bool(Averager(table, sample.clusters).varies(table.columns[name]))

    exposure = graph.declared.exposure.name
    if variation == "within" and not any(varies(node.name) for node in graph.exposures):
        raise refusal(
            f"The exposure {exposure!r} is the same throughout each cluster of {cluster!r}, so it has no effect within "
            "them. For the effect of exposing whole clusters, give variation='between'.",
            "variation",
        )
    if variation == "between" and any(varies(node.name) for node in graph.exposures):
        raise refusal(
            f"variation='between' is for an exposure of whole clusters, but {exposure!r} varies within the clusters of "
            f"{cluster!r}. Give variation='within', or declare its cluster mean as the exposure.",
            "variation",
        )
    for node in graph.mediators if variation == "within" else ():
        if not varies(node.name):
            raise refusal(
                f"The mediator {node.name!r} is the same throughout each cluster of {cluster!r}, so nothing runs "
                "through it within them. Remove it from the study.",
                "variation",
            )
    if variation == "between":  # Lüdtke and others (2008).
        note(
            "The cluster means are those of the rows at hand. Where these are a small sample of a larger group, the "
            "effect through the group's mean is weakened."
        )


def with_cluster_means(context: Context, spec: Specification, everyone: Table) -> Specification:
    """`everyone` has also the rows that dropped out before the response was seen."""
    if context.options.variation is None:
        return spec
    assert context.sample.clusters is not None
    # A slope within clusters needs the means of the fitted rows. A cluster's own level counts those who left later.
    averaged = spec.table if context.options.variation == "within" else rows_with(everyone, spec.formula.variables)
    make = partial(ClusterMeans.of, spec.formula, spec.table, averaged, context.sample.clusters)
    means = context.once(("cluster means", spec.formula, spec.table), make)
    return replace(spec, formula=joined(spec.formula, means.formula), table=means.table, cluster_means=means)


def moved_means(
    means: ClusterMeans, values: Values, unset: Values, expectation: Callable[[Quantity], Quantity]
) -> dict[str, Quantity]:
    """The cluster means in a world in which the whole cluster is set.

    `values` are the nodes' in that world, and `unset` are their draws at the observed exposure. A mean moves by the
    difference between the two, and so keeps its cluster's own departure from the models.
    """

    def expected(column: design.Column, given: Values) -> Quantity:
        (encoding, _), *others = column
        if not others and encoding.plain and isinstance(draw := given[encoding.text], Draw):
            return expectation(Model(draw.fit).predict(draw.given))
        return expectation(_column_at(column, given))

    def moved(name: str, term: ClusterMean) -> Quantity:
        columns = means.averager.table.columns
        varies = [any(means.averager.varies(columns[each]) for each in part[0].variables) for part in term.column]
        shared = tuple(part for part, each in zip(term.column, varies, strict=True) if not each)
        own = tuple(part for part in term.column if part not in shared)
        names = _variables(own)
        mean: Quantity = means.averager.recorded(_product(own, *(columns[each] for each in names)), name)
        if all(isinstance(values.get(each), float) for each in names):
            mean = _column_at(own, values)
        elif not values.keys().isdisjoint(names):
            mean = mean + expected(own, values) - expected(own, unset)
        return _column_at(shared, values) * mean if shared else mean

    changing = {name: term for name, term in means.terms.items() if values.keys() & set(_variables(term.column))}
    return {name: moved(name, term) for name, term in changing.items()}


def _variables(column: design.Column) -> list[str]:
    return sorted(design.variables_in(column))


def _product(column: design.Column, *codes: Floats) -> Floats:
    values = dict(zip(_variables(column), codes, strict=True))
    return reduce(np.multiply, (1.0 * encoding.columns(values)[index] for encoding, index in column))


def _column_at(column: design.Column, values: Values) -> Quantity:
    parts = tuple(values.get(name, Column(name)) for name in _variables(column))
    return Computed(partial(_product, column), parts, " × ".join(["{}"] * len(parts)))


def draw_within_cluster(context: Context, model: Model, given: Values) -> Quantity:
    """A linear node's draw around its own cluster's level, with the spread that is left within clusters.

    The outcome's model holds the node's cluster mean. Where it is curved, the draw must go with that mean.
    """
    fit = fit_of(model)
    assert isinstance(fit, LinearFit)

    def level_and_shrinkage() -> tuple[Quantity, Quantity]:
        level, residual = _ClusterResidual(fit), Column(fit.spec.variable.name) - model.mean()
        within, total = (
            Average(each * each, fit.table, None, model_based=True) for each in (residual - level, residual)
        )
        return level, apply(np.sqrt, within / total)

    level, shrinkage = context.once(("within", fit), level_and_shrinkage)
    mean = model.mean(given)
    return mean + level + shrinkage * (model.draw(given) - mean)


class _ClusterResidual(Quantity):
    """The mean residual of each row's cluster."""

    def __init__(self, fit: LinearFit) -> None:
        assert fit.spec.cluster_means is not None
        self._fit, self.steps = fit, (fit,)
        self._averager = Averager(fit.table, fit.spec.cluster_means.averager.clusters)
        x, offset = fit.columns()
        response = fit.table.columns[fit.spec.variable.name]
        self._x, self._y = map(self._averager.by_cluster, (x, response if offset is None else response - offset))

    def compute(self, scope: Scope) -> Floats:
        cluster = self._averager.clusters[scope.table.owners]
        return self._y[cluster] - coefficients(self._fit, scope) @ self._x[cluster].T

    def __repr__(self) -> str:
        return f"cluster level[{self._fit.spec.variable.name}]"
