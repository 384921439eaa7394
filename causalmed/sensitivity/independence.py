"""Tests of the independences that a graph implies.

To test that x is independent of the later y, x is added to y's regression. Its coefficients get a Wald test, with
robust errors under weights or clusters, and Holm's adjustment allows for the number of tests.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from causalmed.analysis.analysis import Analysis
from causalmed.analysis.reanalysis import compilations, fresh_context
from causalmed.core.arrays import Floats
from causalmed.core.notices import note, warn
from causalmed.display import references
from causalmed.display.numbers import p_value
from causalmed.engine.compile.variation import with_cluster_means
from causalmed.engine.fits.formulas import joined
from causalmed.engine.fits.regression import Regression
from causalmed.engine.fits.specification import node_specification, rows_with
from causalmed.inference.units import Units
from causalmed.models.families.catalogue import family_named
from causalmed.models.formulas.design import variables_in
from causalmed.models.formulas.terms import Formula
from causalmed.options.analysis import Options
from causalmed.recommend.compilation import Compilation
from causalmed.recommend.visits import as_analysed
from causalmed.results.models import fitted_model
from causalmed.results.sensitivity import Sensitivity
from causalmed.sensitivity import plots
from causalmed_graphs.errors import CausalMedError, FitError
from causalmed_graphs.timeline import Timeline


def independence_tests(result: Analysis, data: object) -> Sensitivity:
    from statsmodels.stats.multitest import multipletests

    graph = as_analysed(result.graph, result.study.design, Options.of(result.options))
    statements, alpha = graph.implied_independences(), 1 - result.details.level
    analyses = compilations(result, data, "Testing the graph") if statements else []
    rows = []
    for first, second, given in statements:
        try:
            fits = [_added(each, first, second, given) for each in analyses]
            rows.append(_wald(fits, Units(analyses[0].program.sample)))
        except CausalMedError as error:
            warn(f"The independence of {first} and {second} was not tested. {error}")
            rows.append((np.nan, np.nan, np.nan))
    index = pd.MultiIndex.from_arrays([[each[k] for each in statements] for k in (0, 1)], names=["first", "second"])
    table = pd.DataFrame(rows, index, ["statistic", "df", "p_value"], dtype=float).astype({"df": "Int64"})
    table.insert(0, "given", [", ".join(given) for *_, given in statements])
    table["p_adjusted"], tested = np.nan, table["p_value"].notna()
    if tested.any():
        table.loc[tested, "p_adjusted"] = multipletests(table["p_value"][tested], method="holm")[1]
        note(
            "Each test adds the first variable to a regression of the second on those given. The statistic is Wald's "
            "F, and p_adjusted is by Holm's method. A dependence of another shape can be missed."
        )
        note("Passing does not show that the graph is right: hidden confounding often leaves no trace in the data.")
        if result.details.missing_method == "impute" or result.details.below_limit:
            note("The values were imputed as if the graph were right, so the tests lean toward agreeing with it.")
    return Sensitivity(
        title="Tests of the independences that the graph implies",
        table=table,
        interpretation=_verdict(table, alpha),
        citations=(references.INDEPENDENCE_TESTS,) if statements else (),
        _draw=partial(plots.independence_tests, table, alpha),
    )


def _verdict(table: pd.DataFrame, alpha: float) -> str:
    adjusted = table["p_adjusted"].dropna()
    if table.empty:
        return "The graph leaves out no arrow that the data could check, so it implies no independence to test."
    if adjusted.empty:
        return "None of the independences that the graph implies could be tested."
    tested = "the one independence tested" if len(adjusted) == 1 else f"the {len(adjusted)} independences tested"
    first, second = adjusted.index[int(np.argmin(table["p_value"].dropna()))]
    p = f"adjusted p {p_value(adjusted.min())}"
    if not (rejected := int((adjusted < alpha).sum())):
        return f"The data are consistent with {tested} (smallest {p})."
    share, which = ("", "that") if len(adjusted) == 1 else (f"{rejected} of ", "most clearly that")
    return f"The data contradict {share}{tested}, {which} of {first} and {second} ({p}), so an arrow may be missing."


def _added(compilation: Compilation, first: str, second: str, given: Sequence[str]) -> tuple[Floats, Floats, int]:
    """The coefficients of `first` in the regression of `second`, their covariance, and the residual rows."""
    context = fresh_context(compilation)
    graph, constant = context.graph, context.constants(None)
    if first in constant or second in constant:
        raise FitError("One of them does not vary in the subset.")
    for name in (first, *given, second):
        censored = name != second and name in graph.events
        over_visits = name in graph.events and isinstance(graph, Timeline)
        if censored or over_visits or getattr(graph[name], "visits", None) or graph[name].role == "competing_event":
            raise FitError(f"{name} is an event history, which cannot enter a regression as one value.")
    table = rows_with(context.rows(None, with_cases=second == graph.outcome.name), [first, second, *given])
    variable = table.variables[second]
    if variable.family is None or variable.family.estimator is not None:
        otherwise = "multinomial" if variable.levels else "linear"
        family = family_named("logistic" if np.isin(table.columns[second], (0, 1)).all() else otherwise)
        table = table.with_columns({}, [replace(variable, family=family)])
    spec = node_specification(graph, second, table, context.sample.offsets, context.options.formulas)
    kept = spec.formula.where(set(given).issuperset)
    formula = joined(kept, Formula.of(name for name in (*given, first) if name not in kept.variables))
    strata = tuple(name for name in spec.strata if name != first)
    spec = replace(spec, name=f"{second} given {first}", formula=formula.without(constant), strata=strata, random=None)
    fit = context.fit(with_cluster_means(context, spec, table), {})
    assert isinstance(fit, Regression)
    model = fitted_model(fit, Units(context.sample))
    if fit.flat.any():
        raise FitError("Its regression has no finite estimate. Merge rare categories.")
    terms = [
        prefix + name
        for prefix, design in zip(fit.prefixes, fit.designs, strict=True)
        for name, column in zip(design.names, design.columns, strict=False)
        if first in variables_in(column)
    ]
    if not terms:
        raise FitError(f"The sets are matched on {first}, so its association with {second} cannot be seen.")
    spare = int(np.count_nonzero(table.weights)) - len(model.coefficients)
    return model.coefficients[terms].to_numpy(), model.covariance.loc[terms, terms].to_numpy(), spare


def _wald(fits: Sequence[tuple[Floats, Floats, int]], units: Units) -> tuple[float, float, float]:
    """F, its numerator's degrees of freedom, and p. Imputations pool as in Li, Raghunathan and Rubin (1991)."""
    estimates, within = np.array([fit[0] for fit in fits]), np.mean([fit[1] for fit in fits], axis=0)
    count, size = estimates.shape
    freedom: float = fits[0][2] if np.isinf(units.freedom) else units.freedom + 1 - size
    if freedom < 1 or not np.isfinite(within).all():
        raise FitError(f"There are too few rows or clusters to test {size} coefficients.")
    centre = estimates.mean(axis=0)
    statistic = centre @ np.linalg.solve(within, centre) / size
    if np.isfinite(units.freedom):
        # Hotelling's T², since the covariance rests on so many units only.
        statistic *= freedom / units.freedom * units.variance_share
    if count > 1:
        between = np.atleast_2d(np.cov(estimates, rowvar=False))
        increase = max((1 + 1 / count) * np.trace(np.linalg.solve(within, between)) / size, 1e-12)
        t = size * (count - 1)
        if t > 4:
            pooled = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
        else:
            pooled = t * (1 + 1 / size) * (1 + 1 / increase) ** 2 / 2
        statistic, freedom = statistic / (1 + increase), min(freedom, pooled)
    return statistic, size, special.fdtrc(size, freedom, statistic)
