"""Whether an approach's weights make the groups alike."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.diagnostics.evidence import Evidence
from causalmed.diagnostics.refit import Refit
from causalmed.diagnostics.remedies import Remedy
from causalmed.diagnostics.score_tests import Columns, Residuals, likeliest
from causalmed.engine.expressions.quantities import row_values
from causalmed.models.formulas.terms import Factor
from causalmed.models.table import Table
from causalmed.recommend.concerns import has_poor_overlap

_MOST_LEVELS = 30


def balance(refit: Refit) -> list[Evidence]:
    """For each set of weights, the covariate whose weighted mean or square differs most between the groups."""
    found = []
    for name, weights in refit.program.context.weights.items():
        table, columns = weights.table, Columns(weights.table)
        used = row_values(weights.used, table) * table.weights
        for variable, covariates in weights.balances.items():
            seen = [each for each in covariates if refit.sample.latent.keys().isdisjoint([each, variable])]
            narrow = [each for each in seen if columns.width(Factor(each)) < _MOST_LEVELS]
            if not narrow:
                continue
            sets = list(_group_residuals(table, variable, used / used.mean()))
            worst, test = likeliest(sets, narrow, _moments, refit)
            fault = f"gives {name} that leave {worst!r} unbalanced between its groups"
            if has_poor_overlap(refit.compilation.situation):
                fault += ", which hardly overlap"
            points = partial(sets[0].points, worst, f"Weighted share of a group of {variable}, less its mean")
            check = f"balance by {name}"
            found.append(Evidence(variable, check, test.p_value, fault, other_approaches(refit), points=points))
    return found


def other_approaches(refit: Refit) -> list[Remedy]:
    """Approaches to the same effects that rest less on one model: a robust one, or else one with no weights."""
    compilation, exposure = refit.compilation, refit.exposure
    names = ["gformula"] if has_poor_overlap(compilation.situation) else ["multiply_robust", "gformula"]
    if not refit.program.context.weights:
        names = ["multiply_robust"]
    same: dict[str, object] = {"draw": "marginal"} if compilation.draw == "marginal" else {}
    if refit.options.truncate is not None:
        same["truncate"] = None
    return [Remedy(exposure, options={"approach": name, **same}) for name in names if name != compilation.approach.name]


def _group_residuals(table: Table, variable: str, used: Floats) -> Iterator[Residuals]:
    """In the weighted sample, being in a group should be unrelated to every covariate."""
    codes, ones = table.columns[variable], np.ones(table.size)
    for code in np.unique(codes)[1:]:
        member = codes == code
        yield Residuals(table, member - np.average(member, weights=used), ones, used, ones[None].astype(np.float32))


def _moments(columns: Columns, name: str) -> Floats:
    x = columns.named(name)
    return x if columns.table.variables[name].levels else np.vstack([x, x**2])
