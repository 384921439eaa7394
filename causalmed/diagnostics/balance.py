"""Whether an approach's weights make the groups alike."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from causalmed.core.arrays import Array
from causalmed.diagnostics.evidence import Evidence, Points, in_groups
from causalmed.diagnostics.refit import Refit
from causalmed.diagnostics.remedies import Remedy
from causalmed.diagnostics.score_tests import Residuals, likeliest, score_tests
from causalmed.diagnostics.terms import Columns
from causalmed.engine.compile.context import Weights
from causalmed.engine.expressions.quantities import Scope
from causalmed.engine.expressions.steps import State
from causalmed.models.formulas.terms import Factor
from causalmed.recommend.concerns import POOR_OVERLAP

_MOST_LEVELS = 30


def balance(refit: Refit) -> list[Evidence]:
    """For each set of weights, the covariate whose weighted mean or square differs most between the groups."""
    found = []
    for name, weights in refit.program.context.weights.items():
        table, columns = weights.table, Columns(weights.table)
        used = np.broadcast_to(weights.used.value(Scope(State(), table)), (1, table.size))[0] * table.weights
        for variable, covariates in weights.balances.items():
            seen = [each for each in covariates if refit.sample.latent.keys().isdisjoint([each, variable])]
            narrow = [each for each in seen if columns.width(Factor(each)) < _MOST_LEVELS]
            if not narrow:
                continue
            sets = list(_group_residuals(weights, variable, used / used.mean()))
            by_level = [score_tests(each, (_moments(columns, c) for c in narrow), refit) for each in sets]
            worst, test = likeliest(narrow, by_level)
            fault = f"gives {name} that leave {worst!r} unbalanced between its groups"
            if _overlap_is_poor(refit):
                fault += ", which hardly overlap"
            points = partial(_points, sets[0], variable, worst)
            check = f"balance by {name}"
            found.append(Evidence(variable, check, test.p_value, fault, other_approaches(refit), points=points))
    return found


def other_approaches(refit: Refit) -> list[Remedy]:
    """Approaches to the same effects that rest less on one model: a robust one, or else one with no weights."""
    compilation, exposure = refit.compilation, refit.graph.exposure.name
    names = ["gformula"] if _overlap_is_poor(refit) else ["multiply_robust", "gformula"]
    if not refit.program.context.weights:
        names = ["multiply_robust"]
    same: dict[str, object] = {"draw": "marginal"} if compilation.draw == "marginal" else {}
    if refit.options.truncate is not None:
        same["truncate"] = None
    return [Remedy(exposure, options={"approach": name, **same}) for name in names if name != compilation.approach.name]


def _overlap_is_poor(refit: Refit) -> bool:
    overlap = refit.compilation.situation.overlap
    return overlap is not None and overlap < POOR_OVERLAP


def _group_residuals(weights: Weights, variable: str, used: Array) -> Iterator[Residuals]:
    """In the weighted sample, being in a group should be unrelated to every covariate."""
    table, codes = weights.table, weights.table.columns[variable]
    ones = np.ones(table.size)
    for code in np.unique(codes)[1:]:
        member = codes == code
        yield Residuals(table, member - np.average(member, weights=used), ones, used, ones[None].astype(np.float32))


def _moments(columns: Columns, name: str) -> Array:
    x = columns.of(Factor(name))
    return x if columns.table.variables[name].levels else np.vstack([x, x**2])


def _points(residuals: Residuals, variable: str, covariate: str) -> Points:
    column = residuals.table.columns[covariate]
    x, observed, error = in_groups(column, residuals.scores, residuals.information, residuals.weights)
    return Points(covariate, f"Weighted share of a group of {variable}, less its mean", x, observed, error, 0 * x)
